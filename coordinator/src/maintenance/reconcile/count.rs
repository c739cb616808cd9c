//! Counts what the blocks need, a few pages of the map at a time. The counts decide what is planned, and what `capstan
//! status` reports. Counting changes nothing, so it never waits for a disk.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::ControlFlow,
    time::{Duration, Instant},
};

use capstan_parity::is_parity;
use capstan_proto::ids::{BlobId, BlockId, DiskId};

use super::{
    group::GroupHealth,
    health::{BlockHealth, Need, Urgency},
    inventory::Availability,
    map::{self, Entry, FIRST_BLOCK, StepBudget, Walked},
    restripe::Restriping,
    state::State,
};
use crate::{
    consensus::kv::{KvError, View},
    placement::tolerance::Weakest,
};

/// The least pauses before the next count, after a change and while work remains. A request for a count can end the
/// first early.
const PAUSE_AFTER_CHANGE: Duration = Duration::from_millis(200);
const PAUSE_AFTER_WORK: Duration = Duration::from_secs(1);
/// Uploads record blocks all the time. If nothing else has changed, the pause is this many times as long as the count.
const UPLOAD_PAUSE_FACTOR: u32 = 10;
/// Any further lost uploads learn of their loss when they commit.
const MAX_LOST_UPLOADS: usize = 1024;
/// Any further titles are found by a later count.
const MAX_TITLES_TO_CONVERT: usize = 4096;

/// The revisions of everything that a count depends on. While they stay the same, the count still holds.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Revisions {
    pub(super) map: u64,
    pub(super) uploads: u64,
    pub(super) inventory: u64,
    pub(super) mismatches: u64,
    pub(super) is_paused: bool,
}

/// What a walk through the map found among current versions and open uploads.
#[derive(Clone, Debug, Default)]
pub(super) struct BlockCounts {
    pub(super) revisions: Revisions,
    pub(super) began_at: Option<Instant>,
    pub(super) blocks: u64,
    pub(super) bytes: u64,
    pub(super) longest_block_bytes: u32,
    /// Blocks that need anything.
    pub(super) pending_blocks: u64,
    /// The bytes that must be copied for the pending blocks.
    pub(super) pending_bytes: u64,
    /// Pending blocks for which something can be done.
    pub(super) fixable_blocks: u64,
    /// Pending blocks for which no disk can take a copy.
    pub(super) blocked_blocks: u64,
    pub(super) endangered_blocks: u64,
    /// Blocks with no sound copy on a working disk, but a copy on a disk that is not working.
    pub(super) unreadable_blocks: u64,
    /// Unreadable blocks whose disks are no longer waited for.
    pub(super) stranded_blocks: u64,
    pub(super) lost_blocks: u64,
    pub(super) weakest: Weakest,
    /// The open uploads that have lost blocks.
    pub(super) lost_uploads: BTreeSet<BlobId>,
    /// Blocks with no sound copy on a working disk, even if one may yet be pieced together from damaged copies.
    pub(super) unsound_blocks: u64,
    /// For each disk, the unsound blocks that the map puts there.
    pub(super) sole_copies: BTreeMap<DiskId, u64>,
    /// The urgencies of the work that has no job yet.
    pub(super) unplanned: BTreeSet<Urgency>,
    /// For each disk, the bytes that pinned layouts have yet to put there.
    pub(super) homeward_bytes: BTreeMap<DiskId, u64>,
    pub(super) restriping: Restriping,
    /// Some of the versions in which parity groups are to be formed or dissolved.
    pub(super) titles_to_convert: BTreeSet<BlobId>,
    /// Those that have been tried in vain. They are kept apart, so that they leave the others their turn.
    pub(super) stalled_titles: BTreeSet<BlobId>,
    /// These three are as in `MaintenanceStatus`.
    pub(super) grouped_bytes: u64,
    pub(super) parity_bytes: u64,
    pub(super) ungrouped_bytes: u64,
}

