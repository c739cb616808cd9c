//! The blocks on one disk. Synchronous: the caller decides when each operation reaches the disk.
//!
//! A block is stored by `reserve`, `Reservation::write` and `commit`, and read by `pin` and `Pinned::read`.

mod bands;
mod buffer;
mod commit;
mod compaction;
mod damage;
mod data;
mod entries;
mod folder;
mod frames;
mod free;
#[cfg(test)]
mod fuzz;
mod handles;
mod index_files;
mod inspection;
mod log;
mod mirror;
mod overwrite;
mod page;
mod poison;
mod recovery;
mod replay;
mod replica;
mod salvage;
mod scan;
mod stamp;
pub(crate) mod synthetic;
mod table;
#[cfg(test)]
mod tests;
mod trim;
mod uncounted;

use std::{
    collections::HashSet,
    io,
    ops::Range,
    path::Path,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use bands::Bands;
pub(crate) use buffer::BufferPool;
use capstan_proto::{
    ids::{BlobId, BlockId},
    limits::MAX_DELETE_BLOBS,
};
pub(crate) use commit::Batch;
pub(crate) use compaction::{Compaction, Move, Need, NoPlan, Step, Surveys};
use data::DataFiles;
use folder::Folder;
pub(crate) use folder::{LockedFolder, OpenFile, ScratchFolder, is_bad_sector};
pub(crate) use frames::{Checked, Frames, Sealed, stored_bytes};
pub(crate) use handles::{Pinned, Reservation, Written};
use log::Log;
pub(crate) use overwrite::prefer_in_place;
use parking_lot::Mutex;
use poison::PoisonableMutex;
pub(crate) use recovery::IndexDamage;
use recovery::Loaded;
pub(crate) use replica::{Image, Replica};
pub(crate) use salvage::SCAN_STEP_BYTES;
use salvage::Salvage;
use table::Table;
pub(crate) use table::{Entry, Origin};
use trim::Untrimmed;

/// The alignment of all I/O.
const PAGE_BYTES: u64 = 4096;
const LONG_CLAIM_BYTES: u64 = 4 << 30;

/// Why the store could not do something.
#[derive(Debug, thiserror::Error)]
pub(crate) enum StoreError {
    #[error("the disk is full; delete something or add a disk")]
    NoSpace,
    #[error("block {0} is stored already, with other content")]
    Conflict(BlockId),
    #[error("block {0} was deleted while it was being written")]
    DeletedMeanwhile(BlockId),
    #[error("block {0} arrived with bytes that do not match its checksum")]
    DamagedInTransit(BlockId),
    #[error("this copy of block {0} is damaged")]
    Damaged(BlockId),
    #[error("a later release wrote the disk's index; upgrade Capstan")]
    TooNew,
    #[error("the disk takes no new blocks until it has found those that its index lost")]
    Salvaging,
    #[error("{0}")]
    Stopped(String),
    #[error("a bug has stopped the disk's store; restart the node, and please report the panic in its log")]
    Panicked,
    #[error("the disk could not make data durable ({0}); check it, then restart the node")]
    Failed(String),
    #[error("the disk returned an error: {0}")]
    Io(io::Error),
}

impl From<io::Error> for StoreError {
    fn from(error: io::Error) -> Self {
        if folder::is_out_of_space(&error) { Self::NoSpace } else { Self::Io(error) }
    }
}

/// Sizes that are policy, not format. Tests shrink them to reach rare paths soon.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Geometry {
    /// A data file this long is not grown further.
    file_bytes: u64,
    least_claim_bytes: u64,
    most_claim_bytes: u64,
    pub(crate) batch_records: usize,
    /// The commits between compactions of a small index.
    log_slack_pages: u64,
    compaction_step_pages: usize,
}

impl Geometry {
    pub(crate) const STANDARD: Self = Self {
        file_bytes: 256 << 30,
        least_claim_bytes: 1 << 20,
        most_claim_bytes: 256 << 20,
        batch_records: 2 * MAX_DELETE_BLOBS,
        log_slack_pages: 128,
        compaction_step_pages: 512,
    };

