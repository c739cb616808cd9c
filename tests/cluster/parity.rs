//! Objects with parity, through conversions, lost disks and damage.

use std::time::Duration;

use capstan_client::{Error, PlayOptions};
use capstan_gateway::store::Condition;
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::{
    damage::{BLOCK, rot},
    harness::*,
    multipart,
};

const SIX: Shape = Shape { nodes: 6, ..Shape::SMALL };
const OPTIONS: &str = "--block-size 256KiB --parity 4+2";

fn stat(cluster: &Cluster, name: &str) -> Value {
    cluster.capstan(&format!("stat {name} --blocks")).json()
}

fn room(cluster: &Cluster, name: &str) -> f64 {
    let stat = stat(cluster, name);
    number(&stat["stored_bytes"]) as f64 / number(&stat["size"]) as f64
}

fn read(cluster: &Cluster, key: &str, range: std::ops::Range<u64>) -> Result<Vec<u8>, Error> {
    cluster.block_on(async { Ok(cluster.client().read("media", key, range).await?.bytes().await?.to_vec()) })
}

fn trouble(cluster: &Cluster, line: &str) -> Value {
    serde_json::from_slice::<Value>(&cluster.capstan(line).run().stdout).unwrap()["troubles"][0].take()
}

#[test]
fn every_byte_is_right_with_any_two_disks_gone_and_a_third_is_named() {
    let mut cluster = Cluster::start(SIX);
    // The last group is short, and so is its last block.
    let film = cluster.store("film", Data::new(14 * BLOCK + 1001), OPTIONS);
    cluster.capstan("wait").ok();
    assert_eq!(cluster.disk_total("blocks"), 15 + 4 * 2);
    for first in 0..5 {
        cluster.nodes[first].kill();
        for second in first + 1..6 {
            cluster.nodes[second].kill();
            cluster.expect("film", &film);
            film.expect_all(http::get(&cluster.url("film"), &[]));
            let odd = 3 * BLOCK - 77..9 * BLOCK + 5;
            film.slice(odd.clone()).expect_all(&read(&cluster, "film", odd).unwrap()[..]);
            cluster.nodes[second].restart();
        }
        cluster.nodes[first].restart();
    }
    (0..2).for_each(|node| cluster.nodes[node].kill());
    cluster.await_disks_up(4);
    assert_eq!(trouble(&cluster, "verify --quick --json")["unreadable"], json!([]));
    cluster.nodes[2].kill();
    cluster.await_disks_up(3);
    assert!(!items(&trouble(&cluster, "verify --quick --json")["unreadable"]).is_empty());
    cluster.status_when("the loss is counted", |status| number(&status["maintenance"]["unreadable_blocks"]) > 0);
}

#[test]
fn two_damaged_blocks_of_a_group_are_mended_and_three_are_named_with_their_times() {
    let cluster = Cluster::start(SIX);
    // Each block plays for two seconds.
    let film = cluster.store("film", Data::new(16 * BLOCK), &format!("{OPTIONS} --bitrate {}bps", 4 * BLOCK));
    cluster.capstan("wait").ok();
    let damage =
        |offsets: &[u64]| assert!((0..6).filter(|&disk| rot(&cluster, disk, &film, offsets.to_vec())).count() > 1);
    damage(&[0, 3 * BLOCK, 5 * BLOCK, 6 * BLOCK]);
    cluster.expect("film", &film);
    cluster.capstan("wait").ok();
    cluster.capstan("verify").ok();

    // Three blocks that are each damaged in another place can still be pieced together.
    damage(&[4 * BLOCK, 5 * BLOCK + 64 * KIB, 7 * BLOCK + 128 * KIB]);
    cluster.capstan("verify").fails(7, "1 object");
    wait_until("they are mended", || cluster.capstan("verify").run().code == Some(0));
    cluster.expect("film", &film);

    damage(&[8 * BLOCK, 9 * BLOCK, 11 * BLOCK]);
    let lost = |block: u64, blocks: u64| {
        let (from, to) = (2.0 * block as f64, 2.0 * (block + blocks) as f64);
        json!({ "offset": block * BLOCK, "length": blocks * BLOCK, "from_seconds": from, "to_seconds": to })
    };
    assert_eq!(trouble(&cluster, "verify --json")["lost"], json!([lost(8, 2), lost(11, 1)]));
    let report = String::from_utf8(cluster.capstan("verify --quick").run().stdout).unwrap();
    assert!(report.contains("play from 0:00:16 to 0:00:20, 0:00:22 to 0:00:24"), "{report}");
    assert!(matches!(read(&cluster, "film", 9 * BLOCK..9 * BLOCK + 1), Err(Error::Damaged(_))));
    for intact in [0..8 * BLOCK, 10 * BLOCK..11 * BLOCK, 12 * BLOCK..16 * BLOCK] {
        film.slice(intact.clone()).expect_all(&read(&cluster, "film", intact).unwrap()[..]);
    }
    cluster.capstan("wait").fails(7, "no sound copy is left of 3 blocks");
}

