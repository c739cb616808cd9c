//! A member's files. The log and the snapshot are authoritative. The key-value store is a cache, which can be rebuilt
//! from them.

#[cfg(test)]
mod damage_tests;
mod engine;
mod folder;
#[cfg(test)]
mod fuzz;
mod log_files;
mod rebuild;
pub(crate) mod salvage;
pub(crate) mod set_aside;
mod sled_kv;
mod space;
mod table;
#[cfg(test)]
mod tests;
mod watermark;

use std::{
    fs::File,
    io::{self, ErrorKind, Read, Write},
    path::{Path, PathBuf},
};

use capstan_files::durable::{self, FileError};
use capstan_proto::limits::MIB;
pub(super) use engine::EngineLog;
use folder::{LOG_DIR, SNAPSHOT_DIR, STATE_DIR};
pub(crate) use folder::{SUBFOLDERS, list, remove};
use rebuild::Rebuild;
use rustix::io::Errno;
use sled_kv::{Sealed, SledKv};
pub(crate) use space::release_reserve;
use table::Table;
use tempfile::NamedTempFile;
use tokio_util::sync::CancellationToken;

use super::{
    ConsensusError,
    kv::{KvError, Pair},
    log::{self, Log},
    replica::{Received, Recovered},
    snapshot::{self, Meta, SnapshotError},
    store::{Backend, Store},
};

/// A snapshot is synced after every so many bytes, so that a sync of the log never queues behind much of the snapshot.
const SYNC_EVERY_BYTES: usize = 8 * MIB as usize;
/// A sealed store is reopened only if the snapshot is at most this long. With a larger catalogue, serving from the
/// snapshot starts sooner than checking and reopening sled's files would.
const REOPEN_UP_TO_BYTES: u64 = 16 * MIB as u64;

/// Creates the files of a new member, replacing any that an interrupted attempt left. The member that founds a cluster
/// begins with the snapshot `first`. A member that joins begins with nothing.
pub(crate) fn create(dir: &Path, first: Option<Meta>) -> Result<(), ConsensusError> {
    // Creating the first folder also syncs this removal, so the old watermark cannot return and make the new log seem
    // incomplete.
    remove(&dir.join(watermark::FILE_NAME))?;
    for path in SUBFOLDERS.map(|name| dir.join(name)) {
        remove(&path)?;
        durable::create_dir_durably(&path).map_err(FileError::io("create the folder", &path))?;
    }
    let mut disk = Disk::open(dir, CancellationToken::new())?;
    if let Some(meta) = &first {
        disk.write_snapshot(meta, || Ok(Vec::new())).map_err(|error| disk.explain(error, meta.index))?;
    }
    log::create(&mut disk.log, first.unwrap_or_default())
}

/// One member's open files. Every method blocks.
pub(super) struct Disk {
    dir: PathBuf,
    log: EngineLog,
    /// Cancelling this token ends long reads and writes early.
    pub(super) stop: CancellationToken,
}

impl Disk {
    pub(super) fn open(dir: &Path, stop: CancellationToken) -> Result<Self, ConsensusError> {
        space::manage_reserve(dir, 0);
        // The folders are made private because they hold the S3 keys' secrets, in files whose modes the libraries
        // choose.
        for path in SUBFOLDERS.map(|name| dir.join(name)) {
            durable::create_dir_durably(&path).map_err(FileError::io("create the folder", &path))?;
            durable::make_dir_private(&path);
        }
        Ok(Self { dir: dir.to_owned(), log: EngineLog::open(dir)?, stop })
    }

    /// Finds the state to start from, and deletes what a crash left half done.
    pub(super) fn recover(&self) -> Result<Recovered<EngineLog>, ConsensusError> {
        let log = Log::open(self.log.clone())?;
        let index = log.snapshot_meta().index;
        // A member that is joining has no snapshot yet.
        let table = match (index > 0).then(|| self.open_snapshot(index)).transpose() {
            Err(error @ SnapshotError::TooNew(_)) => return Err(self.explain(error, index)),
            checked => checked,
        };
        let states = list(&self.dir.join(STATE_DIR))?;
        let seals = states.iter().cloned().filter_map(Sealed::read).filter(|sealed| sealed.index >= index);
        let (ahead, seals): (Vec<_>, Vec<_>) = seals.partition(|sealed| sealed.index > log.hard_state.commit);
        // A store that is ahead of the log proves that the log has lost entries. No checksum covers the index in the
        // seal, so the store is opened to confirm it.
        if ahead.iter().any(|sealed| sealed.open_copy(&self.dir.join(STATE_DIR)).is_ok()) {
            let path = self.dir.join(LOG_DIR);
            return Err(ConsensusError::Damaged(format!("the Raft log {path:?} has lost entries since a clean stop")));
        }
        let sealed = seals.into_iter().max_by_key(|sealed| sealed.index);
        let snapshot_bytes = table.as_ref().ok().map(|table| table.as_ref().map_or(0, |table| table.bytes));
        let sealed =
            sealed.filter(|it| snapshot_bytes.is_none_or(|bytes| bytes <= REOPEN_UP_TO_BYTES) && it.is_intact());
        let table = match table {
            Err(error) if sealed.is_none() => return Err(self.explain(error, index)),
            checked => checked,
        };
        let kept = [Some(self.snapshot_path(index)), sealed.as_ref().map(|sealed| sealed.dir.clone())];
        for path in states.into_iter().chain(list(&self.dir.join(SNAPSHOT_DIR))?) {
            if !kept.iter().flatten().any(|kept| *kept == path) {
                remove(&path)?;
            }
        }
        let (store_index, backend): (_, Box<dyn Backend>) =
            match sealed.and_then(|sealed| Some((sealed.index, sealed.open().ok()?))) {
                Some((store_index, kv)) => (store_index, Box::new(kv)),
                None => match table.map_err(|error| self.explain(error, index))? {
                    Some(table) => (index, self.rebuild(table)?),
                    None => (0, Box::new(SledKv::create(&self.dir.join(STATE_DIR))?)),
                },
            };
        Ok(Recovered { log, store: Store::new(backend), store_index, snapshot_bytes })
    }