    pub(crate) fn compaction_step_bytes(self) -> u32 {
        self.compaction_step_pages as u32 * PAGE_BYTES as u32
    }
}

/// Whether `dir` holds a store's files.
pub(crate) fn is_started_in(dir: &Path) -> bool {
    log::NAMES.iter().chain(&[mirror::MIRROR_NAME, &data::name(0)]).any(|name| dir.join(name).exists())
}

pub(crate) struct Store {
    data: DataFiles,
    /// Never held during I/O, so async code may take it.
    table: PoisonableMutex<Table>,
    log: Mutex<Log>,
    index_files: Vec<OpenFile>,
    claiming: Mutex<()>,
    failure: OnceLock<String>,
    has_panicked: AtomicBool,
    /// Why changes were stopped from outside.
    stop: OnceLock<String>,
    /// Taken before `table`, and never held during I/O.
    salvage: Mutex<Option<Salvage>>,
    pub(crate) index_damage: Option<IndexDamage>,
}

impl Store {
    /// Opens the store in `folder`, or starts one. Its data files grow to `limit_bytes` at most.
    pub(crate) fn open(
        folder: impl Folder + 'static,
        geometry: Geometry,
        limit_bytes: Option<u64>,
    ) -> Result<Arc<Self>, StoreError> {
        let Loaded { log, index_files, mut table, used, damage: index_damage } = recovery::load(&folder, geometry)?;
        let limit_bytes = limit_bytes.unwrap_or(u64::MAX);
        let data = DataFiles::open(Box::new(folder), geometry, limit_bytes, &used, |extent| table.free.add(extent))?;
        let in_scratch = |address| {
            table.entries.range(BlockId { blob: BlobId(0), index: 0 }..).find(|(_, entry)| entry.address == address)
        };
        table.scratch = data.scratch_address().and_then(in_scratch).map(|(&block, &entry)| (block, entry));
        table.untrimmed = data.is_copy_on_write().then(Untrimmed::everything);
        table.lay_fallow(data.runs());
        let (table, log) = (PoisonableMutex::new(table), Mutex::new(log));
        let (claiming, failure, has_panicked, stop, salvage) = Default::default();
        Ok(Arc::new(Self {
            data,
            table,
            log,
            index_files,
            claiming,
            failure,
            has_panicked,
            stop,
            salvage,
            index_damage,
        }))
    }

    /// Claims all the space that the file system can spare, or what it gives within `time_limit`. Left to itself, it
    /// would hand out fast and slow zones in any order.
    pub(crate) fn claim_all(&self, time_limit: Duration) -> Result<(), StoreError> {
        let (_claiming, began) = (self.claiming.lock(), Instant::now());
        while began.elapsed() < time_limit {
            match self.data.claim(LONG_CLAIM_BYTES) {
                Err(StoreError::NoSpace) => break,
                claimed => self.add_claimed(claimed?),
            }
        }
        self.table.lock().lay_fallow(self.data.runs());
        Ok(())
    }

    /// Takes space that is claimed already. Does no I/O.
    pub(crate) fn try_reserve(self: &Arc<Self>, block: BlockId, length: u32, origin: Origin) -> Option<Reservation> {
        if self.is_salvaging() {
            return None;
        }
        let entry = self.table.lock().promise(block, length, origin)?;
        Some(Reservation { store: self.clone(), block, entry })
    }

    /// Takes space, claiming more from the file system if need be.
    pub(crate) fn reserve(
        self: &Arc<Self>,
        block: BlockId,
        length: u32,
        origin: Origin,
    ) -> Result<Reservation, StoreError> {
        let _claiming = self.claiming.lock();
        loop {
            self.check()?;
            if self.is_salvaging() {
                return Err(StoreError::Salvaging);
            } else if let Some(reservation) = self.try_reserve(block, length, origin) {
                return Ok(reservation);
            } else if self.table.lock().bands.is_some() {
                return Err(StoreError::NoSpace);
            }
            match self.data.claim(stored_bytes(length).into()) {
                Err(StoreError::Failed(cause)) => return Err(self.fail(cause)),
                claimed => self.add_claimed(claimed?),
            }
        }
    }

