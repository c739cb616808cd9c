//! The scrub reads back every block at an even pace to find damage. Its progress and findings survive restarts.

use std::{
    io,
    path::Path,
    sync::Arc,
    time::{Duration, SystemTime},
};

use capstan_files::{durable::FileError, state_file};
use capstan_proto::{
    failure::Failure,
    ids::{BlobId, BlockId},
    limits::MAX_BLOCK_BYTES,
    v1::{DiskState, Reason},
};
use capstan_scheduler::Class;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};

use super::DiskIo;
use crate::{
    label::{HexId, Label},
    queue::Work,
    store::{BufferPool, FIRST_BLOCK, Store, stored_bytes},
    telemetry,
};

const FILE_NAME: &str = "scrub.toml";
const VERSION: u32 = 1;
const TICK: Duration = Duration::from_millis(250);
/// A scrub that has been kept waiting catches up by at most this much.
const MAX_BACKLOG_BYTES: f64 = 32.0 * MAX_BLOCK_BYTES as f64;
/// Progress is saved this many times in a round, but within the two limits below.
const SAVES_PER_ROUND: u32 = 20;
const LEAST_SAVE_PAUSE: Duration = Duration::from_secs(1);
const MOST_SAVE_PAUSE: Duration = Duration::from_secs(300);
/// If more copies than this are marked as damaged, a restart treats every block as suspect.
const MAX_SAVED_MARKS: usize = 4096;

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct SavedBlockId(HexId, u32);

impl From<BlockId> for SavedBlockId {
    fn from(block: BlockId) -> Self {
        Self(HexId(block.blob.0), block.index)
    }
}

impl From<SavedBlockId> for BlockId {
    fn from(SavedBlockId(blob, index): SavedBlockId) -> Self {
        Self { blob: BlobId(blob.0), index }
    }
}

/// How far the scrub has got.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Round {
    /// The last block that the scrub has read.
    after: Option<SavedBlockId>,
    pub(super) read_bytes: u64,
    pub(super) last_ended_unix_ms: u64,
}

/// What `scrub.toml` holds, which is what the disk knew when it was last open.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct SavedState {
    version: u32,
    pub(super) damaged: Vec<SavedBlockId>,
    /// Whether there were too many marks to save, so that any block may be damaged.
    #[serde(default)]
    pub(super) more_damaged: bool,
    #[serde(default)]
    pub(super) salvaging: bool,
    pub(super) round: Round,
}

impl SavedState {
    fn of(store: &Store, round: Round) -> Self {
        let damaged = store.list_from(FIRST_BLOCK, true, MAX_SAVED_MARKS);
        let damaged = damaged.into_iter().map(|listed| listed.block.into()).collect();
        let more_damaged = store.damage().0 > MAX_SAVED_MARKS as u64;
        Self { version: VERSION, damaged, more_damaged, salvaging: store.is_salvaging(), round }
    }

    fn write(&self, dir: &Path) -> Result<(), FileError> {
        state_file::write_toml(&dir.join(FILE_NAME), self)
    }
}

/// Loads the saved state. If neither copy of the file can be read, a new round finds the damage again.
pub(super) fn load(dir: &Path) -> Result<SavedState, FileError> {
    match state_file::read::<SavedState>(&dir.join(FILE_NAME), VERSION) {
        Ok(saved) => Ok(saved.unwrap_or_default()),
        Err(error @ FileError::TooNew { .. }) => Err(error),
        Err(error) => {
            tracing::warn!("{error}; the scrub begins again");
            state_file::remove(&dir.join(FILE_NAME)).ok();
            Ok(SavedState::default())
        }
    }
}

/// Saves the damage found at opening, since the first repairs erase the signs by which a restart would find it.
pub(super) fn save_findings(dir: &Path, store: &Store, remembered: &SavedState) {
    let saved = SavedState::of(store, remembered.round);
    if (saved.salvaging || !saved.damaged.is_empty() || remembered.more_damaged)
        && let Err(error) = saved.write(dir)
    {
        tracing::warn!("{error}");
    }
}

