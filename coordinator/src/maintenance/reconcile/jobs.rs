//! A job is one change to one block's copies, from its planning until it is in the map. A block has at most one job.
//!
//! This file queues the jobs, starts their copies as the disks have room, and deals with failures.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use capstan_proto::{
    failure::Failure,
    ids::{BlockId, DiskId},
    limits::MIB,
    v1::{BlockSummary, CopyBlockRequest, Reason},
};

use super::{
    failures::Failures,
    health::Urgency,
    inventory::{Disk, Inventory},
    map::Entry,
    mismatches::Mismatches,
    operations::{Action, Operations, Purpose},
};

/// The most copies in flight to a disk, or from one. With this many it writes without a pause and shares its syncs.
pub(super) const DISK_COPIES: u32 = 48;
/// A block that is longer than this counts as several copies in flight.
const COPY_BYTES: u32 = 4 * MIB;
const SLOW_DISK_COPIES: u32 = 2;
/// Planning runs ahead by this many jobs for each disk, up to a limit.
const JOBS_PER_DISK: usize = 128;
const MAX_JOBS: usize = 8192;
/// About the time that a copy takes a hard disk. It weighs the copies in flight against the disk's other work.
const COPY_WORK_US: u32 = 40_000;
/// A disk that fails so many copies in a row gets no more until `BACKOFF` has passed.
const FAILURES_TO_BACK_OFF: u32 = 8;
const BACKOFF: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Stage {
    Queued,
    Copying { operation: u64, source: DiskId },
    Ready,
    Committing,
}

pub(super) struct Job {
    pub(super) block: BlockSummary,
    /// The disk on which a copy must be durable before the map changes, if any.
    pub(super) to: Option<DiskId>,
    pub(super) old: Vec<DiskId>,
    pub(super) new: Vec<DiskId>,
    pub(super) urgency: Urgency,
    pub(super) stage: Stage,
    pub(super) is_balanced: bool,
}

impl Job {
    pub(super) fn new(entry: Entry, to: Option<DiskId>, vacated: &[DiskId], urgency: Urgency) -> Self {
        let mut new: Vec<_> = entry.holders().filter(|&disk| Some(disk) == to || !vacated.contains(&disk)).collect();
        new.extend(to.filter(|&to| !entry.is_on(to)));
        let stage = if to.is_some() { Stage::Queued } else { Stage::Ready };
        let is_balanced = entry.is_balanced();
        Self { block: entry.summary(), to, old: entry.holders().collect(), new, urgency, stage, is_balanced }
    }

    pub(super) fn vacated(&self) -> impl Iterator<Item = DiskId> {
        self.old.iter().copied().filter(|disk| !self.new.contains(disk))
    }

    fn weight(&self) -> u32 {
        self.block.length.div_ceil(COPY_BYTES)
    }
}

/// The copies in flight on each disk. Repairs are counted apart, as they must not wait behind moves that get no disk
/// time.
#[derive(Default)]
struct InFlight(BTreeMap<(DiskId, bool), u32>);

impl InFlight {
    fn used(&self, disk: &Disk, job: &Job) -> u32 {
        self.0.get(&(disk.id, job.urgency.is_repair())).copied().unwrap_or(0)
    }

    fn is_free(&self, disk: &Disk, job: &Job) -> bool {
        self.used(disk, job) < if disk.is_slow { SLOW_DISK_COPIES } else { DISK_COPIES }
    }

    fn take(&mut self, disk: DiskId, job: &Job) {
        *self.0.entry((disk, job.urgency.is_repair())).or_default() += job.weight();
    }
}

#[derive(Default)]
pub(super) struct Jobs {
    pub(super) by_block: BTreeMap<BlockId, Job>,
    /// For each destination, how many copies in a row have failed, and when the last did.
    failures_by_disk: BTreeMap<DiskId, (u32, Instant)>,
    /// How many jobs were given up for a reason that may pass.
    pub(super) abandoned: u64,
    /// The bytes that have been copied since the last commit.
    pub(super) copied_bytes: u64,
    /// The latest failure of a copy that had failed before.
    pub(super) repeated_failure: Option<(Instant, String)>,
    pub(super) failures: Failures,
}

