//! Runs the parts of maintenance in order, a bounded amount of work at a time.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::ControlFlow,
    time::{Duration, Instant},
};

use capstan_proto::{
    failure::Failure,
    ids::{BlockId, DiskId},
};
use rand::Rng;

use super::{
    audit::Auditor,
    balance::Balancer,
    committer::Committer,
    convert::Converter,
    count::{Counter, Revisions},
    failures::Failures,
    health::{BlockHealth, Urgency},
    inventory::Inventory,
    jobs::Jobs,
    map::{self, FIRST_BLOCK, StepBudget, Walked},
    mismatches::Mismatches,
    operations::{Done, Operation, Operations, Purpose},
    space::Space,
    state::State,
};
use crate::{
    catalogue::{
        queries,
        records::{Mark, Totals},
    },
    consensus::kv::{KvError, View},
    fleet::Fleet,
};

/// One leader's maintenance, for one term.
pub(crate) struct Maintenance {
    pub(super) state: State,
    pub(super) committer: Committer,
    pub(super) counter: Counter,
    pub(super) balancer: Balancer,
    converter: Converter,
    /// The inventory's revision and fingerprint at the last step.
    last_inventory: (u64, u64),
    /// The urgency and position of a walk through the map that plans all work of at least that urgency.
    walk: Option<(Urgency, BlockId)>,
    walks_due: BTreeSet<Urgency>,
    /// When this leader last moved a copy in the map.
    pub(super) changed_at: Option<Instant>,
    /// When the present run of jobs began, and how many bytes had been moved before then.
    pub(super) copying_since: Option<(Instant, u64)>,
    /// The start of the garbage log at the last step.
    swept_to: u64,
    has_more_work: bool,
}

impl Maintenance {
    /// `view` must hold everything that earlier leaders committed. A silent node is waited for until `repair_after`.
    pub(crate) fn new(view: &dyn View, term: u64, repair_after: Duration) -> Result<Self, KvError> {
        let (stored, generation) = (queries::maintenance_state(view)?, queries::totals(view)?.generation);
        Ok(Self {
            balancer: Balancer::new(stored.balanced_for),
            state: State {
                inventory: Inventory::new(repair_after, stored.gone_disk_ids.clone()),
                stored,
                space: Space::default(),
                titles: Default::default(),
                mismatches: Mismatches::default(),
                jobs: Jobs::default(),
                operations: Operations::after(Mark { generation, term, sequence: 0 }),
                auditor: Auditor::default(),
                restripe_limit: None,
                dropped_at: None,
                stalls: BTreeMap::new(),
            },
            committer: Committer::default(),
            counter: Counter::default(),
            converter: Converter::default(),
            last_inventory: (0, 0),
            walk: None,
            walks_due: BTreeSet::new(),
            changed_at: None,
            copying_since: None,
            swept_to: 0,
            has_more_work: false,
        })
    }

    /// Takes in the state of the disks. Call this before each step.
    pub(crate) fn observe(&mut self, fleet: &Fleet, now: Instant) {
        self.state.inventory.observe(fleet, now);
    }

    /// Asks for a fresh count of the blocks. `Progress::answers` reaches `number` once the count is done.
    pub(crate) fn ask(&mut self, number: u64) {
        self.counter.asked = number;
    }

    /// Distrusts a disk until it is audited again, because it lacks a copy that its last audit could not know of.
    pub(crate) fn audit_again(&mut self, disk: DiskId) {
        self.state.auditor.forget(disk);
    }

    /// Whether another step would get further at once. If not, step after the next answer or in a tenth of a second.
    pub(crate) fn has_more_work(&self) -> bool {
        self.has_more_work
    }

    /// Does a bounded amount of work. `view` must be no older than that of any earlier step.
    pub(crate) fn step(
        &mut self,
        view: &dyn View,
        now: Instant,
        rng: &mut impl Rng,
    ) -> Result<Vec<Operation>, KvError> {
        let totals = queries::totals(view)?;
        (self.state.stored, self.has_more_work) = (queries::maintenance_state(view)?, false);
        let own = self.state.operations.mark;
        // A restore or a recovery has replaced the catalogue, so all that was known about the map is out of date.
        if totals.generation != own.generation {
            *self = Self::new(view, own.term, self.state.inventory.repair_after)?;
            self.state.operations.mark.sequence = own.sequence;
        }
        // A later mark in the catalogue means that a newer leader has taken over.
        if !self.state.inventory.is_known || self.state.stored.mark > own {
            return Ok(Vec::new());
        }
        if self.committer.confirm(&mut self.state, now) {
            self.changed_at = Some(now);
        }
        self.react_to_disks(now);
        if std::mem::replace(&mut self.swept_to, totals.garbage_start) != totals.garbage_start {
            self.state.jobs.failures.note_freed_space();
        }
        self.state.space = Space::read(view, &self.state.inventory, self.state.jobs.by_block.values())?;
        if self.committer.is_established {
            let State { inventory, mismatches, operations, auditor, .. } = &mut self.state;
            self.has_more_work |= auditor.step(view, inventory, mismatches, operations, now)?;
            self.plan(view, totals, now, rng)?;
            let State { inventory, mismatches, operations, jobs, .. } = &mut self.state;
            jobs.abandon_broken_regroupings(mismatches, now);
            jobs.dispatch(inventory, mismatches, operations, now);
            // Drops are numbered last, because a disk refuses a drop that arrives after a copy with a higher number.
            self.state.resolve_mismatches(view, now, rng)?;
            self.has_more_work |= self.state.mismatches.is_due(now);
        }
        self.committer.propose(&mut self.state, self.balancer.balanced_for, now);
        let is_copying = !self.state.jobs.by_block.is_empty();
        self.copying_since = is_copying.then(|| self.copying_since.unwrap_or((now, self.state.stored.moved_bytes)));
        Ok(std::mem::take(&mut self.state.operations.outbox))
    }

