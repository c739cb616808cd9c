//! Counts what the blocks need, a few pages at a time. It changes nothing, so it never waits for a disk.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::ControlFlow,
    time::{Duration, Instant},
};

use capstan_proto::ids::{BlobId, BlockId, DiskId};

use super::{
    Scene,
    diagnosis::{Diagnosis, Need, Urgency},
    map::{self, Effort, Entry, FIRST_BLOCK, Walked},
    restripe::Restriping,
    terrain::Standing,
};
use crate::consensus::kv::{KvError, View};

/// The least pause between counts, unless somebody waits for one: when something has changed, and when work remains.
const REST_AFTER_CHANGE: Duration = Duration::from_millis(200);
const REST_AFTER_WORK: Duration = Duration::from_secs(1);
/// Uploads record blocks all the time, so they alone keep the leader counting for at most one part in this many.
const UPLOAD_REST_FACTOR: u32 = 10;
/// The others learn of their loss at their commit.
const MAX_LOST_UPLOADS: usize = 1024;

/// The revisions of all that a count depends on.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Basis {
    pub(super) map: u64,
    pub(super) uploads: u64,
    pub(super) terrain: u64,
    pub(super) cases: u64,
    pub(super) is_paused: bool,
}

/// What a walk through the map found among current versions and open uploads.
#[derive(Clone, Debug, Default)]
pub(super) struct Census {
    pub(super) basis: Basis,
    pub(super) began_at: Option<Instant>,
    pub(super) blocks: u64,
    pub(super) bytes: u64,
    pub(super) longest_block_bytes: u32,
    /// Those that need anything.
    pub(super) pending_blocks: u64,
    /// What must be copied for them.
    pub(super) pending_bytes: u64,
    /// Those that can be helped.
    pub(super) treatable_blocks: u64,
    /// Those for which no disk can take a copy.
    pub(super) blocked_blocks: u64,
    pub(super) endangered_blocks: u64,
    /// With no sound copy on a working disk, but a copy on another.
    pub(super) unreadable_blocks: u64,
    /// Those of them whose disks are not waited for any more.
    pub(super) stranded_blocks: u64,
    pub(super) lost_blocks: u64,
    /// The open uploads that those belong to.
    pub(super) lost_uploads: BTreeSet<BlobId>,
    /// With no sound copy on a working disk, whether or not they may yet be pieced together.
    pub(super) unsound_blocks: u64,
    /// By disk, those of them that the map puts there.
    pub(super) sole_copies: BTreeMap<DiskId, u64>,
    /// Of the work that has no job yet.
    pub(super) unplanned: BTreeSet<Urgency>,
    /// By disk, the bytes that layouts want there.
    pub(super) homing_bytes: BTreeMap<DiskId, u64>,
    pub(super) restriping: Restriping,
}

impl Census {
    fn count(&mut self, entry: Entry, scene: &Scene, now: Instant) {
        let found = Diagnosis::of(entry, scene.cases.get(entry.id), scene.terrain);
        let given_up = (self.blocked_blocks, self.lost_blocks, self.stranded_blocks);
        self.count_need(entry, &found, scene, now);
        if found.is_restriping {
            // What cannot be copied must not hold the switch up.
            let can_come = given_up == (self.blocked_blocks, self.lost_blocks, self.stranded_blocks);
            self.restriping.count(entry, if can_come { found.empty_homes().count() } else { 0 }, scene, now);
        }
        self.restriping.is_trimming |= found.need == Need::Trimming;
    }

