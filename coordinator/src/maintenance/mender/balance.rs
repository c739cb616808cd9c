//! Evens out the disks, by moving copies only from those above their targets to those below.
//!
//! A pass compares what each disk holds of the blocks walked so far with its share of them, and moves a copy whenever
//! one disk is a block further ahead than another. So every title ends up spread in the right proportions, and a pass
//! that is begun again takes nothing from the titles that an earlier one has dealt with.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::ControlFlow,
    time::{Duration, Instant},
};

use capstan_proto::ids::{BlockId, DiskId};

use super::{
    Mender, Scene,
    diagnosis::{Diagnosis, Need, Urgency},
    jobs::Job,
    ledger::Ledger,
    map::{self, Effort, Entry, FIRST_BLOCK, Walked},
    terrain::{ByCopies, Disk, Terrain, spread_gain},
};
use crate::consensus::kv::{KvError, View};

/// Disks this near their targets are even, however many blocks that is.
const EVEN_PART_OF_TARGET: f64 = 0.002;
/// Balanced disks are left alone until one is off by this part of its capacity, or by this part of its target and
/// so many standard deviations of what chance does.
const DRIFT_PART_OF_CAPACITY: f64 = 0.02;
const DRIFT_PART_OF_TARGET: f64 = 0.1;
const DRIFT_DEVIATIONS: f64 = 5.0;
/// And in any case by this many blocks.
const DRIFT_BLOCKS: f64 = 2.0;
/// Uploads may keep the disks from ever being quite even.
const MAX_PASSES: u32 = 10;
const PAUSE_AFTER_SETBACK: Duration = Duration::from_secs(1);
/// Where the rules allow no better, only a changed map is tried again, and not this soon.
const PAUSE_AFTER_IMPASSE: Duration = Duration::from_secs(300);

/// The disks that have given and those that have taken since balancing began. None does both.
#[derive(Default)]
struct Roles {
    givers: BTreeSet<DiskId>,
    takers: BTreeSet<DiskId>,
}

struct Pass {
    /// `None` at the end of the map.
    cursor: Option<BlockId>,
    walked_bytes: ByCopies,
    held_bytes: BTreeMap<DiskId, f64>,
    /// Otherwise any block will do.
    is_paced: bool,
    needed_bytes: f64,
    moved_bytes: f64,
    setbacks_before: u64,
    has_skipped: bool,
}

#[derive(Default)]
pub(super) struct Balancer {
    /// As in the catalogue, where it soon follows.
    pub(super) balanced_for: u64,
    pass: Option<Pass>,
    passes: u32,
    is_pacing_spent: bool,
    roles: Roles,
    rests_until: Option<Instant>,
    /// The map's revision when no further move could be found.
    impasse: Option<u64>,
}

impl Balancer {
    pub(super) fn new(balanced_for: u64) -> Self {
        Self { balanced_for, ..Self::default() }
    }

    /// The pass has lost its count, because other work has changed the map.
    pub(super) fn interrupt(&mut self) {
        self.pass = None;
    }
}

impl Mender {
    /// To be called only when no other work can be planned. Returns whether there is more to do at once.
    pub(super) fn balance(&mut self, view: &dyn View, map_revision: u64, now: Instant) -> Result<bool, KvError> {
        let longest = self.counter.last.as_ref().map_or(0.0, |census| census.longest_block_bytes.into());
        let (balancer, terrain, ledger) = (&mut self.balancer, &self.terrain, &self.ledger);
        if balancer.pass.as_ref().is_some_and(|pass| pass.cursor.is_some()) {
            return self.walk_on(view, now);
        }
        if !self.jobs.by_block.is_empty() || balancer.rests_until.is_some_and(|until| now < until) {
            return Ok(false);
        }
        if balancer.balanced_for == terrain.fingerprint {
            let is_counted = self.counter.last.as_ref().is_some_and(|census| census.blocks > 0);
            if !is_counted || balancer.impasse == Some(map_revision) || !has_drifted(terrain, ledger, longest) {
                return Ok(false);
            }
            *balancer = Balancer::new(0);
        }
        let mut is_stuck = false;
        if let Some(pass) = balancer.pass.take() {
            if pass.has_skipped || pass.setbacks_before != self.jobs.setbacks {
                balancer.rests_until = Some(now + PAUSE_AFTER_SETBACK);
                return Ok(false);
            }
            balancer.passes += 1;
            is_stuck = !pass.is_paced && pass.moved_bytes == 0.0 || balancer.passes >= MAX_PASSES;
            balancer.is_pacing_spent |= pass.moved_bytes < pass.needed_bytes / 4.0;
        }
        if is_stuck || is_even(terrain, ledger, longest) {
            *balancer = match (has_drifted(terrain, ledger, longest), balancer.roles.givers.is_empty()) {
                (false, _) => Balancer::new(terrain.fingerprint),
                (true, false) => Balancer::new(0),
                (true, true) => {
                    let (impasse, rests_until) = (Some(map_revision), Some(now + PAUSE_AFTER_IMPASSE));
                    Balancer { impasse, rests_until, ..Balancer::new(terrain.fingerprint) }
                }
            };
            return Ok(false);
        }
        if self.upkeep.is_paused {
            return Ok(false);
        }
        balancer.pass = Some(Pass {
            cursor: Some(FIRST_BLOCK),
            walked_bytes: ByCopies::default(),
            held_bytes: BTreeMap::new(),
            is_paced: !balancer.is_pacing_spent,
            needed_bytes: terrain.members().map(|disk| ledger.excess_bytes(disk).max(0.0)).sum(),
            moved_bytes: 0.0,
            setbacks_before: self.jobs.setbacks,
            has_skipped: false,
        });
        Ok(true)
    }

