//! Works out the [`Progress`] of maintenance from its state and the latest count of the blocks.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use capstan_proto::{
    ids::DiskId,
    names::excerpt,
    remedy::Remedy,
    timing::{MOVE_GRACE, NODE_SILENCE},
    v1::MaintenanceStatus,
};

use super::{
    balance,
    count::BlockCounts,
    delay::PAUSED,
    engine::Maintenance,
    failures::{FAILURE_MEMORY, MAKE_ROOM},
    inventory::Disk,
    progress::{DiskProgress, Progress},
    space::DiskSpace,
    state::State,
};
use crate::{
    catalogue::queries,
    consensus::kv::{KvError, View},
    plural::counted,
};

/// Until copying has gone on this long, its rate is taken to be `GUESSED_EFFICIENCY` of the destination's.
const MEASURING_TIME: Duration = Duration::from_secs(5);
const GUESSED_EFFICIENCY: f64 = 0.7;

impl Maintenance {
    /// Call this right after a step, with the same view.
    pub(crate) fn progress(&self, view: &dyn View, now: Instant) -> Result<Progress, KvError> {
        let State { inventory, stored, space, mismatches, jobs, auditor, dropped_at, .. } = &self.state;
        let mut status = MaintenanceStatus {
            moved_bytes: stored.moved_bytes,
            pending_deletes: queries::totals(view)?.pending_deletes(),
            paused: stored.is_paused,
            ..MaintenanceStatus::default()
        };
        let Some(counts) = &self.counter.last else { return Ok(Progress { status, ..Progress::unknown() }) };
        let (mut with_unmapped, mut unmapped_blocks, mut is_freeing, mut has_uncounted_change) =
            (BTreeSet::new(), 0, false, false);
        for mismatch in mismatches.iter() {
            // Nothing can be dropped from a disk that is away, so its drain does not wait for that.
            let droppable =
                mismatch.unmapped.iter().map(|copy| copy.disk).filter(|&id| inventory.working(id).is_some());
            unmapped_blocks += u64::from(droppable.clone().next().is_some());
            with_unmapped.extend(droppable);
            is_freeing |= mismatch.is_freeing(now);
            has_uncounted_change |= mismatch.has_uncounted_change;
        }

        let is_balanced = self.balancer.balanced_for == inventory.fingerprint;
        let is_even = balance::is_even(inventory, space, counts.longest_block_bytes.into());
        let is_moving = !jobs.by_block.is_empty() || !is_balanced && !is_even;
        let (mut disks, mut warnings, mut drain_delay) = (BTreeMap::new(), block_warnings(counts), None);
        for (id, record) in queries::disks(view)? {
            let Some(disk) = inventory.disk(id) else { continue };
            let usage = space.of(disk).usage;
            let excess_bytes = excess_to_move(disk, space.of(disk), is_moving || counts.pending_bytes > 0);
            let mut progress = DiskProgress {
                is_working: disk.is_working(),
                // A cast turns a negative number into 0.
                arriving_bytes: -excess_bytes as u64 + counts.homeward_bytes.get(&id).copied().unwrap_or(0),
                leaving_bytes: excess_bytes as u64,
                sole_copies: counts.sole_copies.get(&id).copied().unwrap_or(0),
                opening_id: disk.opening_id,
                damage_findings: disk.damage.findings,
                ..DiskProgress::default()
            };
            progress.holds_only_lost_blocks = counts.fixable_blocks == 0
                && (1..=progress.sole_copies).contains(&usage.blocks)
                && !with_unmapped.contains(&id);
            // A draining disk with no current blocks is drained only once nothing else can be on it or arrive there.
            if let Some(drain) = record.drain.filter(|_| usage.current_bytes == 0) {
                let upload = upload_before(view, drain)?;
                let is_awaited = usage.blocks > 0 || upload.is_some();
                let is_known = !disk.is_working() || auditor.has_seen_all_of(disk);
                let is_filling = jobs.by_block.values().any(|job| job.to == Some(id));
                progress.is_drained = is_known && !is_awaited && !is_filling && !with_unmapped.contains(&id);
                let awaited = match upload {
                    Some(name) => Some(format!("earlier uploads, such as {name}, to record their blocks or end")),
                    None => (is_awaited && counts.pending_blocks == 0)
                        .then(|| "deleted objects to be closed by their readers and freed".to_owned()),
                };
                if let Some(awaited) = awaited {
                    warnings.push(format!("The drain of disk {id} waits for {awaited}."));
                    drain_delay.get_or_insert(format!("the drain of disk {id} waits for {awaited}"));
                }
            }
            disks.insert(id, progress);
        }
        if let Some((at, failure)) = &jobs.repeated_failure
            && now < *at + FAILURE_MEMORY
            && (is_moving || counts.fixable_blocks > 0)
        {
            warnings.push(format!("Some copies keep failing, such as that of {failure}."));
        }

        let arriving_bytes = if is_moving { disks.values().map(|disk| disk.arriving_bytes).sum() } else { 0 };
        // The count leaves out rebalancing, so that is estimated from how far the disks are from their targets.
        status.pending_bytes = counts.pending_bytes.max(if is_balanced { 0 } else { arriving_bytes });
        let mean_block_bytes = (counts.bytes / counts.blocks.max(1)).max(1);
        let moves = (status.pending_bytes - counts.pending_bytes).div_ceil(mean_block_bytes);
        status.pending_blocks = (counts.pending_blocks + moves).max(jobs.by_block.len() as u64) + unmapped_blocks;
        let has_work = counts.pending_blocks > 0 || !is_balanced;
        let stall = self.state.stall(counts, now).filter(|_| has_work);
        if status.pending_bytes > 0 && stall.is_none() {
            status.time_left_ms = ((self.seconds_left(status.pending_bytes, &disks, now) * 1000.0) as u64).max(1);
        }
        (status.grouped_bytes, status.parity_bytes) = (counts.grouped_bytes, counts.parity_bytes);
        status.ungrouped_bytes = counts.ungrouped_bytes;
        status.endangered_blocks = counts.endangered_blocks;
        (status.unreadable_blocks, status.lost_blocks) = (counts.unreadable_blocks, counts.lost_blocks);

        let is_current = counts.revisions.inventory == inventory.revision;
        let working = || inventory.disks().filter(|disk| disk.is_working());
        // To say that work is done or impossible, the count must reflect every disk and every mismatch.
        let is_informed = is_current && !has_uncounted_change && counts.revisions.mismatches == mismatches.revision;
        let is_informed = is_informed && working().all(|disk| auditor.has_seen_all_of(disk));
        let are_drained =
            inventory.disks().all(|disk| !disk.is_draining || disks.get(&disk.id).is_some_and(|disk| disk.is_drained));
        let is_idle = is_informed && counts.fixable_blocks == 0 && jobs.by_block.is_empty() && !is_freeing;
        // Freed space shows only in a node's next report, so a count that began sooner may wrongly find no room.
        let has_freed_since = dropped_at.map(|at| at + NODE_SILENCE) > counts.began_at;
        let is_deleting = status.pending_deletes > 0 && inventory.disks().all(Disk::is_working);
        // So much is lost that the mismatches cannot hold it all, and no audit will ever be complete.
        let is_overwhelmed = counts.lost_blocks > 0 && counts.fixable_blocks == 0 && mismatches.is_full_of_bad();
        // Until the catalogue records that the disks are balanced, the next leader would balance them again.
        let is_recorded = self.committer.is_idle() && stored.balanced_for == self.balancer.balanced_for;
        let obstacle = self
            .state
            .obstacle(counts, is_balanced, has_freed_since || is_deleting)
            .filter(|_| is_idle || is_overwhelmed);
        let obstacle = obstacle.or_else(|| jobs.failures.obstacle(is_deleting, now).filter(|_| has_work && is_current));
        // A pause is the operator's own doing, and the status has a field for it.
        let delay = obstacle.clone().filter(|obstacle| obstacle != PAUSED).or(stall).or(drain_delay);
        Ok(Progress {
            answers: self.counter.answers,
            is_current,
            is_settled: is_idle && status.pending_blocks == 0 && is_balanced && are_drained && is_recorded,
            obstacle,
            delay: delay.or_else(|| self.state.pending_audit()),
            lost_uploads: counts.lost_uploads.clone(),
            copies_are_moving: self.changed_at.is_some_and(|at| now < at + MOVE_GRACE) || is_freeing,
            unsound_blocks: counts.unsound_blocks,
            tolerance: counts.weakest.tolerance().filter(|_| is_current),
            has_all_copies: is_informed
                && counts.endangered_blocks + counts.unreadable_blocks + counts.lost_blocks == 0,
            status,
            disks,
            warnings,
        })
    }

