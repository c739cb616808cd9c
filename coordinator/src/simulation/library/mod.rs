//! The workload that runs the real catalogue, placement, maintenance and reclaimer, with simulated clients, disks and
//! an operator around them.

mod checks;
mod clients;
mod faults;
mod nodes;
mod office;
mod operator;
mod uploads;

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use capstan_proto::{failure::Failure, ids::BlobId};
use prost::Message;
use rand::{Rng, rngs::StdRng, seq::IteratorRandom};

use self::{checks::Truth, clients::Client, nodes::Nodes, office::Office, operator::Operator};
use super::{
    Bug, Outcome, Tally,
    workload::{Ask, Phase, Turn, Workload},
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

/// Who waits for the reply to a proposal.
pub(super) enum Asker {
    Client { at: usize, id: u64 },
    Operator { id: u64 },
    Maintenance { term: u64, id: u64 },
    Nobody,
}

pub(super) struct Library {
    random: StdRng,
    bug: Option<Bug>,
    began: Instant,
    now: Instant,
    phase: Phase,
    /// The members that believe they lead, by term. There are several until a deposed leader learns of its successor.
    offices: BTreeMap<u64, Office>,
    latest_term: u64,
    nodes: Nodes,
    clients: Vec<Client>,
    operator: Operator,
    /// Requests that were held up on their way, and whose senders have long since repeated them.
    twins: Vec<(Instant, Change)>,
    /// Uploads of which a fault took every copy of a block. They must never commit, and all others must.
    ruined: BTreeSet<BlobId>,
    next_fault_at: Instant,
    truth: Truth,
    asks: Vec<(usize, Ask<Asker>)>,
    tally: Tally,
}

impl Library {
    fn count(&mut self, what: &'static str) {
        super::count(&mut self.tally, what);
    }

    fn within(&mut self, longest_ms: u64) -> Instant {
        self.now + Duration::from_millis(self.random.random_range(0..longest_ms))
    }

    /// Returns true about once in `one_in` calls, and only while faults are being injected.
    fn mishap(&mut self, one_in: u32) -> bool {
        self.phase == Phase::Storm && self.random.random_ratio(1, one_in)
    }

    /// Returns the term of a leader that would accept a call.
    fn find_leader(&mut self) -> Option<u64> {
        self.offices.iter().filter(|(_, office)| office.is_awake).map(|(&term, _)| term).choose(&mut self.random)
    }

    fn propose(&mut self, term: u64, change: Change, asker: Asker) {
        let command = Command::new(change, (self.now - self.began).as_millis() as u64).encode_to_vec();
        self.asks.push((self.offices[&term].at, Ask::Write(command, asker)));
    }

    /// Proposes a change that must be safe to repeat, at any later time.
    fn request(&mut self, term: u64, change: Change, asker: Asker) {
        if self.mishap(8) {
            let arrival = self.within(20_000);
            self.twins.push((arrival, change.clone()));
        }
        self.propose(term, change, asker);
    }
}

impl Workload for Library {
    const APPLY: Apply = catalogue::apply;
    const STORM_MS: u64 = 15_000;
    const COMPARE_EVERY: u64 = 16;
    type Write = Asker;
    /// For each client, the place in its history of the last change that was acknowledged.
    type Read = Vec<usize>;

    fn new(random: StdRng, bug: Option<Bug>) -> Self {
        let now = Instant::now();
        let mut library = Self {
            random,
            bug,
            began: now,
            now,
            phase: Phase::Calm,
            offices: BTreeMap::new(),
            latest_term: 0,
            nodes: Nodes::default(),
            clients: (0..CLIENTS).map(|at| Client::new(at, now)).collect(),
            operator: Operator::default(),
            twins: Vec::new(),
            ruined: BTreeSet::new(),
            next_fault_at: now,
            truth: Truth::default(),
            asks: Vec::new(),
            tally: Tally::new(),
        };
        library.found();
        library
    }

    fn act(&mut self, turn: &mut Turn<Self>) -> Outcome {
        (self.now, self.phase) = (self.began + Duration::from_millis(turn.now_ms * SPEED), turn.phase);
        self.follow_claimants(&turn.claimants);
        self.inflict_faults()?;
        self.deliver_calls()?;
        for term in self.offices.keys().copied().collect::<Vec<_>>() {
            self.run_office(term)?;
        }
        if let Some(term) = self.find_leader() {
            self.operate(term);
            (0..CLIENTS).try_for_each(|at| self.run_client(at, term))?;
            let now = self.now;
            for (_, change) in self.twins.extract_if(.., |(arrival, _)| *arrival <= now).collect::<Vec<_>>() {
                self.propose(term, change, Asker::Nobody);
            }
            if self.random.random_ratio(1, 2) {
                // Everyone who claims to lead is asked, since it is a deposed leader that could give a stale answer.
                self.asks.extend(self.offices.values().map(|office| (office.at, Ask::Read)));
            }
        }
        turn.asks = std::mem::take(&mut self.asks);
        Ok(())
    }

    fn answered(&mut self, asker: Asker, reply: Result<Vec<u8>, Failure>) -> Outcome {
        let reply = reply.map(|bytes| Reply::decode(bytes.as_slice()).unwrap().into_result());
        match (asker, reply) {
            (Asker::Client { at, id }, Ok(reply)) => return self.answer_client(at, id, reply),
            (Asker::Operator { id }, Ok(reply)) => return self.answer_operator(id, reply),
            (Asker::Maintenance { term, id }, reply) => {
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
