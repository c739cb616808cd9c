//! Viewers who ask in ranges, hang up and pause. The gateway's link has room for few streams.

use std::{net::Ipv4Addr, ops::Range, time::Duration};

use capstan_client::{BitRate, admin::reports::ViewingStatus};

use crate::{
    cluster::{Cluster, FILM, FILM_PATH, MIB, room_for},
    wire,
};

/// About a second of the film.
const SECOND: usize = MIB / 4;

/// A player with an address of its own, and no cookies.
struct Player<'a>(&'a Cluster, u8);

impl Player<'_> {
    async fn ask(&self, range: &str) -> wire::Reply {
        let connection = wire::connect_from(Ipv4Addr::new(127, 0, 1, self.1), self.0.address).await;
        wire::send(connection, "GET", FILM_PATH, &[&format!("Range: bytes={range}")]).await
    }

    /// Returns the status, and checks the bytes if there are any.
    async fn fetch(&self, range: Range<usize>) -> u16 {
        let mut reply = self.ask(&format!("{}-{}", range.start, range.end - 1)).await;
        assert!(reply.status != 206 || reply.body().await == FILM[range]);
        reply.status
    }

    /// Probes the beginning as players do, and then asks for one second after another from `offset`.
    async fn play(&self, offset: usize, seconds: usize) -> Vec<u16> {
        assert_eq!(self.fetch(0..2).await, 206, "a probe is never refused");
        let mut statuses = Vec::new();
        for start in (offset..).step_by(SECOND).take(seconds) {
            statuses.push(self.fetch(start..start + SECOND).await);
            if statuses.last() != Some(&206) {
                break;
            }
        }
        statuses
    }

    /// Reads from `offset` on for so many seconds of film, and hangs up.
    async fn burst(&self, offset: usize, seconds: usize) {
        let mut reply = self.ask(&format!("{offset}-")).await;
        assert_eq!(reply.status, 206);
        assert!(reply.read(seconds * SECOND).await == FILM[offset..][..seconds * SECOND]);
    }
}

async fn cluster(link: BitRate, hold: Duration) -> Cluster {
    let cluster =
        Cluster::start_with(None, |config| (config.link, config.hold, config.cache_bytes) = (Some(link), hold, 0))
            .await;
    cluster.put_film(&FILM).await;
    cluster
}

const LONG: Duration = Duration::from_secs(600);

#[tokio::test]
async fn a_player_that_asks_in_ranges_is_refused_within_two_seconds_of_film_or_never() {
    let cluster = cluster(room_for(1), LONG).await;
    assert_eq!(Player(&cluster, 1).play(0, 12).await, [206; 12]);
    assert_eq!(Player(&cluster, 2).play(0, 12).await, [206, 503]);
    let (first, scanner) = (Player(&cluster, 1), Player(&cluster, 3));
    for start in [5 * MIB, MIB, 9 * MIB] {
        assert_eq!(first.fetch(start..start + SECOND).await, 206);
        assert_eq!(first.fetch(start + SECOND..start + 4 * SECOND).await, 206, "a seek keeps the place");
        assert_eq!(scanner.fetch(start..start + MIB).await, 206, "a range that jumps is a probe");
    }
    cluster.streams_become(1, 0).await;
}

#[tokio::test]
async fn a_newcomers_first_long_range_gets_a_lease_if_there_is_room_and_is_served_if_there_is_none() {
    let cluster = cluster(room_for(1), LONG).await;
    assert_eq!(Player(&cluster, 1).fetch(0..MIB).await, 206);
    assert_eq!(Player(&cluster, 2).ask("0-").await.status, 503, "the first range took the only place");
    assert_eq!(Player(&cluster, 3).fetch(0..MIB).await, 206);
    // It has fetched too little to be held.
    cluster.streams_become(0, 0).await;
}

#[tokio::test]
async fn ranges_and_bursts_are_served_from_the_reads_of_one_stream() {
    let cluster = cluster(room_for(1), LONG).await;
    // At this rate a read is a whole block, as on a hard disk, and the cursor keeps what a hang-up loses.
    let fast = capstan_client::PutOptions::new().bit_rate(BitRate::from_bits_per_second(16_000_000));
    cluster.client.put("media", "film.mp4", &FILM[..], fast).await.unwrap();
    let (_gateway, address) = cluster.add_gateway(|config| config.cache_bytes = 0).await;
    let before = cluster.bytes_read_from_disk().await;
    for start in (0..12 * MIB).step_by(2 * MIB) {
        let asked =
            if start % (4 * MIB) == 0 { format!("{start}-") } else { format!("{start}-{}", start + 2 * MIB - 1) };
        let mut reply = wire::send(
            wire::connect(address).await,
            "GET",
            "/media/film.mp4?viewer=a",
            &[&format!("Range: bytes={asked}")],
        )
        .await;
        assert!(reply.read(2 * MIB).await == FILM[start..][..2 * MIB]);
    }
    let read = cluster.bytes_read_from_disk().await - before;
    assert!((12 * MIB..15 * MIB).contains(&read), "{read} bytes were read for 12 MiB");
}

