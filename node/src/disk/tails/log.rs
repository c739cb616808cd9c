//! The log that all of a disk's tails share. In each *round* it takes their new bytes in one sequential write and one sync.
//!
//! The log is a ring of segments in the store's data files, and `tails.toml` says where those are. It grows to what its tails
//! need, and is given back once there are none.

use std::{
    collections::VecDeque,
    io,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use capstan_files::{durable::FileError, state_file};
use capstan_proto::{
    failure::Failure,
    ids::{BlockId, random_id},
    recording::DISK_TAIL_BYTES,
};
use capstan_scheduler::recording::ROUND_SECONDS;
use futures::future::join_all;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep_until};

use super::{sealer::URGENT_DEADLINE, table::TailTable, tail::Tail};
use crate::{
    NodeError,
    disk::DiskIo,
    label::HexId,
    queue::Work,
    store::{BufferPool, LogRecord, SEGMENT_BYTES, Segment, Store, StoreError, decode_log, encode_log},
    threads::blocking,
};

const FILE_NAME: &str = "tails.toml";
const VERSION: u32 = 1;
const SOLID_STATE_ROUND: Duration = Duration::from_millis(250);
/// The log is given back once it has had no tail for this long.
const UNUSED_TIME: Duration = Duration::from_secs(3);
/// A slow tail keeps the segments from its first on in use. Once those are this many times what all tails hold, plus
/// some spare ones, it is logged afresh.
const MOST_WASTE: u64 = 3;
const SPARE_SEGMENTS: u64 = 4;
const MOST_EXTRA_SEGMENTS: usize = 16;
const MAX_SEGMENTS: usize = ((MOST_WASTE + 1) * DISK_TAIL_BYTES / SEGMENT_BYTES as u64) as usize;

#[derive(Deserialize, Serialize)]
struct Saved {
    version: u32,
    salt: HexId,
    segments: Vec<u64>,
}

/// How far a round takes one tail.
struct Advance {
    block: BlockId,
    logged: (u32, bool),
    is_from_start: bool,
}

pub(super) struct TailLog {
    path: PathBuf,
    salt: u64,
    /// The segments that tails may need, oldest first. They are numbered from `first_number`.
    used: VecDeque<Arc<Segment>>,
    first_number: u64,
    /// What is left of the last of them.
    room: u32,
    free: VecDeque<Arc<Segment>>,
}

impl TailLog {
    /// Opens the log, and returns its records of blocks that are not stored. This blocks.
    pub(super) fn open(dir: &Path, store: &Arc<Store>) -> Result<(Self, Vec<LogRecord>), NodeError> {
        let (path, (used, free)) = (dir.join(FILE_NAME), Default::default());
        let mut log = Self { path, salt: random_id(), used, first_number: 0, room: 0, free };
        let saved = match state_file::read::<Saved>(&log.path, VERSION) {
            Err(error @ (FileError::Damaged { .. } | FileError::Malformed { .. })) => {
                tracing::error!("{error}; the disk has lost its copy of the last seconds of its recordings");
                None
            }
            saved => saved?,
        };
        let Some(Saved { salt, segments, .. }) = saved else { return Ok((log, Vec::new())) };
        log.salt = salt.0;
        let (pool, mut records) = (BufferPool::default(), Vec::new());
        for segment in store.retake_segments(&segments) {
            let read =
                segment.read(&pool).inspect_err(|error| tracing::warn!(disk = ?dir, "a tail may be lost: {error}"));
            let found = decode_log(&read.unwrap_or_default(), log.salt).map_err(|error| NodeError::disk(dir, error))?;
            let wanted = found.into_iter().filter(|record| store.pin(record.block).is_none());
            let count = records.len();
            records.extend(wanted.map(|record| LogRecord { data: record.data.to_vec().into(), ..record }));
            // If all were taken to be in use, the log would have to grow at every start.
            if records.len() > count { &mut log.used } else { &mut log.free }.push_back(Arc::new(segment));
        }
        Ok((log, records))
    }

