//! The interface between the simulated world and a workload: what clients ask for, and what they may expect.

use capstan_proto::failure::Failure;
use rand::rngs::StdRng;

use super::{Bug, Outcome, Tally};
use crate::consensus::{
    kv::{Apply, View},
    store::Store,
};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Phase {
    Calm,
    Faults,
    Healed,
}

/// A member that believes that it leads, rightly or not.
pub(super) struct ClaimedLeader {
    pub(super) at: usize,
    pub(super) term: u64,
    pub(super) store: Store,
    pub(super) is_awake: bool,
}

pub(super) enum Ask<W> {
    Write(Vec<u8>, W),
    Read,
}

/// One chance for a workload to act.
pub(super) struct Round<W: Workload> {
    pub(super) now_ms: u64,
    pub(super) phase: Phase,
    pub(super) claimed_leaders: Vec<ClaimedLeader>,
    /// The requests that the workload makes, each with the machine that it asks.
    pub(super) asks: Vec<(usize, Ask<W::Write>)>,
}

/// A state machine with its clients and its invariants.
pub(super) trait Workload: Sized {
    const APPLY: Apply;
    const FAULT_PHASE_MS: u64;
    /// Members' states are compared at every multiple of this index, and at the end.
    const COMPARE_EVERY: u64;
    /// What the workload remembers about a write until the reply comes. A crash may lose the reply.
    type Write;
    /// What a read that begins now must see.
    type Read;

    fn new(random: StdRng, bug: Option<Bug>) -> Self;
    fn act(&mut self, round: &mut Round<Self>) -> Outcome;
    fn answered(&mut self, write: Self::Write, reply: Result<Vec<u8>, Failure>) -> Outcome;
    fn begin_read(&self) -> Self::Read;
    fn check_read(&self, read: Self::Read, view: &dyn View) -> Outcome;

    /// Called whenever a member applies an entry that no member has applied before, ahead of that entry's replies.
    fn committed(&mut self, _view: &dyn View) -> Outcome {
        Ok(())
    }

    /// Fails for as long as the workload has not converged.
    fn check_settled(&self) -> Outcome {
        Ok(())
    }

    fn into_tally(self) -> Tally {
        Tally::new()
    }
}