impl BlockCounts {
    fn count(&mut self, entry: Entry, state: &State, now: Instant) {
        let health = BlockHealth::of(entry, state.mismatches.get(entry.id), &state.inventory, &state.mismatches);
        let length = u64::from(entry.block.length);
        match (entry.group, is_parity(entry.id)) {
            (Some(_), true) => self.parity_bytes += length,
            (Some(_), false) => self.grouped_bytes += length,
            (None, _) => self.ungrouped_bytes += if entry.awaits_group() { length } else { 0 },
        }
        let given_up = (self.blocked_blocks, self.lost_blocks, self.stranded_blocks);
        self.count_need(entry, &health, state, now);
        // A copy that cannot be made must not hold up the object's switch.
        let can_come = given_up == (self.blocked_blocks, self.lost_blocks, self.stranded_blocks);
        if health.is_restriping {
            self.restriping.count(entry, if can_come { health.empty_homes().count() } else { 0 }, state, now);
        }
        if entry.layout.copyset_seed != 0 {
            // The switch only records that the move is over, so it waits until the old copies are gone too.
            self.restriping.count(entry, usize::from(can_come && health.need != Need::Nothing), state, now);
        }
        self.count_tolerance(entry, &health);
        self.restriping.is_trimming |= health.need == Need::Trimming;
    }

    fn count_tolerance(&mut self, entry: Entry, health: &BlockHealth) {
        let own = health.staying.iter().chain(&health.leaving).map(|disk| disk.candidate);
        match entry.group.zip(health.group.as_ref()) {
            Some(_) if is_parity(entry.id) => {}
            Some((group, members)) => {
                let others = members.others.iter().filter_map(|other| Some(other.sound.first()?.candidate));
                let members: Vec<_> = own.clone().take(1).chain(others).collect();
                self.weakest.add_grouped(own, &members, group.data_blocks());
            }
            None => self.weakest.add_copies(own),
        }
    }

    fn count_need(&mut self, entry: Entry, health: &BlockHealth, state: &State, now: Instant) {
        let (mismatch, length) = (state.mismatches.get(entry.id), entry.block.length);
        self.blocks += 1;
        self.bytes += u64::from(length);
        self.longest_block_bytes = self.longest_block_bytes.max(length);
        if health.need == Need::Nothing {
            return;
        }
        self.pending_blocks += 1;
        if let (Need::Encoding | Need::Dissolving, Some(title)) = (health.need, entry.title) {
            return self.count_conversion(entry, title, state);
        }
        if !health.is_readable() {
            self.unsound_blocks += 1;
            entry.holders().for_each(|disk| *self.sole_copies.entry(disk).or_default() += 1);
            if health.need == Need::Waiting || mismatch.is_some_and(|mismatch| mismatch.has_no_source) {
                let elsewhere = entry.holders().filter(|disk| !health.unusable.contains(disk));
                let mut others: Vec<_> =
                    elsewhere.filter_map(|id| Some(state.inventory.disk(id)?.availability)).collect();
                others.extend(health.group.as_ref().and_then(GroupHealth::availability));
                self.lost_blocks += u64::from(others.is_empty());
                if others.is_empty() && entry.is_open && self.lost_uploads.len() < MAX_LOST_UPLOADS {
                    self.lost_uploads.insert(entry.id.blob);
                }
                self.unreadable_blocks += u64::from(!others.is_empty());
                self.stranded_blocks += u64::from(!others.is_empty() && !others.contains(&Availability::Away));
                return;
            }
        }
        self.endangered_blocks += u64::from(health.is_endangered(entry));
        self.fixable_blocks += u64::from(health.need == Need::Switching && !state.stored.is_paused);
        let Some(urgency) = health.urgency() else { return };
        let copies = match health.need {
            Need::Unmapping | Need::Trimming => 0,
            _ if !health.homes.is_empty() => health.empty_homes().count(),
            _ => health.wanted.saturating_sub(health.staying.len() + health.awaited.len()).max(1),
        };
        self.pending_bytes += copies as u64 * u64::from(length);
        health.empty_homes().for_each(|home| *self.homeward_bytes.entry(home).or_default() += u64::from(length));
        if state.stored.is_paused && health.is_restriping && health.need == Need::MovingHome {
            return;
        }
        if state.jobs.get(entry.id).is_some() || mismatch.is_some_and(|mismatch| mismatch.is_on_hold(now)) {
            self.fixable_blocks += 1;
        } else if state.options(entry, health).is_some() {
            self.fixable_blocks += 1;
            self.unplanned.insert(urgency);
        } else {
            self.blocked_blocks += 1;
        }
    }

