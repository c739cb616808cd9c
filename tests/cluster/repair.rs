//! Nodes that go away, for a moment or for good.

use serde_json::Value;

use crate::harness::*;

fn figure(status: &Value, field: &str) -> u64 {
    number(&status["maintenance"][field])
}

#[test]
fn a_node_that_reboots_causes_no_copying() {
    let mut cluster = Cluster::start(Shape { nodes: 3, ..Shape::SMALL });
    cluster.store("film", Data::new(3 * MIB), "--block-size 64KiB");
    let moved = cluster.capstan("wait").json()["moved_bytes"].clone();
    cluster.nodes[0].kill();
    cluster.status_when("its copies are missed", |status| figure(status, "endangered_blocks") > 0);
    cluster.capstan("wait --timeout 2s").fails(1, "has not finished");
    cluster.nodes[0].restart();
    assert_eq!(cluster.capstan("wait").json()["moved_bytes"], moved);
    assert_eq!(cluster.disk_total("blocks"), 96);
}

#[test]
fn the_repair_of_a_lost_node_outlives_the_leader() {
    let mut cluster = Cluster::start(Shape { nodes: 0, ..Shape::REPLICATED });
    for coordinator in &mut cluster.coordinators {
        coordinator.stop();
        coordinator.line += " --repair-after 3s";
        coordinator.restart();
    }
    // Two of these can take only a part of the repair, so it is certain to be unfinished when the leader dies.
    (0..3).for_each(|_| cluster.add_node("14MiB"));
    let film = cluster.store("film", Data::new(15 * MIB), "--block-size 64KiB");
    let (moved, leader) = (number(&cluster.capstan("wait").json()["moved_bytes"]), cluster.leader());

    cluster.nodes[0].kill();
    let status = cluster.status_when("repair has begun", |status| figure(status, "moved_bytes") > moved);
    cluster.coordinators[leader].kill();
    assert!(figure(&status, "endangered_blocks") > 0);
    cluster.status();
    cluster.capstan("wait").fails(1, "no disk can take");

    cluster.add_node("14MiB");
    cluster.capstan("wait").ok();
    assert_eq!(cluster.capstan("disk remove 1").json()["lost_blocks"], 0);
    cluster.capstan("verify").ok();
    assert_eq!(cluster.disk_total("blocks"), 2 * 240);
    cluster.nodes[1].kill();
    cluster.expect("film", &film);
}
