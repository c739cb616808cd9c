//! Admission, seeks and hang-ups. The gateway's link has room for one stream.

use capstan_client::PutOptions;

use crate::cluster::{Cluster, FILM, FILM_PATH, MIB};

const SEEK: &str = "Range: bytes=5000000-";
const SOUGHT: usize = 5_000_000;

#[tokio::test]
async fn a_full_cluster_refuses_streams_and_serves_everything_else() {
    let cluster = Cluster::with_film().await;
    cluster.client.put("media", "archive", &FILM[..], PutOptions::new()).await.unwrap();
    let mut first = cluster.watch("").await;
    assert_eq!(first.header("cache-control"), "private, no-cache", "the cookie must stay out of shared caches");
    // These look exactly like the first viewer.
    for headers in [&[][..], &[SEEK]] {
        let refused = cluster.get(FILM_PATH, headers).await;
        assert_eq!(refused.status, 503);
        assert!(refused.header("retry-after").parse::<u32>().unwrap() >= 1);
    }
    assert_eq!(cluster.get("/media/film.mp4?wait=200ms", &[]).await.status, 503);
    assert_eq!(cluster.request("HEAD", FILM_PATH, &[]).await.status, 200);
    assert_eq!(cluster.get(FILM_PATH, &[&format!("Range: bytes=0-{MIB}")]).await.status, 503);
    assert!(cluster.get(FILM_PATH, &[&format!("Range: bytes=1-{MIB}")]).await.body().await == FILM[1..=MIB]);
    for best_effort in ["/media/film.mp4?class=bulk", "/media/archive"] {
        assert!(cluster.get(best_effort, &[]).await.body().await == *FILM, "{best_effort}");
    }
    let (segment, rated) = (&FILM[..2 * MIB], PutOptions::new().bit_rate("8Mbps".parse().unwrap()));
    cluster.client.put("media", "hls/1.ts", segment, rated).await.unwrap();
    assert!(cluster.get("/media/hls/1.ts", &[]).await.body().await == segment);
    cluster.streams_become(1, 0).await;
    assert!(first.body().await == *FILM);
}

#[tokio::test]
async fn a_viewer_in_line_gets_the_room_that_comes_free() {
    let cluster = Cluster::with_film().await;
    let first = cluster.watch("").await;
    let leave = async {
        cluster.streams_become(1, 1).await;
        drop(first);
        cluster.get(FILM_PATH, &[]).await.status
    };
    let (mut second, newcomer_status) = tokio::join!(cluster.watch("?wait=1m"), leave);
    assert_eq!(newcomer_status, 503);
    assert!(second.body().await == *FILM);
}

#[tokio::test]
async fn a_player_that_shows_who_it_is_seeks_before_hanging_up() {
    let cluster = Cluster::with_film().await;
    for query in ["", "?viewer=me"] {
        let mut old = cluster.watch(query).await;
        assert_eq!(cluster.get("/media/film.mp4?viewer=other", &[SEEK]).await.status, 503);
        let cookie = if query.is_empty() { old.cookie() } else { "Accept: */*".to_owned() };
        let mut new = cluster.get(&format!("{FILM_PATH}{query}"), &[SEEK, &cookie]).await;
        assert_eq!(new.status, 206);
        cluster.streams_become(1, 0).await;
        assert!(old.body().await == *FILM, "the older response goes on");
        assert!(new.body().await == FILM[SOUGHT..]);
        cluster.streams_become(0, 0).await;
    }
}

#[tokio::test]
async fn a_player_that_hangs_up_again_and_again_keeps_one_lease_and_leaves_none() {
    let cluster = Cluster::with_film().await;
    for turn in 0..200 {
        // Near the end, to keep each turn's read-ahead short.
        let offset = FILM.len() - MIB - 1 - turn * 1000;
        let mut reply = cluster.get(FILM_PATH, &[&format!("Range: bytes={offset}-")]).await;
        assert_eq!(reply.status, 206, "turn {turn}");
        assert!(reply.read(1000).await == FILM[offset..][..1000]);
    }
    cluster.streams_become(0, 0).await;
}

#[tokio::test]
async fn a_slow_reader_keeps_its_version_through_a_replacement_and_a_delete() {
    let cluster = Cluster::with_film().await;
    let mut reply = cluster.watch("").await;
    let mut bytes = reply.read(1000).await;
    cluster.put_film(b"the second version").await;
    assert_eq!(cluster.watch("").await.body().await, b"the second version");
    cluster.client.delete("media", "film.mp4").await.unwrap();
    assert_eq!(cluster.get(FILM_PATH, &[]).await.status, 404);
    bytes.extend(reply.read(FILM.len() - 1000).await);
    assert!(bytes == *FILM);
}
