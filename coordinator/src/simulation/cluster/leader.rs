//! What a coordinator does while it leads, in the same order as the real maintenance loop but with no tasks or timers.

use std::{
    collections::BTreeSet,
    time::{Duration, Instant},
};

use capstan_proto::{failure::Failure, ids::DiskId};
use rand::rngs::StdRng;

use super::{Cluster, Proposer, nodes::Call};
use crate::{
    catalogue::command::{Change, Swept},
    consensus::{
        kv::{KvError, View},
        store::Store,
    },
    fleet::{Fleet, Registry},
    holds::Holds,
    maintenance::{
        Action, Done, Maintenance, Operation, Progress,
        reclaim::{Backlog, Reclaimer, Scan},
    },
    simulation::{Bug, Outcome, workload::ClaimedLeader},
};

/// This is shorter than some reboots, so that some disks return after their repair has begun.
const REPAIR_AFTER: Duration = Duration::from_secs(6);
const PERIODIC_INTERVAL: Duration = Duration::from_secs(2);
const MOST_STEPS_AT_ONCE: usize = 4;

/// What one leader keeps in memory, and loses when its term ends.
pub(super) struct LeaderState {
    pub(super) at: usize,
    pub(super) is_awake: bool,
    pub(super) store: Store,
    pub(super) fleet: Fleet,
    pub(super) holds: Holds,
    /// The progress of maintenance when the periodic work last ran.
    pub(super) progress: Progress,
    maintenance: Maintenance,
    reclaimer: Reclaimer,
    sweeping: BTreeSet<DiskId>,
    swept: Swept,
    periodic_at: Instant,
}

/// The actions that one step of the leader asks the simulation to carry out.
#[derive(Default)]
struct Work {
    orders: Vec<Operation>,
    sweeps: Vec<Call>,
    changes: Vec<Change>,
}

impl LeaderState {
    fn open(claimed_leader: &ClaimedLeader, now: Instant) -> Self {
        let mut fleet = Fleet::new(now);
        fleet.load(claimed_leader.store.read(Registry::read).unwrap());
        Self {
            at: claimed_leader.at,
            is_awake: true,
            store: claimed_leader.store.clone(),
            fleet,
            holds: Holds::new(now),
            progress: Progress::unknown(),
            maintenance: claimed_leader
                .store
                .read(|view| Maintenance::new(view, claimed_leader.term, REPAIR_AFTER))
                .unwrap(),
            reclaimer: Reclaimer::new(now),
            sweeping: BTreeSet::new(),
            swept: Swept::default(),
            periodic_at: now,
        }
    }

    fn step(&mut self, view: &dyn View, now: Instant, random: &mut StdRng) -> Result<Work, KvError> {
        let mut work = Work::default();
        self.maintenance.observe(&self.fleet, now);
        for _ in 0..MOST_STEPS_AT_ONCE {
            work.orders.extend(self.maintenance.step(view, now, random)?);
            if !self.maintenance.has_more_work() {
                break;
            }
        }
        if now >= self.periodic_at {
            self.periodic_at = now + PERIODIC_INTERVAL;
            self.progress = self.maintenance.progress(view, now)?;
            self.reclaim(view, now, &mut work)?;
            self.fleet.load(Registry::read(view)?);
        }
        Ok(work)
    }

    fn reclaim(&mut self, view: &dyn View, now: Instant, work: &mut Work) -> Result<(), KvError> {
        let scan = Scan::read(view, self.reclaimer.cursor)?;
        work.changes.extend(self.reclaimer.decide(scan, &mut self.holds, now).map(Change::Free));
        let idle = self.fleet.disks().filter(|disk| disk.is_readable(now) && !self.sweeping.contains(&disk.id));
        let idle = idle.map(|disk| disk.id).filter(|id| !self.swept.positions.contains_key(&id.0));
        let backlog = Backlog::read(view, &idle.collect::<Vec<_>>())?;
        if backlog.can_trim || !self.swept.positions.is_empty() {
            work.changes.push(Change::Swept(std::mem::take(&mut self.swept)));
        }
        for sweep in backlog.sweeps {
            self.sweeping.extend(&sweep.disks);
            let call = |&disk| Call::Sweep { disk, blob_ids: sweep.blob_ids.clone(), end: sweep.end };
            work.sweeps.extend(sweep.disks.iter().map(call));
        }
        Ok(())
    }

    /// `position` is the disk's new place in the garbage log, if the call succeeded.
    pub(super) fn finish_sweep(&mut self, disk: DiskId, position: Option<u64>) {
        self.sweeping.remove(&disk);
        self.swept.positions.extend(position.map(|position| (disk.0, position)));
    }
}

impl Cluster {
    pub(super) fn follow_claimed_leaders(&mut self, claimed_leaders: &[ClaimedLeader]) {
        self.leaders.retain(|&term, _| claimed_leaders.iter().any(|claimed_leader| claimed_leader.term == term));
        for claimed_leader in claimed_leaders {
            let leader =
                self.leaders.entry(claimed_leader.term).or_insert_with(|| LeaderState::open(claimed_leader, self.now));
            leader.is_awake = claimed_leader.is_awake;
            self.latest_term = self.latest_term.max(claimed_leader.term);
        }
    }

    pub(super) fn run_leader(&mut self, term: u64) -> Outcome {
        let Some(leader) = self.leaders.get_mut(&term).filter(|leader| leader.is_awake) else { return Ok(()) };
        for report in self.nodes.reports_to(leader.at) {
            leader.fleet.report(report, self.now).unwrap();
        }
        leader.holds.touch(self.clients.iter().filter_map(|client| Some(client.upload()?.blob)), self.now);
        let stepped = leader.store.clone().read(|view| leader.step(view, self.now, &mut self.random));
        let Work { orders, sweeps, changes } = stepped.map_err(|error| error.to_string())?;
        if term < self.latest_term {
            self.count("steps by a deposed leader");
        }
        for Operation { id, action } in orders {
            let Action::Commit(change) = action else {
                self.send(term, Call::Order(id, action));
                continue;
            };
            if self.bug == Some(Bug::FreeBeforeCommit) {
                self.free_vacated(&change)?;
            }
            self.propose(term, *change, Proposer::Maintenance { term, id });
        }
        sweeps.into_iter().for_each(|call| self.send(term, call));
        changes.into_iter().for_each(|change| self.propose(term, change, Proposer::Nobody));
        Ok(())
    }

    pub(super) fn answer_maintenance(&mut self, term: u64, id: u64, answer: Result<Done, Failure>) {
        if let Some(leader) = self.leaders.get_mut(&term) {
            leader.maintenance.finish(id, answer, self.now);
        }
    }
}