    fn count_need(&mut self, entry: Entry, found: &Diagnosis, scene: &Scene, now: Instant) {
        let (case, length) = (scene.cases.get(entry.id), entry.block.length);
        self.blocks += 1;
        self.bytes += u64::from(length);
        self.longest_block_bytes = self.longest_block_bytes.max(length);
        if found.need == Need::Nothing {
            return;
        }
        self.pending_blocks += 1;
        if found.sound() == 0 {
            self.unsound_blocks += 1;
            entry.holders().for_each(|disk| *self.sole_copies.entry(disk).or_default() += 1);
            if found.need == Need::Patience || case.is_some_and(|case| case.is_hopeless) {
                let elsewhere = entry.holders().filter(|disk| !found.useless.contains(disk));
                let standings: Vec<_> = elsewhere.filter_map(|id| Some(scene.terrain.disk(id)?.standing)).collect();
                self.lost_blocks += u64::from(standings.is_empty());
                if standings.is_empty() && entry.is_open && self.lost_uploads.len() < MAX_LOST_UPLOADS {
                    self.lost_uploads.insert(entry.id.blob);
                }
                self.unreadable_blocks += u64::from(!standings.is_empty());
                self.stranded_blocks += u64::from(!standings.is_empty() && !standings.contains(&Standing::Away));
                return;
            }
        }
        self.endangered_blocks += u64::from(found.sound() < found.required);
        self.treatable_blocks += u64::from(found.need == Need::Switching && !scene.is_paused);
        let Some(urgency) = found.urgency() else { return };
        let copies = match found.need {
            Need::Shedding | Need::Trimming => 0,
            _ if !found.homes.is_empty() => found.empty_homes().count(),
            _ => found.wanted.saturating_sub(found.settled.len() + found.awaited.len()).max(1),
        };
        self.pending_bytes += copies as u64 * u64::from(length);
        found.empty_homes().for_each(|home| *self.homing_bytes.entry(home).or_default() += u64::from(length));
        if scene.is_paused && found.is_restriping && found.need == Need::Homing {
            return;
        }
        if scene.jobs.get(entry.id).is_some() || case.is_some_and(|case| case.is_resting(now)) {
            self.treatable_blocks += 1;
        } else if scene.options(entry, found).is_some() {
            self.treatable_blocks += 1;
            self.unplanned.insert(urgency);
        } else {
            self.blocked_blocks += 1;
        }
    }
}

struct Count {
    cursor: BlockId,
    found: Census,
    began_at: Instant,
    answers: u64,
}

#[derive(Default)]
pub(super) struct Counter {
    count: Option<Count>,
    /// When the last count ended, and how long it took.
    ended: Option<(Instant, Duration)>,
    pub(super) last: Option<Census>,
    /// The number of the latest request for a count.
    pub(super) asked: u64,
    /// That of the latest request that `last` is as good as a fresh count for.
    pub(super) answers: u64,
}

impl Counter {
    pub(super) fn is_counting(&self) -> bool {
        self.count.is_some()
    }

    /// Counts on, or begins to if that is due. Returns a count that has just ended.
    pub(super) fn step(
        &mut self,
        view: &dyn View,
        scene: &Scene,
        basis: Basis,
        now: Instant,
    ) -> Result<Option<&Census>, KvError> {
        if self.count.is_none() && self.is_due(basis, now) {
            let found = Census { basis, began_at: Some(now), ..Census::default() };
            self.count = Some(Count { cursor: FIRST_BLOCK, found, began_at: now, answers: self.asked });
        }
        let Some(Count { cursor, found, .. }) = &mut self.count else {
            self.answers = self.asked;
            return Ok(None);
        };
        let mut effort = Effort::default();
        let visit = |entry: Entry| {
            if effort.is_spent() {
                return ControlFlow::Break(());
            }
            let pending_blocks = found.pending_blocks;
            found.count(entry, scene, now);
            effort.weigh(if found.pending_blocks > pending_blocks { scene.terrain.active_disks } else { 0 });
            ControlFlow::Continue(())
        };
        let is_complete = map::walk(view, cursor, visit)? == Walked::ToTheEnd;
        let Some(Count { mut found, began_at, answers, .. }) = self.count.take_if(|_| is_complete) else {
            return Ok(None);
        };
        (self.ended, self.answers) = (Some((now, now - began_at)), answers);
        found.restriping.conclude(scene, now);
        Ok(Some(self.last.insert(found)))
    }

    fn is_due(&self, basis: Basis, now: Instant) -> bool {
        let (Some(last), Some((ended_at, took))) = (&self.last, self.ended) else { return true };
        let has_rested = |least: Duration| now >= ended_at + took.max(least);
        let has_work = last.treatable_blocks + last.blocked_blocks > 0;
        if last.basis == basis {
            return has_work && has_rested(REST_AFTER_WORK);
        }
        let is_routine = !has_work && last.basis == Basis { uploads: last.basis.uploads, ..basis };
        let rest = if is_routine { REST_AFTER_WORK.max(took * UPLOAD_REST_FACTOR) } else { REST_AFTER_CHANGE };
        self.asked > self.answers || has_rested(rest)
    }
}
