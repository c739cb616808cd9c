//! Viewers who hang up, crawl and pause.

use std::{thread::sleep, time::Duration};

use capstan_client::PlayOptions;
use capstan_proto::timing::HOLD_LIFE;

use crate::harness::{Cluster, Data, KIB, MIB, Shape, http, items, wait_until};

const CROWD: u64 = 200;
const BLOCK_BYTES: u64 = MIB;
const OPTIONS: &str = "--bitrate 1Mbps --block-size 1MiB";

/// Waits for a whole second in which no node reads anything.
fn await_quiet_disks(cluster: &mut Cluster) {
    wait_until("the disks are quiet", || {
        let before = cluster.bytes_read_by_nodes();
        sleep(Duration::from_secs(1));
        cluster.bytes_read_by_nodes() - before < 64 * KIB
    });
}

#[test]
fn viewers_who_hang_up_leave_no_reads_and_no_reservations() {
    let mut cluster = Cluster::start(Shape { gateway_options: "--hold 0", ..Shape::SMALL });
    let film = cluster.store("film", Data::new(64 * MIB), OPTIONS);
    let before = cluster.bytes_read_by_nodes();
    for number in 0..CROWD {
        let offset = number * 100_003;
        let glimpse = film.slice(offset..offset + KIB);
        let (range, player) = (format!("Range: bytes={offset}-"), format!("User-Agent: player {number}"));
        glimpse.expect_next(&mut http::get(&cluster.url("film"), &[&range, &player]));
        let player = cluster.block_on(cluster.client().play("media", "film", PlayOptions::new().start_at(offset)));
        glimpse.expect_next(&mut cluster.library().blocking(player.unwrap()));
    }
    // Killed, it cannot give its lease back.
    film.slice(0..KIB).expect_next(&mut cluster.capstan("play media/film").spawn());

    await_quiet_disks(&mut cluster);
    let each = (cluster.bytes_read_by_nodes() - before) / (2 * CROWD + 1);
    assert!((KIB..4 * BLOCK_BYTES).contains(&each), "each viewer cost {each} bytes");
    let status = cluster.status_when("no stream is left", |it| it["streams"]["reserved_bits_per_second"] == 0);
    assert!(items(&status["disks"]).iter().all(|disk| disk["reserved"] == 0.0), "{status}");
}

#[test]
fn a_crowd_that_crawls_or_stops_takes_bounded_memory_and_holds_nobody_up() {
    let mut cluster = Cluster::start(Shape::SMALL);
    let film = cluster.store("film", Data::new(64 * MIB), OPTIONS);
    let memory = |cluster: &mut Cluster| cluster.servers().map(|server| server.process().memory_bytes()).sum::<u64>();
    let idle = memory(&mut cluster);
    let mut crowd: Vec<_> = (0..CROWD).map(|_| http::get(&cluster.url("film"), &[])).collect();
    assert!(crowd.iter().all(|response| response.status == 200));
    cluster.await_streams(CROWD);

    let (mut unseen, mut levels) = (film.clone(), Vec::new());
    for _ in 0..3 {
        for _ in 0..8 {
            let step = unseen.split_to(256 * KIB);
            crowd.iter_mut().step_by(2).for_each(|crawler| step.expect_next(crawler));
        }
        await_quiet_disks(&mut cluster);
        levels.push(memory(&mut cluster).saturating_sub(idle) / MIB);
    }
    println!("the crowd takes {levels:?} MiB");
    assert!(levels.iter().all(|level| level * MIB < CROWD * 3 * BLOCK_BYTES), "{levels:?}");
    assert!(levels[2] < levels[0] + 150, "the crawlers read 400 MiB more, and memory went {levels:?}");

    cluster.viewers("film").into_iter().for_each(|viewer| film.expect_all(viewer));
    unseen.expect_all(&mut crowd[0]);
    film.expect_all(&mut crowd[1]);
}

#[test]
fn a_pause_longer_than_every_timeout_ends_with_the_right_bytes_even_of_a_removed_object() {
    let mut cluster = Cluster::start(Shape::SMALL);
    let (mut unseen, mut unsent) = (cluster.store("film", Data::new(96 * MIB), OPTIONS), Data::new(8 * MIB));
    let (upload, start) = (unsent.clone(), unseen.split_to(KIB));
    let mut readers = Vec::from(cluster.viewers("film"));
    readers.push(Box::new(cluster.capstan("get media/film -").spawn()));
    readers.iter_mut().for_each(|reader| start.expect_next(reader));
    let mut put = cluster.capstan("put - media/slow").args(OPTIONS).spawn();
    put.feed(unsent.split_to(4 * MIB));
    cluster.capstan("rm media/film").ok();
    await_quiet_disks(&mut cluster);

    let served = || cluster.node_total("capstan_node_served_bytes_total");
    let before = served();
    sleep(HOLD_LIFE * 2 + Duration::from_secs(5));
    assert!(served() - before < BLOCK_BYTES, "a pause costs no disk time");
    assert_eq!(cluster.status()["streams"]["active"], 3);

    readers.into_iter().for_each(|reader| unseen.expect_all(reader));
    put.feed(unsent);
    put.finish().ok();
    cluster.expect("slow", &upload);
}