pub(super) struct Scrubber {
    pub(super) io: DiskIo,
    pub(super) round: Mutex<Round>,
}

impl Scrubber {
    /// Scrubs until the future is dropped, aiming at one round in each `period`.
    pub(super) async fn run(&self, period: Duration, pool: &BufferPool) {
        tokio::join!(self.keep_reading(period, pool), self.keep_saved(period));
    }

    async fn keep_reading(&self, period: Duration, pool: &BufferPool) {
        let (mut due_bytes, mut counted_at) = (0.0, Instant::now());
        loop {
            let (now, used_bytes) = (Instant::now(), self.io.store.used_bytes() as f64);
            // Bytes fall due at the rate that reads all the stored data once in each period.
            due_bytes += (now - counted_at).div_duration_f64(period) * used_bytes;
            (due_bytes, counted_at) = (due_bytes.min(used_bytes).min(MAX_BACKLOG_BYTES), now);
            match self.read_next(due_bytes, pool).await {
                Some(bytes) => due_bytes -= f64::from(bytes),
                None => sleep(TICK).await,
            }
        }
    }

    /// Reads the next block if it is due, and returns its size on disk.
    async fn read_next(&self, due_bytes: f64, pool: &BufferPool) -> Option<u32> {
        let round = *self.round.lock();
        let Some((block, entry)) = self.io.store.list(round.after.map(Into::into), 1).pop() else {
            let last_ended_unix_ms = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
            *self.round.lock() = round.after.map(|_| Round { last_ended_unix_ms, ..Round::default() })?;
            return Some(0);
        };
        let bytes = stored_bytes(entry.length);
        if f64::from(bytes) > due_bytes || self.io.health().state != DiskState::Up {
            return None;
        }
        let copy = Arc::new(self.io.store.pin(block)?);
        if !copy.is_damaged() {
            match self.io.reads_back(&copy, Class::Maintenance, pool).await {
                Ok(true) => {}
                Ok(false) => {
                    tracing::warn!(disk = ?self.io.path, "the scrub has found the copy of block {block} damaged")
                }
                Err(failure) if failure.reason == Reason::DiskFailed => {
                    tracing::warn!(disk = ?self.io.path, "the scrub has passed over block {block}: {failure}");
                }
                Err(_) => return None,
            }
        }
        telemetry::scrubbed(entry.length);
        *self.round.lock() =
            Round { after: Some(block.into()), read_bytes: round.read_bytes + u64::from(bytes), ..round };
        Some(bytes)
    }

    async fn keep_saved(&self, period: Duration) {
        let pause = (period / SAVES_PER_ROUND).clamp(LEAST_SAVE_PAUSE, MOST_SAVE_PAUSE);
        let (mut saved, mut saved_at) = (self.to_save(), Instant::now());
        loop {
            sleep(LEAST_SAVE_PAUSE).await;
            let latest = self.to_save();
            // New findings are saved at once. Mere progress is saved seldom, since each save costs a sync.
            let has_findings = SavedState { round: saved.round, ..latest.clone() } != saved;
            if has_findings || (latest != saved && saved_at.elapsed() >= pause) {
                if let Err(failure) = self.save(&latest).await {
                    tracing::debug!(disk = ?self.io.path, "cannot save the scrub's place: {failure}");
                }
                (saved, saved_at) = (latest, Instant::now());
            }
        }
    }

    fn to_save(&self) -> SavedState {
        SavedState::of(&self.io.store, *self.round.lock())
    }

    async fn save(&self, saved: &SavedState) -> Result<(), Failure> {
        let (saved, dir) = (saved.clone(), self.io.path.clone());
        let save = move |_: &Arc<Store>| {
            // If the folder has no label, the disk has been unmounted, and nothing may be left in its mount point.
            let write = |_| saved.write(&dir);
            Label::load(&dir).and_then(|label| label.map_or(Ok(()), write)).map_err(io::Error::other)?;
            Ok(())
        };
        self.io.run(Work::sync(), save).await
    }
}
