//! What the simulated clients ask for, and what they may expect.

use rand::{Rng, rngs::StdRng};

use super::{Violation, require};
use crate::consensus::kv::{Apply, ApplyError, Txn, View};

/// A state machine with its clients and its invariants.
pub(super) trait Workload: Default {
    const APPLY: Apply;
    /// What to remember of a write until its reply.
    type Write;
    /// What a read that begins now must see.
    type Read;

    /// The next command. It is given the leader's state, as a client or a leader's own loop would be.
    fn write(&mut self, view: &dyn View, random: &mut StdRng, now_ms: u64) -> (Vec<u8>, Self::Write);
    fn acknowledged(&mut self, write: Self::Write, reply: &[u8]) -> Result<(), Violation>;
    fn begin_read(&self) -> Self::Read;
    fn check_read(&self, read: Self::Read, view: &dyn View) -> Result<(), Violation>;
}

const PLACES: u64 = 8;
const COUNT_KEY: &[u8] = b"count";

/// Gives each command the next number, and keeps the latest few and a digest of all.
#[derive(Default)]
pub(super) struct Ledger {
    /// Acknowledged commands, by the number that each was given.
    acknowledged: std::collections::BTreeMap<u64, u64>,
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

impl Workload for Ledger {
    const APPLY: Apply = record;
    type Write = (u64, u64);
    type Read = u64;

    fn write(&mut self, _: &dyn View, random: &mut StdRng, _: u64) -> (Vec<u8>, Self::Write) {
        let command: u64 = random.random();
        (command.to_be_bytes().to_vec(), (command, self.begin_read()))
    }

    fn acknowledged(&mut self, (command, earlier): Self::Write, reply: &[u8]) -> Result<(), Violation> {
        let place = number(reply);
        let is_new = self.acknowledged.insert(place, command).is_none();
        require(is_new && place > earlier, || format!("an acknowledged write was lost: number {place} came again"))
    }

    fn begin_read(&self) -> u64 {
        self.acknowledged.keys().next_back().copied().unwrap_or(0)
    }

    fn check_read(&self, least: u64, view: &dyn View) -> Result<(), Violation> {
        let count = stored(view, COUNT_KEY).unwrap_or(0);
        require(count >= least, || format!("a stale read saw {count} writes of {least}"))?;
        let mut latest = self.acknowledged.range(count.saturating_sub(PLACES - 1)..=count);
        let is_intact = latest.all(|(place, &command)| stored(view, &place.to_be_bytes()) == Some(command));
        require(is_intact, || "an acknowledged write was lost: another has its number".to_owned())
    }
}