#[test]
fn viewers_play_on_through_conversions_both_ways_and_through_killed_and_frozen_nodes() {
    let mut cluster = Cluster::start(SIX);
    let film = cluster.store("film", Data::new(96 * MIB), "--bitrate 6Mbps --block-size 1MiB");
    let audience = Audience::start(&cluster, "film", &film);
    cluster.capstan("relayout media/film --parity 4+2").ok();
    cluster.capstan("wait").ok();
    assert_eq!((room(&cluster, "media/film"), cluster.disk_total("blocks")), (1.5, 144));

    cluster.nodes[0].kill();
    cluster.nodes[1].process().signal(Signal::STOP);
    let decoded = |cluster: &Cluster| cluster.gateways[0].metric("capstan_client_decoded_blocks_total");
    wait_until("the gateway has decoded some blocks", || decoded(&cluster) >= 3.0);
    cluster.nodes[1].process().signal(Signal::CONT);
    cluster.nodes[0].restart();

    cluster.await_disks_up(6);
    cluster.capstan("relayout media/film --copies 2").ok();
    cluster.capstan("wait").ok();
    audience.finish();
    assert_eq!(
        (stat(&cluster, "media/film")["layout"].take(), cluster.disk_total("blocks")),
        (json!({ "name": "random" }), 192)
    );
}

#[test]
fn a_degraded_stream_reads_no_more_than_a_healthy_one_and_a_new_disk_is_filled() {
    let mut cluster = Cluster::start(SIX);
    let film = cluster.store("film", Data::new(48 * BLOCK), &format!("{OPTIONS} --bitrate 8Mbps"));
    cluster.capstan("wait").ok();
    cluster.nodes[3].kill();
    cluster.await_disks_up(5);
    let served = |cluster: &Cluster| cluster.node_total("capstan_node_served_bytes_total");
    // Decoding each lost block anew takes 72 reads. A busy machine adds hedged reads, so it gets several tries.
    wait_until("a stream reads little more than its 48 blocks", || {
        let before = served(&cluster);
        let player = cluster.block_on(cluster.client().play("media", "film", PlayOptions::new())).unwrap();
        let mut player = cluster.library().blocking(player);
        for block in 0..48 {
            film.slice(block * BLOCK..(block + 1) * BLOCK).expect_next(&mut player);
            // A reader that races ahead asks for blocks before the decoding that needs them has begun.
            std::thread::sleep(Duration::from_millis(20));
        }
        (48..=54).contains(&((served(&cluster) - before) / BLOCK))
    });

    cluster.capstan("disk drain 4").fails(1, "parity 4+2, which needs 6");
    cluster.add_node("1GiB");
    cluster.capstan("disk drain 4 --wait").ok();
    cluster.capstan("disk remove 4").ok();
    cluster.capstan("verify").ok();
    (0..2).for_each(|node| cluster.nodes[node].kill());
    cluster.expect("film", &film);
}