impl Jobs {
    pub(super) fn get(&self, block: BlockId) -> Option<&Job> {
        self.by_block.get(&block)
    }

    /// Whether another job may be planned. Repairs have a higher limit, so that moves cannot crowd them out.
    pub(super) fn has_room(&self, inventory: &Inventory, urgency: Urgency) -> bool {
        self.by_block.len() < limit(inventory) * if urgency.is_repair() { 2 } else { 1 }
    }

    /// Whether a block on its way home may take its next step. The limit lies between those of moves and repairs.
    pub(super) fn has_room_to_go_on(&self, inventory: &Inventory) -> bool {
        self.by_block.len() < limit(inventory) * 3 / 2
    }

    pub(super) fn is_backed_off(&self, disk: DiskId, now: Instant) -> bool {
        self.failures_by_disk.get(&disk).is_some_and(|&(count, at)| count >= FAILURES_TO_BACK_OFF && now < at + BACKOFF)
    }

    /// Forgets the jobs that have not begun and are no more urgent than this.
    pub(super) fn cancel_queued(&mut self, urgency: Urgency) {
        let before = self.by_block.len();
        self.by_block.retain(|_, job| job.stage != Stage::Queued || job.urgency < urgency);
        self.abandoned += (before - self.by_block.len()) as u64;
    }

    /// Stops waiting for copies to a lost disk, and for moves of blocks that now need repair.
    pub(super) fn abandon_obsolete(
        &mut self,
        inventory: &Inventory,
        mismatches: &mut Mismatches,
        operations: &mut Operations,
        now: Instant,
    ) {
        let is_obsolete = |job: &Job| {
            let needs_repair = !job.urgency.is_repair() && job.old.iter().any(|&disk| inventory.has_lost(disk));
            needs_repair || job.to.is_some_and(|to| inventory.has_lost(to))
        };
        self.by_block.retain(|&block, job| {
            let (Stage::Copying { operation, .. }, Some(to), true) = (job.stage, job.to, is_obsolete(job)) else {
                return true;
            };
            operations.close(operation);
            mismatches.open(block, now).add_unmapped(to, false, false, now).is_own = true;
            self.abandoned += 1;
            false
        });
    }

    /// Starts queued copies, the most urgent first and then in order of block, as far as their disks have room.
    pub(super) fn dispatch(
        &mut self,
        inventory: &Inventory,
        mismatches: &Mismatches,
        operations: &mut Operations,
        now: Instant,
    ) {
        let (mut writes, mut reads, mut queued) = (InFlight::default(), InFlight::default(), Vec::new());
        for (&block, job) in &self.by_block {
            match (job.stage, job.to) {
                (Stage::Copying { source, .. }, Some(to)) => {
                    writes.take(to, job);
                    reads.take(source, job);
                }
                (Stage::Queued, Some(to)) if !self.is_backed_off(to, now) => queued.push((job.urgency, block, to)),
                _ => {}
            }
        }
        queued.sort_unstable();
        for (urgency, block, to) in queued {
            let Some(job) = self.by_block.get_mut(&block) else { continue };
            let destination = inventory.working(to);
            if destination.is_some_and(|disk| !writes.is_free(disk, job)) {
                continue;
            }
            let sources = sources(block, job, inventory, mismatches, &reads);
            let (Some(destination), Some(first)) = (destination, sources.first()) else {
                self.by_block.remove(&block);
                self.abandoned += 1;
                continue;
            };
            if !reads.is_free(first, job) {
                continue;
            }
            writes.take(to, job);
            reads.take(first.id, job);
            let operation = operations.start(Purpose::Copy(block), |fence| {
                let (block, repair) = (Some(job.block), urgency.is_repair());
                let sources = sources.iter().map(|disk| disk.locate()).collect();
                Action::Copy(
                    destination.address.clone(),
                    CopyBlockRequest { fence, disk_id: to.0, block, sources, repair },
                )
            });
            job.stage = Stage::Copying { operation, source: first.id };
        }
    }

