//! Drives the search for the blocks that a disk's index has lost, and decides when it is over.
//!
//! Only the leader knows which blocks the disk should have. It finds them missing when it lists the disk, and orders
//! each to be repaired. The disk answers such an order from its own data files if it can.

use std::time::Duration;

use capstan_proto::{failure::Failure, ids::BlockId, timing::REPORT_INTERVAL, v1::DiskState};
use capstan_scheduler::Class;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use super::{Budget, Change, DiskIo, committer::Committer};
use crate::{
    queue::Work,
    store::{BufferPool, SCAN_STEP_BYTES, StoreError, stored_bytes},
    threads::poll_until,
};

/// The search ends once the leader has asked for nothing for this long. It repeats a failed order within two minutes.
const QUIET_PERIOD: Duration = Duration::from_secs(180);
/// The search also ends once the leader has said this many times in a row that no block lacks a copy. The first such
/// replies may be from before it listed the disk.
const CONFIRMATIONS: u32 = 5;
/// How long an order waits for the scan to reach its block. The leader waits longer.
const SCAN_TIMEOUT: Duration = Duration::from_secs(60);
/// How long a write waits for a search that is about to end.
const END_TIMEOUT: Duration = Duration::from_secs(3);
const POLL_INTERVAL: Duration = Duration::from_millis(50);
const RETRY_PAUSE: Duration = Duration::from_secs(1);

/// What the leader has done since it listed the disk, which shows whether it still wants any lost block.
#[derive(Default)]
struct LeaderActivity {
    has_listed: bool,
    /// The time since the leader asked for a block. It is counted in replies, so time without a leader is left out.
    quiet: Duration,
    confirmations: u32,
}

pub(crate) struct Salvager {
    io: DiskIo,
    activity: Mutex<LeaderActivity>,
}

impl Salvager {
    pub(super) fn new(io: DiskIo) -> Self {
        Self { io, activity: Mutex::default() }
    }

    /// Scans the data files, and returns once the salvage has ended, or at once if there is no salvage.
    pub(super) async fn run(&self) {
        let pool = BufferPool::default();
        while let Some(position) = self.io.store.scan_position() {
            let pool = pool.clone();
            let work = Work::best_effort(Class::Repair, position, SCAN_STEP_BYTES);
            if let Err(failure) = self.io.run(work, move |store| store.scan_step(&pool)).await {
                tracing::warn!(disk = ?self.io.path, "the search for lost blocks is held up: {failure}");
                sleep(RETRY_PAUSE).await;
            }
        }
        if !self.io.store.has_signatures() {
            self.io.store.end_salvage();
        }
        poll_until(POLL_INTERVAL, || !self.io.store.is_salvaging()).await;
    }

    /// Notes that the leader has asked for a page of the disk's list of blocks.
    pub(crate) fn note_listing(&self) {
        *self.activity.lock() = LeaderActivity { has_listed: true, ..LeaderActivity::default() };
    }

    /// Takes in the leader's reply to a report, which says whether every block has all its copies.
    pub(super) fn consider_ending_salvage(&self, has_all_copies: bool) {
        let mut activity = self.activity.lock();
        if activity.has_listed && self.io.store.is_salvaging() && self.io.health().state != DiskState::Failed {
            activity.quiet += REPORT_INTERVAL;
            activity.confirmations = if has_all_copies { activity.confirmations + 1 } else { 0 };
            if activity.quiet >= QUIET_PERIOD || activity.confirmations >= CONFIRMATIONS {
                tracing::info!(disk = ?self.io.path, "the search for lost blocks is over; the disk takes new ones again");
                self.io.store.end_salvage();
            }
        }
    }

    /// Gives a salvage that has finished its scan a moment to end, so that a write need not fail.
    pub(super) async fn await_end_of_salvage(&self) {
        let is_ending = || self.io.store.is_salvaging() && self.io.store.scan_position().is_none();
        timeout(END_TIMEOUT, poll_until(POLL_INTERVAL, || !is_ending())).await.ok();
    }

    /// Looks for a block in the data files and puts it back in the index. Returns whether it was found.
    pub(crate) async fn recover_block(
        &self,
        (block, length, checksum): (BlockId, u32, u32),
        committer: &Committer,
        memory: &Budget,
        pool: &BufferPool,
    ) -> Result<bool, Failure> {
        let (deadline, mut tried) = (Instant::now() + SCAN_TIMEOUT, Vec::new());
        while self.io.store.is_salvaging() {
            let is_scanned = self.io.store.scan_position().is_none();
            for candidate in self.io.store.candidates(block, length, checksum) {
                if tried.contains(&candidate) {
                    continue;
                }
                tried.push(candidate);
                let _memory = memory.take(stored_bytes(length)).await;
                let pool = pool.clone();
                let work = Work::best_effort(Class::Repair, self.io.store.position_of(candidate), stored_bytes(length));
                let Some(found) = self.io.run(work, move |store| store.examine(block, candidate, &pool)).await? else {
                    continue;
                };
                self.activity.lock().quiet = Duration::ZERO;
                for &stale in &found.stale_blocks {
                    committer.submit(Change::DropStale(stale)).await?;
                }
                // A read of a stale block may still hold the space. If so, the leader's next order will find it free.
                let busy = || Failure::unavailable(format!("block {block} has been found, but its place is busy"));
                let written = self.io.store.adopt(&found).ok_or_else(busy)?;
                return committer.submit(Change::Copy(written)).await.map(|()| true);
            }
            if is_scanned {
                break;
            }
            self.activity.lock().quiet = Duration::ZERO;
            if Instant::now() >= deadline {
                return Err(StoreError::Salvaging.into());
            }
            sleep(POLL_INTERVAL).await;
        }
        Ok(false)
    }
}
