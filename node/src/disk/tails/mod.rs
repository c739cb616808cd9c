//! A disk's *tails*: the blocks that recordings are still writing. `docs/design/recordings.md` explains the design.
//!
//! Each `tail` is kept in memory, in the `table`. The `log` makes the new bytes of all of them durable with one sequential
//! write, and gives them back after a restart. Once a tail is sealed, the `sealer` stores it as an ordinary block.
//! The `budget` says how many tails the disk has time to log.

mod budget;
mod log;
mod sealer;
mod table;
mod tail;
#[cfg(test)]
mod tests;

use std::{path::Path, pin::pin, sync::Arc, time::Duration};

use capstan_proto::{
    checksum::crc32c,
    failure::Failure,
    ids::{BlobId, BlockId},
    recording::{BLOCK_BYTES, MAX_UNRECORDED_BLOCKS, TAIL_PIECE_BYTES, TAIL_WAIT},
    units::BitRate,
    v1::{AppendTailRequest, AppendTailResponse, DiskState, ReadTailResponse, Reason, Seal, TailCopy},
};
use parking_lot::Mutex;
use tokio::{
    sync::Notify,
    time::{Instant, timeout_at},
};

use self::{
    log::TailLog,
    sealer::Sealer,
    table::TailTable,
    tail::{Stage, Urgency},
};
use super::{Capacity, Compactor, DiskIo};
use crate::{
    NodeError,
    store::{BufferPool, Entry, Store},
};

/// A disk whose log is this far behind is too slow for a writer that has another.
const SLOW_LOG: Duration = Duration::from_secs(3);

pub(crate) struct Tails {
    table: Mutex<TailTable>,
    /// `run` takes this.
    log: Mutex<Option<TailLog>>,
    opened: Notify,
}

impl Tails {
    /// Reads the log in `dir`, which blocks. Nothing must have been written to the store since it was opened.
    pub(super) fn open(dir: &Path, store: &Arc<Store>) -> Result<Self, NodeError> {
        let (log, records) = TailLog::open(dir, store)?;
        let table = TailTable::recovered(records, log.bytes(), Instant::now());
        Ok(Self { table: Mutex::new(table), log: Mutex::new(Some(log)), opened: Notify::new() })
    }

    /// Logs and stores the tails until the future is dropped.
    pub(super) async fn run(&self, io: &DiskIo, compactor: &Compactor) {
        let Some(log) = self.log.lock().take() else { return };
        let (table, pool) = (&self.table, &BufferPool::default());
        let seal = |urgency| Sealer { io, compactor, table, pool, urgency }.run();
        tokio::join!(log.run(io, table, pool), seal(Urgency::Unlogged), seal(Urgency::Logged), seal(Urgency::Excess));
    }

    pub(crate) async fn append(
        &self,
        (io, capacity): (&DiskIo, &Capacity),
        block: BlockId,
        request: AppendTailRequest,
    ) -> Result<AppendTailResponse, Failure> {
        let AppendTailRequest { offset, data, checksum, seal, has_alternative, is_excess, bits_per_second, .. } =
            request;
        let end = u64::from(offset) + data.len() as u64;
        if data.len() > TAIL_PIECE_BYTES as usize || !(1..=BLOCK_BYTES.into()).contains(&end) {
            let message =
                format!("a tail takes {TAIL_PIECE_BYTES} bytes at a time, and from 1 to {BLOCK_BYTES} in all");
            return Err(Failure::invalid(message));
        }
        if crc32c(&data) != checksum {
            return Err(Failure::new(
                Reason::Corrupt,
                format!("the bytes for block {block} were damaged on their way"),
            ));
        }
        let (health, now) = (io.health(), Instant::now());
        if health.state == DiskState::Failed || (has_alternative && health.state != DiskState::Up) {
            return Err(health.into());
        }
        let (length, is_sealed, wants_short_blocks) = {
            let mut table = self.table.lock();
            table.check_writable(block.blob)?;
            if has_alternative && table.logging_since.is_some_and(|since| now > since + SLOW_LOG) {
                return Err(Failure::new(Reason::DiskSlow, "it does not keep up with its recordings"));
            }
            if table.get(block).is_none() {
                // A stored block never changes, so a writer may only learn that it is there.
                if let Some(entry) = stored(io, block) {
                    let is_it =
                        seal.is_none_or(|seal| (u64::from(entry.length), seal.checksum) == (end, entry.checksum));
                    let reply = AppendTailResponse { length: entry.length, is_stored: true, ..Default::default() };
                    return is_it.then_some(reply).ok_or_else(|| differs(block));
                }
                if offset > 0 {
                    return Ok(AppendTailResponse::default());
                }
                table.open(block, capacity.bytes().saturating_sub(io.store.used_bytes()), now)?;
                table.price(block, BitRate::from_bits_per_second(bits_per_second));
                self.opened.notify_waiters();
            }
            let length = table.append(block, offset, &data, is_excess, now)?;
            match seal.filter(|_| u64::from(length) >= end) {
                Some(seal) => table.seal(block, end as u32, seal, now)?,
                // The bytes are kept all the same, since a sealed tail needs no log.
                None => table.log_failure.clone().map_or(Ok(()), Err)?,
            }
            let tail = table.get(block).expect("it has just been appended to");
            (length, tail.stage != Stage::Open, tail.is_over_budget)
        };
        let is_stored =
            self.await_stored(block, if is_sealed && data.is_empty() { now + TAIL_WAIT } else { now }).await?;
        let backlog_ms = self.table.lock().backlog.as_millis() as u32;
        Ok(AppendTailResponse { length, is_stored, backlog_ms, wants_short_blocks })
    }

