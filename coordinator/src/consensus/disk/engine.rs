//! Stores the Raft log with `raft-engine`, and checks at each start that the log has lost nothing that was synced.

use std::{
    fmt::Display,
    fs::{self, File},
    panic::{AssertUnwindSafe, catch_unwind},
    path::{Path, PathBuf},
    sync::Arc,
    time::Instant,
};

use prost::Message;
use protobuf::Message as _;
use raft::eraftpb::{Entry, HardState};
use raft_engine::{Command, Config, Engine, LogBatch, MessageExt, ReadableSize, RecoveryMode};
use rustix::io::Errno;

use super::{
    folder::LOG_DIR,
    log_files::{LogFiles, append_path},
    watermark::Watermark,
};
use crate::consensus::{
    ConsensusError,
    log::{Base, LogStore, LogWrite},
};

const GROUP: u64 = 1;
const HARD_STATE_KEY: &[u8] = b"hard-state";
const BASE_KEY: &[u8] = b"base";
/// The key of the log's own count of its writes, which is compared with `Watermark::writes`.
const WRITES_KEY: &[u8] = b"writes";

struct Entries;

impl MessageExt for Entries {
    type Entry = Entry;

    fn index(entry: &Entry) -> u64 {
        entry.index
    }
}

fn failed(cause: impl Display) -> ConsensusError {
    ConsensusError::Log(cause.to_string())
}

fn damaged(path: &Path, detail: impl Display) -> ConsensusError {
    ConsensusError::Damaged(format!("the Raft log {path:?} is missing, damaged or out of date: {detail}"))
}

/// Distinguishes damage to the log's content from trouble with the machine, such as a lack of permission or space.
fn unreadable(path: &Path, error: raft_engine::Error) -> ConsensusError {
    match error {
        raft_engine::Error::Io(cause) if Errno::from_io_error(&cause).is_some_and(|it| it != Errno::IO) => {
            failed(cause)
        }
        raft_engine::Error::Other(cause) => failed(cause),
        cause => damaged(path, cause),
    }
}

/// The open log. Clones share the engine.
#[derive(Clone)]
pub(crate) struct EngineLog(Arc<Shared>);

struct Shared {
    engine: Engine<LogFiles>,
    files: LogFiles,
    dir: PathBuf,
    /// The watermark's file. It is `None` in a dry run, or if the file cannot be created.
    watermark: Option<File>,
}

impl EngineLog {
    /// Opens the log in a member's folder, and drops a last write that a crash interrupted. A log that has lost more
    /// than that is refused and left unchanged.
    pub(super) fn open(member_dir: &Path) -> Result<Self, ConsensusError> {
        Self::inspect(member_dir)?.check_complete(Watermark::read(member_dir))?;
        let watermark = Watermark::open(member_dir);
        let watermark = watermark.inspect_err(|error| tracing::warn!("cannot keep the log's watermark: {error}")).ok();
        Self::open_with(member_dir, LogFiles::new(false), RecoveryMode::TolerateTailCorruption, watermark)
    }

    /// Opens the log for reading, up to the first damage. This is a dry run: no file is changed.
    pub(super) fn inspect(member_dir: &Path) -> Result<Self, ConsensusError> {
        Self::open_with(member_dir, LogFiles::new(true), RecoveryMode::TolerateAnyCorruption, None)
    }

    fn open_with(
        member_dir: &Path,
        files: LogFiles,
        recovery_mode: RecoveryMode,
        watermark: Option<File>,
    ) -> Result<Self, ConsensusError> {
        let dir = member_dir.join(LOG_DIR);
        let config = Config {
            dir: dir.to_str().ok_or_else(|| failed(format!("the path {dir:?} is not UTF-8")))?.to_owned(),
            target_file_size: ReadableSize::mb(8),
            purge_threshold: ReadableSize::mb(16),
            enable_log_recycle: false,
            recovery_mode,
            recovery_threads: 1,
            ..Config::default()
        };
        // The engine panics at a gap in the entries, which arises when any file but the last is cut short.
        let opened = catch_unwind(AssertUnwindSafe(|| Engine::open_with_file_system(config, Arc::new(files.clone()))));
        files.check().map_err(failed)?;
        let engine = opened.map_err(|_| damaged(&dir, "it has a gap"))?.map_err(|error| unreadable(&dir, error))?;
        Ok(Self(Arc::new(Shared { engine, files, dir, watermark })))
    }

    /// Fails if the dry run skipped anything other than a write that a crash interrupted.
    fn check_complete(&self, watermark: Watermark) -> Result<(), ConsensusError> {
        let (last_index, truncations) = (self.last_index(), self.0.files.truncations());
        for (path, &length) in &truncations {
            let is_followed = truncations.keys().any(|other| other > path && other.extension() == path.extension());
            let content = fs::read(path).map_err(|cause| unreadable(path, cause.into()))?;
            // This test does not use the watermark, because a power cut may have set that back, and release 0.1.0 kept
            // none.
            if is_followed || shows_sync_after(content.get(length..).unwrap_or_default(), last_index) {
                return Err(damaged(path, format!("it cannot be read past byte {length}")));
            }
        }
        if self.writes() < watermark.writes {
            let lost = watermark.writes - self.writes();
            let detail = format!("it lacks its last {lost} of {} synced records", watermark.writes);
            return Err(damaged(&append_path(&self.0.dir, watermark.file_number), detail));
        }
        Ok(())
    }

