//! A job is one change to one block's copies, from its planning until it is in the map. A block has at most one job.
//!
//! This file queues the jobs, starts their copies as the disks have room, and deals with failures.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use capstan_proto::{
    failure::Failure,
    ids::{BlockId, DiskId},
    limits::MIB,
    v1::{BlockSummary, CopyBlockRequest, CopyBlockResponse, GroupSources, Reason},
};

use super::{
    failures::Failures,
    health::Urgency,
    inventory::Inventory,
    map::Entry,
    mismatches::Mismatches,
    operations::{Action, Done, Operations, Purpose},
    sources::{self, InFlight},
};
use crate::catalogue::{command::Relocation, groups::Group, records};

/// A block that is longer than this counts as several copies in flight.
const COPY_BYTES: u32 = 4 * MIB;
/// Planning runs ahead by this many jobs for each disk, up to a limit.
const JOBS_PER_DISK: usize = 128;
const MAX_JOBS: usize = 8192;
/// A disk that fails so many copies in a row gets no more until `BACKOFF` has passed.
const FAILURES_TO_BACK_OFF: u32 = 8;
const BACKOFF: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Stage {
    Queued,
    Copying { operation: u64 },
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
    /// The group from which the block can be computed, as it was when the job was planned.
    pub(super) group: Option<Arc<Group>>,
    /// Set if the job goes into the map only together with those of the rest of a group.
    pub(super) regrouping: Option<Arc<Regrouping>>,
    /// The disks that are expected to serve the copy that is in flight.
    read_from: Vec<DiskId>,
}

/// A parity group that is being formed or dissolved. Each of its members has a job.
pub(super) struct Regrouping {
    /// Without its parity blocks.
    pub(super) group: records::Group,
    pub(super) dissolves: bool,
}

impl Job {
    pub(super) fn new(entry: Entry, to: Option<DiskId>, vacated: &[DiskId], urgency: Urgency) -> Self {
        let mut new: Vec<_> = entry.holders().filter(|&disk| Some(disk) == to || !vacated.contains(&disk)).collect();
        new.extend(to.filter(|&to| !entry.is_on(to)));
        let stage = if to.is_some() { Stage::Queued } else { Stage::Ready };
        Self {
            block: entry.summary(),
            to,
            old: entry.holders().collect(),
            new,
            urgency,
            stage,
            is_balanced: entry.is_balanced(),
            group: entry.group.cloned().map(Arc::new),
            regrouping: None,
            read_from: Vec::new(),
        }
    }

    /// Puts the new copy first in the map, which makes it the primary of a group's member.
    pub(super) fn for_primary(mut self) -> Self {
        self.new.sort_by_key(|&disk| Some(disk) != self.to);
        self
    }

    fn is_new_parity(&self) -> bool {
        self.old.is_empty()
    }

    pub(super) fn vacated(&self) -> impl Iterator<Item = DiskId> {
        self.old.iter().copied().filter(|disk| !self.new.contains(disk))
    }

    pub(super) fn relocation(&self, block: BlockId) -> Relocation {
        let [old_disk_ids, new_disk_ids] =
            [&self.old, &self.new].map(|disks| disks.iter().map(|disk| disk.0).collect());
        Relocation { blob_id: block.blob.0, index: block.index, old_disk_ids, new_disk_ids }
    }

    fn weight(&self) -> u32 {
        self.block.length.div_ceil(COPY_BYTES)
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
            // A regrouping holds up the repair of all its members, whose disks this job does not know.
            needs_repair || job.regrouping.is_some() || job.to.is_some_and(|to| inventory.has_lost(to))
        };
        self.by_block.retain(|&block, job| {
            let (Stage::Copying { operation }, Some(to), true) = (job.stage, job.to, is_obsolete(job)) else {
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
                (Stage::Copying { .. }, Some(to)) => {
                    writes.take(to, job.urgency, job.weight());
                    job.read_from.iter().for_each(|&source| reads.take(source, job.urgency, job.weight()));
                }
                (Stage::Queued, Some(to)) if !self.is_backed_off(to, now) => queued.push((job.urgency, block, to)),
                _ => {}
            }
        }
        queued.sort_unstable();
        for (urgency, block, to) in queued {
            let Some(job) = self.by_block.get_mut(&block) else { continue };
            let destination = inventory.working(to);
            if destination.is_some_and(|disk| !writes.is_free(disk, urgency)) {
                continue;
            }
            let order = sources::Order { block, holders: &job.old, to, urgency, group: job.group.as_deref() };
            let (Some(destination), Some(found)) = (destination, order.sources(inventory, mismatches, &reads)) else {
                self.by_block.remove(&block);
                self.abandoned += 1;
                continue;
            };
            if !found.read_from.iter().all(|disk| reads.is_free(disk, urgency)) {
                continue;
            }
            job.read_from = found.read_from.iter().map(|disk| disk.id).collect();
            writes.take(to, urgency, job.weight());
            job.read_from.iter().for_each(|&source| reads.take(source, urgency, job.weight()));
            let operation = operations.start(Purpose::Copy(block), |fence| {
                let (block, repair, sources) = (Some(job.block), urgency.is_repair(), found.copies);
                let group = found.group.map(|group| GroupSources { is_new: job.is_new_parity(), ..group });
                let request = CopyBlockRequest { fence, disk_id: to.0, block, sources, repair, group };
                Action::Copy(destination.address.clone(), request)
            });
            job.stage = Stage::Copying { operation };
        }
    }

    /// Takes in the outcome of a copy. If it failed but may still appear on its destination, returns that disk.
    pub(super) fn finish(
        &mut self,
        block: BlockId,
        outcome: Result<Done, Failure>,
        inventory: &Inventory,
        mismatches: &mut Mismatches,
        now: Instant,
    ) -> Option<DiskId> {
        let job = self.by_block.get_mut(&block)?;
        let to = job.to?;
        let failure = match outcome {
            Ok(done) => {
                let Done::Copy(CopyBlockResponse { copied_bytes, checksum }) = done else {
                    unreachable!("an order to copy is answered as one")
                };
                job.stage = Stage::Ready;
                if job.is_new_parity() {
                    job.block.checksum = checksum;
                }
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
        if failure.reason == Reason::Corrupt && !job.is_new_parity() {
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
