//! Every decision about where copies belong, with no I/O and no clock of its own.
//!
//! Its driver shows it the fleet (`observe`), lets it read the catalogue (`step`), carries out the orders that it
//! returns, and reports on each (`finish`). A copy is made, then the map is changed, and only after a grace is the old
//! copy dropped. All that must outlast a leader is in the catalogue.

mod audit;
mod balance;
mod cases;
mod census;
mod delay;
mod diagnosis;
mod jobs;
mod ledger;
mod listed;
mod map;
mod orders;
mod progress;
mod remedy;
mod restripe;
mod review;
mod scribe;
mod terrain;
#[cfg(test)]
pub(crate) mod tests;

use std::{
    collections::BTreeSet,
    ops::ControlFlow,
    time::{Duration, Instant},
};

use capstan_proto::{
    failure::Failure,
    ids::{BlobId, BlockId, DiskId},
};
use rand::Rng;

use self::{
    audit::Auditor,
    balance::Balancer,
    cases::Cases,
    census::{Basis, Counter},
    delay::Failures,
    diagnosis::{Diagnosis, Urgency},
    jobs::{Job, Jobs},
    ledger::Ledger,
    map::{Effort, FIRST_BLOCK, Walked},
    orders::{Orders, Purpose},
    scribe::Scribe,
    terrain::Terrain,
};
pub(crate) use self::{
    orders::{Action, Done, Order},
    progress::Progress,
};
use crate::{
    catalogue::{
        queries,
        records::{MaintenanceState, Mark, Totals},
    },
    consensus::kv::{KvError, View},
    fleet::Fleet,
};

/// All that a choice for one block depends on.
struct Scene<'a> {
    terrain: &'a Terrain,
    ledger: &'a Ledger,
    cases: &'a Cases,
    jobs: &'a Jobs,
    auditor: &'a Auditor,
    is_paused: bool,
    /// The last object whose turn it is to be restriped.
    horizon: Option<BlobId>,
}

/// One leader's maintenance, for one term.
pub(crate) struct Mender {
    terrain: Terrain,
    /// The terrain's revision and fingerprint at the last step.
    followed: (u64, u64),
    /// As of the last step.
    upkeep: MaintenanceState,
    ledger: Ledger,
    cases: Cases,
    jobs: Jobs,
    orders: Orders,
    scribe: Scribe,
    auditor: Auditor,
    counter: Counter,
    balancer: Balancer,
    /// A walk that plans all work of at least this urgency, and the walks that are to follow.
    walk: Option<(Urgency, BlockId)>,
    walks_due: BTreeSet<Urgency>,
    /// When the map last changed, or may have under an earlier leader.
    changed_at: Option<Instant>,
    /// When a disk last freed the space of spare copies.
    dropped_at: Option<Instant>,
    /// When the present spell of copying began, and the bytes moved before it.
    spell: Option<(Instant, u64)>,
    /// The start of the garbage log at the last step.
    swept_to: u64,
    is_eager: bool,
}

impl Mender {
    /// `view` must hold all that earlier leaders committed. A silent node is waited for until `repair_after`.
    pub(crate) fn new(view: &dyn View, term: u64, repair_after: Duration) -> Result<Self, KvError> {
        let (upkeep, generation) = (queries::maintenance_state(view)?, queries::totals(view)?.generation);
        Ok(Self {
            terrain: Terrain::new(repair_after, upkeep.gone_disk_ids.clone()),
            followed: (0, 0),
            ledger: Ledger::default(),
            cases: Cases::default(),
            jobs: Jobs::default(),
            orders: Orders::after(Mark { generation, term, sequence: 0 }),
            scribe: Scribe::default(),
            auditor: Auditor::default(),
            counter: Counter::default(),
            balancer: Balancer::new(upkeep.balanced_for),
            upkeep,
            walk: None,
            walks_due: BTreeSet::new(),
            changed_at: None,
            dropped_at: None,
            spell: None,
            swept_to: 0,
            is_eager: false,
        })
    }

    /// To be called before each step.
    pub(crate) fn observe(&mut self, fleet: &Fleet, now: Instant) {
        self.terrain.observe(fleet, now);
    }