    /// Takes in the answer to an operation.
    pub(crate) fn finish(&mut self, id: u64, answer: Result<Done, Failure>, now: Instant) {
        let State { inventory, mismatches, jobs, operations, auditor, .. } = &mut self.state;
        let page = |answer| if let Ok(Done::List(page)) = answer { Some(page) } else { None };
        match operations.close(id) {
            Some(Purpose::Copy(block)) => {
                if let Some(disk) = jobs.finish(block, answer, inventory, mismatches, now) {
                    auditor.audit_soon(disk, now);
                }
            }
            Some(Purpose::Drop(disk, blocks)) => self.state.finish_drop(disk, blocks, answer.is_ok(), now),
            Some(Purpose::Audit(disk)) => auditor.finish_page(id, disk, page(answer), now),
            Some(Purpose::ListDamage(disk)) => {
                if let Some(disk) = inventory.disk(disk) {
                    auditor.finish_damage_page(id, disk, page(answer), mismatches, operations, now);
                }
            }
            Some(Purpose::Commit) => self.committer.note_answer(),
            None => {}
        }
    }

    fn react_to_disks(&mut self, now: Instant) {
        let State { inventory, stored, mismatches, jobs, operations, .. } = &mut self.state;
        let (revision, fingerprint) = (inventory.revision, inventory.fingerprint);
        if self.balancer.balanced_for != 0 && self.balancer.balanced_for != fingerprint {
            self.balancer = Balancer::new(0);
        }
        // When the set of members changes, so do the targets and the ring, and all plans must be made again.
        if self.last_inventory.1 != fingerprint {
            self.balancer = Balancer::new(self.balancer.balanced_for);
            jobs.cancel_queued(Urgency::Critical);
            jobs.abandon_obsolete(inventory, mismatches, operations, now);
            (self.walk, self.walks_due) = (None, BTreeSet::new());
        }
        if self.last_inventory.0 != revision {
            mismatches.retry_all(now);
            jobs.failures = Failures::default();
        }
        if stored.is_paused {
            jobs.cancel_queued(Urgency::Balance);
            self.balancer.interrupt();
        }
        self.last_inventory = (revision, fingerprint);
    }

    /// Counts the blocks, and plans the most urgent work that the count found. If there is none, converts or balances.
    fn plan(&mut self, view: &dyn View, totals: Totals, now: Instant, rng: &mut impl Rng) -> Result<(), KvError> {
        let (is_paused, map_revision) = (self.state.stored.is_paused, totals.revision);
        let revisions = Revisions {
            map: map_revision,
            uploads: totals.upload_revision,
            inventory: self.state.inventory.revision,
            mismatches: self.state.mismatches.revision,
            is_paused,
        };
        if let Some(counts) = self.counter.step(view, &self.state, revisions, now)? {
            self.walks_due.clone_from(&counts.unplanned);
            self.converter.take_on(counts, &mut self.state, now);
            if !is_paused && counts.revisions.inventory == revisions.inventory {
                self.committer.switches.clone_from(&counts.restriping.switches);
            }
        }
        let current = self.counter.last.as_ref().filter(|counts| counts.revisions.inventory == revisions.inventory);
        let is_counted = current.is_some();
        self.state.restripe_limit = current.filter(|_| !is_paused).and_then(|counts| counts.restriping.restripe_limit);
        self.has_more_work |= self.counter.is_counting();
        // A more urgent walk replaces the present one, which will begin again afterwards.
        if let Some(&first) = self.walks_due.first()
            && self.walk.is_none_or(|(urgency, _)| first < urgency)
        {
            self.walks_due.remove(&first);
            self.walks_due.extend(self.walk.replace((first, FIRST_BLOCK)).map(|(urgency, _)| urgency));
            self.balancer.interrupt();
        }
        if let Some((urgency, mut cursor)) = self.walk {
            let mut budget = StepBudget::default();
            let walked = map::walk(view, &mut cursor, |entry| {
                if budget.is_spent() || !self.state.has_room(urgency) {
                    return ControlFlow::Break(());
                }
                let (inventory, mismatches) = (&self.state.inventory, &self.state.mismatches);
                let health = BlockHealth::of(entry, mismatches.get(entry.id), inventory, mismatches);
                let is_due = health.urgency().is_some_and(|own| own <= urgency);
                if is_due {
                    self.state.titles.load(view, entry, inventory, now);
                }
                budget.spend(if is_due { self.state.inventory.active_disks } else { 0 });
                if let Some(job) = is_due.then(|| self.state.plan_job(entry, &health, now, rng)).flatten() {
                    self.state.add_job(entry.id, job);
                }
                ControlFlow::Continue(())
            })?;
            self.walk = (walked != Walked::ToTheEnd).then_some((urgency, cursor));
            self.has_more_work |= walked == Walked::ForAStep || budget.is_spent();
        } else if !self.converter.is_idle() {
            self.has_more_work |= self.converter.step(view, &mut self.state, now, rng)?;
        } else if let Some(counts) = &self.counter.last
            && is_counted
            && self.state.are_members_audited()
        {
            self.has_more_work |= self.balancer.step(view, &mut self.state, counts, map_revision, now)?;
        }
        Ok(())
    }
}