    fn count_conversion(&mut self, entry: Entry, title: BlobId, state: &State) {
        let shape = entry.layout.group().filter(|_| entry.awaits_group());
        self.pending_bytes += shape.map_or(0, |it| u64::from(entry.block.length * it.parity / it.data));
        let is_too_wide = shape.is_some_and(|shape| state.inventory.ring.len() < shape.width());
        if state.is_stalled(title) {
            self.stalled_titles.insert(title);
        } else if !is_too_wide && self.titles_to_convert.len() < MAX_TITLES_TO_CONVERT {
            self.titles_to_convert.insert(title);
        }
        if state.jobs.get(entry.id).is_some() || !is_too_wide && !state.is_stalled(title) {
            self.fixable_blocks += 1;
        } else if !state.inventory.awaits_a_member() {
            self.blocked_blocks += 1;
        }
    }
}

struct Count {
    cursor: BlockId,
    counts: BlockCounts,
    began_at: Instant,
    answers: u64,
}

#[derive(Default)]
pub(super) struct Counter {
    count: Option<Count>,
    /// When the last count ended, and how long it took.
    ended: Option<(Instant, Duration)>,
    pub(super) last: Option<BlockCounts>,
    /// The number of the latest request for a count.
    pub(super) asked: u64,
    /// The number of the latest request for which `last` is as good as a fresh count.
    pub(super) answers: u64,
}

impl Counter {
    pub(super) fn is_counting(&self) -> bool {
        self.count.is_some()
    }

    /// Continues the count, or begins one if that is due. Returns the counts if it has just ended.
    pub(super) fn step(
        &mut self,
        view: &dyn View,
        state: &State,
        revisions: Revisions,
        now: Instant,
    ) -> Result<Option<&BlockCounts>, KvError> {
        if self.count.is_none() && self.is_due(revisions, now) {
            let counts = BlockCounts { revisions, began_at: Some(now), ..BlockCounts::default() };
            self.count = Some(Count { cursor: FIRST_BLOCK, counts, began_at: now, answers: self.asked });
        }
        let Some(Count { cursor, counts, .. }) = &mut self.count else {
            self.answers = self.asked;
            return Ok(None);
        };
        let mut budget = StepBudget::default();
        let visit = |entry: Entry| {
            if budget.is_spent() {
                return ControlFlow::Break(());
            }
            let pending_blocks = counts.pending_blocks;
            counts.count(entry, state, now);
            budget.spend(if counts.pending_blocks > pending_blocks { state.inventory.active_disks } else { 0 });
            ControlFlow::Continue(())
        };
        let is_complete = map::walk(view, cursor, visit)? == Walked::ToTheEnd;
        let Some(Count { mut counts, began_at, answers, .. }) = self.count.take_if(|_| is_complete) else {
            return Ok(None);
        };
        (self.ended, self.answers) = (Some((now, now - began_at)), answers);
        counts.restriping.finish_counting(state, now);
        Ok(Some(self.last.insert(counts)))
    }

    fn is_due(&self, revisions: Revisions, now: Instant) -> bool {
        let (Some(last), Some((ended_at, took))) = (&self.last, self.ended) else { return true };
        let has_paused = |least: Duration| now >= ended_at + took.max(least);
        let has_work = last.fixable_blocks + last.blocked_blocks > 0;
        if last.revisions == revisions {
            return has_work && has_paused(PAUSE_AFTER_WORK);
        }
        let is_routine = !has_work && last.revisions == Revisions { uploads: last.revisions.uploads, ..revisions };
        let pause = if is_routine { PAUSE_AFTER_WORK.max(took * UPLOAD_PAUSE_FACTOR) } else { PAUSE_AFTER_CHANGE };
        self.asked > self.answers || has_paused(pause)
    }
}
