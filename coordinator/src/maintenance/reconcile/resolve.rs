//! Clears mismatches: repairs bad copies, and adopts unmapped copies or drops them once that is safe.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use capstan_proto::{
    ids::{BlockId, DiskId},
    v1::DropBlocksRequest,
};
use rand::Rng;

use super::{
    group::Other,
    health::{BlockHealth, Need},
    map::{Entry, Finder, Found},
    mismatches::Mismatch,
    operations::{Action, Purpose},
    state::State,
};
use crate::{
    catalogue::groups,
    consensus::kv::{KvError, View},
};

const STEP_MISMATCHES: usize = 256;
/// A mismatch that must wait is checked again after this long, or longer when there are many.
const CHECK_INTERVAL: Duration = Duration::from_millis(500);
const MISMATCHES_PER_INTERVAL: usize = 2048;

type Drops = BTreeMap<DiskId, Vec<BlockId>>;

impl State {
    pub(super) fn resolve_mismatches(
        &mut self,
        view: &dyn View,
        now: Instant,
        rng: &mut impl Rng,
    ) -> Result<(), KvError> {
        let (mut finder, mut drops) = (Finder::default(), Drops::new());
        let later = now + CHECK_INTERVAL * (1 + self.mismatches.iter().len() / MISMATCHES_PER_INTERVAL) as u32;
        let mut outcome = Ok(());
        for _ in 0..STEP_MISMATCHES {
            let Some((block, mut mismatch)) = self.mismatches.take_due(now) else { break };
            let is_busy = self.jobs.get(block).is_some() || mismatch.drops > 0;
            match (!is_busy).then(|| finder.find(view, block)).transpose() {
                Ok(None) => self.mismatches.put_back(block, mismatch, later),
                Ok(Some(Found::Current(entry))) => {
                    self.titles.load(view, entry, &self.inventory, now);
                    self.resolve(entry, mismatch, &mut drops, later, now, rng);
                }
                Ok(Some(Found::Unmanaged)) => {}
                Ok(Some(Found::StrayParity)) => {
                    let can_drop = self.is_data_safe_without(block, view, &mut finder);
                    self.resolve_stray((block, mismatch), matches!(can_drop, Ok(true)), &mut drops, later, now);
                    outcome = outcome.and(can_drop.map(drop));
                }
                // The catalogue does not know the blob, perhaps because it was restored from a backup. Drop only the
                // copies that this leader made, since the rest may be all that is left of an object.
                Ok(Some(Found::Unknown)) => {
                    mismatch.bad.clear();
                    mismatch.unmapped.retain(|copy| copy.is_own && !self.inventory.has_lost(copy.disk));
                    if !mismatch.unmapped.is_empty() {
                        self.mismatches.put_back(block, mismatch, later);
                        self.drop_due_copies(block, &mut drops, now);
                    }
                }
                Err(error) => {
                    self.mismatches.put_back(block, mismatch, later);
                    outcome = Err(error);
                    break;
                }
            }
        }
        for (disk, blocks) in drops {
            let address = self.inventory.disk(disk).map(|disk| disk.address.clone()).unwrap_or_default();
            let names = blocks.iter().map(|&block| block.into()).collect();
            self.operations.start(Purpose::Drop(disk, blocks), |fence| {
                Action::Drop(address, DropBlocksRequest { fence, disk_id: disk.0, blocks: names })
            });
        }
        outcome
    }

