use std::{ops::Range, panic};

use capstan_proto::{
    ids::{ClusterId, MemberId},
    v1::Reason,
};

use super::{
    Bug, Tally, Violation,
    machine::Machine,
    workload::{Ledger, Workload},
    world::World,
};
use crate::consensus::{
    replica::{Effect, Request},
    roster::Roster,
    snapshot::Meta,
};

const DEFAULT_SEEDS: u64 = 200;

fn seeds() -> Range<u64> {
    let setting = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().expect(name));
    match (setting("CAPSTAN_SIM_SEED"), setting("CAPSTAN_SIM_SEEDS")) {
        (Some(first), count) => first..first + count.unwrap_or(1),
        (None, count) => 0..count.unwrap_or(DEFAULT_SEEDS),
    }
}

fn run(seed: u64, bug: Option<Bug>) -> Result<Tally, Violation> {
    panic::catch_unwind(|| World::<Ledger>::run(seed, bug)).unwrap_or_else(|_| Err("an assertion failed".to_owned()))
}

#[test]
fn every_seed_keeps_the_invariants_and_converges() {
    let mut total = Tally::new();
    for seed in seeds() {
        let tally = run(seed, None).unwrap_or_else(|violation| panic!("CAPSTAN_SIM_SEED={seed}: {violation}"));
        tally.into_iter().for_each(|(what, count)| *total.entry(what).or_default() += count);
    }
    println!("{total:#?}");
    if seeds().count() as u64 >= DEFAULT_SEEDS {
        let rare = ["snapshots received", "removals", "refused changes", "moves", "power cuts during a write"];
        for what in rare.into_iter().chain(["power cuts that lost writes", "failed requests"]) {
            assert!(total.contains_key(what), "no seed had any {what}");
        }
        assert!(total["elections"] > 2 * DEFAULT_SEEDS);
    }
}

#[test]
fn a_seed_replays_exactly() {
    for seed in 0..4 {
        assert_eq!(run(seed, None), run(seed, None));
    }
}

#[test]
fn bugs_put_in_on_purpose_are_caught() {
    for (bug, symptom) in
        [(Bug::DroppedLogSync, "acknowledged write was lost"), (Bug::ReadWithoutBarrier, "stale read")]
    {
        let catches = |seed| run(seed, Some(bug)).is_err_and(|violation| violation.contains(symptom));
        assert!((0..DEFAULT_SEEDS).any(catches), "{bug:?} went unnoticed");
    }
}

#[test]
fn while_space_is_low_only_commands_that_free_some_are_taken() {
    let (id, address) = (MemberId(1), "m:0");
    let first = Meta::first(ClusterId(1), Roster::of_founder(id, address));
    let mut machine = Machine::new(id, address.to_owned(), Some(first));
    machine.start(Ledger::APPLY, 0, &mut Vec::new()).unwrap();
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