    /// Takes in the outcome of a copy. If it failed but may still appear on its destination, returns that disk.
    pub(super) fn finish(
        &mut self,
        block: BlockId,
        outcome: Result<u32, Failure>,
        inventory: &Inventory,
        mismatches: &mut Mismatches,
        now: Instant,
    ) -> Option<DiskId> {
        let job = self.by_block.get_mut(&block)?;
        let to = job.to?;
        let failure = match outcome {
            Ok(copied_bytes) => {
                job.stage = Stage::Ready;
                self.copied_bytes += u64::from(copied_bytes);
                self.failures_by_disk.remove(&to);
                self.failures = Failures::default();
                if mismatches.get(block).is_some() {
                    let mismatch = mismatches.open(block, now);
                    mismatch.bad.retain(|&disk| disk != to);
                    (mismatch.has_no_source, mismatch.failures, mismatch.retry_at) = (false, 0, None);
                }
                return None;
            }
            Err(failure) => failure,
        };
        let job = self.by_block.remove(&block)?;
        let mismatch = mismatches.open(block, now);
        mismatch.note_failure(now);
        // The destination tried every source and found none sound, so all the copies on working disks are bad.
        if failure.reason == Reason::Corrupt {
            job.old.iter().filter(|&&disk| inventory.working(disk).is_some()).for_each(|&disk| mismatch.mark_bad(disk));
            mismatch.unmapped.iter_mut().for_each(|copy| copy.is_sound &= inventory.working(copy.disk).is_none());
            if !std::mem::replace(&mut mismatch.has_no_source, true) {
                tracing::warn!(%block, "no working disk has a sound copy: {failure}");
                mismatch.has_uncounted_change = true;
            }
            return None;
        }
        if mismatch.failures > 2 {
            self.repeated_failure = Some((now, format!("block {block} to disk {to}: {failure}")));
        }
        self.failures.note(to, failure, now);
        mismatch.add_unmapped(to, false, false, now).is_own = true;
        self.abandoned += 1;
        let failures_by_disk = self.failures_by_disk.get(&to).map_or(0, |&(count, _)| count);
        self.failures_by_disk.insert(to, (failures_by_disk + 1, now));
        Some(to)
    }
}

fn limit(inventory: &Inventory) -> usize {
    (JOBS_PER_DISK * inventory.active_disks.max(1)).min(MAX_JOBS)
}

/// The working disks that may have the block, the best first. The destination is included only if there is no other.
fn sources<'a>(
    block: BlockId,
    job: &Job,
    inventory: &'a Inventory,
    mismatches: &Mismatches,
    reads: &InFlight,
) -> Vec<&'a Disk> {
    let mismatch = mismatches.get(block);
    let unmapped =
        mismatch.into_iter().flat_map(|mismatch| &mismatch.unmapped).filter(|copy| !job.old.contains(&copy.disk));
    let holders = job.old.iter().map(|disk| (*disk, mismatch.is_none_or(|mismatch| !mismatch.bad.contains(disk))));
    let copies = holders.chain(unmapped.map(|copy| (copy.disk, copy.is_sound)));
    let mut copies: Vec<_> = copies.filter_map(|(id, is_sound)| Some((inventory.working(id)?, is_sound))).collect();
    if copies.len() > 1 {
        copies.retain(|(disk, _)| Some(disk.id) != job.to);
    }
    copies.sort_by_key(|&(disk, is_sound)| {
        let work = reads.used(disk, job) + disk.urgent_work_us / COPY_WORK_US;
        (!is_sound, disk.is_slow, !reads.is_free(disk, job), work)
    });
    copies.into_iter().map(|(disk, _)| disk).collect()
}
