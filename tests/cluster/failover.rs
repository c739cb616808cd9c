//! `kill -9` and SIGSTOP, in the middle of things.

use std::{
    sync::atomic::{AtomicU64, Ordering},
    thread,
};

use capstan_client::{Error, PutOptions};
use rustix::process::Signal;
use serde_json::Value;

use crate::harness::{Audience, Cluster, Data, MIB, Server, Shape, http, items, number, wait_until};

const STORED: &str = "capstan_node_stored_bytes_total";
const SERVED: &str = "capstan_node_served_bytes_total";
/// Small blocks, so that little is buffered and the upload fills more than a page of the map.
const OPTIONS: &str = "--bitrate 8Mbps --block-size 64KiB";

/// Sends a third of an upload, breaks something, and sends the rest.
fn upload_through(fault: impl FnOnce(&mut Cluster)) -> (Cluster, Data) {
    let mut cluster = Cluster::start(Shape::REPLICATED);
    let film = Data::new(24 * MIB);
    let (mut put, mut unsent) = (cluster.capstan("put - media/film").args(OPTIONS).spawn(), film.clone());
    put.feed(unsent.split_to(8 * MIB));
    assert!(cluster.nodes.iter().all(|node| node.metric(STORED) > 0.0), "every node has a part in the upload");
    fault(&mut cluster);
    put.feed(unsent);
    put.finish().ok();
    cluster.expect("film", &film);
    (cluster, film)
}

#[test]
fn an_upload_outlives_the_leader() {
    upload_through(|cluster| {
        let leader = cluster.leader();
        cluster.coordinators[leader].kill();
    });
}

#[test]
fn an_upload_outlives_a_node_and_still_has_two_copies() {
    let (mut cluster, film) = upload_through(|cluster| cluster.nodes[0].kill());
    cluster.nodes[0].restart();
    cluster.await_disks_up(3);
    for node in 1..3 {
        cluster.nodes[node].kill();
        cluster.expect("film", &film);
        cluster.nodes[node].restart();
    }
}

#[test]
fn an_upload_outlives_a_frozen_node_which_is_used_again_once_it_thaws() {
    let (mut cluster, film) = upload_through(|cluster| cluster.nodes[0].process().signal(Signal::STOP));
    cluster.await_disks_up(2);
    cluster.nodes[0].process().signal(Signal::CONT);
    cluster.await_disks_up(3);
    cluster.nodes[1].kill();
    cluster.expect("film", &film);
}

/// Plays the start of a film through every entrance, breaks something, and plays the rest with no stall.
fn play_through(fault: impl FnOnce(&mut Cluster)) -> Cluster {
    let mut cluster = Cluster::start(Shape::REPLICATED);
    let film = cluster.store("film", Data::new(32 * MIB), "--bitrate 6Mbps --block-size 256KiB");
    let audience = Audience::start(&cluster, "film", &film);
    cluster.await_streams(3);
    wait_until("every node has a part in the streams", || cluster.nodes.iter().all(|node| node.metric(SERVED) > 0.0));
    assert!(cluster.node_total(SERVED) < 3 * 16 * MIB, "most of the film has yet to be read");
    assert!(cluster.coordinators.iter().any(|member| member.metric("capstan_coordinator_routed_reads_total") > 0.0));
    fault(&mut cluster);
    audience.finish();
    cluster
}

#[test]
fn streams_outlive_a_node() {
    play_through(|cluster| cluster.nodes[1].kill());
}

#[test]
fn streams_outlive_a_frozen_node() {
    play_through(|cluster| cluster.nodes[1].process().signal(Signal::STOP));
}

#[test]
fn a_read_that_a_frozen_node_does_not_answer_is_asked_of_the_other_copy_too() {
    let mut cluster = Cluster::start(Shape::SMALL);
    let mut unseen = cluster.store("film", Data::new(24 * MIB), "--bitrate 8Mbps --block-size 256KiB");
    let mut viewer = http::get(&cluster.url("film"), &[]);
    unseen.split_to(MIB).expect_next(&mut viewer);
    // With no leader to steer reads away from the node, only the gateway can.
    cluster.coordinators[0].kill();
    cluster.nodes[1].process().signal(Signal::STOP);
    unseen.expect_all(viewer);
    assert!(cluster.gateways[0].metric("capstan_client_hedged_reads_total") > 0.0);
}