    fn walk_on(&mut self, view: &dyn View, now: Instant) -> Result<bool, KvError> {
        let Some(mut pass) = self.balancer.pass.take() else { return Ok(false) };
        let mut cursor = pass.cursor.unwrap_or(FIRST_BLOCK);
        let lacking = self.terrain.members().filter(|disk| self.ledger.excess_bytes(disk) < 0.0);
        let takers: Vec<_> =
            lacking.map(|disk| disk.id).filter(|id| !self.balancer.roles.givers.contains(id)).collect();
        let mut effort = Effort::default();
        let walked = map::walk(view, &mut cursor, |entry| {
            if effort.is_spent() || !self.has_room(Urgency::Balance) {
                return ControlFlow::Break(());
            }
            effort.weigh(takers.len());
            if let Some(job) = pass.visit(entry, &takers, &self.balancer.roles, &self.scene(), now) {
                self.balancer.roles.givers.extend(job.vacated());
                self.balancer.roles.takers.extend(job.to);
                self.take_on(entry.id, job);
            }
            ControlFlow::Continue(())
        })?;
        pass.cursor = (walked != Walked::ToTheEnd).then_some(cursor);
        self.balancer.pass = Some(pass);
        Ok(walked != Walked::Halted || effort.is_spent())
    }
}

impl Pass {
    fn visit(&mut self, entry: Entry, takers: &[DiskId], roles: &Roles, scene: &Scene, now: Instant) -> Option<Job> {
        if !entry.is_balanced() {
            return None;
        }
        let (case, length) = (scene.cases.get(entry.id), f64::from(entry.block.length));
        let found = Diagnosis::of(entry, case, scene.terrain);
        self.walked_bytes[found.wanted] += length;
        if let Some(job) = scene.jobs.get(entry.id) {
            job.new.iter().for_each(|&disk| self.hold(disk, length));
            return None;
        }
        entry.holders().for_each(|disk| self.hold(disk, length));
        if found.need != Need::Nothing {
            return None;
        }
        let (from, to) = self.best_move(entry, &found.settled, takers, roles, scene)?;
        if case.is_some_and(|case| case.is_resting(now)) {
            self.has_skipped = true;
            return None;
        }
        self.hold(from, -length);
        self.hold(to, length);
        self.moved_bytes += length;
        Some(Job::new(entry, Some(to), &[from], Urgency::Balance))
    }

    fn hold(&mut self, disk: DiskId, bytes: f64) {
        *self.held_bytes.entry(disk).or_default() += bytes;
    }

    fn best_move(
        &self,
        entry: Entry,
        holders: &[&Disk],
        takers: &[DiskId],
        roles: &Roles,
        scene: &Scene,
    ) -> Option<(DiskId, DiskId)> {
        let length = f64::from(entry.block.length);
        // How far ahead a disk is in all, and in the part of the map that counts.
        let leads = |disk: &Disk| {
            let excess = scene.ledger.excess_bytes(disk);
            let held = self.held_bytes.get(&disk.id).copied().unwrap_or(0.0);
            (excess, if self.is_paced { held - disk.share_of(&self.walked_bytes) } else { excess })
        };
        // Only the last moves may take a disk further past its target than it was short of it.
        let least_bytes = if self.is_paced { length / 2.0 } else { 0.0 };
        let mut best = (length, None);
        for &from in holders {
            let (from_excess, from_lead) = leads(from);
            if from_excess <= least_bytes || from_lead <= 0.0 || roles.takers.contains(&from.id) {
                continue;
            }
            let gain = |disk| spread_gain(holders.iter().copied().filter(|other| other.id != from.id), disk);
            for to in takers.iter().filter(|&&id| !entry.is_on(id)).filter_map(|&id| scene.terrain.working(id)) {
                let (to_excess, to_lead) = leads(to);
                // Each move brings the two disks nearer to each other, so none is ever undone.
                let is_useful = to_excess < -least_bytes && to_lead < 0.0 && from_excess - to_excess > length;
                if is_useful
                    && from_lead - to_lead > best.0
                    && gain(to) >= gain(from)
                    && scene.ledger.has_room(to, entry.block.length)
                {
                    best = (from_lead - to_lead, Some((from.id, to.id)));
                }
            }
        }
        best.1
    }
}

pub(super) fn is_even(terrain: &Terrain, ledger: &Ledger, longest_block_bytes: f64) -> bool {
    let excesses = || terrain.members().map(|disk| ledger.excess_bytes(disk));
    let is_near = |disk| ledger.excess_bytes(disk).abs() <= EVEN_PART_OF_TARGET * ledger.account(disk).target_bytes;
    let (most, least) = (excesses().fold(0.0, f64::max), excesses().fold(0.0, f64::min));
    most == 0.0 || least == 0.0 || most - least <= longest_block_bytes || terrain.members().all(is_near)
}

fn has_drifted(terrain: &Terrain, ledger: &Ledger, longest_block_bytes: f64) -> bool {
    terrain.members().any(|disk| {
        let by_chance = DRIFT_DEVIATIONS * disk.share_of(&ledger.squared_block_bytes).sqrt();
        let allowed = (DRIFT_PART_OF_TARGET * ledger.account(disk).target_bytes + by_chance)
            .min(DRIFT_PART_OF_CAPACITY * disk.capacity_bytes as f64);
        ledger.excess_bytes(disk).abs() > allowed.max(DRIFT_BLOCKS * longest_block_bytes)
    })
}
