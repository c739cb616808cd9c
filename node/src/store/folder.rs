//! The interface between the store and a file system, with its real implementation. Tests supply one that loses power.

use std::{
    fs::{self, File, OpenOptions},
    io,
    os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt},
    path::{Path, PathBuf},
    sync::Arc,
};

use capstan_files::durable::{DirLock, sync_dir};
use capstan_proto::limits::MAX_BLOCK_BYTES;
use rustix::{
    fs::{Advice, FallocateFlags, OFlags},
    io::Errno,
};

use super::stored_bytes;
use crate::{
    copy_on_write,
    measure::{Device, Run},
};

const MAX_RUNS_PER_FILE: usize = 16_384;
const SYSTEM_FOLDERS: [&str; 3] = ["/", "/var", "/home"];
/// Claims leave this much free even on a small file system, unless that is over a twentieth of it. It is room for the
/// scratch file to hold the longest block, and for the index to grow.
const LEAST_LEFT_BYTES: u64 = stored_bytes(MAX_BLOCK_BYTES) as u64 + (4 << 20);
/// The unit of `st_blocks`.
const STAT_BLOCK_BYTES: u64 = 512;

/// Whether a file's bytes pass through the page cache.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Access {
    Buffered,
    /// The page cache is bypassed, so offsets, lengths and buffers must be aligned to a page.
    Direct,
}

pub(crate) trait Folder: Send + Sync {
    fn names(&self) -> io::Result<Vec<String>>;
    /// Opens a file, creating it if need be. A new file survives a power cut only after `sync`.
    fn open(&self, name: &str, access: Access) -> io::Result<Arc<dyn StoreFile>>;
    fn sync(&self) -> io::Result<()>;
    /// Returns the bytes that may still be claimed, after leaving room for other users of the file system.
    fn spare_bytes(&self) -> io::Result<u64>;
    fn device_bytes(&self) -> u64;
}

pub(crate) trait StoreFile: Send + Sync {
    fn length(&self) -> io::Result<u64>;
    /// Fills `buffer`, or fails with `UnexpectedEof`.
    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;
    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;
    /// Sets space aside, lengthening the file if need be.
    fn allocate(&self, offset: u64, bytes: u64) -> io::Result<()>;
    /// Cuts the file to nothing.
    fn clear(&self) -> io::Result<()>;
    /// Returns how much of the file's length takes no space.
    fn sparse_bytes(&self) -> io::Result<u64> {
        Ok(0)
    }
    /// Whether overwriting takes new space. If so, `allocate` sets none aside, and `punch` is how space is freed.
    fn is_copy_on_write(&self) -> bool {
        false
    }
    /// Whether the file system is late in subtracting the file's space from its free space, as btrfs is.
    fn is_counted_late(&self) -> bool {
        false
    }
    /// Gives a range's space back to the file system, if that is possible. The range may then hold anything.
    fn punch(&self, _offset: u64, _bytes: u64) -> io::Result<()> {
        Ok(())
    }
    fn sync(&self) -> io::Result<()>;
    /// Returns where the file lies on the device, in the file's order, or nothing if the file system does not say.
    fn runs(&self) -> Vec<Run>;
    /// Returns the operating system's handle, if this is a real file.
    fn handle(&self) -> Option<&File> {
        None
    }
}

/// One of the files that a store has open.
#[derive(Clone)]
pub(crate) struct OpenFile {
    pub(crate) name: String,
    pub(crate) file: Arc<dyn StoreFile>,
    /// For a data file, the bytes that it has claimed. The store never shortens its other files.
    pub(crate) claimed_bytes: Option<u64>,
}

/// A folder of a real file system.
pub(crate) struct RealFolder {
    path: PathBuf,
    device: Device,
    holds_system: bool,
    /// Keeps the folder locked for as long as anything can write to it. If this is `None` the files are temporary: they
    /// have no names, so the file system frees them when they are closed, or after a crash.
    lock: Option<Arc<DirLock>>,
}

impl RealFolder {
    pub(crate) fn new(path: &Path, device: Device, lock: Option<Arc<DirLock>>) -> Self {
        let file_system = |path: &Path| fs::metadata(path).ok().map(|metadata| metadata.dev());
        let holds_system = SYSTEM_FOLDERS.iter().any(|system| file_system(Path::new(system)) == file_system(path));
        Self { path: path.to_owned(), device, holds_system, lock }
    }

