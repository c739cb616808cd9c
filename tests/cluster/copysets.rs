//! Titles on few sets of disks, and what `status` and `stat` say can be lost.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::harness::*;

fn stat(cluster: &Cluster, key: &str) -> Value {
    cluster.capstan("stat --blocks").arg(format!("media/{key}")).json()
}

fn sets(cluster: &Cluster, key: &str) -> BTreeSet<Vec<u64>> {
    items(&stat(cluster, key)["map"]).iter().map(|block| items(&block["disks"]).iter().map(number).collect()).collect()
}

#[test]
fn titles_lie_on_few_sets_and_an_older_one_is_moved_onto_some() {
    let mut cluster = Cluster::start(Shape { nodes: 8, ..Shape::SMALL });
    let old = cluster.store("old", Data::new(12 * MIB), "--block-size 64KiB");
    (0..2).for_each(|_| cluster.add_node("1GiB"));
    cluster.await_disks_up(10);
    cluster.capstan("wait").ok();
    assert!(sets(&cluster, "old").len() >= 28, "a cluster of eight disks uses every pair");

    let new = cluster.store("new", old.variant(1), "--block-size 64KiB");
    assert_eq!(sets(&cluster, "new").len(), 10);
    cluster.capstan("relayout media --copysets").fails(2, "--recursive");
    cluster.capstan("relayout media/old --copysets").ok();
    cluster.capstan("wait").ok();
    assert_eq!(sets(&cluster, "old").len(), 10);

    let grouped = cluster.store("grouped", old.variant(2), "--block-size 64KiB --parity 4+2");
    cluster.capstan("wait").ok();
    let can_lose = |count| json!({ "disks": count, "nodes": count, "domains": count });
    assert_eq!([&stat(&cluster, "new")["can_lose"], &cluster.status()["can_lose"]], [&can_lose(1); 2]);
    assert_eq!(stat(&cluster, "grouped")["can_lose"], can_lose(2));

    cluster.nodes[3].kill();
    cluster.status_when("the loss shows", |status| status["can_lose"] == can_lose(0));
    assert_eq!(stat(&cluster, "grouped")["can_lose"], can_lose(1));
    assert!(cluster.capstan("stat media/new").ok().contains("no disk"));
    cluster.capstan("disk drain 4").ok();
    cluster.capstan("wait").ok();
    assert!(cluster.capstan("status").ok().contains("any disk, or any node"));
    for (key, data) in [("old", old), ("new", new), ("grouped", grouped)] {
        assert!(sets(&cluster, key).len() <= 14, "{key}");
        cluster.expect(key, &data);
    }
}
