//! Drives the search for the blocks that a disk's index has lost, and decides when it is over.
//!
//! Only the leader knows which blocks the disk should have. It finds them missing when it lists the disk, and orders
//! each to be repaired. The disk answers such an order from its own data files if it can.

use std::time::Duration;

use capstan_proto::{
    failure::Failure,
    ids::BlockId,
    timing::REPORT_INTERVAL,
    v1::{DiskState, Reason},
};
use capstan_scheduler::Class;
use tokio::time::{Instant, sleep};

use super::{Change, Disk, operation::run};
use crate::{
    queue::Work,
    store::{BufferPool, SCAN_STEP_BYTES, StoreError, stored_bytes},
};

/// The search ends once the leader has asked for nothing for this long. It repeats a failed order within two minutes.
const QUIET_PERIOD: Duration = Duration::from_secs(180);
/// Or once it has said this many times in a row that no block lacks a copy. The first may predate its list.
const ASSURANCES: u32 = 5;
/// How long an order waits for the scan to reach its block. The leader waits longer.
const SCAN_TIMEOUT: Duration = Duration::from_secs(60);
/// How long a write waits for a search that is about to end.
const END_TIMEOUT: Duration = Duration::from_secs(3);
const POLL_INTERVAL: Duration = Duration::from_millis(50);
const RETRY_PAUSE: Duration = Duration::from_secs(1);

/// What the leader has shown of its interest in the lost blocks.
#[derive(Default)]
pub(super) struct Interest {
    has_listed: bool,
    /// Counted in answered reports, so that time without a leader does not count.
    quiet: Duration,
    assurances: u32,
}

impl Disk {
    /// Scans the data files, and returns once the salvage has ended. At once if there is none.
    pub(super) async fn salvage(&self) {
        let pool = BufferPool::default();
        while let Some(position) = self.store.scan_position() {
            let (store, pool) = (self.store.clone(), pool.clone());
            let work = Work::best_effort(Class::Repair, position, SCAN_STEP_BYTES);
            if let Err(failure) = run(&self.queue, work, move || store.scan_step(&pool)).await {
                tracing::warn!(disk = ?self.path, "the search for lost blocks is held up: {failure}");
                sleep(RETRY_PAUSE).await;
            }
        }
        if !self.store.has_clues() {
            self.store.end_salvage();
        }
        while self.store.is_salvaging() {
            sleep(POLL_INTERVAL).await;
        }
    }

    /// The leader has asked for a page of the disk's list of blocks.
    pub(crate) fn note_listing(&self) {
        *self.interest.lock() = Interest { has_listed: true, ..Interest::default() };
    }

    /// The leader has answered a report, and has said whether every block has all its copies.
    pub(super) fn consider_ending_salvage(&self, has_all_copies: bool) {
        let mut interest = self.interest.lock();
        if interest.has_listed && self.store.is_salvaging() && self.health().state != DiskState::Failed {
            interest.quiet += REPORT_INTERVAL;
            interest.assurances = if has_all_copies { interest.assurances + 1 } else { 0 };
            if interest.quiet >= QUIET_PERIOD || interest.assurances >= ASSURANCES {
                tracing::info!(disk = ?self.path, "the search for lost blocks is over; the disk takes new ones again");
                self.store.end_salvage();
            }
        }
    }

    /// Gives a salvage that has finished its scan a moment to end, so that a write need not fail.
    pub(super) async fn await_end_of_salvage(&self) {
        let deadline = Instant::now() + END_TIMEOUT;
        while self.store.is_salvaging() && self.store.scan_position().is_none() && Instant::now() < deadline {
            sleep(POLL_INTERVAL).await;
        }
    }

    /// Looks for a block in the data files, and puts it back in the index. Returns whether it did.
    pub(crate) async fn find_again(
        &self,
        (block, length, checksum): (BlockId, u32, u32),
        pool: &BufferPool,
    ) -> Result<bool, Failure> {
        let (deadline, mut tried) = (Instant::now() + SCAN_TIMEOUT, Vec::new());
        while self.store.is_salvaging() {
            let is_scanned = self.store.scan_position().is_none();
            for candidate in self.store.candidates(block, length, checksum) {
                if tried.contains(&candidate) {
                    continue;
                }
                tried.push(candidate);
                let _memory = self.repair_memory.take(stored_bytes(length)).await;
                let (store, pool) = (self.store.clone(), pool.clone());
                let work = Work::best_effort(Class::Repair, store.position_of(candidate), stored_bytes(length));
                let Some(found) = run(&self.queue, work, move || store.examine(block, candidate, &pool)).await? else {
                    continue;
                };
                self.interest.lock().quiet = Duration::ZERO;
                for &stale in &found.stale_blocks {
                    self.committer.submit(Change::DropStale(stale)).await?;
                }
                // A read of a stale block may still hold the space, and then the leader's next order finds it free.
                let busy = || Failure::unavailable(format!("block {block} has been found, but its place is busy"));
                let written = self.store.adopt(&found).ok_or_else(busy)?;
                return self.committer.submit(Change::Copy(written)).await.map(|()| true);
            }
            if is_scanned {
                break;
            }
            self.interest.lock().quiet = Duration::ZERO;
            if Instant::now() >= deadline {
                return Err(Failure::new(Reason::Unavailable, StoreError::Salvaging.to_string()));
            }
            sleep(POLL_INTERVAL).await;
        }
        Ok(false)
    }
}
