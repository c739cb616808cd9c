//! The workload that runs the real catalogue, placement, maintenance and reclaimer, with simulated clients, disks and
//! an operator around them.

mod checks;
mod clients;
mod faults;
mod leader;
mod nodes;
mod operator;
mod uploads;

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use capstan_proto::{failure::Failure, ids::BlobId};
use prost::Message;
use rand::{Rng, rngs::StdRng, seq::IteratorRandom};

use self::{checks::Committed, clients::Client, leader::LeaderState, nodes::Nodes, operator::Operator};
use super::{
    Bug, Outcome, Tally,
    workload::{Ask, Phase, Round, Workload},
};
use crate::{
    catalogue::{
        self,
        command::{Change, Command, Reply},
    },
    consensus::kv::{Apply, View},
    maintenance::Done,
};

/// This workload's clock runs this much faster than Raft's, so that a short run outlasts the grace periods and holds.
const SPEED: u64 = 4;
const CLIENTS: usize = 5;
/// A client or the operator asks again after this long without an answer.
const TIMEOUT: Duration = Duration::from_secs(2);

/// The party that waits for the reply to a proposal.
pub(super) enum Proposer {
    Client { at: usize, id: u64 },
    Operator { id: u64 },
    Maintenance { term: u64, id: u64 },
    Nobody,
}

pub(super) struct Cluster {
    random: StdRng,
    bug: Option<Bug>,
    began: Instant,
    now: Instant,
    phase: Phase,
    /// The members that believe they lead, by term. There are several until a deposed leader learns of its successor.
    leaders: BTreeMap<u64, LeaderState>,
    latest_term: u64,
    nodes: Nodes,
    clients: Vec<Client>,
    operator: Operator,
    /// Requests that were held up on their way, and whose senders have long since repeated them.
    duplicates: Vec<(Instant, Change)>,
    /// The uploads in which a fault destroyed every copy of a block. These must never commit, and all others must.
    ruined: BTreeSet<BlobId>,
    next_fault_at: Instant,
    committed: Committed,
    asks: Vec<(usize, Ask<Proposer>)>,
    tally: Tally,
}

impl Cluster {
    fn count(&mut self, what: &'static str) {
        super::count(&mut self.tally, what);
    }

    fn within(&mut self, longest_ms: u64) -> Instant {
        self.now + Duration::from_millis(self.random.random_range(0..longest_ms))
    }

    /// Returns true about once in `one_in` calls, and only while faults are being injected.
    fn draw_fault(&mut self, one_in: u32) -> bool {
        self.phase == Phase::Faults && self.random.random_ratio(1, one_in)
    }

    /// Returns the term of a leader that would accept a call.
    fn find_leader(&mut self) -> Option<u64> {
        self.leaders.iter().filter(|(_, leader)| leader.is_awake).map(|(&term, _)| term).choose(&mut self.random)
    }

    fn propose(&mut self, term: u64, change: Change, proposer: Proposer) {
        let command = Command::new(change, (self.now - self.began).as_millis() as u64).encode_to_vec();
        self.asks.push((self.leaders[&term].at, Ask::Write(command, proposer)));
    }

    /// Proposes a change that must be safe to repeat, at any later time.
    fn request(&mut self, term: u64, change: Change, proposer: Proposer) {
        if self.draw_fault(8) {
            let arrival = self.within(20_000);
            self.duplicates.push((arrival, change.clone()));
        }
        self.propose(term, change, proposer);
    }
}

impl Workload for Cluster {
    const APPLY: Apply = catalogue::apply;
    const FAULT_PHASE_MS: u64 = 15_000;
    const COMPARE_EVERY: u64 = 16;
    type Write = Proposer;
    /// For each client, the index in its history of the last change that was acknowledged.
    type Read = Vec<usize>;

    fn new(random: StdRng, bug: Option<Bug>) -> Self {
        let now = Instant::now();
        let mut cluster = Self {
            random,
            bug,
            began: now,
            now,
            phase: Phase::Calm,
            leaders: BTreeMap::new(),
            latest_term: 0,
            nodes: Nodes::default(),
            clients: (0..CLIENTS).map(|at| Client::new(at, now)).collect(),
            operator: Operator::default(),
            duplicates: Vec::new(),
            ruined: BTreeSet::new(),
            next_fault_at: now,
            committed: Committed::default(),
            asks: Vec::new(),
            tally: Tally::new(),
        };
        cluster.found();
        cluster
    }

    fn act(&mut self, round: &mut Round<Self>) -> Outcome {
        (self.now, self.phase) = (self.began + Duration::from_millis(round.now_ms * SPEED), round.phase);
        self.follow_claimed_leaders(&round.claimed_leaders);
        self.inflict_faults()?;
        self.deliver_calls()?;
        for term in self.leaders.keys().copied().collect::<Vec<_>>() {
            self.run_leader(term)?;
        }
        if let Some(term) = self.find_leader() {
            self.operate(term);
            (0..CLIENTS).try_for_each(|at| self.run_client(at, term))?;
            let now = self.now;
            for (_, change) in self.duplicates.extract_if(.., |(arrival, _)| *arrival <= now).collect::<Vec<_>>() {
                self.propose(term, change, Proposer::Nobody);
            }
            if self.random.random_ratio(1, 2) {
                // Everyone who claims to lead is asked, since it is a deposed leader that could give a stale answer.
                self.asks.extend(self.leaders.values().map(|leader| (leader.at, Ask::Read)));
            }
        }
        round.asks = std::mem::take(&mut self.asks);
        Ok(())
    }

    fn answered(&mut self, proposer: Proposer, reply: Result<Vec<u8>, Failure>) -> Outcome {
        let reply = reply.map(|bytes| Reply::decode(bytes.as_slice()).unwrap().into_result());
        match (proposer, reply) {
            (Proposer::Client { at, id }, Ok(reply)) => return self.answer_client(at, id, reply),
            (Proposer::Operator { id }, Ok(reply)) => return self.answer_operator(id, reply),
            (Proposer::Maintenance { term, id }, reply) => {
                self.answer_maintenance(term, id, reply.flatten().map(|_| Done::Commit))
            }
            _ => {}
        }
        Ok(())
    }

    fn begin_read(&self) -> Vec<usize> {
        self.clients.iter().map(Client::acknowledged).collect()
    }

    fn check_read(&self, least: Vec<usize>, view: &dyn View) -> Outcome {
        self.check_objects(&least, view).map_err(|violation| format!("a stale read: {violation}"))
    }

    fn committed(&mut self, view: &dyn View) -> Outcome {
        self.follow_catalogue(view)
    }

    fn check_settled(&self) -> Outcome {
        self.check_rest()?;
        self.check_copies()?;
        self.check_balance()
    }

    fn into_tally(mut self) -> Tally {
        self.tally.insert("stray copies left", self.strays_left() as u64);
        self.tally
    }
}
