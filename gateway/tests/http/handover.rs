//! What viewers see of a gateway that is stopping.

use std::time::Duration;

use capstan_gateway::Gateway;
use tokio::time::{sleep, timeout};

use crate::{
    cluster::{self, Cluster, FILM, FILM_PATH, MIB, TIMEOUT},
    wire,
};

/// The cluster's nodes have room for one stream, and its gateway has this grace.
async fn full_cluster(grace: Duration) -> Cluster {
    let cluster = Cluster::start_with(Some(cluster::ROOM_FOR_ONE), |config| config.stop_grace = grace).await;
    cluster.put_film(&FILM).await;
    cluster
}

async fn stop_leaving(cluster: &Cluster, listed: Option<&Gateway>) {
    cluster.stop_gateway.cancel();
    let urls = async || cluster::status(&cluster.file).await.gateways.into_iter().map(|gateway| gateway.url);
    let withdrawn = async {
        while !urls().await.eq(listed.map(Gateway::url)) {
            sleep(Duration::from_millis(20)).await;
        }
    };
    timeout(TIMEOUT, withdrawn).await.unwrap();
}

#[tokio::test]
async fn in_the_grace_a_stream_plays_and_seeks_while_newcomers_go_elsewhere() {
    let cluster = full_cluster(10 * TIMEOUT).await;
    let (other, _) = cluster.add_gateway(|_| {}).await;
    let (mut viewer, kept_open) = (cluster.watch("?viewer=me").await, wire::connect(cluster.address).await);
    stop_leaving(&cluster, Some(&other)).await;

    let newcomer = wire::send(kept_open, "GET", "/media/film.mp4?wait=1s", &["Range: bytes=0-", "Origin: a"]).await;
    let location = format!("{}/media/film.mp4?wait=1s", other.url());
    assert_eq!((newcomer.status, newcomer.header("location")), (307, &*location));
    assert_eq!(newcomer.header("access-control-allow-origin"), "a");
    assert_eq!(cluster.get(FILM_PATH, &["Range: bytes=5-"]).await.status, 307);
    for bound_here in ["Authorization: Bearer a", "Host: media.localhost"] {
        let target = if bound_here.starts_with("Host") { "/film.mp4" } else { FILM_PATH };
        assert_eq!(cluster.request("HEAD", target, &[bound_here]).await.status, 200, "{bound_here}");
        let refused = cluster.get(target, &[bound_here]).await;
        assert_eq!((refused.status, refused.header("retry-after")), (503, "1"), "{bound_here}");
    }
    let copy = cluster.get(FILM_PATH, &["amz-sdk-invocation-id: 1"]).await.status;
    assert_eq!(copy, 200, "a copy cannot be redirected, and is never refused");
    let mut seek = cluster.get("/media/film.mp4?viewer=me", &["Range: bytes=5000000-"]).await;
    assert!(seek.body().await == FILM[5_000_000..] && viewer.body().await == *FILM);
    timeout(TIMEOUT, cluster.gateway.stopped()).await.expect("an idle gateway does not sit out its grace").unwrap();
}

#[tokio::test]
async fn a_viewer_who_is_cut_resumes_at_another_gateway_of_a_full_cluster() {
    let cluster = full_cluster(Duration::from_millis(200)).await;
    let (other, other_address) = cluster.add_gateway(|_| {}).await;
    let ask_other =
        async |range: &str| wire::send(wire::connect(other_address).await, "GET", FILM_PATH, &[range]).await;
    let mut viewer = cluster.watch("").await;
    assert_eq!(ask_other("Range: bytes=0-").await.status, 503);
    cluster.put("short", &FILM[..4 * MIB]).await;
    let mut short = cluster.get("/media/short", &[]).await;

    cluster.stop_gateway.cancel();
    // Slowly, so that the grace ends first.
    let mut seen = Vec::new();
    while let piece @ [_, ..] = &viewer.read(32 * 1024).await[..] {
        seen.extend(piece);
        sleep(Duration::from_millis(20)).await;
    }
    let rest = format!("Range: bytes={}-", seen.len());
    let redirect = cluster.get(FILM_PATH, &[&rest]).await;
    assert_eq!((redirect.status, redirect.header("location")), (307, &*format!("{}{FILM_PATH}", other.url())));
    let mut resumed = ask_other(&rest).await;
    assert_eq!(resumed.status, 206);
    seen.extend(resumed.body().await);
    assert!(seen == *FILM);
    assert!(short.body().await == FILM[..4 * MIB], "a short response outlives the grace");
    timeout(TIMEOUT, cluster.gateway.stopped()).await.unwrap().unwrap();
}

#[tokio::test]
async fn the_last_gateway_turns_newcomers_and_its_line_away_and_says_why() {
    let cluster = full_cluster(10 * TIMEOUT).await;
    let _viewer = cluster.watch("").await;
    let stop = async {
        cluster.streams_become(1, 1).await;
        stop_leaving(&cluster, None).await;
        cluster.get(FILM_PATH, &[]).await
    };
    let refusals: [_; 2] = tokio::join!(cluster.get("/media/film.mp4?wait=1m", &[]), stop).into();
    for mut refused in refusals {
        assert!(refused.status == 503 && refused.body().await.starts_with(b"this gateway is stopping"));
    }
    assert!(cluster.get(FILM_PATH, &["Range: bytes=0-9"]).await.body().await == FILM[..10]);
}