    pub(super) fn bytes(&self) -> u64 {
        (self.used.len() + self.free.len()) as u64 * u64::from(SEGMENT_BYTES)
    }

    /// Runs rounds until the future is dropped.
    pub(super) async fn run(mut self, io: &DiskIo, table: &Mutex<TailTable>, pool: &BufferPool) {
        let mut used_at = Instant::now();
        loop {
            let (began, profile, stream_seconds) = (Instant::now(), io.queue.profile(), io.queue.stream_seconds());
            table.lock().budget.review(&profile, stream_seconds, began);
            let (records, advances) = self.plan(&mut table.lock(), began);
            let first_number = self.first_number + self.used.len() as u64 - u64::from(self.room > 0);
            let outcome = if records.is_empty() { Ok(0) } else { self.write(io, records, pool).await };
            let has_tails = note_round(&mut table.lock(), &advances, first_number, &outcome);
            if has_tails {
                used_at = began;
            }
            let upkeep = match outcome {
                // Growing takes several syncs, so it is done between rounds if it can be foreseen.
                Ok(batches) if batches > 0 && self.free.len() < batches + batches / 2 => self.grow(io, batches).await,
                _ if self.bytes() > 0 && began > used_at + UNUSED_TIME => self.give_back(io).await,
                _ => Ok(()),
            };
            upkeep
                .inspect_err(|failure| tracing::debug!(disk = ?io.path, "cannot resize the tails' log: {failure}"))
                .ok();
            table.lock().log_bytes = self.bytes();
            let is_rotational = profile.is_rotational();
            sleep_until(began + if is_rotational { Duration::from_secs_f64(ROUND_SECONDS) } else { SOLID_STATE_ROUND })
                .await;
        }
    }

    /// Frees the segments that no tail needs, and chooses what the round writes.
    fn plan(&mut self, table: &mut TailTable, now: Instant) -> (Vec<LogRecord>, Vec<Advance>) {
        table.review(now);
        table.shed();
        let needed_from = table.unstored().filter_map(|(_, tail)| tail.first_segment).min().unwrap_or(u64::MAX);
        while self.first_number < needed_from && self.used.len() > usize::from(self.room > 0) {
            self.free.extend(self.used.pop_front());
            self.first_number += 1;
        }
        let live_bytes: u64 = table.unstored().map(|(_, tail)| u64::from(tail.length)).sum();
        let most_segments = MOST_WASTE * live_bytes / u64::from(SEGMENT_BYTES) + SPARE_SEGMENTS;
        let stale_before = (self.first_number + self.used.len() as u64).saturating_sub(most_segments);
        let (mut records, mut advances) = (Vec::new(), Vec::new());
        for (block, tail) in table.unstored().filter(|(_, tail)| tail.length > 0) {
            let (logged, is_stale) =
                ((tail.length, tail.is_whole), tail.first_segment.is_some_and(|it| it < stale_before));
            if is_stale || (tail.needs_log() && tail.logged != logged) {
                let from = if is_stale { 0 } else { tail.logged.0 };
                records.extend(tail.log_records(block, from));
                advances.push(Advance { block, logged, is_from_start: from == 0 });
            }
        }
        table.logging_since = (!records.is_empty()).then_some(now);
        (records, advances)
    }

