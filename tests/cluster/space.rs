//! Disks whose free space is in pieces too short for a film's blocks.

use std::fs;

use rand::{Rng, SeedableRng, rngs::StdRng};
use serde_json::Value;

use crate::harness::*;

const MB: u64 = 1_000_000;
const COMPACTED: &str = "capstan_node_compacted_bytes_total";

/// Fills the cluster with objects of 1 MiB, and deletes a random half.
fn fragment(cluster: &Cluster) -> Stock {
    let (mut stock, mut random) = (Stock::new(2, 0), StdRng::seed_from_u64(1));
    while stock.put(cluster, MIB, MIB) {}
    stock.delete(cluster, || random.random());
    assert_eq!(cluster.node_total(COMPACTED), 0, "nothing has needed room yet");
    stock
}

#[track_caller]
fn put_films_up_to(cluster: &Cluster, stock: &mut Stock, bytes: u64) {
    while stock.bytes() < bytes {
        assert!(stock.put(cluster, 4 * MIB, 4 * MIB), "full at {} bytes of {bytes}", stock.bytes());
    }
}

#[test]
fn films_fill_fragmented_disks_and_survive_a_kill() {
    let mut cluster = Cluster::start(Shape { nodes: 3, disk_size: "100MB", ..Shape::SMALL });
    let mut stock = fragment(&cluster);
    let before = stock.bytes();
    put_films_up_to(&cluster, &mut stock, 270 * MB);
    let moved = cluster.node_total(COMPACTED);
    assert!((1..stock.bytes() - before).contains(&moved), "{moved} bytes moved for {}", stock.bytes() - before);
    for node in &mut cluster.nodes {
        node.kill();
        node.restart();
    }
    cluster.await_disks_up(3);
    stock.expect_all(&cluster);
    cluster.capstan("verify").ok();
}

#[test]
fn a_drain_and_a_repair_finish_on_fragmented_disks_that_end_nine_tenths_full() {
    let mut cluster = Cluster::start(Shape { nodes: 3, disk_size: "100MB", ..Shape::SMALL });
    (0..2).for_each(|_| cluster.add_node("40MB"));
    let mut stock = fragment(&cluster);
    put_films_up_to(&cluster, &mut stock, 266 * MB);
    let compacted = |cluster: &Cluster| cluster.nodes[..3].iter().map(|node| node.metric(COMPACTED)).sum::<f64>();
    let before = compacted(&cluster);
    // Placement is random, and about one run in a hundred puts no film on the two disks that leave.
    let holds_film = |disk: &Value| number(&disk["used_bytes"]) > (number(&disk["blocks"]) + 2) * MIB;
    let films_must_move = items(&cluster.status()["disks"])[3..].iter().any(holds_film);

    cluster.capstan("disk drain 5 --wait").ok();
    cluster.nodes[3].kill();
    cluster.status_when("the disk is missed", |status| status["disks"][3]["state"] == "down");
    assert_eq!(cluster.capstan("disk remove 4").json()["lost_blocks"], 0);
    cluster.capstan("wait").ok();
    assert!(!films_must_move || before < compacted(&cluster), "the films found room without compaction");
    cluster.capstan("verify").ok();
    stock.expect_all(&cluster);
}

#[test]
fn blocks_that_fit_in_no_hole_close_up_and_the_disk_keeps_to_its_size() {
    let cluster = Cluster::start(Shape { nodes: 1, disk_size: "100MB", ..Shape::SMALL });
    let (mut stock, mut is_short) = (Stock::new(1, 0), false);
    while stock.put(&cluster, 3 * MIB, 3 * MIB) && stock.put(&cluster, 4 * MIB, 4 * MIB) {}
    stock.delete(&cluster, || {
        is_short = !is_short;
        is_short
    });
    assert!(stock.put(&cluster, 32 * MIB, 32 * MIB));
    put_films_up_to(&cluster, &mut stock, 90 * MB);
    stock.expect_all(&cluster);

    let length = |name: &str| fs::metadata(cluster.path("disk-0").join(name)).unwrap().len();
    wait_until("the scratch file is emptied", || length("data.00001") == 0);
    assert!(length("data.00000") <= 100 * MB);
}