#[tokio::test]
async fn viewers_behind_one_address_each_have_a_place_and_a_newcomer_takes_none_of_them() {
    let cluster = cluster(room_for(3), LONG).await;
    let player = Player(&cluster, 1);
    for offset in [0, 4 * MIB, 8 * MIB] {
        assert_eq!(player.play(offset, 6).await, [206; 6]);
    }
    assert_eq!(player.play(11 * MIB, 6).await, [206, 503]);
    assert_eq!(player.ask("0-").await.status, 503);
    for offset in [8 * MIB, 0, 4 * MIB] {
        player.burst(offset + 6 * SECOND, 2).await;
    }
    assert_eq!(cluster.client.admin().viewers().await.unwrap().viewings.len(), 3);
}

#[tokio::test]
async fn a_place_is_held_through_a_pause_but_not_after_a_glimpse_or_the_end() {
    let cluster = cluster(room_for(1), LONG).await;
    let (first, second) = (Player(&cluster, 1), Player(&cluster, 2));
    assert_eq!(first.play(0, 3).await, [206; 3]);
    cluster.streams_become(1, 0).await;
    cluster.await_status(|streams| streams.active + streams.held == 0).await;

    assert_eq!(second.play(0, 6).await, [206; 6]);
    cluster.await_status(|streams| (streams.active, streams.held) == (0, 1)).await;
    assert_eq!(first.ask("0-").await.status, 503);
    let listed = cluster.client.admin().viewers().await.unwrap();
    assert_eq!((listed.viewings[0].status(), listed.refusals.len()), (ViewingStatus::Holding, 1));
    assert!(second.ask(&format!("{}-", 9 * MIB)).await.body().await == FILM[9 * MIB..]);
    cluster.await_status(|streams| streams.active + streams.held == 0).await;
}

#[tokio::test]
async fn a_seek_with_no_cookie_leaves_no_second_place_behind() {
    let cluster = cluster(room_for(2), LONG).await;
    let player = Player(&cluster, 1);
    assert_eq!(player.fetch(0..5 * MIB).await, 206);
    assert_eq!(player.fetch(7 * MIB..9 * MIB).await, 206);
    // The first range plays for longer than the second, so its place would still be there when the second is held.
    cluster.await_status(|streams| (streams.active, streams.held) == (1, 0)).await;
}

#[tokio::test]
async fn after_the_hold_a_viewer_is_served_anyway_and_goes_first_in_line() {
    let cluster = cluster(room_for(1), Duration::ZERO).await;
    let returning = Player(&cluster, 1);
    assert_eq!(returning.play(0, 6).await, [206; 6]);
    let rival = cluster.watch("?wait=1m").await;
    let come_back = async {
        cluster.streams_become(1, 1).await;
        let mut rest = returning.ask(&format!("{}-", 6 * SECOND)).await;
        assert!(rest.read(MIB).await == FILM[6 * SECOND..][..MIB]);
        cluster.streams_become(1, 2).await;
        drop(rival);
        cluster.streams_become(1, 1).await;
        let viewings = cluster.client.admin().viewers().await.unwrap().viewings;
        let seen: Vec<_> = viewings.iter().map(|it| (it.status(), &*it.visit.as_ref().unwrap().address)).collect();
        assert_eq!(seen, [(ViewingStatus::Watching, "127.0.1.1")]);
        assert!(rest.read(FILM.len() - 6 * SECOND - MIB).await == FILM[6 * SECOND + MIB..]);
    };
    tokio::join!(cluster.watch("?wait=1m&viewer=newcomer"), come_back);
}

#[tokio::test]
async fn one_address_cannot_keep_others_out_with_idle_viewings() {
    let cluster = cluster(room_for(4), LONG).await;
    for name in 0..4 {
        let target = format!("{FILM_PATH}?viewer={name}");
        assert!(
            cluster.get(&target, &[&format!("Range: bytes=0-{}", 6 * SECOND - 1)]).await.body().await
                == FILM[..6 * SECOND]
        );
    }
    cluster.await_status(|streams| streams.held == 4).await;
    assert_eq!(cluster.get(FILM_PATH, &[]).await.status, 503, "a household does not lose places to itself");
    let mut others = Vec::new();
    for host in 1..=3 {
        others.push(Player(&cluster, host).ask("0-").await);
    }
    assert_eq!(others.iter().map(|reply| reply.status).collect::<Vec<_>>(), [206, 206, 503]);
    cluster.await_status(|streams| (streams.active, streams.held) == (2, 2)).await;
}