    /// Returns whether the tail has been stored by `deadline`.
    async fn await_stored(&self, block: BlockId, deadline: Instant) -> Result<bool, Failure> {
        loop {
            let mut changes = match self.table.lock().get(block) {
                None => return Ok(false),
                Some(tail) if matches!(tail.stage, Stage::Stored(_)) => return Ok(true),
                Some(tail) => tail.failure.clone().map_or_else(|| Ok(tail.changes()), Err)?,
            };
            if Instant::now() >= deadline || timeout_at(deadline, changes.changed()).await.is_err() {
                return Ok(false);
            }
        }
    }

    pub(crate) async fn read(&self, io: &DiskIo, block: BlockId, offset: u32) -> ReadTailResponse {
        let read = async {
            loop {
                let opened = pin!(self.opened.notified());
                let changes = match self.table.lock().get(block) {
                    Some(tail) if offset < tail.length || tail.is_whole => return tail.read(offset),
                    Some(tail) => Some(tail.changes()),
                    None if stored(io, block).is_some() => return ReadTailResponse::default(),
                    None => None,
                };
                match changes {
                    Some(mut changes) => drop(changes.changed().await),
                    None => opened.await,
                }
            }
        };
        timeout_at(Instant::now() + TAIL_WAIT, read).await.unwrap_or_default()
    }

    /// Refuses further appends to a blob, and describes its tails and blocks from `start` on.
    pub(crate) fn close(&self, io: &DiskIo, start: BlockId) -> Vec<TailCopy> {
        // The tails are listed first, since a tail may become a block but never the reverse.
        let mut copies = self.table.lock().close(start, Instant::now());
        let mut after = start.index.checked_sub(1).map(|index| BlockId { index, ..start });
        after.get_or_insert(BlockId { blob: BlobId(start.blob.0 - 1), index: u32::MAX });
        while copies.len() < MAX_UNRECORDED_BLOCKS {
            let page = io.store.list(after, 64).into_iter().take_while(|(block, _)| block.blob == start.blob);
            let page: Vec<_> = page.collect();
            let Some(&(last, _)) = page.last() else { break };
            after = Some(last);
            copies.extend(page.into_iter().map(|(block, Entry { length, checksum, .. })| TailCopy {
                block: Some(block.into()),
                length,
                checksum,
                is_whole: true,
            }));
        }
        copies
    }

    /// Seals a tail as it is, and returns once it is stored.
    pub(crate) async fn seal(&self, io: &DiskIo, block: BlockId, length: u32, checksum: u32) -> Result<(), Failure> {
        loop {
            if let Some(entry) = stored(io, block) {
                return ((entry.length, entry.checksum) == (length, checksum))
                    .then_some(())
                    .ok_or_else(|| differs(block));
            }
            self.table.lock().seal(block, length, Seal { checksum, next: None }, Instant::now())?;
            if self.await_stored(block, Instant::now() + TAIL_WAIT).await? {
                return Ok(());
            }
        }
    }

    pub(crate) fn idle(&self) -> Vec<BlockId> {
        self.table.lock().idle(Instant::now())
    }

    pub(crate) fn discard(&self, is_chosen: impl Fn(BlockId) -> bool) {
        self.table.lock().retain(|block, _| !is_chosen(block));
    }

    /// The space that the log takes on the disk.
    pub(super) fn log_bytes(&self) -> u64 {
        self.table.lock().log_bytes
    }
}

fn stored(io: &DiskIo, block: BlockId) -> Option<Entry> {
    io.store.pin(block).map(|pinned| pinned.entry)
}

fn differs(block: BlockId) -> Failure {
    Failure::new(Reason::Conflict, format!("block {block} is stored already, with other content"))
}