    /// Asks for a count of the map as it is from now on. `Progress::answers` reaches `number` once there is one.
    pub(crate) fn ask(&mut self, number: u64) {
        self.counter.asked = number;
    }

    /// To be called when a disk is found to lack a copy that its last audit could not know of.
    pub(crate) fn audit_again(&mut self, disk: DiskId) {
        self.auditor.forget(disk);
    }

    /// Whether another step would get further at once. Otherwise one is due after an answer, or in a tenth of a second.
    pub(crate) fn is_eager(&self) -> bool {
        self.is_eager
    }

    /// Does a bounded amount of work. `view` must be no older than that of any earlier step.
    pub(crate) fn step(&mut self, view: &dyn View, now: Instant, rng: &mut impl Rng) -> Result<Vec<Order>, KvError> {
        let totals = queries::totals(view)?;
        (self.upkeep, self.is_eager) = (queries::maintenance_state(view)?, false);
        let own = self.orders.mark;
        if totals.generation != own.generation {
            *self = Self::new(view, own.term, self.terrain.repair_after())?;
            self.orders.mark.sequence = own.sequence;
        }
        if !self.terrain.is_known || self.upkeep.mark > own {
            return Ok(Vec::new());
        }
        if self.scribe.confirm(self.upkeep.mark, &mut self.jobs, &mut self.cases, now) {
            self.changed_at = Some(now);
        }
        self.follow_terrain(now);
        if std::mem::replace(&mut self.swept_to, totals.garbage_start) != totals.garbage_start {
            self.jobs.failures.note_freed_space();
        }
        self.ledger = Ledger::read(view, &self.terrain, self.jobs.by_block.values())?;
        if self.scribe.is_established {
            self.is_eager |= self.auditor.step(view, &self.terrain, &mut self.cases, &mut self.orders, now)?;
            self.plan(view, totals, now, rng)?;
            self.jobs.dispatch(&self.terrain, &self.cases, &mut self.orders, now);
            // Last, since a disk refuses a drop that a later copy overtakes.
            self.review_cases(view, now, rng)?;
            self.is_eager |= self.cases.is_due(now);
        }
        let (balanced_for, gone_disk_ids) = (self.balancer.balanced_for, self.terrain.gone_disk_ids());
        let wanted = MaintenanceState { balanced_for, gone_disk_ids, ..self.upkeep };
        self.scribe.propose(&wanted, &self.upkeep, &mut self.jobs, &mut self.orders, now);
        let is_copying = !self.jobs.by_block.is_empty();
        self.spell = is_copying.then(|| self.spell.unwrap_or((now, self.upkeep.moved_bytes)));
        Ok(std::mem::take(&mut self.orders.outbox))
    }

    /// Takes in the answer to an order.
    pub(crate) fn finish(&mut self, id: u64, answer: Result<Done, Failure>, now: Instant) {
        let page = |answer| if let Ok(Done::List(page)) = answer { Some(page) } else { None };
        match self.orders.close(id) {
            Some(Purpose::Copy(block)) => {
                let outcome = answer.map(|done| if let Done::Copy { copied_bytes } = done { copied_bytes } else { 0 });
                if let Some(disk) = self.jobs.finish(block, outcome, &self.terrain, &mut self.cases, now) {
                    self.auditor.suspect(disk, now);
                }
            }
            Some(Purpose::Drop(disk, blocks)) => self.finish_drop(disk, blocks, answer.is_ok(), now),
            Some(Purpose::Audit(disk)) => self.auditor.finish_page(id, disk, page(answer), now),
            Some(Purpose::ListDamage(disk)) => {
                if let Some(disk) = self.terrain.disk(disk) {
                    self.auditor.finish_damage_page(id, disk, page(answer), (&mut self.cases, &mut self.orders), now);
                }
            }
            Some(Purpose::Commit) => self.scribe.note_answer(),
            None => {}
        }
    }

