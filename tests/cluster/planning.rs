//! The papers' planners, through the command.

use std::fs;

use serde_json::Value;

use crate::harness::{Cluster, Sandbox, Shape, items, number};

const STRIPING: &str = "plan striping --drive barracuda-2hp --bitrate 15Mbps --disk-cost 1000 --memory-cost 35";
const REGIONS: &str = "plan regions --drive barracuda-2hp --bitrate 1.5Mbps";
const ZONES: &str = "plan zones --drive hp-c2247 --bitrate 1.5Mbps";

#[track_caller]
fn assert_near(value: &Value, wanted: f64, tolerance: f64) {
    assert!((value.as_f64().unwrap() - wanted).abs() <= tolerance, "{value} is not {wanted}");
}

#[test]
fn the_papers_figures_come_out_with_no_cluster() {
    let sandbox = Sandbox::new();
    let plan = sandbox.capstan(STRIPING).args("--streams 100 --latency 3.75s").json();
    assert_eq!(["disks", "clusters", "cluster_width"].map(|key| number(&plan[key])), [65, 5, 13]);
    assert_near(&plan["memory_mb"], 141.0, 0.5);
    assert_near(&plan["cost"], 69_940.0, 5.0);
    assert_near(&plan["one_cluster"]["saving_percent"], 22.02, 0.02);
    assert_near(&plan["narrowest"]["saving_percent"], 30.21, 0.02);

    let plan = sandbox.capstan(REGIONS).args("--scheme constrained --regions 8 --streams 43").json();
    assert_near(&plan["memory_mb"], 26.95, 0.01);
    assert_near(&plan["latency_s"], 53.48, 0.01);
    assert_eq!(sandbox.capstan(REGIONS).args("--scheme old --streams 41 --memory 16MB").json()["regions"], 35);
    let all = sandbox.capstan(REGIONS).args("--memory 4MB").json();
    assert_eq!(items(&all["schemes"]).iter().map(|plan| number(&plan["streams"])).max(), Some(33));

    let plan = sandbox.capstan(ZONES).args("--streams 12 --search exhaustive").json();
    assert_eq!((number(&plan["arrangements"]), number(&plan["streams"])), (3280, 12));
    let slowest = items(&plan["others"]).iter().find(|other| other["arrangement"] == "slowest zone");
    assert_eq!(slowest.unwrap()["max_streams"], 10);
}

#[test]
fn each_planner_prints_a_table_and_draws_its_curves() {
    let sandbox = Sandbox::new();
    for (command, options, name) in [
        (STRIPING, "--streams 100 --latency 4s", "one cluster"),
        (REGIONS, "--streams 43", "unidirectional"),
        (ZONES, "--latency 10s", "slowest zone"),
    ] {
        let table = sandbox.capstan(command).args(options).args("--plot curves.svg").ok();
        assert!(table.lines().any(|line| line.starts_with(name)), "{table}");
        let svg = String::from_utf8(sandbox.read("curves.svg")).unwrap();
        assert!(svg.starts_with("<svg") && svg.contains(name) && !svg.contains("NaN"), "{svg}");
    }
}

#[test]
fn a_preset_can_be_saved_edited_and_planned_with() {
    let sandbox = Sandbox::new();
    let file = sandbox.capstan("plan drives barracuda-2hp").ok();
    let streams = "plan regions --drive my.toml --scheme constrained --bitrate 1.5Mbps --memory 32MB";
    fs::write(sandbox.path("my.toml"), format!("\u{feff}{}", file.replace('\n', "\r\n"))).unwrap();
    assert_eq!(sandbox.capstan(streams).json()["streams"], 43);
    fs::write(sandbox.path("my.toml"), file.replace("rpm", "rmp")).unwrap();
    sandbox.capstan(streams).fails(2, "unknown field `rmp`");
}

#[test]
fn a_cluster_gives_its_measurements_and_takes_the_planned_zones() {
    let plan = Sandbox::new().capstan(ZONES).args("--streams 14 --working-set 940MB").json();
    let flags = plan["node_flags"].as_str().unwrap().to_owned();
    let cluster = Cluster::start(Shape { nodes: 1, node_options: flags.leak(), ..Shape::SMALL });
    let (status, drive) = (cluster.status(), cluster.capstan("plan drives cluster").json());
    let disk = &status["disks"][0];
    assert_eq!(drive["name"], format!("disk {}", disk["id"]));
    assert_eq!(drive["capacity_bytes"], disk["capacity_bytes"]);
    let plan = cluster.capstan("plan striping --drive cluster --bitrate 1Mbps --streams 2 --latency 60s --disk-cost 9");
    assert!(number(&plan.json()["streams"]) >= 2);
    cluster.capstan("plan drives cluster:99").fails(3, "no measured disk 99");
}

#[test]
fn impossible_and_absurd_demands_are_refused_with_the_reason() {
    let sandbox = Sandbox::new();
    for (command, options, code, phrase) in [
        (STRIPING, "--streams 100 --latency 2s", 1, "80 streams, or a latency of 2.48s"),
        (STRIPING, "--streams 1000000000000 --latency 2s", 2, "from 1 to 1000000"),
        (STRIPING, "--streams -1 --latency 2s", 2, "from 1 to 1000000"),
        (STRIPING, "--streams 1 --latency 2", 2, "a time with a unit"),
        (STRIPING, "--streams 1 --latency 0s", 2, "more than zero"),
        (STRIPING, "--streams 1 --latency 2s --plot no/such.svg", 1, "cannot write the plot"),
        (REGIONS, "--streams 46", 1, "is 45 streams"),
        (REGIONS, "--streams 1 --regions 0", 2, "from 1 to"),
        (REGIONS, "--regions 2", 2, "--streams, --memory or both"),
        (ZONES, "--streams 5 --disk-cost NaN", 2, "not a price"),
        (ZONES, "--streams 5 --working-set 2GB", 1, "larger than the drive"),
        ("plan zones", "--bitrate 8Mbps --streams 5 --search exhaustive", 2, "up to 14 zones"),
        ("plan drives", "baracuda", 2, "barracuda-2hp"),
        ("plan drives", "cluster", 4, "found no cluster"),
    ] {
        sandbox.capstan(command).args(options).fails(code, phrase);
    }
}
