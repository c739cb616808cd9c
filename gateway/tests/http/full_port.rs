//! More connections than a port has room for.

use std::net::SocketAddr;

use capstan_gateway::{Console, ConsoleConfig};
use futures::{StreamExt, stream::FuturesUnordered};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpSocket, TcpStream},
    time::{Duration, timeout},
};

use crate::{
    cluster::{self, Cluster, FILM, FILM_PATH},
    wire,
};

/// Less than the time that a request may take, after which these connections would be closed anyway.
const PROMPTLY: Duration = Duration::from_secs(15);
const CONNECTIONS: usize = 200;

/// From another loopback address than the viewers'.
async fn begin_request(address: SocketAddr) -> TcpStream {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind("127.0.0.2:0".parse().unwrap()).unwrap();
    let mut stream = socket.connect(address).await.unwrap();
    let _ = stream.write_all(b"GET / HTTP/1.1\r\n").await;
    stream
}

#[tokio::test]
async fn unfinished_requests_from_one_address_evict_only_each_other() {
    let cluster = Cluster::with_film().await;
    let (gateway, gateway_address) = cluster.add_gateway(|config| config.max_connections = 16).await;
    let (config, listener) = (ConsoleConfig::new(cluster.file.clone(), gateway.url()), cluster::listener().await);
    let console_address = listener.local_addr().unwrap();
    Console::start(config, listener, cluster.stop_gateway.clone()).await.unwrap();
    let mut viewer = wire::send(wire::connect(gateway_address).await, "GET", FILM_PATH, &[]).await;

    for (address, limit, target) in [(gateway_address, 16, FILM_PATH), (console_address, 128, "/")] {
        let (early, mut unfinished) = (wire::connect(address).await, FuturesUnordered::new());
        for _ in 0..CONNECTIONS {
            let mut stream = begin_request(address).await;
            unfinished.push(async move { stream.read(&mut [0]).await.unwrap_or(0) });
        }
        let closed =
            timeout(PROMPTLY, unfinished.by_ref().take(CONNECTIONS - limit).collect::<Vec<_>>()).await.unwrap();
        assert!(closed.iter().all(|&bytes| bytes == 0));
        for connection in [wire::connect(address).await, early] {
            let reply = timeout(PROMPTLY, wire::send(connection, "HEAD", target, &["Host: localhost"])).await.unwrap();
            assert_eq!(reply.status, 200);
        }
    }
    assert!(viewer.body().await == *FILM);
}
