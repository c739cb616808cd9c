//! All the tails of one disk, within a bound on their memory. It does no I/O, and is given the time.

use std::{
    collections::{BTreeMap, HashMap},
    time::Duration,
};

use capstan_proto::{
    failure::Failure,
    ids::{BlobId, BlockId},
    limits::MAX_COPIES,
    recording::{BLOCK_BYTES, DISK_TAIL_BYTES, MAX_RECORDINGS},
    units::BitRate,
    v1::{Reason, Seal, TailCopy},
};
use tokio::time::Instant;

use super::{
    budget::Budget,
    tail::{PIECE_OVERHEAD_BYTES, Stage, Tail, Urgency},
};
use crate::store::{LogRecord, StoreError, stored_bytes};

const IDLE_TIME: Duration = Duration::from_secs(10);
/// Tails are cut short only once this much of their writing is beyond the budget, which wavers.
const SHEDDING_RATIO: f64 = 0.9;
/// Beyond this backlog all are, since a writer has no room for a second whole block to wait.
const SHEDDING_BACKLOG: Duration = Duration::from_secs(4);
const MAX_LISTED: usize = 4096;
/// How long a stored tail can still be read.
const LINGER: Duration = Duration::from_millis(1500);
/// How long a closed blob is remembered. A writer that turns up later leaves only an idle tail, which the leader drops.
const CLOSED_MEMORY: Duration = Duration::from_secs(600);
const MAX_CLOSED: usize = 4 * MAX_RECORDINGS;

#[derive(Default)]
pub(super) struct TailTable {
    tails: BTreeMap<BlockId, Tail>,
    memory_bytes: u64,
    /// The blobs that the leader has closed, and when.
    closed: HashMap<BlobId, Instant>,
    /// How long the oldest sealed tail had waited at the last `review`.
    pub(super) backlog: Duration,
    pub(super) budget: Budget,
    pub(super) log_bytes: u64,
    /// When the round of the log that is under way began.
    pub(super) logging_since: Option<Instant>,
    /// Why the last round failed.
    pub(super) log_failure: Option<Failure>,
}

impl TailTable {
    /// Rebuilds the tails from a log's records, which may be in any order, overlap, and have holes.
    pub(super) fn recovered(mut records: Vec<LogRecord>, log_bytes: u64, now: Instant) -> Self {
        records.sort_unstable_by_key(|record| (record.block, record.offset));
        let mut tails = BTreeMap::new();
        for LogRecord { block, offset, data, ends_block } in records {
            let (tail, end) =
                (tails.entry(block).or_insert_with(|| Tail::new(now)), u64::from(offset) + data.len() as u64);
            if end <= BLOCK_BYTES.into() {
                tail.extend(offset, &data);
                tail.is_whole |= ends_block && end == u64::from(tail.length);
                (tail.logged, tail.first_segment) = ((tail.length, tail.is_whole), Some(0));
            }
        }
        tails.retain(|_, tail| tail.length > 0);
        Self { memory_bytes: tails.values().map(Tail::memory_bytes).sum(), tails, log_bytes, ..Self::default() }
    }

    pub(super) fn get(&self, block: BlockId) -> Option<&Tail> {
        self.tails.get(&block)
    }

