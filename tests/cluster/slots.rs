//! Time slots for striped titles, and matching for chunked ones.

use std::{thread, time::Duration};

use capstan_client::{PlayOptions, PlayStats, Player};
use serde_json::Value;

use crate::harness::{Cluster, Data, KIB, MIB, Shape, wait_for, wait_until};

fn play(cluster: &Cluster) -> Player {
    cluster.block_on(cluster.client().play("media", "film", PlayOptions::new())).unwrap()
}

#[test]
fn a_crowd_on_a_striped_title_is_spread_over_the_clusters_within_the_announced_wait() {
    // Each of three clusters has a link with two slots. A stripe plays for 2 s.
    let mut cluster = Cluster::start(Shape { nodes: 3, node_options: "--link 2500Kbps", ..Shape::SMALL });
    let options = "--bitrate 1048576bps --layout striped --width 1 --copies 1 --block-size 256KiB";
    let film = cluster.store("film", Data::new(6 * 256 * KIB), options);
    // On a very busy machine the crowd may not arrive together, and is tried again.
    let crowd = wait_for("each group of two waits for its turn", || {
        cluster.await_streams(0);
        let mut crowd = [(); 6].map(|()| play(&cluster));
        thread::scope(|scope| {
            for player in &mut crowd {
                scope.spawn(|| film.slice(0..KIB).expect_next(&mut cluster.library().blocking(player)));
            }
        });
        for player in &crowd {
            let PlayStats { slot_wait, startup, .. } = player.stats();
            assert_eq!(player.worst_slot_wait(), Duration::from_secs(4));
            assert!(slot_wait <= player.worst_slot_wait() && startup > Some(slot_wait));
        }
        let mut waits = crowd.each_ref().map(|player| player.stats().slot_wait.as_secs());
        waits.sort_unstable();
        (waits == [0, 0, 2, 2, 4, 4]).then_some(crowd)
    });
    cluster.capstan("play media/film").fails(5, "link");
    assert!(cluster.coordinators[0].metric("capstan_coordinator_slot_waits_total") >= 4.0);

    let [mut player, others @ ..] = crowd;
    drop(others);
    cluster.await_streams(1);
    let played = cluster.capstan("play media/film --json").run();
    film.expect_all(&played.stdout[..]);
    let report: Value = serde_json::from_str(&played.stderr).unwrap();
    assert!(report["worst_slot_wait_seconds"] == 4.0 && report["slot_wait_seconds"] == 0.0, "{report}");

    cluster.coordinators[0].kill();
    player.seek(KIB).unwrap();
    film.slice(KIB..film.len()).expect_all(cluster.library().blocking(&mut player));
    assert_eq!(player.stats().slot_wait, Duration::ZERO);
}

#[test]
fn a_chunked_titles_reads_are_matched_together_and_go_on_with_no_leader() {
    let mut cluster = Cluster::start(Shape { nodes: 3, ..Shape::SMALL });
    let options = "--bitrate 256Kbps --layout chunked --chunk 2 --overlap 1 --block-size 64KiB";
    let film = cluster.store("film", Data::new(MIB), options);
    let metric = |name: &str| cluster.coordinators[0].metric(&format!("capstan_coordinator_{name}_total"));
    wait_until("reads are matched in one batch", || {
        cluster.viewers("film").into_iter().for_each(|viewer| film.expect_all(viewer));
        metric("matched_reads") > metric("matchings")
    });

    let mut player = play(&cluster);
    cluster.coordinators[0].kill();
    film.expect_all(cluster.library().blocking(&mut player));
}

#[test]
fn a_stream_plays_on_through_changes_of_layout() {
    let cluster = Cluster::start(Shape { nodes: 4, ..Shape::SMALL });
    let options = "--bitrate 1Mbps --layout striped --width 4 --copies 1 --block-size 256KiB";
    let mut unseen = cluster.store("film", Data::new(2 * MIB), options);
    let mut player = play(&cluster);
    assert!(player.worst_slot_wait().is_zero(), "there is one cluster");
    for layout in ["chunked --chunk 2 --overlap 1", "striped --width 2"] {
        unseen.split_to(300 * KIB).expect_next(&mut cluster.library().blocking(&mut player));
        cluster.capstan("relayout media/film --layout").args(layout).ok();
        cluster.capstan("wait").ok();
    }
    assert!(!play(&cluster).worst_slot_wait().is_zero(), "a new lease goes by the new layout");
    unseen.expect_all(cluster.library().blocking(&mut player));
}
