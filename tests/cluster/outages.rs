//! Servers that go away and come back, under clients that are never restarted.

use std::time::Instant;

use capstan_client::{Client, Error, PutOptions};
use capstan_rpc::cluster_file::ClusterFile;
use rustix::process::Signal;

use crate::harness::{Cluster, Data, KIB, MIB, Server, Shape, http, items, wait_until};

const OPTIONS: &str = "--bitrate 8Mbps --block-size 256KiB";

fn put(cluster: &Cluster, key: &str) -> Result<(), Error> {
    cluster.block_on(cluster.client().put("media", key, key.as_bytes(), PutOptions::new())).map(drop)
}

/// Waits until the library that was connected before can write, and the gateway serves what it wrote.
#[track_caller]
fn await_service(cluster: &Cluster, key: &str) {
    wait_until("a put succeeds", || match put(cluster, key) {
        Err(Error::Unavailable(_)) => false,
        outcome => outcome.map(|()| true).unwrap(),
    });
    wait_until("the gateway serves it", || http::get(&cluster.url(key), &[]).bytes() == key.as_bytes());
}

fn await_members(cluster: &Cluster) {
    cluster.status_when("the leader reaches every member where it is", |status| {
        let reached = items(&status["members"]).iter().filter(|member| member["reachable"] == true);
        reached.filter(|member| cluster.coordinators.iter().any(|server| member["address"] == *server.address)).count()
            == cluster.coordinators.len()
    });
}

#[test]
fn with_no_quorum_writes_are_refused_and_streams_play_on() {
    let mut cluster = Cluster::start(Shape { coordinators: 3, ..Shape::SMALL });
    let mut unseen = cluster.store("film", Data::new(24 * MIB), OPTIONS);
    let (mut viewers, start) = (cluster.viewers("film"), unseen.split_to(KIB));
    viewers.iter_mut().for_each(|viewer| start.expect_next(viewer));
    // The leader is left, and has yet to find out.
    let leader = cluster.leader();
    let followers = [(leader + 1) % 3, (leader + 2) % 3];
    followers.iter().for_each(|&follower| cluster.coordinators[follower].kill());

    let began = Instant::now();
    let commands =
        ["put - media/new", "rm media/other", "bucket create more"].map(|line| cluster.capstan(line).spawn());
    let waiting = cluster.capstan("wait").spawn();
    let refusal = put(&cluster, "new");
    println!("refused after {:?}", began.elapsed());
    assert!(matches!(&refusal, Err(Error::Unavailable(cause)) if cause.contains("more than half")), "{refusal:?}");
    commands.into_iter().for_each(|command| command.finish().fails(4, "more than half of its coordinators"));
    assert_eq!(http::get(&cluster.url("new"), &[]).status, 503);

    // By now every lease would have lapsed.
    let (middle, served) = (unseen.split_to(12 * MIB), cluster.node_total("capstan_node_served_bytes_total"));
    viewers.iter_mut().for_each(|viewer| middle.expect_next(viewer));
    assert!(cluster.node_total("capstan_node_served_bytes_total") > served + 12 * MIB, "it came from buffers");

    cluster.coordinators[followers[0]].restart();
    await_service(&cluster, "new");
    cluster.await_streams(3);
    viewers.into_iter().for_each(|viewer| unseen.expect_all(viewer));
    // It began with no leader, and has outlasted the commands that gave up.
    waiting.finish().ok();
}

