//! The log, kept by `raft-engine`.

use std::{fmt::Display, path::Path, sync::Arc, time::Instant};

use prost::Message;
use raft::eraftpb::{Entry, HardState};
use raft_engine::{Command, Config, Engine, LogBatch, MessageExt, ReadableSize};

use crate::consensus::{
    ConsensusError,
    log::{Base, LogStore, LogWrite},
};

const GROUP: u64 = 1;
const HARD_STATE_KEY: &[u8] = b"hard-state";
const BASE_KEY: &[u8] = b"base";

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

/// Clones share the engine.
#[derive(Clone)]
pub(crate) struct EngineLog(Arc<Engine>);

impl EngineLog {
    pub(super) fn open(dir: &Path) -> Result<Self, ConsensusError> {
        let config = Config {
            dir: dir.to_str().ok_or_else(|| failed(format!("the path {dir:?} is not UTF-8")))?.to_owned(),
            target_file_size: ReadableSize::mb(8),
            purge_threshold: ReadableSize::mb(16),
            enable_log_recycle: false,
            recovery_threads: 1,
            ..Config::default()
        };
        match Engine::open(config) {
            Ok(engine) => Ok(Self(Arc::new(engine))),
            Err(raft_engine::Error::Io(cause)) => Err(failed(cause)),
            Err(cause) => Err(ConsensusError::Damaged(format!("the Raft log in {dir:?} is damaged: {cause}"))),
        }
    }

    /// Deletes the files whose entries have all been dropped.
    pub(super) fn purge(&self) -> Result<(), ConsensusError> {
        self.0.purge_expired_files().map(drop).map_err(failed)
    }
}

impl LogStore for EngineLog {
    fn load(&self) -> Result<Option<(HardState, Base, Option<u64>)>, ConsensusError> {
        let hard_state = self.0.get_message(GROUP, HARD_STATE_KEY).map_err(failed)?;
        let base = self.0.get(GROUP, BASE_KEY).map(|bytes| Base::decode(bytes.as_slice())).transpose();
        Ok(hard_state.zip(base.map_err(failed)?).map(|(hard_state, base)| (hard_state, base, self.0.last_index(GROUP))))
    }

    fn entries(&self, low: u64, high: u64, max_bytes: u64) -> Result<Vec<Entry>, ConsensusError> {
        let mut entries = Vec::new();
        self.0
            .fetch_entries_to::<Entries>(GROUP, low, high, max_bytes.try_into().ok(), &mut entries)
            .map_err(failed)?;
        Ok(entries)
    }

    /// The batch is never empty, which matters: the engine does not sync for an empty one.
    fn write(&mut self, write: LogWrite<'_>, sync: bool) -> Result<(), ConsensusError> {
        let mut batch = LogBatch::default();
        if write.clear {
            batch.add_command(GROUP, Command::Clean);
        }
        if let Some(base) = write.base {
            batch.add_command(GROUP, Command::Compact { index: base.dropped_index + 1 });
            batch.put(GROUP, BASE_KEY.to_vec(), base.encode_to_vec()).map_err(failed)?;
        }
        batch.add_entries::<Entries>(GROUP, write.entries).map_err(failed)?;
        batch.put_message(GROUP, HARD_STATE_KEY.to_vec(), write.hard_state).map_err(failed)?;
        let began = Instant::now();
        self.0.write(&mut batch, sync).map_err(failed)?;
        if sync {
            metrics::histogram!("capstan_coordinator_log_sync_seconds").record(began.elapsed());
        }
        Ok(())
    }
}