#[tokio::test]
async fn a_copy_is_never_refused_and_becomes_a_viewing_if_it_goes_at_the_films_pace() {
    let cluster = cluster(room_for(1), LONG).await;
    let (viewer, from_a_library) = (cluster.watch("").await, ["amz-sdk-invocation-id: 1"]);
    assert!(cluster.get(FILM_PATH, &from_a_library).await.body().await == *FILM);
    let mut paced = cluster.get(FILM_PATH, &from_a_library).await;
    let listed = async || {
        cluster.client.admin().viewers().await.unwrap().viewings.iter().map(|it| it.status()).collect::<Vec<_>>()
    };
    assert_eq!(listed().await, [ViewingStatus::Watching, ViewingStatus::Copying]);
    drop(viewer);
    let mut seen = Vec::new();
    let watch = async {
        while seen.len() < FILM.len() {
            seen.extend(paced.read(SECOND / 10).await);
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    };
    tokio::select! {
        () = watch => panic!("the copy never got a lease"),
        () = async { while listed().await != [ViewingStatus::Watching] {} } => {}
    }
    assert!(seen == FILM[..seen.len()]);
}

#[tokio::test]
async fn an_ended_viewing_frees_its_room_and_cannot_go_on() {
    let cluster = cluster(room_for(1), LONG).await;
    let (player, admin) = (Player(&cluster, 1), cluster.client.admin());
    let mut reply = player.ask("0-").await;
    let mut seen = reply.read(2 * MIB).await;
    let id = admin.viewers().await.unwrap().viewings[0].id;
    assert!(admin.end_viewings(&[id, id ^ 1]).await.unwrap_err().to_string().contains("no viewing"));
    admin.end_viewings(&[id]).await.unwrap();
    seen.extend(reply.body().await);
    assert!(seen.len() < FILM.len());
    for offset in [seen.len(), 11 * MIB] {
        assert_eq!(player.ask(&format!("{offset}-")).await.status, 403);
    }
    assert_eq!(player.ask("0-").await.status, 206, "the viewer may start again, and there is room");
}

#[tokio::test]
async fn a_full_gateway_sends_newcomers_to_one_with_room_and_keeps_sending_them_there() {
    let cluster = cluster(room_for(1), LONG).await;
    let (other, other_address) = cluster.add_gateway(|config| config.link = Some(room_for(1))).await;
    let (_first, player) = (cluster.watch("").await, Player(&cluster, 1));
    assert_eq!(player.fetch(0..SECOND).await, 206);
    let mut locations = Vec::new();
    for start in [SECOND, 2 * SECOND, 9 * MIB] {
        let asked = format!("{start}-{}", start + SECOND - 1);
        let redirect = player.ask(&asked).await;
        assert_eq!(redirect.status, 307);
        let target = redirect.header("location").strip_prefix(other.url()).unwrap();
        let mut reply =
            wire::send(wire::connect(other_address).await, "GET", target, &[&format!("Range: bytes={asked}")]).await;
        assert!(reply.body().await == FILM[start..][..SECOND]);
        locations.push(target.to_owned());
    }
    assert!(locations.iter().all(|it| *it == locations[0] && it.contains("?viewing=")), "{locations:?}");
    cluster.streams_become(2, 0).await;
    assert_eq!(Player(&cluster, 2).ask("0-").await.status, 503, "no gateway has room");
}

#[tokio::test]
async fn ffmpeg_with_no_cookie_can_seek_on_a_full_cluster_before_it_closes_its_connection() {
    let cluster = cluster(room_for(1), LONG).await;
    let ask = async |offset: usize| {
        let headers = [&format!("Range: bytes={offset}-"), "User-Agent: Lavf/61.7.100"];
        wire::send(wire::connect(cluster.address).await, "GET", FILM_PATH, &headers).await
    };
    let mut old = ask(0).await;
    assert!(old.read(SECOND).await == FILM[..SECOND]);
    assert_eq!(ask(0).await.status, 503, "a second player begins at the beginning");
    let mut new = ask(FILM.len() - 3 * MIB).await;
    assert_eq!(new.status, 206);
    drop(old);
    assert!(new.body().await == FILM[FILM.len() - 3 * MIB..]);
}

#[tokio::test]
async fn a_player_that_probes_first_is_offered_one_cookie_when_it_is_admitted() {
    let cluster = cluster(room_for(1), LONG).await;
    let (player, mut offered) = (Player(&cluster, 1), Vec::new());
    for range in [0..2, 0..2 * MIB, 2 * MIB..4 * MIB] {
        let mut reply = player.ask(&format!("{}-{}", range.start, range.end - 1)).await;
        assert!(reply.body().await == FILM[range]);
        offered.push(reply.headers.contains_key("set-cookie"));
    }
    assert_eq!(offered, [false, true, false]);
}

#[tokio::test]
async fn a_browser_that_has_kept_another_titles_cookie_can_seek_on_a_full_cluster() {
    let cluster = cluster(room_for(1), LONG).await;
    let ask = async |range: Range<usize>, cookie: &str| {
        let range = format!("Range: bytes={}-{}", range.start, range.end - 1);
        let mut reply = wire::send(wire::connect(cluster.address).await, "GET", FILM_PATH, &[&range, cookie]).await;
        reply.body().await;
        reply.status
    };
    assert_eq!(ask(0..2 * MIB, "Cookie: other=1").await, 206);
    assert_eq!(ask(7 * MIB..9 * MIB, "Cookie: capstan_viewer=of-another-title").await, 206);
    cluster.streams_become(1, 0).await;
}
