use std::{ops::Range, panic, thread};

use capstan_proto::{
    ids::{ClusterId, MemberId},
    v1::Reason,
};
use parking_lot::Mutex;

use super::{
    Bug, Tally, Violation, cluster::Cluster, counter::Counter, machine::Machine, workload::Workload, world::World,
};
use crate::consensus::{
    membership::Membership,
    replica::{Effect, Request},
    snapshot::Meta,
};

const DEFAULT_SEEDS: u64 = 100;
const RARE_IN_RAFT: [&str; 7] = [
    "snapshots received",
    "removals",
    "refused changes",
    "moves",
    "power cuts during a write",
    "power cuts that lost writes",
    "failed requests",
];

fn seeds() -> Range<u64> {
    let setting = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().expect(name));
    match (setting("CAPSTAN_SIM_SEED"), setting("CAPSTAN_SIM_SEEDS")) {
        (Some(first), count) => first..first + count.unwrap_or(1),
        (None, count) => 0..count.unwrap_or(DEFAULT_SEEDS),
    }
}

fn run<W: Workload>(seed: u64, bug: Option<Bug>) -> Result<Tally, Violation> {
    panic::catch_unwind(|| World::<W>::run(seed, bug)).unwrap_or_else(|_| Err("an assertion failed".to_owned()))
}

/// Runs the seeds on every core. In a run of at least `DEFAULT_SEEDS`, each `rare` event must happen in some seed.
fn run_seeds<W: Workload>(rare: &[&str]) {
    let (left, total, failures) = (Mutex::new(seeds()), Mutex::new(Tally::new()), Mutex::new(Vec::new()));
    let next = || left.lock().next().filter(|_| failures.lock().is_empty());
    let work = || {
        while let Some(seed) = next() {
            match run::<W>(seed, None) {
                Ok(tally) => {
                    tally.into_iter().for_each(|(what, count)| *total.lock().entry(what).or_default() += count)
                }
                Err(violation) => failures.lock().push(format!("CAPSTAN_SIM_SEED={seed}: {violation}")),
            }
        }
    };
    let cores = thread::available_parallelism().map_or(1, usize::from);
    thread::scope(|scope| (0..cores).for_each(|_| _ = scope.spawn(work)));
    let (total, failures) = (total.into_inner(), failures.into_inner());
    assert!(failures.is_empty(), "{}", failures.join("\n"));
    println!("{total:#?}");
    if seeds().count() as u64 >= DEFAULT_SEEDS {
        for what in RARE_IN_RAFT.iter().chain(rare) {
            assert!(total.contains_key(what), "no seed had any {what}");
        }
        assert!(total["elections"] > 2 * DEFAULT_SEEDS);
    }
}

#[track_caller]
fn expect_caught<W: Workload>(bug: Bug, symptom: &str) {
    let catches = |&seed: &u64| run::<W>(seed, Some(bug)).is_err_and(|violation| violation.contains(symptom));
    let seed = (0..2 * DEFAULT_SEEDS).find(catches).unwrap_or_else(|| panic!("{bug:?} went unnoticed"));
    println!("seed {seed} catches {bug:?}");
}

#[test]
fn raft_keeps_its_invariants_and_converges() {
    run_seeds::<Counter>(&[]);
}

#[test]
fn the_cluster_keeps_its_invariants_and_converges() {
    run_seeds::<Cluster>(&[
        "objects stored",
        "objects deleted",
        "uploads abandoned",
        "uploads that outlasted a hold",
        "uploads that outlived a disk",
        "unrecorded uploads that outlived a disk",
        "dead disks removed under an open upload",
        "drained disks removed under an open upload",
        "copies of open uploads repaired",
        "copies of open uploads moved",
        "commits refused for a lost block",
        "commits refused for a damaged block",
        "copies repaired",
        "copies moved",
        "parity blocks computed",
        "blocks rebuilt from their groups",
        "groups dissolved",
        "copies dropped during the faults",
        "copies swept",
        "copies damaged",
        "disks destroyed",
        "drained disks removed",
        "orders refused by a fence",
        "steps by a deposed leader",
    ]);
}

#[test]
fn a_seed_replays_exactly() {
    for seed in 0..4 {
        assert_eq!(run::<Counter>(seed, None), run::<Counter>(seed, None));
        assert_eq!(run::<Cluster>(seed, None), run::<Cluster>(seed, None));
    }
}

#[test]
fn bugs_put_into_raft_on_purpose_are_caught() {
    expect_caught::<Counter>(Bug::DroppedLogSync, "acknowledged write was lost");
    expect_caught::<Counter>(Bug::ReadWithoutBarrier, "stale read");
    expect_caught::<Cluster>(Bug::DroppedLogSync, "acknowledged change was lost");
    expect_caught::<Cluster>(Bug::ReadWithoutBarrier, "stale read");
}

#[test]
fn bugs_put_into_maintenance_on_purpose_are_caught() {
    expect_caught::<Cluster>(Bug::FreeBeforeCommit, "while the map names it");
    expect_caught::<Cluster>(Bug::DroppedCopySync, "which does not have it");
    expect_caught::<Cluster>(Bug::IgnoredFence, "while the map names it");
    expect_caught::<Cluster>(Bug::IgnoredSweep, "is garbage");
    expect_caught::<Cluster>(Bug::UncheckedCommit, "committed with a block lost");
}

#[test]
fn while_space_is_low_only_commands_that_free_some_are_taken() {
    let (id, address) = (MemberId(1), "m:0");
    let first = Meta::first(ClusterId(1), Membership::of_founder(id, address));
    let mut machine = Machine::new(id, address.to_owned(), Some(first));
    machine.start(Counter::APPLY, 0, &mut Vec::new()).unwrap();
    let replica = &mut machine.process.unwrap().replica;
    replica.set_space_is_low(true);
    for frees_space in [false, true] {
        replica.request(frees_space, Request::Propose { command: vec![1; 8], frees_space });
    }
    let mut replies = Vec::new();
    let mut note = |effect| {
        if let Effect::Reply(frees_space, outcome) = effect {
            replies.push((frees_space, outcome.err().map(|failure| failure.reason)));
        }
    };
    while replica.advance(&mut note).unwrap() {}
    assert_eq!(replies, [(false, Some(Reason::NoSpace)), (true, None)]);
}
