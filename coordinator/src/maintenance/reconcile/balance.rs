//! Evens out the disks, by moving copies only from disks above their targets to disks below.
//!
//! A pass walks the map. It compares what each disk holds of the blocks walked so far with the disk's share of them,
//! and moves a copy whenever one disk is a block further ahead than another. This pacing spreads every title in the
//! right proportions, and a pass that begins again takes nothing from the titles that an earlier pass has dealt with.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::ControlFlow,
    time::{Duration, Instant},
};

use capstan_proto::ids::{BlockId, DiskId};

use super::{
    count::BlockCounts,
    health::{BlockHealth, Need, Urgency},
    inventory::{ByCopies, Disk, Inventory, spread_gain},
    jobs::Job,
    map::{self, Entry, FIRST_BLOCK, StepBudget, Walked},
    space::Space,
    state::State,
};
use crate::{
    consensus::kv::{KvError, View},
    placement::Strictness,
};

/// Disks within this fraction of their targets are even, however many blocks that is.
const EVEN_PART_OF_TARGET: f64 = 0.002;
const CLOSE_PART_OF_TARGET: f64 = 0.01;
/// Balanced disks are left alone until one is off by this fraction of its capacity, or by this fraction of its target
/// plus so many standard deviations of random placement.
const DRIFT_PART_OF_CAPACITY: f64 = 0.02;
const DRIFT_PART_OF_TARGET: f64 = 0.1;
const DRIFT_DEVIATIONS: f64 = 5.0;
/// A disk must also be off by at least this many blocks.
const DRIFT_BLOCKS: f64 = 2.0;
/// Passes are limited because uploads may keep the disks from ever being quite even.
const MAX_PASSES: u32 = 14;
/// Whether a pass is paced, and how strictly it keeps to titles' copysets. Each is tried once the one before fails.
const STAGES: [(bool, Strictness); 5] = [
    (true, Strictness::Strict),
    (false, Strictness::Strict),
    (true, Strictness::Lenient),
    (false, Strictness::Lenient),
    (false, Strictness::Free),
];
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(1);
/// When no move is possible, balancing is tried again only after this long, and only if the map has changed.
const PAUSE_WHEN_STUCK: Duration = Duration::from_secs(300);

/// The disks that have given copies and those that have taken them since balancing began. No disk does both.
#[derive(Default)]
struct Roles {
    sources: BTreeSet<DiskId>,
    destinations: BTreeSet<DiskId>,
}

struct Pass {
    /// The next block to visit, or `None` at the end of the map.
    cursor: Option<BlockId>,
    walked_bytes: ByCopies,
    held_bytes: BTreeMap<DiskId, f64>,
    /// Whether moves are paced over the map. If not, any block may move while the totals are uneven.
    is_paced: bool,
    strictness: Strictness,
    needed_bytes: f64,
    moved_bytes: f64,
    abandoned_before: u64,
    has_skipped: bool,
}

#[derive(Default)]
pub(super) struct Balancer {
    /// The fingerprint of the members for which the disks were evened out, or 0. The catalogue soon records it too.
    pub(super) balanced_for: u64,
    pass: Option<Pass>,
    passes: u32,
    /// The place of the next pass in `STAGES`.
    stage: usize,
    roles: Roles,
    paused_until: Option<Instant>,
    /// The map's revision when no further move could be found.
    stuck_at: Option<u64>,
}

impl Balancer {
    pub(super) fn new(balanced_for: u64) -> Self {
        Self { balanced_for, ..Self::default() }
    }

    /// Abandons the pass, whose running totals are wrong once other work has changed the map.
    pub(super) fn interrupt(&mut self) {
        self.pass = None;
    }

