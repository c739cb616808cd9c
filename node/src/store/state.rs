//! The state of an open store, which every operation shares, and the reasons for which a store stops taking changes.

use std::{
    ops::Range,
    path::Path,
    sync::{
        Arc, MutexGuard, OnceLock, PoisonError,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use capstan_proto::ids::BlockId;
use parking_lot::Mutex;

use super::{
    Entry, Geometry, IndexDamage, OpenFile, StoreError,
    data::{self, DataFiles},
    entries::FIRST_BLOCK,
    folder::Folder,
    free::Untrimmed,
    index_files,
    log::Log,
    mirror,
    recovery::{self, Loaded},
    scan::Salvage,
    table::Table,
};

/// Whether `dir` holds a store's files.
pub(crate) fn is_started_in(dir: &Path) -> bool {
    index_files::NAMES.iter().chain(&[mirror::MIRROR_NAME, &data::name(0)]).any(|name| dir.join(name).exists())
}

pub(crate) struct Store {
    pub(super) data: DataFiles,
    /// This lock is never held during I/O, so async code may take it.
    table: std::sync::Mutex<Table>,
    pub(super) log: Mutex<Log>,
    index_files: Vec<OpenFile>,
    /// This lock is held while the data files change size, so that only one claim runs at a time.
    pub(super) claiming: Mutex<()>,
    halt: Halt,
    /// This lock is taken before `table`, and is never held during I/O.
    pub(super) salvage: Mutex<Option<Salvage>>,
    pub(crate) index_damage: Option<IndexDamage>,
}

/// The reasons for which a store may have stopped taking changes. None of them is ever cleared.
#[derive(Default)]
struct Halt {
    /// The error of a write or sync that should have made data durable.
    failure: OnceLock<String>,
    has_panicked: AtomicBool,
    /// The reason that was given to `stop_changes`.
    stop: OnceLock<String>,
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
        let in_scratch = |address| table.entries.iter().find(|(_, entry)| entry.address == address);
        table.scratch = data.scratch_address().and_then(in_scratch).map(|(&block, &entry)| (block, entry));
        table.untrimmed = data.is_copy_on_write().then(Untrimmed::everything);
        table.withhold_empty_runs(data.runs());
        let (table, log) = (std::sync::Mutex::new(table), Mutex::new(log));
        let (claiming, halt, salvage) = Default::default();
        Ok(Arc::new(Self { data, table, log, index_files, claiming, halt, salvage, index_damage }))
    }

    /// Locks the table, even after a panic has left it half changed. Reads may go on then, because their bytes are
    /// checked. Changes may not, so `failure` reports the panic.
    pub(super) fn table(&self) -> MutexGuard<'_, Table> {
        self.table.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn is_salvaging(&self) -> bool {
        self.salvage.lock().is_some()
    }

    pub(super) fn add_claimed(&self, addresses: Range<u64>) {
        let (is_copy_on_write, table) = (self.data.is_copy_on_write(), &mut *self.table());
        table.free.add(addresses);
        if is_copy_on_write {
            table.untrimmed.get_or_insert_with(Untrimmed::everything);
        }
    }

    /// Lists up to `most` blocks in order, from the first or from the one that follows `after`.
    pub(crate) fn list(&self, after: Option<BlockId>, most: usize) -> Vec<(BlockId, Entry)> {
        let table = self.table();
        let onward = table.entries.range(after.unwrap_or(FIRST_BLOCK)..);
        let later = onward.skip_while(|&(&block, _)| Some(block) == after);
        later.take(most).map(|(&block, &entry)| (block, entry)).collect()
    }

    pub(crate) fn blocks(&self) -> usize {
        self.table().entries.len()
    }

    pub(crate) fn used_bytes(&self) -> u64 {
        self.table().used_bytes
    }

    /// Returns the bytes that the data files have taken from the file system.
    pub(crate) fn claimed_bytes(&self) -> u64 {
        self.data.claimed_bytes()
    }

    /// Returns a count that rises whenever a block is stored or deleted.
    pub(crate) fn changes(&self) -> u64 {
        self.table().changes
    }

    /// Returns why the store takes no more changes, if so. What it acknowledged before can still be read.
    pub(crate) fn failure(&self) -> Option<StoreError> {
        if self.halt.has_panicked.load(Relaxed) || self.table.is_poisoned() {
            return Some(StoreError::Panicked);
        }
        let stopped = self.halt.stop.get().cloned().map(StoreError::Stopped);
        stopped.or_else(|| self.halt.failure.get().cloned().map(StoreError::Failed))
    }

    /// Ends all changes, since a panic may have left the store half changed.
    pub(crate) fn note_panic(&self) {
        if !self.halt.has_panicked.swap(true, Relaxed) {
            tracing::error!("{}", StoreError::Panicked);
        }
    }

    /// Ends all changes, and waits for a commit in progress.
    pub(crate) fn stop_changes(&self, cause: String) {
        self.halt.stop.set(cause).ok();
        drop(self.log.lock());
    }

    /// Returns the files that the store keeps open. This does no I/O, and waits for none.
    pub(crate) fn files(&self) -> Vec<OpenFile> {
        self.index_files.iter().cloned().chain(self.data.open_files()).collect()
    }

    pub(super) fn check(&self) -> Result<(), StoreError> {
        self.failure().map_or(Ok(()), Err)
    }

    pub(super) fn fail(&self, cause: String) -> StoreError {
        StoreError::Failed(self.halt.failure.get_or_init(|| cause).clone())
    }
}