    fn follow_terrain(&mut self, now: Instant) {
        let (revision, fingerprint) = (self.terrain.revision, self.terrain.fingerprint);
        if self.balancer.balanced_for != 0 && self.balancer.balanced_for != fingerprint {
            self.balancer = Balancer::new(0);
        }
        if self.followed.1 != fingerprint {
            self.balancer = Balancer::new(self.balancer.balanced_for);
            self.jobs.cancel_queued(Urgency::Critical);
            self.jobs.abandon_overtaken(&self.terrain, &mut self.cases, &mut self.orders, now);
            (self.walk, self.walks_due) = (None, BTreeSet::new());
        }
        if self.followed.0 != revision {
            self.cases.retry_all(now);
            self.jobs.failures = Failures::default();
        }
        if self.upkeep.is_paused {
            self.jobs.cancel_queued(Urgency::Balance);
            self.balancer.interrupt();
        }
        self.followed = (revision, fingerprint);
    }

    /// Counts, and plans the most pressing work that the count found.
    fn plan(&mut self, view: &dyn View, totals: Totals, now: Instant, rng: &mut impl Rng) -> Result<(), KvError> {
        let (is_paused, map_revision) = (self.upkeep.is_paused, totals.revision);
        let basis = Basis {
            map: map_revision,
            uploads: totals.upload_revision,
            terrain: self.terrain.revision,
            cases: self.cases.revision,
            is_paused,
        };
        let Self { terrain, ledger, cases, jobs, auditor, counter, .. } = self;
        let scene = Scene { terrain, ledger, cases, jobs, auditor, is_paused, horizon: None };
        if let Some(census) = counter.step(view, &scene, basis, now)? {
            self.walks_due.clone_from(&census.unplanned);
            if !is_paused && census.basis.terrain == basis.terrain {
                self.scribe.switches.clone_from(&census.restriping.switches);
            }
        }
        self.is_eager |= self.counter.is_counting();
        if let Some(&first) = self.walks_due.first()
            && self.walk.is_none_or(|(urgency, _)| first < urgency)
        {
            self.walks_due.remove(&first);
            self.walks_due.extend(self.walk.replace((first, FIRST_BLOCK)).map(|(urgency, _)| urgency));
            self.balancer.interrupt();
        }
        if let Some((urgency, mut cursor)) = self.walk {
            let mut effort = Effort::default();
            let walked = map::walk(view, &mut cursor, |entry| {
                if effort.is_spent() || !self.has_room(urgency) {
                    return ControlFlow::Break(());
                }
                let found = Diagnosis::of(entry, self.cases.get(entry.id), &self.terrain);
                let is_due = found.urgency().is_some_and(|own| own <= urgency);
                effort.weigh(if is_due { self.terrain.active_disks } else { 0 });
                if let Some(job) = is_due.then(|| self.scene().prescribe(entry, &found, now, rng)).flatten() {
                    self.take_on(entry.id, job);
                }
                ControlFlow::Continue(())
            })?;
            self.walk = (walked != Walked::ToTheEnd).then_some((urgency, cursor));
            self.is_eager |= walked == Walked::ForAStep || effort.is_spent();
        } else if self.is_ready_to_balance() {
            self.is_eager |= self.balance(view, map_revision, now)?;
        }
        Ok(())
    }

    /// The figures of the disks mean little while one is away, or before their flaws are known.
    fn is_ready_to_balance(&self) -> bool {
        self.counter.last.as_ref().is_some_and(|census| census.basis.terrain == self.terrain.revision)
            && self.terrain.members().all(|disk| disk.is_working() && self.auditor.has_audited(disk))
    }

    fn scene(&self) -> Scene<'_> {
        let Self { terrain, ledger, cases, jobs, auditor, counter, upkeep, .. } = self;
        let census =
            counter.last.as_ref().filter(|census| !upkeep.is_paused && census.basis.terrain == terrain.revision);
        let horizon = census.and_then(|census| census.restriping.horizon);
        Scene { terrain, ledger, cases, jobs, auditor, is_paused: upkeep.is_paused, horizon }
    }

    fn has_room(&self, urgency: Urgency) -> bool {
        self.jobs.has_room(&self.terrain, urgency) && self.cases.admits_work()
    }

    fn take_on(&mut self, block: BlockId, job: Job) {
        self.ledger.book(&job);
        self.jobs.by_block.insert(block, job);
    }
}
