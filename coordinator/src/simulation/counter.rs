//! A state machine so simple that a command lost, repeated or reordered shows at once.

use std::collections::BTreeMap;

use capstan_proto::failure::Failure;
use rand::{Rng, rngs::StdRng};

use super::{
    Bug, Outcome, require,
    workload::{Ask, Round, Workload},
};
use crate::consensus::kv::{Apply, ApplyError, Txn, View};

const PLACES: u64 = 8;
const COUNT_KEY: &[u8] = b"count";

/// Gives each command the next number, and stores the latest few commands and a digest of all of them.
pub(super) struct Counter {
    /// Acknowledged commands, by the number that each was given.
    acknowledged: BTreeMap<u64, u64>,
    random: StdRng,
}

fn number(bytes: &[u8]) -> u64 {
    u64::from_be_bytes(bytes.try_into().unwrap())
}

fn stored(view: &dyn View, key: &[u8]) -> Option<u64> {
    view.get(key).unwrap().as_deref().map(number)
}

fn record(txn: &mut dyn Txn, command: &[u8]) -> Result<Vec<u8>, ApplyError> {
    let count = stored(txn, COUNT_KEY).unwrap_or(0) + 1;
    let digest = stored(txn, b"digest").unwrap_or(0).rotate_left(7) ^ number(command);
    txn.put(COUNT_KEY, count.to_be_bytes().to_vec());
    txn.put(b"digest", digest.to_be_bytes().to_vec());
    txn.put(&count.to_be_bytes(), command.to_vec());
    txn.delete(&count.wrapping_sub(PLACES).to_be_bytes());
    Ok(count.to_be_bytes().to_vec())
}

impl Workload for Counter {
    const APPLY: Apply = record;
    const FAULT_PHASE_MS: u64 = 20_000;
    const COMPARE_EVERY: u64 = 1;
    type Write = (u64, u64);
    type Read = u64;

    fn new(random: StdRng, _: Option<Bug>) -> Self {
        Self { acknowledged: BTreeMap::new(), random }
    }

    fn act(&mut self, round: &mut Round<Self>) -> Outcome {
        for claimed_leader in round.claimed_leaders.iter().filter(|claimed_leader| claimed_leader.is_awake) {
            let (command, earlier) = (self.random.random::<u64>(), self.begin_read());
            let write = Ask::Write(command.to_be_bytes().to_vec(), (command, earlier));
            round.asks.push((claimed_leader.at, if self.random.random() { write } else { Ask::Read }));
        }
        Ok(())
    }

    fn answered(&mut self, (command, earlier): Self::Write, reply: Result<Vec<u8>, Failure>) -> Outcome {
        let Ok(reply) = &reply else { return Ok(()) };
        let place = number(reply);
        let is_new = self.acknowledged.insert(place, command).is_none();
        require(is_new && place > earlier, || format!("an acknowledged write was lost: number {place} came again"))
    }

    fn begin_read(&self) -> u64 {
        self.acknowledged.keys().next_back().copied().unwrap_or(0)
    }

    fn check_read(&self, least: u64, view: &dyn View) -> Outcome {
        let count = stored(view, COUNT_KEY).unwrap_or(0);
        require(count >= least, || format!("a stale read saw {count} writes of {least}"))?;
        let mut latest = self.acknowledged.range(count.saturating_sub(PLACES - 1)..=count);
        let is_intact = latest.all(|(place, &command)| stored(view, &place.to_be_bytes()) == Some(command));
        require(is_intact, || "an acknowledged write was lost: another has its number".to_owned())
    }
}
