//! Layouts across disks: chosen, shown, changed under a viewer, and kept through failure and growth.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::harness::*;

const FILM: &[u8] = include_bytes!("../../media/src/fixtures/film.ts");
const FOUR_NODES: Shape = Shape { nodes: 4, ..Shape::SMALL };

/// The disks of each block.
fn map(cluster: &Cluster, key: &str) -> Vec<Vec<u64>> {
    let described = cluster.capstan("stat --blocks").arg(format!("media/{key}")).json();
    items(&described["map"]).iter().map(|block| items(&block["disks"]).iter().map(number).collect()).collect()
}

fn stat(cluster: &Cluster, key: &str) -> Value {
    cluster.capstan("stat").arg(format!("media/{key}")).json()
}

/// Whether each block is on the disk after that of the block before, if it begins on one of `first`.
fn goes_round(map: &[Vec<u64>], ring: &[u64], first: impl IntoIterator<Item = usize>) -> bool {
    let follows = |first| map.iter().zip(ring.iter().cycle().skip(first)).all(|(disks, disk)| disks.contains(disk));
    first.into_iter().any(follows)
}

#[test]
fn each_layout_lies_by_its_rule_and_plays_through_a_killed_node_and_a_new_disk() {
    let mut cluster = Cluster::start(FOUR_NODES);
    let layouts = [
        ("random", "--copies 2.25 --block-size 64KiB"),
        ("striped", "--layout striped --width 2 --block-size 128KiB"),
        ("chunked", "--layout chunked --block-size 64KiB"),
    ];
    let data = Data::new(4 * MIB);
    std::fs::write(cluster.path("film.ts"), FILM).unwrap();
    for (key, options) in layouts {
        cluster.store(key, data.clone(), &format!("{options} --bitrate 8Mbps"));
        cluster.capstan(&format!("put film.ts media/{key}.ts {options}")).ok();
    }
    let check_rules = |cluster: &Cluster, ring: &[u64]| {
        let [random, striped, chunked] = layouts.map(|(key, _)| map(cluster, key));
        assert_eq!([&random, &striped, &chunked].map(|map| map.concat().len()), [144, 128, 128]);
        assert!(goes_round(&striped, ring, [0, 2]), "{striped:?}");
        assert!(
            (0..4).any(|at| goes_round(&chunked, ring, [at]) && goes_round(&chunked, ring, [at + 1])),
            "{chunked:?}"
        );
        assert!(!goes_round(&random, ring, 0..4));
    };
    let check_playing = |cluster: &Cluster| {
        for (key, _) in layouts {
            cluster.viewers(key).into_iter().for_each(|viewer| data.expect_all(viewer));
            assert!(cluster.capstan(&format!("play media/{key}.ts")).run().stdout == FILM, "{key}");
        }
    };
    check_rules(&cluster, &[1, 2, 3, 4]);
    assert_eq!(stat(&cluster, "chunked")["layout"], json!({ "name": "chunked", "chunk": 2, "overlap": 1 }));
    assert!(cluster.capstan("stat media/striped").ok().contains("striped (width 2)"));
    assert_eq!(cluster.capstan("wait").json()["moved_bytes"], 0, "uploads and maintenance agree on the places");

    cluster.nodes[1].kill();
    check_playing(&cluster);
    cluster.add_node("1GiB");
    cluster.await_disks_up(4);
    wait_until("the dead disk is removed", || cluster.capstan("disk remove 2").run().code == Some(0));
    cluster.capstan("wait").ok();
    check_rules(&cluster, &[1, 3, 4, 5]);
    cluster.capstan("verify").ok();
    cluster.nodes[0].kill();
    layouts.iter().for_each(|(key, _)| cluster.expect(key, &data));
}

#[test]
fn an_object_changes_layout_while_it_is_played() {
    let cluster = Cluster::start(FOUR_NODES);
    let film = cluster.store("film", Data::new(96 * MIB), "--bitrate 6Mbps --block-size 1MiB --copies 1");
    let before = stat(&cluster, "film");
    let audience = Audience::start(&cluster, "film", &film);

    cluster.capstan("rebalance pause").ok();
    cluster.capstan("relayout media/film --layout striped --width 4").ok();
    assert_eq!(stat(&cluster, "film")["old_layout"]["name"], "random");
    cluster.capstan("rebalance resume").ok();
    cluster.capstan("wait").ok();
    let after = stat(&cluster, "film");
    assert_eq!((&after["layout"]["width"], &after["old_layout"]), (&json!(4), &Value::Null));
    assert!(["version", "etag", "modified", "copies"].iter().all(|field| after[field] == before[field]));
    let striped = map(&cluster, "film");
    assert!(goes_round(&striped, &[1, 2, 3, 4], [0]) && cluster.disk_total("blocks") == 96, "{striped:?}");
    audience.finish();
}

