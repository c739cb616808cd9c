//! A deterministic simulation. It runs real replicas through lost, late and repeated messages, partitions, power cuts
//! and changes of members, all drawn from one seed. Then it heals every fault and requires the replicas to converge.
//!
//! `world` is the machines and the network. The replicas carry one of two workloads: `counter` tests Raft alone, and
//! `cluster` tests the catalogue and its maintenance.
//!
//! `CAPSTAN_SIM_SEED` is the first seed, and `CAPSTAN_SIM_SEEDS` is how many to run. A failure names its seed, which
//! replays it exactly.

mod cluster;
mod counter;
mod machine;
mod storage;
mod tests;
mod workload;
mod world;

use std::collections::BTreeMap;

/// A fault put in on purpose, to show that the checks can fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Bug {
    DroppedLogSync,
    ReadWithoutBarrier,
    /// A moved copy is freed as soon as the change to the map is proposed.
    FreeBeforeCommit,
    /// A node answers for a copy that it has not synced.
    DroppedCopySync,
    /// A disk obeys an order however old it is.
    IgnoredFence,
    /// A disk says that it has deleted blobs, and keeps them.
    IgnoredSweep,
    /// An upload is committed without asking the disks for its blocks.
    UncheckedCommit,
}

/// The number of times that each kind of event happened, by name.
type Tally = BTreeMap<&'static str, u64>;

/// The invariant that was broken.
type Violation = String;
type Outcome = Result<(), Violation>;

fn count(tally: &mut Tally, what: &'static str) {
    *tally.entry(what).or_default() += 1;
}

fn require(holds: bool, violation: impl FnOnce() -> Violation) -> Outcome {
    if holds { Ok(()) } else { Err(violation()) }
}