#[test]
fn kills_in_the_middle_of_conversions_lose_nothing_and_leak_nothing() {
    let mut cluster = Cluster::start(SIX);
    let film = cluster.store("film", Data::new(256 * BLOCK), OPTIONS);
    for (round, (layout, blocks)) in
        [("--parity 4+2", 384), ("--copies 2", 512), ("--parity 4+2", 384)].into_iter().enumerate()
    {
        cluster.answered(&format!("relayout media/film {layout}")).ok();
        for victim in [2 * round, 2 * round + 1] {
            let written = cluster.node_total("capstan_node_stored_bytes_total");
            wait_until("blocks are being written, or all have been", || {
                cluster.node_total("capstan_node_stored_bytes_total") > written
                    || cluster.status()["maintenance"]["pending_bytes"] == 0
            });
            cluster.nodes[victim].kill();
            cluster.coordinators[0].kill();
            cluster.coordinators[0].restart();
            cluster.status();
            cluster.expect("film", &film);
            cluster.nodes[victim].restart();
            cluster.await_disks_up(6);
        }
        cluster.answered("wait").ok();
        cluster.capstan("verify").ok();
        assert_eq!(cluster.disk_total("blocks"), blocks, "{layout}");
    }
    cluster.capstan("rm media/film").ok();
    cluster.status_when("the parity is freed too", |status| items(&status["disks"]).iter().all(|it| it["blocks"] == 0));
}

#[test]
fn a_bucket_gives_its_parity_to_uploads_parts_and_copies() {
    let mut cluster = Cluster::start(SIX);
    cluster.capstan("bucket create wide --parity 6+3").fails(2, "parity 6+3 needs 9 disks");
    cluster.capstan("bucket set media --parity 1+9").fails(2, "2 to 16 data blocks");
    cluster.capstan("put - media/film --parity 4+2 --copies 2").fails(2, "ask for parity or for copies");
    cluster.capstan("bucket create plain").ok();
    cluster.capstan("bucket set media --parity 4+2").ok();

    let (film, small) = (Data::new(17 * MIB + 5), cluster.store("small", Data::new(300 * KIB), ""));
    std::fs::write(cluster.path("film"), film.to_vec()).unwrap();
    for line in ["put film media", "put film plain", "cp plain/film media/copy", "put film media/two --copies 2"] {
        cluster.capstan(line).ok();
    }
    // Each part is one block, so every group has blocks of several parts.
    let (upload, joined) = (multipart::begin(&cluster, "joined"), Data::new(16 * BLOCK - 9));
    let parts = multipart::put_parts(&cluster, &upload, &joined.to_vec(), BLOCK as usize);
    multipart::complete(&cluster, &upload, &parts, Condition::default()).unwrap();
    cluster.capstan("wait").ok();

    let rooms = ["film", "copy", "joined", "small", "two"].map(|key| room(&cluster, &format!("media/{key}")));
    assert!(rooms[..3].iter().all(|room| (1.5..=1.55).contains(room)) && rooms[3..] == [3.0, 2.0], "{rooms:?}");
    assert!(cluster.capstan("status").ok().contains("MiB in 1.5"));
    cluster.capstan("verify").ok();
    (4..6).for_each(|node| cluster.nodes[node].kill());
    for (key, data) in [("film", &film), ("copy", &film), ("joined", &joined), ("small", &small)] {
        cluster.expect(key, data);
    }
}

#[test]
fn the_page_on_parity_works_as_written() {
    let cluster = Cluster::start(SIX);
    let film = cluster.write("film.mp4", Data::new(8 * MIB));
    let mut page = Page::open("use/parity.md");
    assert!(page.run(&cluster, "bucket create").contains("or 1.50 times its size"));
    assert!(page.run(&cluster, "--recursive").contains("with parity"));
    page.run(&cluster, "--copies 2");
    assert!(page.run(&cluster, "--parity-after").contains("parity 4+2 after 30days"));
    cluster.expect("film.mp4", &film);
}
