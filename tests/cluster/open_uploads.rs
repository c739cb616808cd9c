//! Uploads that stay open while disks fail, are drained and are removed.

use capstan_gateway::store::{self, Description, Digests, Fields};
use std::fs;

use serde_json::Value;

use crate::harness::*;

const BLOCK: u64 = 64 * KIB;

/// Stores a title, which spares `status` the costly forecast for an empty library. Returns the bytes of its copies.
fn store_title(cluster: &Cluster) -> u64 {
    2 * cluster.store("title", Data::new(2 * BLOCK), "--block-size 64KiB").len()
}

/// Begins `put -`, feeds it, and returns once the map has those blocks. The writer is then idle.
fn open(cluster: &Cluster, head: Data, copies: u64) -> Running {
    let before = cluster.disk_total("mapped_bytes");
    let mut put = cluster.capstan(&format!("put - media/live --block-size 64KiB --copies {copies}")).spawn();
    put.feed(head.clone());
    wait_until("its blocks are recorded", || cluster.disk_total("mapped_bytes") == before + copies * head.len());
    put
}

/// Kills the node of a disk, and removes the disk. Node N has disk N + 1.
fn lose(cluster: &mut Cluster, node: usize, options: &str) {
    cluster.nodes[node].kill();
    cluster.status_when("its disk is down", |status| {
        status["disks"].as_array().unwrap().iter().any(|it| it["state"] == "down")
    });
    cluster.answered(&format!("disk remove {} {options}", node + 1)).ok();
}

#[test]
fn an_idle_upload_is_repaired_and_outlives_both_disks_of_its_blocks_and_the_leader() {
    let mut cluster = Cluster::start(Shape { nodes: 4, ..Shape::REPLICATED });
    store_title(&cluster);
    let film = Data::new(600 * BLOCK + 5);
    let mut rest = film.clone();
    // A full page and a part of the next.
    let mut put = open(&cluster, rest.split_to(300 * BLOCK), 2);
    lose(&mut cluster, 0, "");
    cluster.capstan("wait").ok();
    let leader = cluster.leader();
    cluster.coordinators[leader].kill();
    lose(&mut cluster, 1, "");
    cluster.answered("wait").ok();
    assert_eq!(cluster.capstan("verify").json()["unfinished"], 1);

    put.feed(rest);
    put.finish().ok();
    cluster.expect("live", &film);
    cluster.capstan("wait").ok();
    cluster.capstan("verify").ok();
}

#[test]
fn a_drain_ends_under_an_idle_upload_which_then_avoids_the_disk() {
    let cluster = Cluster::start(Shape { nodes: 3, ..Shape::SMALL });
    let (title_bytes, film) = (store_title(&cluster), Data::new(60 * BLOCK));
    let mut rest = film.clone();
    // With one copy, any block that is left behind is lost. The writer still has placements on the disk.
    let mut put = open(&cluster, rest.split_to(12 * BLOCK), 1);
    cluster.capstan("disk drain 1 --wait").ok();
    put.feed(rest);
    wait_until("the rest is recorded", || cluster.disk_total("mapped_bytes") == title_bytes + film.len());
    assert_eq!(cluster.status()["disks"][0]["blocks"], 0);
    cluster.capstan("disk remove 1").ok();
    put.finish().ok();
    cluster.expect("live", &film);
}

#[test]
fn an_upload_that_has_lost_a_block_is_named_and_never_commits() {
    let mut cluster = Cluster::start(Shape::SMALL);
    let put = open(&cluster, Data::new(40 * BLOCK), 1);
    cluster.nodes[0].kill();
    let status = cluster.status_when("its blocks are missed", |status| status["maintenance"]["unreadable_blocks"] != 0);
    assert!(status["maintenance"]["delay"].as_str().unwrap().contains("waiting for disk 1"), "{status}");
    cluster.capstan("wait --timeout 1s").fails(1, "has not finished");
    cluster.answered("disk remove 1").fails(1, "would lose");
    cluster.answered("disk remove 1 --force").ok();

    cluster.capstan("wait").fails(7, "no sound copy is left");
    let verify = cluster.capstan("verify --quick").run();
    verify.fails(7, "found trouble");
    assert!(String::from_utf8(verify.stdout).unwrap().contains("media/live (an open upload): bytes"));
    put.finish().fails(7, "lost every copy of a block");
    cluster.capstan("stat media/live").fails(3, "no object");
    wait_until("the upload is forgotten", || cluster.capstan("wait").run().code == Some(0));
}

#[test]
fn a_commit_asks_the_disks_for_blocks_that_they_may_have_lost() {
    let mut cluster = Cluster::start(Shape::SMALL);
    cluster.nodes[0].stop();
    let files = |cluster: &Cluster| fs::read_dir(cluster.path("disk-0")).unwrap().map(|entry| entry.unwrap().path());
    let empty: Vec<_> = files(&cluster).map(|path| (fs::read(&path).unwrap(), path)).collect();
    cluster.nodes[0].restart();
    cluster.await_disks_up(2);
    let put = open(&cluster, Data::new(40 * BLOCK), 1);

    // The disk comes back as it was before the upload.
    cluster.nodes[0].kill();
    cluster.await_disks_up(1);
    files(&cluster).for_each(|path| fs::remove_file(path).unwrap());
    empty.iter().for_each(|(bytes, path)| fs::write(path, bytes).unwrap());
    cluster.capstan("wait --timeout 2s").fails(1, "has not finished");
    cluster.nodes[0].restart();
    put.finish().fails(7, "lost every copy of a block");
    cluster.capstan("stat media/live").fails(3, "no object");
}

#[test]
fn the_parts_of_a_multipart_upload_are_verified_and_stuck_work_says_why() {
    let mut cluster = Cluster::start(Shape::SMALL);
    cluster.block_on(async {
        let upload = store::create_multipart(cluster.client(), "media", "film", Description::default(), Fields::new())
            .await
            .unwrap();
        let pending = store::write_part(cluster.client(), &upload, 3, Some(1), &b"a"[..]).await.unwrap();
        pending.commit(Digests::default()).await.unwrap();
    });
    cluster.capstan("verify --quick").ok();
    lose(&mut cluster, 0, "");
    // With one disk left the default is one copy, but this part was given two.
    cluster.capstan("wait").fails(1, "no disk can take");
    let report: Value = serde_json::from_slice(&cluster.capstan("verify --quick --json").run().stdout).unwrap();
    assert_eq!(report["troubles"][0]["unfinished"], "part 3 of a multipart upload");
    for command in ["status", "rebalance"] {
        let text = cluster.capstan(command).ok();
        assert!(text.contains("1 B to copy; no disk can take") && !text.contains("0:00:00"), "{text}");
    }
}