#[test]
fn writes_work_again_after_the_leader_dies_or_freezes() {
    let mut cluster = Cluster::start(Shape { coordinators: 3, ..Shape::SMALL });
    put(&cluster, "before").unwrap();
    for (key, signal) in [("killed", Signal::KILL), ("frozen", Signal::STOP)] {
        await_members(&cluster);
        let (leader, began) = (cluster.leader(), Instant::now());
        cluster.coordinators[leader].process().signal(signal);
        await_service(&cluster, key);
        println!("writes work {:?} after the leader is {key}", began.elapsed());
        assert_ne!(cluster.leader(), leader);
        if signal == Signal::KILL {
            cluster.coordinators[leader].ended();
            cluster.coordinators[leader].restart();
        } else {
            cluster.coordinators[leader].process().signal(Signal::CONT);
        }
    }
    await_members(&cluster);
    assert_eq!(items(&cluster.capstan("ls media").json()).len(), 3);
}

#[test]
fn a_stream_and_its_client_outlive_a_rolling_restart_and_then_a_whole_outage() {
    let mut cluster = Cluster::start(Shape::REPLICATED);
    let mut unseen = cluster.store("film", Data::new(16 * MIB), OPTIONS);
    let mut viewers = cluster.viewers("film");
    // With no wait for a server to settle, as a script would do it.
    for index in 0..6 {
        let server = cluster.servers().nth(index).unwrap();
        server.stop();
        server.restart();
        let part = unseen.split_to(MIB);
        viewers.iter_mut().for_each(|viewer| part.expect_next(viewer));
    }
    await_service(&cluster, "rolled");
    await_members(&cluster);

    cluster.coordinators.iter_mut().chain(&mut cluster.nodes).for_each(Server::kill);
    assert!(matches!(put(&cluster, "out"), Err(Error::Unavailable(_))));
    cluster.coordinators.iter_mut().chain(&mut cluster.nodes).for_each(Server::restart);
    await_service(&cluster, "back");
    cluster.await_streams(3);
    viewers.into_iter().for_each(|viewer| unseen.expect_all(viewer));
}

#[test]
fn streams_follow_nodes_to_new_addresses() {
    let mut cluster = Cluster::start(Shape::SMALL);
    let mut unseen = cluster.store("film", Data::new(16 * MIB), OPTIONS);
    let (mut viewers, start) = (cluster.viewers("film"), unseen.split_to(KIB));
    viewers.iter_mut().for_each(|viewer| start.expect_next(viewer));
    cluster.nodes.iter_mut().for_each(Server::kill);
    cluster.nodes.iter_mut().for_each(Server::restart_elsewhere);
    viewers.into_iter().for_each(|viewer| unseen.expect_all(viewer));
    await_service(&cluster, "moved");
    assert_eq!(items(&cluster.status()["nodes"]).len(), 2);
}

#[test]
fn everyone_follows_the_coordinators_to_new_addresses() {
    let mut cluster = Cluster::start(Shape { coordinators: 3, ..Shape::SMALL });
    let film = cluster.store("film", Data::new(MIB), OPTIONS);
    await_service(&cluster, "before");
    let idle = cluster.block_on(Client::connect(cluster.path(Cluster::FILE))).unwrap();
    let coordinators = |cluster: &Cluster| cluster.coordinators.iter().map(|server| server.address.clone()).collect();
    for index in 0..3 {
        cluster.coordinators[index].kill();
        cluster.coordinators[index].restart_elsewhere();
        // Only commands read the file again.
        let file = ClusterFile { coordinators: coordinators(&cluster), ..cluster.file() };
        file.save(&cluster.path(Cluster::FILE)).unwrap();
        await_members(&cluster);
        await_service(&cluster, &format!("moved-{index}"));
        // Clients hear of a move within a second. The gateway has, once it has told the leader that a viewer left.
        let has_heard =
            |client: &Client| client.coordinators().addresses().contains(&cluster.coordinators[index].address);
        wait_until("the library hears of the move", || has_heard(&idle) && has_heard(cluster.client()));
        film.expect_all(http::get(&cluster.url("film"), &[]));
        cluster.await_streams(0);
    }
    let leader = cluster.leader();
    cluster.coordinators[leader].kill();
    await_service(&cluster, "after");
    cluster.block_on(idle.open("media", "after")).unwrap();
}