#[test]
fn streams_outlive_the_leader_and_the_next_one_learns_of_them() {
    play_through(|cluster| {
        let leader = cluster.leader();
        cluster.coordinators[leader].kill();
        assert_ne!(cluster.leader(), leader);
        cluster.await_streams(3);
    });
}

#[test]
fn streams_outlive_every_coordinator() {
    play_through(|cluster| cluster.coordinators.iter_mut().for_each(Server::kill));
}

#[test]
fn a_killed_upload_leaves_the_old_version() {
    let cluster = Cluster::start(Shape::SMALL);
    let old = cluster.store("film", Data::new(100), "");
    let mut put = cluster.capstan("put - media/film").args(OPTIONS).spawn();
    put.feed(Data::new(4 * MIB));
    wait_until("blocks are durable", || cluster.node_total(STORED) > MIB);
    drop(put);
    cluster.expect("film", &old);
}

#[test]
fn a_new_leader_frees_a_broken_upload_and_spares_a_slow_one() {
    let mut cluster = Cluster::start(Shape { coordinators: 3, ..Shape::SMALL });
    let film = Data::new(2 * MIB);
    // The slow one is the older, so it would be the first to go.
    let (mut slow, mut unsent) = (cluster.capstan("put - media/slow").args(OPTIONS).spawn(), film.clone());
    slow.feed(unsent.split_to(MIB));
    let mut broken = cluster.capstan("put - media/broken").args(OPTIONS).spawn();
    broken.feed(Data::new(4 * MIB));
    wait_until("both are on the disks", || cluster.disk_total("used_bytes") >= 2 * 5 * MIB);
    drop(broken);
    let leader = cluster.leader();
    cluster.coordinators[leader].kill();

    cluster.status_when("only the slow upload takes space", |status| {
        let holds_little =
            |disk: &Value| disk["state"] == "up" && (MIB..2 * MIB).contains(&number(&disk["used_bytes"]));
        items(&status["disks"]).iter().all(holds_little)
    });
    slow.feed(unsent);
    slow.finish().ok();
    cluster.expect("slow", &film);
    cluster.capstan("stat media/broken").fails(3, "no object");
}

#[test]
fn after_everything_is_killed_acknowledged_objects_are_whole_and_others_whole_or_absent() {
    const WRITERS: u64 = 6;
    let mut cluster = Cluster::start(Shape::REPLICATED);
    let (library, content) = (cluster.library().clone(), |number| Data::new(200_000).variant(number));
    let (begun, acknowledged) = (AtomicU64::new(0), AtomicU64::new(0));
    // Each writer goes on until a put fails, and returns which one that was.
    let write = || loop {
        let number = begun.fetch_add(1, Ordering::Relaxed);
        let (key, bytes) = (number.to_string(), content(number).to_vec());
        if library.block_on(library.client.put("media", &key, &bytes[..], PutOptions::new())).is_err() {
            return number;
        }
        acknowledged.fetch_add(1, Ordering::Relaxed);
    };
    let failed: Vec<u64> = thread::scope(|scope| {
        let writers: Vec<_> = (0..WRITERS).map(|_| scope.spawn(write)).collect();
        wait_until("uploads are flowing", || acknowledged.load(Ordering::Relaxed) >= 30);
        cluster.servers().for_each(Server::kill);
        writers.into_iter().map(|writer| writer.join().unwrap()).collect()
    });

    cluster.coordinators.iter_mut().chain(&mut cluster.nodes).for_each(Server::restart);
    cluster.await_disks_up(3);
    for number in 0..begun.into_inner() {
        match library.block_on(async { library.client.read("media", &number.to_string(), ..).await?.bytes().await }) {
            Err(Error::NoSuchObject(_)) if failed.contains(&number) => {}
            outcome => content(number).expect_all(&outcome.unwrap()[..]),
        }
    }
}