    /// The caller must not change the tail's bytes.
    pub(super) fn get_mut(&mut self, block: BlockId) -> Option<&mut Tail> {
        self.tails.get_mut(&block)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (BlockId, &Tail)> {
        self.tails.iter().map(|(&block, tail)| (block, tail))
    }

    pub(super) fn unstored(&self) -> impl Iterator<Item = (BlockId, &Tail)> {
        self.iter().filter(|(_, tail)| !matches!(tail.stage, Stage::Stored(_)))
    }

    pub(super) fn check_writable(&self, blob: BlobId) -> Result<(), Failure> {
        match self.closed.contains_key(&blob) {
            true => Err(Failure::new(Reason::NoSuchUpload, "the leader has stopped the recording")),
            false => Ok(()),
        }
    }

    /// Opens a tail, if `free_bytes` are enough for the log and for every tail to become a block.
    pub(super) fn open(&mut self, block: BlockId, free_bytes: u64, now: Instant) -> Result<(), Failure> {
        let eventual_bytes = |tail: &Tail| stored_bytes(if tail.is_whole { tail.length } else { BLOCK_BYTES });
        let owed_bytes: u64 = self.unstored().map(|(_, tail)| u64::from(eventual_bytes(tail))).sum();
        if free_bytes < self.log_bytes + owed_bytes + u64::from(stored_bytes(BLOCK_BYTES)) {
            return Err(StoreError::NoSpace.into());
        }
        self.check_memory(0)?;
        let tail = Tail::new(now);
        self.memory_bytes += tail.memory_bytes();
        assert!(self.tails.insert(block, tail).is_none(), "a tail was opened twice");
        Ok(())
    }

    /// Gives a new tail its recording's rate, and decides whether the disk has time to write it twice.
    pub(super) fn price(&mut self, block: BlockId, rate: BitRate) {
        let own = rate.bytes_per_second();
        let is_over_budget = own > 0.0 && !self.budget.covers(2.0 * own + self.written_bytes_per_second());
        self.tails.entry(block).and_modify(|tail| (tail.bytes_per_second, tail.is_over_budget) = (own, is_over_budget));
    }

    fn written_bytes_per_second(&self) -> f64 {
        self.tails.values().map(Tail::written_bytes_per_second).sum()
    }

    /// Asks for tails to be sealed early if the budget has shrunk, as it does when viewers come. The shortest go first, since
    /// what has been logged must be written again in any case.
    pub(super) fn shed(&mut self) {
        let mut written = self.written_bytes_per_second();
        let mut logged: Vec<_> =
            self.tails.values_mut().filter(|tail| tail.stage == Stage::Open && !tail.is_over_budget).collect();
        logged.sort_unstable_by_key(|tail| tail.length);
        for tail in logged {
            if self.budget.covers(SHEDDING_RATIO * written) && self.backlog < SHEDDING_BACKLOG {
                break;
            }
            (tail.is_over_budget, written) = (true, written - tail.bytes_per_second);
        }
    }

    fn check_memory(&self, more_bytes: usize) -> Result<(), Failure> {
        match self.memory_bytes + more_bytes as u64 + PIECE_OVERHEAD_BYTES > DISK_TAIL_BYTES {
            true => Err(Failure::unavailable("the disk has too much of its recordings in memory")),
            false => Ok(()),
        }
    }

    /// Returns the tail's new length.
    pub(super) fn append(
        &mut self,
        block: BlockId,
        offset: u32,
        data: &[u8],
        is_excess: bool,
        now: Instant,
    ) -> Result<u32, Failure> {
        if !data.is_empty() {
            self.check_memory(data.len())?;
        }
        let tail = self.tails.get_mut(&block).ok_or_else(|| mismatch(block))?;
        if tail.is_whole && offset + data.len() as u32 > tail.length {
            return Err(mismatch(block));
        }
        self.memory_bytes -= tail.memory_bytes();
        tail.extend(offset, data);
        self.memory_bytes += tail.memory_bytes();
        tail.written_at = now;
        if tail.bytes_per_second == 0.0 && !is_excess {
            self.budget.short_bytes += data.len() as u64;
        }
        if tail.stage == Stage::Open {
            tail.is_excess = is_excess;
        }
        Ok(tail.length)
    }

    /// Queues a tail to be stored, if it is what the caller takes it for.
    pub(super) fn seal(&mut self, block: BlockId, length: u32, seal: Seal, now: Instant) -> Result<(), Failure> {
        let tail = self.tails.get_mut(&block).filter(|tail| (tail.length, tail.checksum) == (length, seal.checksum));
        let tail = tail.filter(|tail| tail.length > 0).ok_or_else(|| mismatch(block))?;
        if tail.stage == Stage::Open {
            tail.next = seal.next.filter(|next| next.disk_ids.len() <= MAX_COPIES as usize);
            (tail.stage, tail.is_whole, tail.written_at) = (Stage::Sealed(now), true, now);
            tail.notify();
        }
        Ok(())
    }

    /// Closes a blob, and describes its tails from `start` on.
    pub(super) fn close(&mut self, start: BlockId, now: Instant) -> Vec<TailCopy> {
        if self.closed.len() >= MAX_CLOSED {
            self.closed.clear();
        }
        self.closed.insert(start.blob, now);
        let of_blob = self.tails.range(start..=BlockId { index: u32::MAX, ..start });
        let describe = |(&block, &Tail { length, checksum, is_whole, .. }): (&BlockId, &Tail)| TailCopy {
            block: Some(block.into()),
            length,
            checksum,
            is_whole,
        };
        of_blob.filter(|(_, tail)| tail.length > 0).map(describe).collect()
    }

    pub(super) fn idle(&self, now: Instant) -> Vec<BlockId> {
        let idle = self.unstored().filter(|(_, tail)| now > tail.written_at + IDLE_TIME);
        idle.map(|(block, _)| block).take(MAX_LISTED).collect()
    }

    pub(super) fn retain(&mut self, is_kept: impl Fn(BlockId, &Tail) -> bool) {
        for (_, tail) in self.tails.extract_if(.., |&block, tail| !is_kept(block, tail)) {
            self.memory_bytes = self.memory_bytes.checked_sub(tail.memory_bytes()).expect("every tail is counted");
        }
    }

    /// Forgets what is no longer needed, and measures the backlog.
    pub(super) fn review(&mut self, now: Instant) {
        self.retain(|_, tail| !matches!(tail.stage, Stage::Stored(at) if now > at + LINGER));
        self.closed.retain(|_, &mut at| now < at + CLOSED_MEMORY);
        let waited = |tail: &Tail| match tail.stage {
            Stage::Sealed(at) | Stage::Storing(at) if tail.urgency() != Urgency::Excess && tail.failure.is_none() => {
                now - at
            }
            _ => Duration::ZERO,
        };
        self.backlog = self.tails.values().map(waited).max().unwrap_or_default();
    }
}

fn mismatch(block: BlockId) -> Failure {
    Failure::new(Reason::Conflict, format!("the disk has other bytes of block {block}"))
}