    /// Makes the records durable, and returns the number of segments that they touched.
    async fn write(&mut self, io: &DiskIo, records: Vec<LogRecord>, pool: &BufferPool) -> Result<usize, Failure> {
        let (room, salt, pool) = (if self.room > 0 { self.room } else { SEGMENT_BYTES }, self.salt, pool.clone());
        let deadline = std::time::Instant::now() + URGENT_DEADLINE;
        let batches = blocking(move || encode_log(records, room, salt, &pool)).await;
        let wanted = batches.len() - usize::from(self.room > 0);
        if self.free.len() < wanted {
            self.grow(io, wanted - self.free.len()).await?;
        }
        let (mut writes, mut segments, mut position) = (Vec::new(), Vec::new(), 0.0);
        for (number, batch) in batches.into_iter().enumerate() {
            if number > 0 || self.room == 0 {
                self.used.push_back(self.free.pop_front().expect("the log has grown"));
                self.room = SEGMENT_BYTES;
            }
            let (segment, offset) = (self.used[self.used.len() - 1].clone(), SEGMENT_BYTES - self.room);
            self.room -= batch.length();
            position = segment.position(offset + batch.length());
            let work = Work::record(deadline, segment.position(offset), batch.length());
            segments.push(segment.clone());
            writes.push(io.run(work, move |_| segment.write(offset, &batch)));
        }
        let count = join_all(writes).await.into_iter().collect::<Result<Vec<()>, _>>()?.len();
        io.run(Work::record(deadline, position, 0), move |store| store.sync_segments(&segments)).await?;
        Ok(count)
    }

    /// Adds at least `least` segments, and up to a quarter of what there is if the disk has room for that.
    async fn grow(&mut self, io: &DiskIo, least: usize) -> Result<(), Failure> {
        let mut addresses: Vec<_> = self.used.iter().chain(&self.free).map(|segment| segment.address()).collect();
        let wanted =
            least.max((addresses.len() / 4).min(MOST_EXTRA_SEGMENTS)).min(MAX_SEGMENTS.saturating_sub(addresses.len()));
        let (path, salt) = (self.path.clone(), HexId(self.salt));
        let grow = move |store: &Arc<Store>| {
            let mut added = Vec::new();
            for further in (0..wanted).rev() {
                match store.take_segment(further) {
                    Err(StoreError::NoSpace) => break,
                    segment => added.push(Arc::new(segment?)),
                }
            }
            if added.len() < least {
                return Err(StoreError::NoSpace);
            }
            addresses.extend(added.iter().map(|segment| segment.address()));
            state_file::write_toml(&path, &Saved { version: VERSION, salt, segments: addresses })
                .map_err(io::Error::other)?;
            Ok(added)
        };
        self.free.extend(io.run(Work::record(std::time::Instant::now(), 0.0, 0), grow).await?);
        Ok(())
    }

    async fn give_back(&mut self, io: &DiskIo) -> Result<(), Failure> {
        // If the file stays, it names space that may be reused, which a later start allows for.
        let path = self.path.clone();
        let remove = move |_: &Arc<Store>| Ok(state_file::remove(&path).map_err(io::Error::other)?);
        let removed = io.run(Work::record(std::time::Instant::now() + URGENT_DEADLINE, 0.0, 0), remove).await;
        self.first_number += self.used.len() as u64;
        (self.used, self.free, self.room, self.salt) = (VecDeque::new(), VecDeque::new(), 0, random_id());
        removed
    }
}

/// Records what a round has made durable, and returns whether there are any tails.
fn note_round(
    table: &mut TailTable,
    advances: &[Advance],
    first_number: u64,
    outcome: &Result<usize, Failure>,
) -> bool {
    (table.logging_since, table.log_failure) = (None, outcome.as_ref().err().cloned());
    for advance in advances.iter().filter(|_| outcome.is_ok()) {
        // A tail that was dropped and opened again meanwhile has the same bytes, but the log may no longer have its start.
        let is_same = |tail: &&mut Tail| advance.is_from_start || tail.first_segment.is_some();
        if let Some(tail) = table.get_mut(advance.block).filter(is_same) {
            tail.logged = (advance.logged.0.min(tail.length), advance.logged.1 && tail.is_whole);
            tail.first_segment = if advance.is_from_start { Some(first_number) } else { tail.first_segment };
        }
    }
    table.unstored().next().is_some()
}
