//! Connections that pause, idle or vanish, and gateways that start and stop.

use capstan_gateway::{Gateway, GatewayConfig};
use capstan_rpc::cluster_file::ClusterFile;
use socket2::{SockFilter, SockRef};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    time::timeout,
};
use tokio_util::sync::CancellationToken;

use crate::{
    cluster::{self, Cluster, FILM, FILM_PATH, TIMEOUT},
    https::Certificate,
    wire,
};

#[tokio::test]
async fn a_pause_outlasts_the_timeout_that_ends_an_unfinished_request() {
    let cluster = Cluster::with_film().await;
    let mut paused = cluster.watch("").await;
    // This one fits in the kernel's buffers, so the gateway is done with it long before it is read.
    let mut nearly_done = cluster.get(FILM_PATH, &["Range: bytes=0-299999", "Connection: close"]).await;
    let mut dawdler = wire::connect(cluster.address).await;
    dawdler.write_all(b"GET /media/film.mp4 HTTP/1.1\r\n").await.unwrap();
    let (_, secure) = cluster.add_gateway(|config| config.https = Some(Certificate::new().load())).await;
    let (silent, mut half_greeted) = (wire::connect(secure).await, wire::connect(secure).await);
    half_greeted.write_all(&[0x16, 3, 1]).await.unwrap();
    for mut unfinished in [dawdler, silent, half_greeted] {
        timeout(TIMEOUT, unfinished.read_to_end(&mut Vec::new())).await.unwrap().unwrap();
    }

    cluster.streams_become(1, 0).await;
    assert!(paused.body().await == *FILM);
    assert!(nearly_done.body().await == FILM[..300_000]);
}

#[tokio::test]
async fn a_viewer_who_vanishes_loses_the_lease() {
    let cluster = Cluster::with_film().await;
    let mut reply = cluster.watch("").await;
    cluster.streams_become(1, 0).await;
    // From now on the viewer's socket hears nothing, so it acknowledges nothing.
    let drop_every_packet = SockFilter::new((libc::BPF_RET | libc::BPF_K) as u16, 0, 0, 0);
    SockRef::from(reply.connection.get_ref()).attach_filter(&[drop_every_packet]).unwrap();
    tokio::select! {
        bytes = reply.body() => panic!("a deaf socket read {} bytes and an end", bytes.len()),
        () = cluster.streams_become(0, 0) => {}
    }
}

#[tokio::test]
async fn the_leader_knows_a_gateway_from_its_start_to_its_stop() {
    let cluster = Cluster::with_film().await;
    let url = format!("http://{}", cluster.address);
    assert_eq!(cluster.gateway.url(), url);
    let mut reply = cluster.watch("").await;
    let running = cluster::status(&cluster.file).await;
    assert_eq!((&running.gateways[0].url, running.streams.unwrap().active), (&url, 1));

    cluster.stop_gateway.cancel();
    timeout(TIMEOUT, cluster.gateway.stopped()).await.unwrap().unwrap();
    let stopped = cluster::status(&cluster.file).await;
    assert_eq!((stopped.gateways.len(), stopped.streams.unwrap().active), (0, 0));
    assert!(reply.body().await.len() < FILM.len());
}

#[tokio::test]
async fn a_gateway_with_no_cluster_says_so() {
    // Bound but not listening, so that connections are refused and nobody else takes the port.
    let silent = tokio::net::TcpSocket::new_v4().unwrap();
    silent.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let config = GatewayConfig::new(ClusterFile::generate(vec![silent.local_addr().unwrap().to_string()]));
    let error = Gateway::start(config, cluster::listener().await, CancellationToken::new()).await.unwrap_err();
    assert!(error.to_string().contains("is the cluster running?"), "{error}");
}
