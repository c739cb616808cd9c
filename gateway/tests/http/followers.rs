//! Viewers who follow one another through a title. The node's link stands for the disks: only reservations count on it.

use capstan_client::{BitRate, PlayOptions};
use futures::future::join_all;

use crate::{
    cluster::{Cluster, FILM, FILM_PATH, MIB},
    wire::Reply,
};

/// One for a group, seven to spare, and one for every eight followers.
const VIEWERS_FOR_TEN: usize = 10 + 16;

async fn with_room_for_ten(cache_bytes: usize) -> Cluster {
    let link = BitRate::from_bits_per_second(25_000_000);
    let cluster = Cluster::start_with(Some(link), |config| config.cache_bytes = cache_bytes as u64).await;
    cluster.put_film(&FILM).await;
    cluster
}

async fn admit_until_refused(cluster: &Cluster) -> Vec<Reply> {
    let mut viewers = Vec::new();
    loop {
        let reply = cluster.get(&format!("{FILM_PATH}?viewer={}", viewers.len()), &[]).await;
        if reply.status == 503 {
            return viewers;
        }
        assert_eq!(reply.status, 200);
        viewers.push(reply);
    }
}

#[tokio::test]
async fn without_a_cache_every_viewer_needs_a_reservation() {
    assert_eq!(admit_until_refused(&with_room_for_ten(0).await).await.len(), 10);
}

#[tokio::test]
async fn followers_are_let_in_beyond_the_reservations_and_leave_nothing_behind() {
    let cluster = with_room_for_ten(64 * MIB).await;
    let mut viewers = admit_until_refused(&cluster).await;
    assert_eq!(viewers.len(), VIEWERS_FOR_TEN);
    cluster.streams_become(VIEWERS_FOR_TEN as u32, 0).await;
    viewers.truncate(12);
    cluster.streams_become(12, 0).await;
    assert_eq!(cluster.get(FILM_PATH, &["Range: bytes=1000-"]).await.status, 206, "followers went, not reservations");
    assert!(join_all(viewers.iter_mut().map(Reply::body)).await.iter().all(|body| *body == *FILM));
    cluster.streams_become(0, 0).await;
}

#[tokio::test]
async fn viewers_who_come_at_once_never_outgrow_their_reservations() {
    let cluster = with_room_for_ten(64 * MIB).await;
    let targets: Vec<_> = (0..60).map(|viewer| format!("{FILM_PATH}?viewer={viewer}")).collect();
    let replies = join_all(targets.iter().map(|target| cluster.get(target, &[]))).await;
    let admitted = replies.iter().filter(|reply| reply.status == 200).count();
    assert!((11..=VIEWERS_FOR_TEN).contains(&admitted), "{admitted}");
}

#[tokio::test]
async fn one_who_drifts_away_takes_a_spare_which_is_replaced_ahead_of_newcomers() {
    let cluster = with_room_for_ten(8 * MIB).await;
    let outsider = cluster.client.play("media", "film.mp4", PlayOptions::new()).await.unwrap();
    let mut viewers = admit_until_refused(&cluster).await;
    assert_eq!(viewers.len(), 9 + 8);

    // The cache cannot hold what lies between this one and the rest.
    assert!(viewers[16].read(8 * MIB).await == FILM[..8 * MIB]);
    cluster.streams_become(18, 1).await;
    assert_eq!(cluster.get(&format!("{FILM_PATH}?viewer=late"), &[]).await.status, 503);
    drop(outsider);
    cluster.streams_become(17, 0).await;
    assert!(cluster.client.play("media", "film.mp4", PlayOptions::new()).await.is_err(), "the viewers have the room");
    assert!(viewers[0].body().await == *FILM);
}