    fn writes(&self) -> u64 {
        self.0.engine.get(GROUP, WRITES_KEY).and_then(|bytes| bytes.try_into().ok()).map_or(0, u64::from_le_bytes)
    }

    pub(super) fn base(&self) -> Option<Base> {
        Base::decode(self.0.engine.get(GROUP, BASE_KEY)?.as_slice()).ok()
    }

    pub(super) fn last_index(&self) -> u64 {
        self.0.engine.last_index(GROUP).or_else(|| Some(self.base()?.dropped_index)).unwrap_or(0)
    }

    /// Returns `None` if the log lacks the entry or cannot read it.
    pub(super) fn entry(&self, index: u64) -> Option<Entry> {
        self.0.engine.get_entry::<Entries>(GROUP, index).ok().flatten()
    }

    /// Deletes the files whose entries have all been dropped.
    pub(super) fn purge(&self) -> Result<(), ConsensusError> {
        self.0.engine.purge_expired_files().map(drop).map_err(failed)
    }

    fn newest_path(&self) -> PathBuf {
        append_path(&self.0.dir, self.0.files.newest_number())
    }
}

/// Whether the unreadable end of the log held a synced entry after `last_index`.
///
/// Every record contains the hard state uncompressed, as its key, its length and its value, so it can be found in the
/// raw bytes. A record that commits such an entry either holds the entry or follows a record that does. And nothing is
/// written after a record with entries until that record is synced.
fn shows_sync_after(end: &[u8], last_index: u64) -> bool {
    let used = &end[..end.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)];
    let keys = used.windows(HARD_STATE_KEY.len()).enumerate().filter(|(_, window)| *window == HARD_STATE_KEY);
    let mut values: Vec<_> = keys.map(|(at, _)| &used[at + HARD_STATE_KEY.len()..]).collect();
    values.pop();
    let commit = |value: &[u8]| {
        let (&length, rest) = value.split_first()?;
        Some(HardState::parse_from_bytes(rest.get(..length.into())?).ok()?.commit)
    };
    // A single match might be the damaged record itself, showing a number that was never written.
    values.into_iter().filter(|value| commit(value) > Some(last_index)).count() > 1
}

impl LogStore for EngineLog {
    fn load(&self) -> Result<Option<(HardState, Base, Option<u64>)>, ConsensusError> {
        let hard_state = self.0.engine.get_message(GROUP, HARD_STATE_KEY).ok().flatten();
        let records = hard_state.zip(self.base());
        Ok(records.map(|(hard_state, base)| (hard_state, base, self.0.engine.last_index(GROUP))))
    }

    fn entries(&self, low: u64, high: u64, max_bytes: u64) -> Result<Vec<Entry>, ConsensusError> {
        let mut entries = Vec::new();
        let fetched =
            self.0.engine.fetch_entries_to::<Entries>(GROUP, low, high, max_bytes.try_into().ok(), &mut entries);
        // The engine does not say which file it failed to read, but a short log has only one file.
        let path = || if self.0.files.newest_number() == 1 { self.newest_path() } else { self.0.dir.clone() };
        fetched.map_err(|error| unreadable(&path(), error))?;
        Ok(entries)
    }

    /// The batch always holds the hard state. That matters, because the engine does not sync an empty batch.
    fn write(&mut self, write: LogWrite<'_>, sync: bool) -> Result<(), ConsensusError> {
        let (mut batch, writes) = (LogBatch::default(), self.writes() + 1);
        if write.clear {
            batch.add_command(GROUP, Command::Clean);
        }
        if let Some(base) = write.base {
            batch.add_command(GROUP, Command::Compact { index: base.dropped_index + 1 });
            batch.put(GROUP, BASE_KEY.to_vec(), base.encode_to_vec()).map_err(failed)?;
        }
        batch.add_entries::<Entries>(GROUP, write.entries).map_err(failed)?;
        batch.put_message(GROUP, HARD_STATE_KEY.to_vec(), write.hard_state).map_err(failed)?;
        batch.put(GROUP, WRITES_KEY.to_vec(), writes.to_le_bytes().to_vec()).map_err(failed)?;
        let began = Instant::now();
        let written = self.0.engine.write(&mut batch, sync);
        self.0.files.check().map_err(failed)?;
        written.map_err(|error| match error {
            raft_engine::Error::Io(cause) => failed(format!("cannot write {:?}: {cause}", self.newest_path())),
            cause => failed(cause),
        })?;
        if sync {
            metrics::histogram!("capstan_coordinator_log_sync_seconds").record(began.elapsed());
            let mark = Watermark { writes, last_index: self.last_index(), file_number: self.0.files.newest_number() };
            // A watermark that lags behind the log is safe, so failing to write it does not stop the member.
            let _ = self.0.watermark.as_ref().map(|file| mark.write(file));
        }
        Ok(())
    }
}