    fn add_claimed(&self, addresses: Range<u64>) {
        let (is_copy_on_write, table) = (self.data.is_copy_on_write(), &mut *self.table.lock());
        table.free.add(addresses);
        if is_copy_on_write {
            table.untrimmed.get_or_insert_with(Untrimmed::everything);
        }
    }

    /// Finds a block. Does no I/O.
    pub(crate) fn pin(self: &Arc<Self>, block: BlockId) -> Option<Pinned> {
        let entry = self.table.lock().pin(block)?;
        Some(Pinned { store: self.clone(), block, entry })
    }

    /// Up to `most` blocks in order, from the first or from the one that follows `after`.
    pub(crate) fn list(&self, after: Option<BlockId>, most: usize) -> Vec<(BlockId, Entry)> {
        self.table.lock().list(after, most)
    }

    pub(crate) fn blocks(&self) -> usize {
        self.table.lock().entries.len()
    }

    pub(crate) fn used_bytes(&self) -> u64 {
        self.table.lock().used_bytes
    }

    /// What its files have taken from the file system.
    pub(crate) fn claimed_bytes(&self) -> u64 {
        self.data.claimed_bytes()
    }

    /// Rises whenever a block is stored or deleted.
    pub(crate) fn changes(&self) -> u64 {
        self.table.lock().changes
    }

    /// What its size would let it claim still. A divided disk claims no more.
    pub(crate) fn unclaimed_bytes(&self) -> u64 {
        let is_divided = self.table.lock().bands.is_some();
        if is_divided { 0 } else { self.data.unclaimed_bytes() }
    }

    /// What the disk could hold, which this asks its file system. `rivals` are the `unclaimed_bytes` of the other disks
    /// there.
    pub(crate) fn capacity_bytes(&self, rivals: &[u64]) -> io::Result<u64> {
        let in_bands = self.table.lock().bands.as_ref().map(Bands::capacity_bytes);
        Ok(in_bands.map_or_else(|| self.data.capacity_bytes(rivals), Ok)?.max(self.used_bytes()))
    }

    /// Where blocks lie: positions as fractions of the device, and the bytes stored from each.
    pub(crate) fn occupied(&self) -> Vec<(f64, u64)> {
        if self.table.lock().bands.is_some() {
            return self.occupied_in_bands();
        }
        let in_use = |(addresses, position): (Range<u64>, f64)| {
            (position, addresses.end - addresses.start - self.table.lock().free.bytes_in(addresses))
        };
        let fallow: HashSet<_> = self.table.lock().fallow.iter().cloned().collect();
        let begun = self.data.runs().into_iter().filter(|(addresses, _)| !fallow.contains(addresses));
        begun.map(in_use).filter(|&(_, bytes)| bytes > 0).collect()
    }

    /// Why the store takes no more changes. What it acknowledged before can still be read.
    pub(crate) fn failure(&self) -> Option<StoreError> {
        if self.has_panicked.load(Relaxed) || self.table.is_poisoned() {
            return Some(StoreError::Panicked);
        }
        self.stop
            .get()
            .cloned()
            .map(StoreError::Stopped)
            .or_else(|| self.failure.get().cloned().map(StoreError::Failed))
    }

    /// Ends all changes, since a panic may have left the store half changed.
    pub(crate) fn note_panic(&self) {
        if !self.has_panicked.swap(true, Relaxed) {
            tracing::error!("{}", StoreError::Panicked);
        }
    }

    /// Ends all changes, and waits for a commit in progress.
    pub(crate) fn stop_changes(&self, cause: String) {
        self.stop.set(cause).ok();
        drop(self.log.lock());
    }

    /// The files that it keeps open. Does no I/O, and waits for none.
    pub(crate) fn files(&self) -> Vec<OpenFile> {
        self.index_files.iter().cloned().chain(self.data.open_files()).collect()
    }

    fn check(&self) -> Result<(), StoreError> {
        self.failure().map_or(Ok(()), Err)
    }

    fn fail(&self, cause: String) -> StoreError {
        StoreError::Failed(self.failure.get_or_init(|| cause).clone())
    }
}