#[test]
fn a_bucket_gives_its_layout_to_uploads_and_impossible_ones_are_refused() {
    let cluster = Cluster::start(Shape { nodes: 3, ..Shape::SMALL });
    std::fs::write(cluster.path("a"), "text").unwrap();
    let put = |line: &str| {
        let stored = cluster.capstan("put a").args(line).json();
        (stored["layout"].clone(), stored["copies"].as_f64().unwrap())
    };
    let chunked = |chunk, overlap| json!({ "name": "chunked", "chunk": chunk, "overlap": overlap });
    cluster.capstan("bucket create films --layout chunked --chunk 6 --overlap 2").ok();
    assert_eq!(put("films/one"), (chunked(6, 2), 1.5));
    assert_eq!(put("films/two --copies 3"), (chunked(3, 2), 3.0));
    assert_eq!(put("films/three --layout random"), (json!({ "name": "random" }), 1.5));
    assert_eq!(put("films/two --layout chunked --copies 1.5"), (chunked(6, 2), 1.5));
    cluster.capstan("copies films/one 2").ok();
    assert_eq!(cluster.capstan("stat films/one").json()["layout"], chunked(2, 1));

    cluster.capstan("relayout films --width 3 --copies 1 --recursive").ok();
    put("films/four --layout striped");
    put("media/a");
    let listed = cluster.capstan("ls films").json();
    let layouts: BTreeSet<_> = items(&listed).iter().map(|object| object["layout"].to_string()).collect();
    assert_eq!(Vec::from_iter(layouts), [json!({ "name": "striped", "width": 3 }).to_string()]);

    let refusals = [
        ("put a media --layout striped --width 4", 2, "wider than the 3"),
        ("put a media --chunk 3 --overlap 3", 2, "not below the chunk size"),
        ("put a media --chunk 4 --overlap 3", 2, "more than the 3 disks"),
        ("put a media --copies 3.5", 2, "need 4 disks"),
        ("put a media --layout chunked --width 2", 2, "only for --layout striped"),
        ("bucket create wide --width 4", 2, "wider than the 3"),
        ("relayout films/one --width 4", 2, "wider than the 3"),
        ("relayout media/a --chunk 4 --overlap 1", 2, "lower the copies from 2.000 to 1.333"),
        ("relayout films/one", 2, "nothing to change"),
        ("relayout films/none --layout random", 3, "no object"),
        ("relayout none --layout random", 3, "no bucket"),
        ("disk drain 1", 1, "clusters of 3"),
        ("popularity --half-life 1ms", 2, "half-life"),
    ];
    refusals.into_iter().for_each(|(line, code, reason)| cluster.capstan(line).fails(code, reason));
    assert_eq!(cluster.status()["objects"], 5);
}

#[test]
fn a_drain_leaves_enough_disks_for_an_empty_buckets_layout() {
    let cluster = Cluster::start(Shape { nodes: 3, ..Shape::SMALL });
    cluster.capstan("bucket create films --width 3 --copies 1").ok();
    cluster.capstan("disk drain 1").fails(1, "uploads to the bucket films need 3");
    cluster.capstan("relayout films --layout random --copies 2.5").ok();
    cluster.capstan("disk drain 1").fails(1, "uploads to the bucket films need 3");
    cluster.capstan("relayout films --copies 2").ok();
    cluster.capstan("disk drain 1").ok();
    cluster.write("film", Data::new(MIB));
    cluster.capstan("put film films").ok();
}

#[test]
fn a_much_played_title_gains_a_copy_and_loses_it_when_it_cools() {
    let cluster = Cluster::start(Shape { nodes: 3, ..Shape::SMALL });
    let copies = |key| map(&cluster, key).concat().len();
    for (key, plays) in [("hit", 5), ("also-ran", 2), ("flop", 0)] {
        let film = cluster.store(key, Data::new(MIB), "--bitrate 8Mbps --block-size 64KiB");
        (0..plays).for_each(|_| film.expect_all(cluster.capstan(&format!("play media/{key}")).spawn()));
    }
    cluster.capstan("popularity --budget 1.5MiB").ok();
    wait_until("the hit has three copies", || copies("hit") == 48);
    assert_eq!([copies("also-ran"), copies("flop")], [32, 32]);
    assert_eq!(stat(&cluster, "hit")["extra_copies"], 1);
    assert_eq!(cluster.capstan("popularity --half-life 1s").json()["used_bytes"], MIB);
    wait_until("it has two again", || copies("hit") == 32);
}