    /// Call this only when no other work can be planned. Returns whether there is more to do at once.
    pub(super) fn step(
        &mut self,
        view: &dyn View,
        state: &mut State,
        counts: &BlockCounts,
        map_revision: u64,
        now: Instant,
    ) -> Result<bool, KvError> {
        let longest = f64::from(counts.longest_block_bytes);
        if self.pass.as_ref().is_some_and(|pass| pass.cursor.is_some()) {
            return self.walk_on(view, state, now);
        }
        let State { inventory, space, jobs, stored, .. } = &*state;
        if !jobs.by_block.is_empty() || self.paused_until.is_some_and(|until| now < until) {
            return Ok(false);
        }
        if self.balanced_for == inventory.fingerprint {
            if counts.blocks == 0 || self.stuck_at == Some(map_revision) || !has_drifted(inventory, space, longest) {
                return Ok(false);
            }
            *self = Self::new(0);
        }
        let mut is_stuck = false;
        // A pass has ended, and so have its jobs. If it moved under a quarter of what was needed, the next pass has
        // more freedom. If even the freest pass moved nothing, no move is possible.
        if let Some(pass) = self.pass.take() {
            if pass.has_skipped || pass.abandoned_before != jobs.abandoned {
                self.paused_until = Some(now + PAUSE_AFTER_FAILURE);
                return Ok(false);
            }
            self.passes += 1;
            let is_last = pass.strictness == Strictness::Free || !pass.is_paced && is_close(inventory, space, longest);
            is_stuck = is_last && pass.moved_bytes == 0.0 || self.passes >= MAX_PASSES;
            self.stage += usize::from(!is_last && pass.moved_bytes < pass.needed_bytes / 4.0);
        }
        // If the disks are still far apart, begin again with fresh roles, unless no move was ever made.
        if is_stuck || is_even(inventory, space, longest) {
            *self = match (has_drifted(inventory, space, longest), self.roles.sources.is_empty()) {
                (false, _) => Self::new(inventory.fingerprint),
                (true, false) => Self::new(0),
                (true, true) => {
                    let (stuck_at, paused_until) = (Some(map_revision), Some(now + PAUSE_WHEN_STUCK));
                    Self { stuck_at, paused_until, ..Self::new(inventory.fingerprint) }
                }
            };
            return Ok(false);
        }
        if stored.is_paused {
            return Ok(false);
        }
        self.pass = Some(Pass {
            cursor: Some(FIRST_BLOCK),
            walked_bytes: ByCopies::default(),
            held_bytes: BTreeMap::new(),
            is_paced: STAGES[self.stage].0,
            strictness: STAGES[self.stage].1,
            needed_bytes: inventory.members().map(|disk| space.excess_bytes(disk).max(0.0)).sum(),
            moved_bytes: 0.0,
            abandoned_before: jobs.abandoned,
            has_skipped: false,
        });
        state.titles.clear();
        Ok(true)
    }

    fn walk_on(&mut self, view: &dyn View, state: &mut State, now: Instant) -> Result<bool, KvError> {
        let Some(mut pass) = self.pass.take() else { return Ok(false) };
        let mut cursor = pass.cursor.unwrap_or(FIRST_BLOCK);
        let lacking = state.inventory.members().filter(|disk| state.space.excess_bytes(disk) < 0.0);
        let destinations: Vec<_> = lacking.map(|disk| disk.id).filter(|id| !self.roles.sources.contains(id)).collect();
        let mut budget = StepBudget::default();
        let walked = map::walk(view, &mut cursor, |entry| {
            if budget.is_spent() || !state.has_room(Urgency::Balance) {
                return ControlFlow::Break(());
            }
            budget.spend(destinations.len());
            state.titles.load(view, entry, &state.inventory, now);
            if let Some(job) = pass.visit(entry, &destinations, &self.roles, state, now) {
                self.roles.sources.extend(job.vacated());
                self.roles.destinations.extend(job.to);
                state.add_job(entry.id, job);
            }
            ControlFlow::Continue(())
        })?;
        pass.cursor = (walked != Walked::ToTheEnd).then_some(cursor);
        self.pass = Some(pass);
        Ok(walked != Walked::Halted || budget.is_spent())
    }
}

impl Pass {
    fn visit(
        &mut self,
        entry: Entry,
        destinations: &[DiskId],
        roles: &Roles,
        state: &State,
        now: Instant,
    ) -> Option<Job> {
        if !entry.is_balanced() {
            return None;
        }
        let (mismatch, length) = (state.mismatches.get(entry.id), f64::from(entry.block.length));
        let health = BlockHealth::of(entry, mismatch, &state.inventory, &state.mismatches);
        let width = entry.layout.group().map_or(health.wanted, |group| group.width());
        self.walked_bytes[width] += length * health.wanted as f64 / width as f64;
        if let Some(job) = state.jobs.get(entry.id) {
            job.new.iter().for_each(|&disk| self.hold(disk, length));
            return None;
        }
        entry.holders().for_each(|disk| self.hold(disk, length));
        if health.need != Need::Nothing || health.group.as_ref().is_some_and(|group| !group.are_others_settled()) {
            return None;
        }
        let (from, to) = self.best_move(entry, &health, destinations, roles, state)?;
        if mismatch.is_some_and(|mismatch| mismatch.is_on_hold(now)) || state.is_group_busy(&health) {
            self.has_skipped = true;
            return None;
        }
        state.note_move(entry, &health, from, to);
        self.hold(from, -length);
        self.hold(to, length);
        self.moved_bytes += length;
        let job = Job::new(entry, Some(to), &[from], Urgency::Balance);
        Some(if health.group.is_some() && from == health.staying[0].id { job.for_primary() } else { job })
    }

