//! The simulator, through the command.

use crate::harness::{Sandbox, items, number};

const RANDOM: &str = "simulate random --disks 14 --load 0.9 --requests 10000";
const CLUSTER: &str = "simulate cluster --drive spindle --titles 5 --length 5m --duration 20s";

#[test]
fn a_seed_decides_the_output_and_no_cluster_is_needed() {
    let sandbox = Sandbox::new();
    let run = |options| sandbox.capstan(RANDOM).args(options).json();
    let first = run("--replication 1 --seed 7");
    assert!((4.0..7.0).contains(&first["delay_bound"].as_f64().unwrap()), "{first}");
    assert_eq!(first, run("--replication 100% --seed 7"));
    assert_ne!(first["mean_delay"], run("--replication 1 --seed 8")["mean_delay"]);

    let crowds = sandbox.capstan(CLUSTER).args("--viewers 10,60 --link 100Mbps --headroom none --lose-node 10s").json();
    let [few, many] = items(&crowds["runs"]) else { panic!("{crowds}") };
    assert_eq!(["most_watching", "refused", "stalled", "failed"].map(|key| number(&few[key])), [10, 0, 0, 0]);
    assert!(
        number(&many["refused"]) > 20 && many["first_refusal"].as_str().unwrap().contains("network link"),
        "{many}"
    );
}

#[test]
fn each_simulation_prints_a_table_and_draws_its_curves() {
    let sandbox = Sandbox::new();
    for (command, heading, curve) in [
        (RANDOM, "Delay bound", "The delay of a read"),
        (&format!("{CLUSTER} --viewers 20 --width 2 --platter varb --add-node 5s"), "VIEWERS", "stalls so far"),
        ("simulate compare --requests 200 --disks 2 --buffer 1MiB --latency 5s", "BUFFER", "By start-up"),
        ("simulate bubble-up --disks 3 --slots 8 --cushion 0,2 --duration 10s", "COPIES", "Cushion slots"),
    ] {
        let table = sandbox.capstan(command).args("--plot curves.svg").ok();
        assert!(table.lines().any(|line| line.starts_with(heading)), "{table}");
        let svg = String::from_utf8(sandbox.read("curves.svg")).unwrap();
        assert!(svg.contains(curve) && svg.contains("<polyline") && !svg.contains("NaN"), "{svg}");
    }
}

#[test]
fn absurd_runs_are_refused_with_the_limit() {
    let sandbox = Sandbox::new();
    for (options, code, phrase) in [
        ("random --load 1", 2, "from 0.01 to 0.99"),
        ("random --load NaN", 2, "a fraction from 0 to 1"),
        ("random --replication 25", 2, "such as 0.25 or 25%"),
        ("random --replication -0.5", 2, "a fraction from 0 to 1"),
        ("random --disks 1 --replication 1", 2, "at least 2 disks"),
        ("random --disks 100000", 2, "from 1 to 4096"),
        ("random --requests 0", 2, "above zero"),
        ("random --requests 1e15", 2, "from 1 to 1000000000"),
        ("compare --bitrate 1bps", 2, "which is the limit"),
        ("bubble-up --cushion 40", 2, "from 0 to 39"),
        ("bubble-up --duration 10y", 2, "the limit is 1e9"),
        ("cluster --duration 600", 2, "a time with a unit"),
        ("cluster --duration 10y", 2, "the limit is 1e9"),
        ("cluster --viewers 1 --seek-every 1ns", 2, "at least 1 ms"),
        ("cluster --nodes 1000 --disks 100", 2, "from 1 to 4096"),
        ("cluster --titles 100000", 2, "from 1 to 4000000"),
        ("cluster --lose-node 1h", 2, "before the run ends"),
        ("cluster --nodes 1 --copies 3", 2, "3 copies need 3 disks"),
        ("cluster --platter zigzag --scheduler fifo", 2, "has its own order"),
        ("cluster --drive spindle", 1, "there is room for 8 of these titles"),
    ] {
        sandbox.capstan("simulate").args(options).fails(code, phrase);
    }
}