    fn adopt(&self, file: File, access: Access) -> io::Result<Arc<dyn StoreFile>> {
        copy_on_write::prefer_in_place(&file);
        if access == Access::Direct {
            match rustix::fs::fcntl_setfl(&file, OFlags::DIRECT) {
                Err(Errno::INVAL) => tracing::debug!(path = ?self.path, "the file system refuses direct I/O"),
                result => result?,
            }
        }
        // A sync that failed may have left pages in the cache that are not on the disk.
        rustix::fs::fadvise(&file, 0, None, Advice::DontNeed).ok();
        let is_copy_on_write = copy_on_write::is_copy_on_write(&file);
        Ok(Arc::new(DeviceFile { file, device: self.device.clone(), access, is_copy_on_write }))
    }
}

impl Folder for RealFolder {
    fn names(&self) -> io::Result<Vec<String>> {
        let entries = self.lock.as_ref().map(|_| fs::read_dir(&self.path)).transpose()?;
        entries.into_iter().flatten().map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect()
    }

    fn open(&self, name: &str, access: Access) -> io::Result<Arc<dyn StoreFile>> {
        if self.lock.is_none() {
            return self.adopt(tempfile::tempfile_in(&self.path)?, access);
        }
        let path = self.path.join(name);
        let file = OpenOptions::new().read(true).write(true).create(true).truncate(false).mode(0o600).open(path)?;
        // An index file is small enough to be copied to one that is overwritten in place. Data files are trimmed.
        let is_small = access == Access::Buffered && file.metadata()?.len() > 0;
        self.adopt(if is_small { copy_on_write::convert(file, &self.path, name)? } else { file }, access)
    }

    fn sync(&self) -> io::Result<()> {
        if self.lock.is_some() { sync_dir(&self.path) } else { Ok(()) }
    }

    fn spare_bytes(&self) -> io::Result<u64> {
        let space = rustix::fs::statvfs(&self.path)?;
        let total_bytes = space.f_blocks.saturating_mul(space.f_frsize);
        let wanted_bytes =
            if self.holds_system { 4 << 30 } else { (total_bytes / 100).clamp(LEAST_LEFT_BYTES, 1 << 30) };
        let left_for_others = wanted_bytes.min(total_bytes / 20);
        // `f_bavail` leaves out the blocks that are reserved for root, even for root: they keep the system working.
        Ok(space.f_bavail.saturating_mul(space.f_frsize).saturating_sub(left_for_others))
    }

    fn device_bytes(&self) -> u64 {
        self.device.size_bytes
    }
}

struct DeviceFile {
    file: File,
    device: Device,
    access: Access,
    is_copy_on_write: bool,
}

impl DeviceFile {
    /// Calls `fallocate`, and returns whether the file system supports it with these flags.
    fn fallocate(&self, flags: FallocateFlags, offset: u64, bytes: u64) -> io::Result<bool> {
        match rustix::io::retry_on_intr(|| rustix::fs::fallocate(&self.file, flags, offset, bytes)) {
            Err(Errno::OPNOTSUPP | Errno::NOSYS) => Ok(false),
            result => Ok(result.map(|()| true)?),
        }
    }
}

impl StoreFile for DeviceFile {
    fn length(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.len())
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.file.read_exact_at(buffer, offset)
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.file.write_all_at(bytes, offset)
    }

    fn allocate(&self, offset: u64, bytes: u64) -> io::Result<()> {
        // btrfs frees an extent only when no part of it is in use, so each block should get an extent of its own.
        if !self.is_copy_on_write && self.fallocate(FallocateFlags::empty(), offset, bytes)? {
            return Ok(());
        }
        let (length, end) = (self.length()?, offset + bytes);
        if self.is_copy_on_write || self.access == Access::Direct {
            return self.file.set_len(length.max(end));
        }
        // The index must have its space before the file system fills, and is small enough to get it by writing.
        let zeros = vec![0; 1 << 20];
        let write_from = |at: u64| self.write(at, &zeros[..zeros.len().min((end - at) as usize)]);
        (length..end).step_by(zeros.len()).try_for_each(write_from)
    }

    fn clear(&self) -> io::Result<()> {
        self.file.set_len(0)
    }

    fn sparse_bytes(&self) -> io::Result<u64> {
        let metadata = self.file.metadata()?;
        Ok(metadata.len().saturating_sub(metadata.blocks().saturating_mul(STAT_BLOCK_BYTES)))
    }

    fn is_copy_on_write(&self) -> bool {
        self.is_copy_on_write
    }

    fn is_counted_late(&self) -> bool {
        copy_on_write::is_on_btrfs(&self.file)
    }

    fn punch(&self, offset: u64, bytes: u64) -> io::Result<()> {
        self.fallocate(FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, offset, bytes).map(drop)
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    fn handle(&self) -> Option<&File> {
        Some(&self.file)
    }

    fn runs(&self) -> Vec<Run> {
        self.device.extents(&self.file, MAX_RUNS_PER_FILE)
    }
}
