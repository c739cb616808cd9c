//! Who holds the room for a stream, and for how long.

use std::{thread::sleep, time::Duration};

use capstan_client::{Error, PlayOptions, Player};
use capstan_proto::timing::{LEASE_LIFE, RENEW_INTERVAL};
use rustix::process::Signal;

use crate::harness::{Cluster, Data, KIB, MIB, Running, Shape, TIMEOUT, wait_for};

/// A cluster whose one link carries two streams of `media/film`.
fn room_for_two(coordinators: usize) -> (Cluster, Data) {
    let cluster = Cluster::start(Shape { coordinators, nodes: 1, node_options: "--link 20Mbps", ..Shape::SMALL });
    let film = cluster.store("film", Data::new(8 * MIB), "--bitrate 8Mbps --block-size 256KiB");
    (cluster, film)
}

fn play(cluster: &Cluster, wait: Duration) -> Result<Player, Error> {
    cluster.block_on(cluster.client().play("media", "film", PlayOptions::new().wait(wait)))
}

/// A `capstan play` that has been let in, and whose first KiB has been read.
fn viewer(cluster: &Cluster, film: &Data) -> Running {
    let mut viewer = cluster.capstan("play media/film").spawn();
    film.slice(0..KIB).expect_next(&mut viewer);
    viewer
}

#[track_caller]
fn expect_full(cluster: &Cluster) {
    let refusal = play(cluster, Duration::ZERO);
    assert!(matches!(refusal, Err(Error::NoRoom { .. })), "{refusal:?}");
}

#[test]
fn a_client_that_is_killed_or_frozen_loses_its_lease() {
    let (cluster, film) = room_for_two(1);
    let (mut killed, mut frozen) = (viewer(&cluster, &film), viewer(&cluster, &film));
    expect_full(&cluster);
    killed.signal(Signal::KILL);
    frozen.signal(Signal::STOP);
    let heirs = [(); 2].map(|()| play(&cluster, TIMEOUT).unwrap());

    frozen.signal(Signal::CONT);
    let status = cluster.status_when("its lease is priced again", |status| status["streams"]["waiting"] == 1);
    assert_eq!(status["streams"]["active"], 2, "it reads as best effort, and takes no room from the others");
    film.slice(KIB..film.len()).expect_all(&mut frozen);
    frozen.finish().ok();
    cluster.await_streams(2);
    heirs.into_iter().for_each(|heir| film.expect_all(cluster.library().blocking(heir)));
}

#[test]
fn a_new_leader_keeps_the_streams_and_admits_no_more() {
    let (mut cluster, film) = room_for_two(3);
    let mut viewers = [viewer(&cluster, &film), viewer(&cluster, &film)];
    expect_full(&cluster);
    let leader = cluster.leader();
    // The newcomer is sure to reach the new leader before this viewer does.
    viewers[0].signal(Signal::STOP);
    cluster.coordinators[leader].kill();
    let newcomer = cluster.capstan("play media/film --wait 2m").spawn();
    assert_ne!(cluster.leader(), leader);
    sleep(RENEW_INTERVAL);
    viewers[0].signal(Signal::CONT);

    let status = cluster.status_when("the newcomer waits", |status| status["streams"]["waiting"] == 1);
    cluster.await_streams(2);
    expect_full(&cluster);
    let admitted = cluster.coordinators[cluster.leader()].metric("capstan_coordinator_admissions_total");
    assert_eq!(admitted, 0.0, "{status}");
    viewers.into_iter().for_each(|viewer| film.slice(KIB..film.len()).expect_all(viewer));
    film.expect_all(newcomer);
}

#[test]
fn a_player_keeps_its_lease_through_seeks_and_a_pause() {
    let (cluster, film) = room_for_two(1);
    let (mut player, _other) = (play(&cluster, Duration::ZERO).unwrap(), viewer(&cluster, &film));
    let expect_from = |player: &mut Player, offset: u64| {
        assert_eq!(player.position(), offset);
        film.slice(offset..film.len().min(offset + 300 * KIB)).expect_next(&mut cluster.library().blocking(player));
    };
    expect_from(&mut player, 0);
    for offset in [5 * MIB + 1, 256 * KIB - 1, film.len() - 1, 0] {
        player.seek(offset).unwrap();
        expect_from(&mut player, offset);
    }
    assert!(matches!(player.seek(film.len() + 1), Err(Error::Invalid(_))));
    expect_from(&mut player, 300 * KIB);

    player.pause();
    let mut rival = cluster.capstan("play media/film --wait 2m").spawn();
    sleep(LEASE_LIFE + 2 * RENEW_INTERVAL);
    cluster.status_when("the rival still waits", |status| status["streams"]["waiting"] == 1);
    player.resume();
    expect_from(&mut player, 600 * KIB);

    player.pause();
    player.seek_to_time(Duration::from_secs(7)).unwrap();
    player.resume();
    film.slice(7_000_000..film.len()).expect_all(cluster.library().blocking(&mut player));
    assert_eq!(cluster.coordinators[0].metric("capstan_coordinator_admissions_total"), 2.0);
    drop(player);
    film.expect_all(&mut rival);
}

#[test]
fn the_library_is_refused_or_waits_its_turn() {
    let (cluster, film) = room_for_two(1);
    let mut playing = Vec::from([(); 2].map(|()| play(&cluster, Duration::ZERO).unwrap()));
    for wait in [Duration::ZERO, Duration::from_millis(300)] {
        let Err(Error::NoRoom { reason, retry_after, .. }) = play(&cluster, wait) else { panic!("it was not refused") };
        assert!(reason.contains("link") && !retry_after.is_zero(), "{reason}");
    }
    cluster.status_when("the line is empty", |status| status["streams"]["waiting"] == 0);

    let mut line = [1, 2].map(|place| {
        let library = cluster.library().clone();
        let options = PlayOptions::new().wait(TIMEOUT);
        let waiter = std::thread::spawn(move || library.block_on(library.client.play("media", "film", options)));
        cluster.status_when("it stands in line", |status| status["streams"]["waiting"] == place);
        Some(waiter)
    });
    for place in 0..2 {
        drop(playing.remove(0));
        let first =
            wait_for("one gets in", || line.iter().position(|it| it.as_ref().is_some_and(|it| it.is_finished())));
        assert_eq!(first, place, "first come, first served");
        playing.push(line[first].take().unwrap().join().unwrap().unwrap());
        expect_full(&cluster);
    }
    playing.into_iter().for_each(|player| film.expect_all(cluster.library().blocking(player)));
}
