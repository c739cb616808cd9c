//! A bucket that turns cold titles to parity, and popularity that gives a hot one a plain copy.

use serde_json::Value;

use crate::harness::*;

fn stat(cluster: &Cluster, key: &str) -> Value {
    serde_json::from_str(&cluster.answered(&format!("stat --blocks --json media/{key}")).ok()).unwrap()
}

fn has_copies(described: &Value, count: usize) -> bool {
    items(&described["map"]).iter().all(|block| items(&block["disks"]).len() == count)
}

#[test]
fn a_title_turns_to_parity_once_it_is_cold_and_gets_a_copy_when_it_is_hot() {
    let mut cluster = Cluster::start(Shape::REPLICATED);
    let options = "--block-size 64KiB --bitrate 80Mbps";
    // The played title is the older, so only its plays can keep it from turning first.
    let played = cluster.store("played", Data::new(MIB), options);
    cluster.store("cold", played.variant(1), options);
    cluster.capstan("bucket set media --parity 4+2 --parity-after 1d").fails(2, "needs 6 disks");
    assert!(cluster.capstan("bucket set media --parity 2+1 --parity-after 12s").ok().contains("parity 2+1 after 12s"));
    wait_until("the cold title turns", || {
        cluster.capstan("play media/played").ok();
        stat(&cluster, "cold")["layout"]["name"] == "parity"
    });
    assert_eq!(stat(&cluster, "played")["layout"]["name"], "random");

    let leader = cluster.leader();
    cluster.coordinators[leader].kill();
    cluster.status_when("another leads", |status| status["spare_coordinators"] == 0);
    assert!(!cluster.answered("status").ok().contains("even if a node is lost"));
    wait_until("the played title turns in its time", || stat(&cluster, "played")["layout"]["name"] == "parity");
    cluster.capstan("wait").ok();
    assert!(has_copies(&stat(&cluster, "played"), 1));

    cluster.capstan("popularity --budget 100MB").ok();
    wait_until("the hot title has a plain copy", || {
        cluster.capstan("play media/played").ok();
        has_copies(&stat(&cluster, "played"), 2)
    });
    assert!(has_copies(&stat(&cluster, "cold"), 1));
    cluster.capstan("popularity --off").ok();
    wait_until("the copy is taken back", || has_copies(&stat(&cluster, "played"), 1));
    cluster.capstan("verify").ok();
    cluster.expect("played", &played);
}