    pub(super) fn snapshot_path(&self, index: u64) -> PathBuf {
        self.dir.join(SNAPSHOT_DIR).join(format!("{index:020}.snap"))
    }

    /// Writes a snapshot durably, and returns its length.
    pub(super) fn write_snapshot(
        &self,
        meta: &Meta,
        next_pairs: impl FnMut() -> Result<Vec<Pair>, KvError>,
    ) -> Result<u64, SnapshotError> {
        let mut draft = self.draft()?;
        snapshot::write(&mut draft, meta, next_pairs)?;
        Ok(self.publish(draft, meta.index)?)
    }

    /// Creates a temporary file, which is deleted unless it is published as a snapshot.
    pub(super) fn draft(&self) -> io::Result<Draft> {
        let file = NamedTempFile::new_in(self.dir.join(SNAPSHOT_DIR))?;
        Ok(Draft { file, unsynced_bytes: 0, stop: self.stop.clone() })
    }

    /// Checks a snapshot that another member sent, opens it as a new store and makes it durable.
    pub(super) fn accept(&self, draft: Draft, index: u64, term: u64) -> Result<Received, SnapshotError> {
        let table = self.open_table(File::open(draft.file.path())?)?;
        let meta = table.meta.clone();
        if (meta.index, meta.term) != (index, term) {
            return Err(SnapshotError::Damaged);
        }
        Ok(Received { backend: self.rebuild(table)?, bytes: self.publish(draft, index)?, meta })
    }

    /// Frees the space of the snapshots before `index`, and of the entries that the log has dropped.
    pub(super) fn discard_before(&self, index: u64) -> Result<(), ConsensusError> {
        let first_kept = self.snapshot_path(index);
        for path in list(&self.dir.join(SNAPSHOT_DIR))? {
            if path.extension() == first_kept.extension() && path < first_kept {
                remove(&path)?;
            }
        }
        self.log.purge()
    }

    pub(super) fn space_is_low(&self, snapshot_bytes: u64) -> bool {
        space::manage_reserve(&self.dir, snapshot_bytes)
    }

    fn publish(&self, draft: Draft, index: u64) -> io::Result<u64> {
        draft.file.as_file().sync_all()?;
        let file = draft.file.persist(self.snapshot_path(index))?;
        durable::sync_dir(&self.dir.join(SNAPSHOT_DIR))?;
        Ok(file.metadata()?.len())
    }

    /// Reads a whole snapshot, to check it and to index it.
    fn open_table(&self, file: File) -> Result<Table, SnapshotError> {
        Table::open(Stoppable(file.try_clone()?, self.stop.clone()), file)
    }

    fn open_snapshot(&self, index: u64) -> Result<Table, SnapshotError> {
        let file = || File::open(self.snapshot_path(index));
        match self.open_table(file()?) {
            Err(SnapshotError::TooNew(_)) if snapshot::has_flipped_version(file()?) => Err(SnapshotError::Damaged),
            Ok(table) if table.meta.index != index => Err(SnapshotError::Damaged),
            opened => opened,
        }
    }

    fn rebuild(&self, table: Table) -> Result<Box<dyn Backend>, KvError> {
        Ok(Box::new(Rebuild::begin(&self.dir.join(STATE_DIR), table)?))
    }

    fn explain(&self, error: SnapshotError, index: u64) -> ConsensusError {
        let path = self.snapshot_path(index);
        match error {
            SnapshotError::Kv(error) => error.into(),
            SnapshotError::Io(cause) if !is_lost(&cause) => FileError::io("use", &path)(cause).into(),
            SnapshotError::TooNew(found) => FileError::TooNew { path, found, supported: snapshot::VERSION }.into(),
            _ => ConsensusError::Damaged(format!("the snapshot {path:?} is missing or damaged")),
        }
    }
}

/// Whether the error means that the file is gone or lies on a bad sector, so that trying again will not help.
fn is_lost(cause: &io::Error) -> bool {
    cause.kind() == ErrorKind::NotFound || Errno::from_io_error(cause) == Some(Errno::IO)
}

fn unless_stopped(stop: &CancellationToken) -> io::Result<()> {
    if stop.is_cancelled() { Err(io::Error::other("the coordinator is stopping")) } else { Ok(()) }
}

struct Stoppable(File, CancellationToken);

impl Read for Stoppable {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        unless_stopped(&self.1)?;
        self.0.read(buffer)
    }
}

/// A snapshot being written.
pub(super) struct Draft {
    file: NamedTempFile,
    unsynced_bytes: usize,
    stop: CancellationToken,
}

impl Write for Draft {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        unless_stopped(&self.stop)?;
        if self.unsynced_bytes >= SYNC_EVERY_BYTES {
            self.flush()?;
        }
        self.file.write(bytes).inspect(|written| self.unsynced_bytes += written)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.unsynced_bytes = 0;
        self.file.as_file().sync_data()
    }
}
