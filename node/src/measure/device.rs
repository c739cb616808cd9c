//! The physical device under a folder, and where on it a file's bytes lie.

use std::{
    fs::{self, File},
    io,
    path::{Path, PathBuf},
    sync::{Arc, Weak},
};

use rustix::ioctl::{Opcode, Updater, ioctl, opcode};

use crate::topology::{Backing, Topology, device_number};

const SECTOR_BYTES: u64 = 512;
const EXTENTS_PER_CALL: usize = 64;

/// A physical device, as seen from one file system on it.
#[derive(Clone, Debug)]
pub(crate) struct Device {
    /// An id that is equal for all folders on this device, in any process, until the machine restarts.
    pub(crate) id: u64,
    /// Where the file system's partition begins.
    start_bytes: u64,
    /// The length of which positions are fractions.
    pub(crate) size_bytes: u64,
    pub(crate) backing: Arc<Backing>,
}

/// The devices that a node has open, so that two which share only some of their drives can be treated as one.
#[derive(Default)]
pub(crate) struct OpenDevices(Vec<(Weak<Backing>, u64)>);

impl OpenDevices {
    /// Gives `device` the id of an open one with which it has a drive in common, as a volume over two drives has with
    /// a volume on either.
    pub(crate) fn admit(&mut self, device: Device) -> Device {
        self.0.retain(|(backing, _)| backing.strong_count() > 0);
        let overlapping =
            self.0.iter().find(|(other, _)| other.upgrade().is_some_and(|it| it.overlaps(&device.backing)));
        let id = overlapping.map_or(device.id, |&(_, id)| id);
        self.0.push((Arc::downgrade(&device.backing), id));
        Device { id, ..device }
    }
}

/// A run of a file that is contiguous on the device.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Run {
    /// Where the run begins in the file.
    pub(crate) offset: u64,
    pub(crate) bytes: u64,
    /// Where the run begins, as a fraction of the device.
    pub(crate) position: f64,
    /// Whether the run has been written. Reading space that is only preallocated does not reach the device.
    pub(crate) is_written: bool,
}

impl Device {
    /// Finds the device that holds `dir`. Where the kernel does not say, the file system stands for it.
    pub(crate) fn of(dir: &Path) -> io::Result<Self> {
        let backing = Topology::read().backing(&dir.canonicalize()?);
        // Positions are those on the partition's drive, or else on the volume, since only the kernel maps that further.
        let own = PathBuf::from("/sys/dev/block").join(device_number(dir)?);
        let sectors = |path: PathBuf| Some(fs::read_to_string(path).ok()?.trim().parse::<u64>().ok()? * SECTOR_BYTES);
        let start_bytes = sectors(own.join("start"));
        let whole = if start_bytes.is_some() { own.join("..") } else { own };
        let space = rustix::fs::statvfs(dir)?;
        let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
        let hash = |text: &str| u64::from(capstan_proto::checksum::crc32c(text.trim().as_bytes()));
        Ok(Self {
            id: hash(&boot) << 32 | hash(&backing.key()),
            start_bytes: start_bytes.unwrap_or(0),
            size_bytes: sectors(whole.join("size")).unwrap_or(space.f_blocks.saturating_mul(space.f_frsize)).max(1),
            backing: Arc::new(backing),
        })
    }

    /// Returns up to `most` of a file's runs, in the file's order, or none if the file system does not say.
    pub(crate) fn extents(&self, file: &File, most: usize) -> Vec<Run> {
        let (mut extents, mut offset) = (Vec::new(), 0);
        while extents.len() < most {
            let map = FileMap::read(file, offset);
            let found = &map.extents[..EXTENTS_PER_CALL.min(map.header.mapped as usize)];
            extents.extend(found.iter().filter(|raw| raw.flags & PLACE_UNKNOWN == 0).map(|raw| Run {
                offset: raw.logical,
                bytes: raw.length,
                position: ((self.start_bytes + raw.physical) as f64 / self.size_bytes as f64).min(1.0),
                is_written: raw.flags & UNWRITTEN == 0,
            }));
            match found.last() {
                Some(last) if last.flags & LAST == 0 && last.length > 0 => offset = last.logical + last.length,
                _ => break,
            }
        }
        extents.truncate(most);
        extents
    }
}

// The layouts and flags of linux/fiemap.h.
const FIEMAP: Opcode = opcode::read_write::<MapHeader>(b'f', 11);
const LAST: u32 = 0x1;
const PLACE_UNKNOWN: u32 = 0x2;
const UNWRITTEN: u32 = 0x800;

#[repr(C)]
#[derive(Default)]
struct MapHeader {
    start: u64,
    length: u64,
    flags: u32,
    mapped: u32,
    room: u32,
    reserved: u32,
}

#[repr(C)]
#[derive(Clone, Copy, Default)]
struct RawExtent {
    logical: u64,
    physical: u64,
    length: u64,
    reserved: [u64; 2],
    flags: u32,
    more_reserved: [u32; 3],
}

#[repr(C)]
struct FileMap {
    header: MapHeader,
    extents: [RawExtent; EXTENTS_PER_CALL],
}

impl FileMap {
    #[allow(unsafe_code, reason = "no safe wrapper offers FIEMAP")]
    fn read(file: &File, start: u64) -> Self {
        let header = MapHeader { start, length: u64::MAX - start, room: EXTENTS_PER_CALL as u32, ..Default::default() };
        let mut map = Self { header, extents: [RawExtent::default(); EXTENTS_PER_CALL] };
        // SAFETY: FIEMAP updates the header and writes at most `room` extents after it, which `map` has.
        if unsafe { ioctl(file, Updater::<FIEMAP, Self>::new(&mut map)) }.is_err() {
            map.header.mapped = 0;
        }
        map
    }
}
