//! Nodes and disks join and leave, and no more moves than must.

use std::collections::HashMap;

use serde_json::Value;

use crate::harness::*;

const SMALL_BLOCKS: &str = "--block-size 64KiB";

fn disk_figures(status: &Value, field: &str) -> HashMap<u64, f64> {
    items(&status["disks"]).iter().map(|disk| (number(&disk["id"]), number(&disk[field]) as f64)).collect()
}

fn moved_bytes(status: &Value) -> f64 {
    number(&status["maintenance"]["moved_bytes"]) as f64
}

fn settled(cluster: &Cluster) -> Value {
    cluster.capstan("wait").ok();
    cluster.status()
}

/// Asserts that the disks are evenly filled, and that little more moved than the new disk's share.
#[track_caller]
fn assert_grew_cheaply(before: &Value, after: &Value, new_disk: u64) {
    let [capacities, used] = ["capacity_bytes", "used_bytes"].map(|field| disk_figures(after, field));
    let total_capacity: f64 = capacities.values().sum();
    let least = disk_figures(before, "mapped_bytes").values().sum::<f64>() * capacities[&new_disk] / total_capacity;
    let moved = moved_bytes(after) - moved_bytes(before);
    assert!((0.95..=1.05).contains(&(moved / least)), "moved {moved}, and the least is {least}");
    let mean = used.values().sum::<f64>() / total_capacity;
    assert!(mean > 0.3, "on disks so empty, any spread would pass");
    assert!(used.iter().all(|(id, used)| (used / capacities[id] - mean).abs() <= 0.03), "{used:?} of {capacities:?}");
}

#[test]
fn a_fourth_node_takes_its_share_once_resumed_and_the_first_can_then_leave() {
    let mut cluster = Cluster::start(Shape { nodes: 3, disk_size: "16MiB", ..Shape::SMALL });
    let film = cluster.store("film", Data::new(16 * MIB), SMALL_BLOCKS);
    let before = settled(&cluster);
    cluster.capstan("disk drain 1").fails(1, "can hold only");
    cluster.capstan("disk drain 1 2").fails(1, "1 working disk would be left");
    cluster.capstan("disk remove 1").fails(1, "in service");

    cluster.capstan("rebalance pause").ok();
    cluster.add_node("16MiB");
    cluster.capstan("wait").fails(1, "paused");
    let plan = cluster.capstan("rebalance").json();
    assert!(number(&plan["pending_bytes"]).abs_diff(8 * MIB) < MIB / 4, "{plan}");
    assert_eq!(plan["moved_bytes"], before["maintenance"]["moved_bytes"]);

    // This reader has the map of before the move.
    let mut reader = http::get(&cluster.url("film"), &[]);
    cluster.capstan("rebalance resume").ok();
    assert_grew_cheaply(&before, &settled(&cluster), 4);

    let first = cluster.nodes[0].address.clone();
    assert!(cluster.capstan("disk drain --wait --node").arg(&first).ok().contains("safe to unplug"));
    cluster.status_when("the drained disk is empty", |status| status["disks"][0]["blocks"] == 0);
    cluster.capstan("disk remove --node").arg(&first).ok();
    assert_eq!(items(&cluster.status()["nodes"]).len(), 3);
    cluster.nodes[0].stop();
    cluster.capstan("verify").ok();
    film.expect_all(&mut reader);
    cluster.nodes[1].kill();
    cluster.expect("film", &film);
}

#[test]
fn a_seventh_disk_of_another_size_is_added_to_a_running_node_and_remembered() {
    let mut cluster = Cluster::start(Shape { nodes: 0, ..Shape::SMALL });
    for (n, [a, b]) in [[8, 16], [12, 20], [10, 24]].into_iter().enumerate() {
        let line = format!("node --dir node-{n} --disk a{n}:{a}MiB b{n}:{b}MiB --listen {}:0", cluster.ip);
        let node = Server::start(&cluster, &line);
        cluster.nodes.push(node);
    }
    let film = cluster.store("film", Data::new(24 * MIB), SMALL_BLOCKS);
    let (before, node) = (settled(&cluster), cluster.nodes[0].address.clone());

    let add = |disk: &str| cluster.capstan("disk add --node").arg(&node).arg(cluster.path(disk));
    cluster.capstan("disk add /a").fails(2, "--node");
    cluster.capstan("disk add relative --node").arg(&node).fails(2, "absolute");
    add("c0:1KiB").fails(2, "at least 1 MiB");
    add("unmounted/c0").fails(1, "does not exist");
    add("a1").fails(1, "in use");
    assert!(!cluster.path("c0").exists() && !cluster.path("unmounted").exists());
    assert_eq!([add("c0:14MiB").json()["id"].clone(), add("c0:14MiB").json()["id"].clone()], [7, 7]);
    let after = settled(&cluster);
    assert_grew_cheaply(&before, &after, 7);

    cluster.nodes[0].kill();
    cluster.nodes[0].restart();
    let restarted = settled(&cluster);
    for field in ["capacity_bytes", "blocks"] {
        assert_eq!(disk_figures(&restarted, field), disk_figures(&after, field));
    }
    cluster.nodes[1].kill();
    cluster.expect("film", &film);
}

#[test]
fn copies_spread_to_a_second_rack_and_outlive_the_first() {
    let mut cluster = Cluster::start(Shape { nodes: 0, ..Shape::SMALL });
    let add = |cluster: &mut Cluster, rack: &str| {
        for n in 0..2 {
            let line = format!("node --dir {rack}{n} --disk {rack}{n}:64MiB --domain {rack} --listen {}:0", cluster.ip);
            let node = Server::start(cluster, &line);
            cluster.nodes.push(node);
        }
    };
    add(&mut cluster, "east");
    let old = cluster.store("old", Data::new(4 * MIB), SMALL_BLOCKS);
    add(&mut cluster, "west");
    let new = cluster.store("new", Data::new(3 * MIB), SMALL_BLOCKS);
    let status = settled(&cluster);
    let blocks = disk_figures(&status, "blocks");
    assert_eq!([blocks[&1] + blocks[&2], blocks[&3] + blocks[&4]], [112.0; 2]);
    assert_eq!(items(&status["nodes"]).iter().filter(|node| node["domain"] == "west").count(), 2);
    cluster.nodes[..2].iter_mut().for_each(Server::kill);
    cluster.expect("old", &old);
    cluster.expect("new", &new);
}

#[test]
fn an_object_gains_and_loses_copies_in_place() {
    let cluster = Cluster::start(Shape { nodes: 3, ..Shape::SMALL });
    let film = cluster.store("film", Data::new(2 * MIB), SMALL_BLOCKS);
    let version = cluster.capstan("stat media/film").json()["version"].clone();
    cluster.capstan("copies media/film 4").fails(2, "disks");
    cluster.capstan("copies media/other 3").fails(3, "other");
    for copies in [3, 1] {
        cluster.capstan(&format!("copies media/film {copies}")).ok();
        cluster.capstan("wait").ok();
        assert_eq!(cluster.disk_total("blocks"), 32 * copies);
        cluster.capstan("verify").ok();
    }
    assert_eq!(cluster.capstan("stat media/film").json()["version"], version);
    cluster.expect("film", &film);
}