    fn resolve(
        &mut self,
        entry: Entry,
        mut mismatch: Mismatch,
        drops: &mut Drops,
        later: Instant,
        now: Instant,
        rng: &mut impl Rng,
    ) {
        // Lost disks can be forgotten, because a disk that returns is audited again.
        mismatch.bad.retain(|&disk| !self.inventory.has_lost(disk));
        for disk in mismatch.bad.extract_if(.., |disk| !entry.is_on(*disk)).collect::<Vec<_>>() {
            mismatch.add_unmapped(disk, false, false, now).is_sound = false;
        }
        mismatch.unmapped.retain(|copy| !entry.is_on(copy.disk) && !self.inventory.has_lost(copy.disk));
        self.mismatches.revision += u64::from(std::mem::take(&mut mismatch.has_uncounted_change));
        let health = BlockHealth::of(entry, Some(&mismatch), &self.inventory, &self.mismatches);
        let is_awaiting_retry = mismatch.failures > 0 && (mismatch.is_on_hold(now) || health.urgency().is_some());
        if mismatch.bad.is_empty() && mismatch.unmapped.is_empty() && !is_awaiting_retry {
            // A block on its way home goes straight on, so that the space of its old copies comes back soon.
            let goes_on = !health.homes.is_empty() && self.jobs.has_room_to_go_on(&self.inventory);
            if let Some(job) = goes_on.then(|| self.plan_job(entry, &health, now, rng)).flatten() {
                self.add_job(entry.id, job);
            }
            return;
        }
        let times = || mismatch.unmapped.iter().map(|copy| copy.due).chain(mismatch.retry_at).filter(|&at| at > now);
        let is_only_waiting = health.urgency().is_none() && mismatch.unmapped.iter().all(|copy| copy.due > now);
        let next = times().min().filter(|&at| at < later || is_only_waiting).unwrap_or(later);
        let can_drop = self.is_safe(entry, &health);
        // Unmapped copies that wait for an audit must not crowd out its findings. A later audit will find them again.
        if !can_drop && health.need == Need::Nothing && !self.mismatches.admits_unmapped(entry.id) {
            mismatch.unmapped.iter().for_each(|copy| self.auditor.note_unrecorded(copy.disk, now));
            return;
        }
        self.mismatches.put_back(entry.id, mismatch, next);

        let has_room = health.urgency().is_some_and(|urgency| self.jobs.has_room(&self.inventory, urgency));
        match has_room.then(|| self.plan_job(entry, &health, now, rng)).flatten() {
            Some(job) => self.add_job(entry.id, job),
            None if can_drop => self.drop_due_copies(entry.id, drops, now),
            None => {}
        }
    }

    /// Whether audited disks hold all the copies that a block requires, and every other member of its parity group.
    /// Only then may anything that is not in the map be dropped.
    fn is_safe(&self, entry: Entry, health: &BlockHealth) -> bool {
        let verified = health.staying.iter().chain(&health.leaving).filter(|disk| self.auditor.is_verified(disk));
        let is_verified = |other: &Other| other.sound.iter().any(|disk| self.auditor.is_verified(disk));
        let others = health.binding_group(entry).map_or(&[][..], |group| &group.others);
        verified.count() >= health.required && others.iter().all(is_verified)
    }

    /// Whether the data blocks of a parity block that is in no group can do without it. After a restore they may not:
    /// the backup may be from before their copies were dropped, and a later backup may yet bring the group back.
    fn is_data_safe_without(&self, parity: BlockId, view: &dyn View, finder: &mut Finder) -> Result<bool, KvError> {
        for id in groups::data_of(view, parity)? {
            if let Found::Current(entry) = finder.find(view, id)?
                && !self
                    .is_safe(entry, &BlockHealth::of(entry, self.mismatches.get(id), &self.inventory, &self.mismatches))
            {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn resolve_stray(
        &mut self,
        (block, mut mismatch): (BlockId, Mismatch),
        can_drop: bool,
        drops: &mut Drops,
        later: Instant,
        now: Instant,
    ) {
        for disk in std::mem::take(&mut mismatch.bad) {
            mismatch.add_unmapped(disk, false, false, now);
        }
        mismatch.unmapped.retain(|copy| !self.inventory.has_lost(copy.disk));
        if !can_drop && !self.mismatches.admits_unmapped(block) {
            // It must not crowd out what an audit finds of the data. A later audit will find it again.
            mismatch.unmapped.iter().for_each(|copy| self.auditor.note_unrecorded(copy.disk, now));
        } else if !mismatch.unmapped.is_empty() || mismatch.is_on_hold(now) {
            self.mismatches.put_back(block, mismatch, later);
            if can_drop {
                self.drop_due_copies(block, drops, now);
            }
        }
    }

    fn drop_due_copies(&mut self, block: BlockId, drops: &mut Drops, now: Instant) {
        let unmapped = self.mismatches.get(block).into_iter().flat_map(|mismatch| &mismatch.unmapped);
        let due = unmapped.filter(|copy| copy.due <= now && self.inventory.working(copy.disk).is_some());
        for disk in due.map(|copy| copy.disk).collect::<Vec<_>>() {
            drops.entry(disk).or_default().push(block);
            self.mismatches.open(block, now + CHECK_INTERVAL).drops += 1;
        }
    }

    pub(super) fn finish_drop(&mut self, disk: DiskId, blocks: Vec<BlockId>, has_dropped: bool, now: Instant) {
        self.dropped_at = Some(now);
        for block in blocks {
            let mismatch = self.mismatches.open(block, if has_dropped { now } else { now + CHECK_INTERVAL });
            mismatch.drops = mismatch.drops.saturating_sub(1);
            if has_dropped {
                mismatch.unmapped.retain(|copy| copy.disk != disk);
                mismatch.bad.retain(|&bad| bad != disk);
            }
        }
    }
}
