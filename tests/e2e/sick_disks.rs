//! Disks that crawl, hang or fill up, but stay present.

use std::{collections::HashMap, fs, os::unix::fs::symlink};

use serde_json::Value;

use crate::{
    harness::{Audience, Cluster, Data, MIB, Server, Shape, http, items, wait_for, wait_until},
    rigs::{Spindle, sandbox_for_spindles},
};

const OPTIONS: &str = "--bitrate 6Mbps --block-size 1MiB";

fn warns_of(status: &Value, phrase: &str) -> bool {
    items(&status["warnings"]).iter().any(|warning| warning.as_str().unwrap().contains(phrase))
}

#[test]
fn streams_and_uploads_go_round_a_disk_that_is_slow_or_hung() {
    let sandbox = sandbox_for_spindles();
    let spindle = Spindle::mount(&sandbox, "disk-0", "512M");
    let cluster = Cluster::start_in(sandbox, HashMap::new(), Shape { nodes: 3, disk_size: "256MiB", ..Shape::SMALL });
    let film = cluster.store("film", Data::new(24 * MIB), OPTIONS);
    for hangs in [false, true] {
        cluster.await_disks_up(3);
        let audience = Audience::start(&cluster, "film", &film);
        // It is given its disks while all are sound.
        let sequel = Data::new(16 * MIB).variant(hangs.into());
        let (mut put, mut unsent) = (cluster.capstan("put - media/sequel").args(OPTIONS).spawn(), sequel.clone());
        put.feed(unsent.split_to(4 * MIB));

        spindle.set_slowness(20);
        let hung = hangs.then(|| spindle.hang());
        put.feed(unsent);
        audience.finish();
        let status = cluster.status_when("the disk is called slow", |status| status["disks"][0]["state"] == "slow");
        assert!(warns_of(&status, "is slow"), "{status}");
        put.finish().ok();
        cluster.expect("sequel", &sequel);
        drop(hung);
        spindle.set_slowness(0);
    }
    cluster.await_disks_up(3);
    cluster.capstan("wait --timeout 100s").ok();
    cluster.verdict().ok();
}

#[test]
fn a_coordinator_whose_folder_is_full_reads_deletes_and_restarts() {
    let sandbox = sandbox_for_spindles();
    let spindle = Spindle::mount(&sandbox, "coordinator-0", "256M");
    spindle.set_slowness(0);
    let mut cluster = Cluster::start_in(sandbox, HashMap::new(), Shape::SMALL);
    let film = cluster.store("film", Data::new(2 * MIB), OPTIONS);
    let doomed = ["running", "killed", "stopped"];
    for key in &doomed {
        cluster.store(key, Data::new(10), "");
    }

    for key in doomed {
        let reserve = cluster.path("coordinator-0/reserve");
        wait_until("the reserve is taken", || fs::metadata(&reserve).is_ok_and(|file| file.len() == 16 * MIB));
        // A coordinator that is running when the very last byte goes may stop, which is the same as a kill.
        let coordinator = &mut cluster.coordinators[0];
        match key {
            "killed" => coordinator.kill(),
            "stopped" => coordinator.stop(),
            _ => spindle.fill_but_for(8 * MIB),
        }
        if !coordinator.is_running() {
            spindle.fill();
            coordinator.restart();
        }
        cluster.await_disks_up(2);
        let refusal =
            wait_for("a put fails", || Some(cluster.capstan("put - media/new").run()).filter(|it| it.code != Some(0)));
        refusal.fails(6, "coordinator's disk is nearly full");
        cluster.viewers("film").into_iter().for_each(|viewer| film.expect_all(viewer));
        cluster.capstan("rm").arg(format!("media/{key}")).ok();
        assert_eq!(http::get(&cluster.url(key), &[]).status, 404);

        spindle.remove_filler();
        wait_until("changes are taken again", || cluster.capstan("put - media/new").run().code == Some(0));
    }
}

#[test]
fn a_leader_whose_folder_is_full_hands_over_and_is_named() {
    let sandbox = sandbox_for_spindles();
    let spindle = Spindle::mount(&sandbox, "coordinator-0", "256M");
    spindle.set_slowness(0);
    let mut cluster = Cluster::start_in(sandbox, HashMap::new(), Shape { coordinators: 3, ..Shape::SMALL });
    wait_until("the first coordinator leads", || {
        let leader = cluster.leader();
        if leader != 0 {
            cluster.coordinators[leader].stop();
            cluster.coordinators[leader].restart();
        }
        leader == 0
    });
    let named = format!("{} is nearly out of space", cluster.coordinators[0].address);

    spindle.fill_but_for(8 * MIB);
    wait_until("it has noticed", || cluster.coordinators[0].process().stderr().contains("nearly full"));
    cluster.expect("film", &cluster.store("film", Data::new(2 * MIB), OPTIONS));
    assert_ne!(cluster.leader(), 0);
    cluster.status_when("the follower is named", |status| warns_of(status, &named));
    assert!(String::from_utf8(cluster.capstan("doctor").run().stdout).unwrap().contains(&named));

    spindle.remove_filler();
    cluster.status_when("it has room again", |status| !warns_of(status, &named));
}

#[test]
fn a_node_whose_file_system_is_full_reads_deletes_and_restarts() {
    let sandbox = sandbox_for_spindles();
    let spindle = Spindle::mount(&sandbox, "machine", "384M");
    spindle.set_slowness(0);
    for folder in ["node-0", "disk-0"] {
        fs::create_dir(sandbox.path("machine").join(folder)).unwrap();
        symlink(sandbox.path("machine").join(folder), sandbox.path(folder)).unwrap();
    }
    let mut cluster =
        Cluster::start_in(sandbox, HashMap::new(), Shape { nodes: 1, disk_size: "256MiB", ..Shape::SMALL });
    let film = cluster.store("film", Data::new(2 * MIB), OPTIONS);
    let doomed = cluster.store("doomed", Data::new(8 * MIB), OPTIONS);
    cluster.write("large", Data::new(128 * MIB));

    // The node has yet to claim most of its size, and now cannot.
    spindle.fill();
    cluster.capstan("put large media").fails(6, "");
    for end in [Server::kill, Server::stop] {
        end(&mut cluster.nodes[0]);
        spindle.fill();
        cluster.nodes[0].restart();
        cluster.await_disks_up(1);
        cluster.viewers("film").into_iter().for_each(|viewer| film.expect_all(viewer));
        cluster.expect("doomed", &doomed);
    }
    cluster.capstan("rm media/doomed").ok();
    cluster.status_when("only the film takes space", |status| status["disks"][0]["blocks"] == 2);
    cluster.expect("heir", &cluster.store("heir", Data::new(4 * MIB), OPTIONS));

    spindle.remove_filler();
    wait_until("there is room again", || cluster.capstan("put large media").run().code == Some(0));
    cluster.verdict().ok();
}
