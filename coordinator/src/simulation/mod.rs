//! Runs real replicas through lost, late and repeated messages, partitions, power cuts and changes
//! of members, all drawn from one seed; then heals everything and demands that they converge.
//!
//! `CAPSTAN_SIM_SEED` is the first seed and `CAPSTAN_SIM_SEEDS` how many to run. A failure names
//! its seed, which replays it exactly.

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
}

/// How often each thing of note happened.
type Tally = BTreeMap<&'static str, u64>;

/// The invariant that was broken.
type Violation = String;

fn require(holds: bool, violation: impl FnOnce() -> Violation) -> Result<(), Violation> {
    if holds { Ok(()) } else { Err(violation()) }
}
