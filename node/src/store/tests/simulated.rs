//! A folder in memory that loses power, fills up and lies about syncs on request.

use std::{collections::BTreeMap, io, sync::Arc};

use parking_lot::{Mutex, MutexGuard};
use rand::Rng;
use rustix::io::Errno;

use crate::{
    measure::Run,
    store::folder::{Access, Folder, StoreFile},
};

const SECTOR_BYTES: usize = 512;

#[derive(Clone, Default)]
pub(super) struct Content {
    pub(super) cached: Vec<u8>,
    durable: Vec<u8>,
    unsynced: Vec<(usize, Vec<u8>)>,
    is_listed_durably: bool,
}

impl Content {
    /// Makes the unsynced sectors that `survives` picks durable, and forgets the others.
    fn settle(&mut self, mut survives: impl FnMut() -> bool) {
        if survives() {
            self.durable.resize(self.cached.len(), 0);
        }
        for (offset, bytes) in self.unsynced.drain(..) {
            for (at, sector) in (offset..).step_by(SECTOR_BYTES).zip(bytes.chunks(SECTOR_BYTES)) {
                if at + sector.len() <= self.durable.len() && survives() {
                    self.durable[at..][..sector.len()].copy_from_slice(sector);
                }
            }
        }
    }

    pub(super) fn flip_bit(&mut self, offset: usize) {
        self.cached[offset] ^= 0x10;
        if let Some(byte) = self.durable.get_mut(offset) {
            *byte ^= 0x10;
        }
    }
}

#[derive(Clone, Default)]
pub(super) struct Machine {
    pub(super) files: BTreeMap<String, Content>,
    pub(super) size_bytes: usize,
    /// Changes and syncs fail after this many more.
    pub(super) fails_after: Option<u32>,
    /// Syncs of the files whose names begin with this succeed and do nothing.
    pub(super) dropped_syncs: Option<&'static str>,
    pub(super) bytes_read: usize,
    pub(super) read_error: Option<Errno>,
    /// Where each MiB of a file lies.
    pub(super) positions: Vec<f64>,
}

impl Machine {
    fn count_down(&mut self) -> io::Result<()> {
        if let Some(fails_after) = &mut self.fails_after {
            *fails_after = fails_after.checked_sub(1).ok_or_else(|| io::Error::other("the device has gone"))?;
        }
        Ok(())
    }

    pub(super) fn taken_bytes(&self) -> usize {
        self.files.values().map(|file| file.cached.len()).sum()
    }

    fn lengthen(&mut self, name: &str, length: usize) -> io::Result<&mut Content> {
        self.count_down()?;
        let spare_bytes = self.size_bytes.saturating_sub(self.taken_bytes());
        let file = self.files.get_mut(name).unwrap();
        let more_bytes = length.saturating_sub(file.cached.len());
        if more_bytes > spare_bytes {
            return Err(io::ErrorKind::StorageFull.into());
        }
        file.cached.extend_from_slice(&vec![0; more_bytes]);
        Ok(file)
    }

    pub(super) fn cut_power(&mut self, random: &mut impl Rng) {
        let odds = [0.0, 0.5, 0.9, 1.0][random.random_range(0..4)];
        self.files.retain(|_, file| file.is_listed_durably || random.random_bool(odds));
        for file in self.files.values_mut() {
            file.settle(|| random.random_bool(odds));
            file.cached = file.durable.clone();
            file.is_listed_durably = true;
        }
    }
}

#[derive(Clone)]
pub(super) struct SimulatedFolder(Arc<Mutex<Machine>>);

impl SimulatedFolder {
    pub(super) fn new(size_bytes: usize) -> Self {
        Self(Arc::new(Mutex::new(Machine { size_bytes, ..Machine::default() })))
    }

    pub(super) fn machine(&self) -> MutexGuard<'_, Machine> {
        self.0.lock()
    }

    pub(super) fn copy(&self) -> Self {
        Self(Arc::new(Mutex::new(self.machine().clone())))
    }
}

impl Folder for SimulatedFolder {
    fn names(&self) -> io::Result<Vec<String>> {
        Ok(self.machine().files.keys().cloned().collect())
    }

    fn open(&self, name: &str, access: Access) -> io::Result<Arc<dyn StoreFile>> {
        self.machine().files.entry(name.to_owned()).or_default();
        Ok(Arc::new(SimulatedFile { folder: self.clone(), name: name.to_owned(), access }))
    }

    fn sync(&self) -> io::Result<()> {
        let mut machine = self.machine();
        machine.count_down()?;
        machine.files.values_mut().for_each(|file| file.is_listed_durably = true);
        Ok(())
    }

    fn spare_bytes(&self) -> io::Result<u64> {
        let machine = self.machine();
        Ok(machine.size_bytes.saturating_sub(machine.taken_bytes()) as u64)
    }

    fn device_bytes(&self) -> u64 {
        1 << 30
    }
}

struct SimulatedFile {
    folder: SimulatedFolder,
    name: String,
    access: Access,
}

impl SimulatedFile {
    fn check_alignment(&self, offset: u64, bytes: &[u8]) {
        let is_aligned = (offset as usize | bytes.len() | bytes.as_ptr().addr()).is_multiple_of(4096);
        assert!(is_aligned || self.access == Access::Buffered);
    }
}

impl StoreFile for SimulatedFile {
    fn length(&self) -> io::Result<u64> {
        Ok(self.folder.machine().files[&self.name].cached.len() as u64)
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.check_alignment(offset, buffer);
        let mut machine = self.folder.machine();
        machine.read_error.map_or(Ok(()), Err)?;
        machine.bytes_read += buffer.len();
        let bytes = machine.files[&self.name].cached.get(offset as usize..offset as usize + buffer.len());
        buffer.copy_from_slice(bytes.ok_or(io::ErrorKind::UnexpectedEof)?);
        Ok(())
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.check_alignment(offset, bytes);
        let mut machine = self.folder.machine();
        let file = machine.lengthen(&self.name, offset as usize + bytes.len())?;
        file.cached[offset as usize..][..bytes.len()].copy_from_slice(bytes);
        file.unsynced.push((offset as usize, bytes.to_vec()));
        Ok(())
    }

    fn allocate(&self, offset: u64, bytes: u64) -> io::Result<()> {
        self.folder.machine().lengthen(&self.name, (offset + bytes) as usize).map(drop)
    }

    /// Like a write, it may be lost in a power cut.
    fn clear(&self) -> io::Result<()> {
        let mut machine = self.folder.machine();
        machine.count_down()?;
        let file = machine.files.get_mut(&self.name).unwrap();
        file.cached.clear();
        file.unsynced.clear();
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let mut machine = self.folder.machine();
        machine.count_down()?;
        if machine.dropped_syncs.is_none_or(|prefix| !self.name.starts_with(prefix)) {
            machine.files.get_mut(&self.name).unwrap().settle(|| true);
        }
        Ok(())
    }

    fn runs(&self) -> Vec<Run> {
        let (length, machine) = (self.length().unwrap(), self.folder.machine());
        let run = |(&position, number)| Run { offset: number << 20, bytes: 1 << 20, position, is_written: false };
        machine.positions.iter().zip(0..length.div_ceil(1 << 20)).map(run).collect()
    }
}