    fn seconds_left(&self, pending_bytes: u64, disks: &BTreeMap<DiskId, DiskProgress>, now: Instant) -> f64 {
        if let Some((since, bytes_before)) = self.copying_since
            && now >= since + MEASURING_TIME
            && self.state.stored.moved_bytes > bytes_before
        {
            return (now - since).as_secs_f64() * pending_bytes as f64
                / (self.state.stored.moved_bytes - bytes_before) as f64;
        }
        let seconds = |disk: &Disk| {
            let bytes = disks.get(&disk.id).map_or(0, |disk| disk.arriving_bytes).min(pending_bytes);
            bytes as f64 / (GUESSED_EFFICIENCY * disk.write_bytes_per_second)
        };
        self.state.inventory.members().map(seconds).fold(0.0, f64::max)
    }
}

/// The bytes that are to leave a disk, or if negative, to arrive there.
fn excess_to_move(disk: &Disk, account: DiskSpace, has_work: bool) -> f64 {
    if disk.is_draining {
        account.mapped_excess_bytes() + account.usage.pinned_bytes as f64
    } else if has_work && disk.is_member() {
        account.mapped_excess_bytes()
    } else {
        0.0
    }
}

/// Names an upload that began before the drain with this number, and so may have unrecorded blocks on its disk.
fn upload_before(view: &dyn View, drain: u64) -> Result<Option<String>, KvError> {
    let earlier = queries::uploads(view, 0).find(|row| row.as_ref().map_or(true, |(_, upload)| upload.drains < drain));
    Ok(earlier.transpose()?.map(|(_, upload)| excerpt(&format!("{}/{}", upload.bucket, upload.key)).to_string()))
}

fn block_warnings(counts: &BlockCounts) -> Vec<String> {
    let sentences = [
        (counts.lost_blocks, "No sound copy is left of ", format!(". {}", Remedy::ListLostObjects)),
        (counts.unreadable_blocks, "", " cannot be read, because no disk with a copy is working.".to_owned()),
        (counts.endangered_blocks, "Copies of ", " are missing or damaged.".to_owned()),
        (counts.blocked_blocks, "No disk can take the copies that ", format!(" should have; {MAKE_ROOM}.")),
    ];
    let true_ones = sentences.into_iter().filter(|&(count, ..)| count > 0);
    true_ones.map(|(count, before, after)| format!("{before}{}{after}", counted(count, "block"))).collect()
}