    fn hold(&mut self, disk: DiskId, bytes: f64) {
        *self.held_bytes.entry(disk).or_default() += bytes;
    }

    fn best_move(
        &self,
        entry: Entry,
        health: &BlockHealth,
        destinations: &[DiskId],
        roles: &Roles,
        state: &State,
    ) -> Option<(DiskId, DiskId)> {
        let (holders, length) = (&health.staying, f64::from(entry.block.length));
        // How far ahead of its target a disk is in all, and how far ahead it is in the part of the map walked so far.
        let leads = |disk: &Disk| {
            let excess = state.space.excess_bytes(disk);
            let held = self.held_bytes.get(&disk.id).copied().unwrap_or(0.0);
            (excess, if self.is_paced { held - disk.share_of(&self.walked_bytes) } else { excess })
        };
        // Only an unpaced move may take a disk further past its target than it was short of it.
        let least_bytes = if self.is_paced { length / 2.0 } else { 0.0 };
        let mut best = (length, None);
        for &from in holders {
            let (from_excess, from_lead) = leads(from);
            if from_excess <= least_bytes || from_lead <= 0.0 || roles.destinations.contains(&from.id) {
                continue;
            }
            let gain = |disk| spread_gain(holders.iter().copied().filter(|other| other.id != from.id), disk);
            let group = health.binding_group(entry).filter(|_| from.id == holders[0].id);
            let keeps_spread =
                |to| group.map_or_else(|| gain(to) >= gain(from), |it| it.crowding(to) <= it.crowding(from));
            for to in destinations.iter().filter(|&&id| !entry.is_on(id)).filter_map(|&id| state.inventory.working(id))
            {
                let (to_excess, to_lead) = leads(to);
                // Each move brings the two disks nearer to each other, so no move is ever undone.
                let is_useful = to_excess < -least_bytes && to_lead < 0.0 && from_excess - to_excess > length;
                if is_useful
                    && from_lead - to_lead > best.0
                    && keeps_spread(to)
                    && state.space.has_room(to, entry.block.length)
                    && state.copysets_allow(entry, health, from, to, self.strictness)
                {
                    best = (from_lead - to_lead, Some((from.id, to.id)));
                }
            }
        }
        best.1
    }
}

pub(super) fn is_even(inventory: &Inventory, space: &Space, longest_block_bytes: f64) -> bool {
    let excesses = || inventory.members().map(|disk| space.excess_bytes(disk));
    let is_near = |disk| space.excess_bytes(disk).abs() <= EVEN_PART_OF_TARGET * space.of(disk).target_bytes;
    let (most, least) = (excesses().fold(0.0, f64::max), excesses().fold(0.0, f64::min));
    most == 0.0 || least == 0.0 || most - least <= longest_block_bytes || inventory.members().all(is_near)
}

/// Whether the disks are so nearly even that it is not worth giving titles more copysets.
fn is_close(inventory: &Inventory, space: &Space, longest_block_bytes: f64) -> bool {
    let allowed = |disk| (CLOSE_PART_OF_TARGET * space.of(disk).target_bytes).max(DRIFT_BLOCKS * longest_block_bytes);
    inventory.members().all(|disk| space.excess_bytes(disk).abs() <= allowed(disk))
}

fn has_drifted(inventory: &Inventory, space: &Space, longest_block_bytes: f64) -> bool {
    inventory.members().any(|disk| {
        let by_chance = DRIFT_DEVIATIONS * disk.share_of(&space.squared_block_bytes).sqrt();
        let allowed = (DRIFT_PART_OF_TARGET * space.of(disk).target_bytes + by_chance)
            .min(DRIFT_PART_OF_CAPACITY * disk.candidate.capacity_bytes as f64);
        space.excess_bytes(disk).abs() > allowed.max(DRIFT_BLOCKS * longest_block_bytes)
    })
}
