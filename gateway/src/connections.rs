//! Accepts connections and speaks HTTP/1.1 on each.

use std::{convert::Infallible, net::IpAddr, pin::pin, sync::Arc, time::Duration};

use hyper::{Request, body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use rustix::process::{Resource, getrlimit};
use tokio::{
    net::{TcpListener, TcpStream},
    task::JoinSet,
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;

use crate::{
    meters::{self, Counted},
    router::Router,
    socket::{self, Watch},
};

const MAX_CONNECTIONS: u64 = 16_384;
/// Bounds a request's head. Also, hyper takes no more of a body while it has this much unsent.
const BUFFER_BYTES: usize = 32 * 1024;
/// How long a connection may take to send a request's head, whether its first or its next.
const REQUEST_PATIENCE: Duration = Duration::from_secs(20);
const ACCEPT_PAUSE: Duration = Duration::from_millis(250);
/// How long responses may take to finish once the gateway is told to stop.
const DRAIN_TIME: Duration = Duration::from_secs(1);

/// Returns after `stop`, once every connection is closed.
pub(crate) async fn serve(listener: TcpListener, router: Arc<Router>, stop: CancellationToken) {
    // Viewers must leave descriptors for the connections to nodes.
    let limit = getrlimit(Resource::Nofile).current.map_or(MAX_CONNECTIONS, |files| MAX_CONNECTIONS.min(files / 4 * 3));
    let mut connections = JoinSet::new();
    loop {
        tokio::select! {
            () = stop.cancelled() => break,
            Some(_) = connections.join_next() => {}
            accepted = listener.accept(), if (connections.len() as u64) < limit => match accepted {
                Ok((stream, peer)) => {
                    connections.spawn(converse(stream, peer.ip(), router.clone(), stop.clone()));
                }
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    sleep(ACCEPT_PAUSE).await;
                }
            },
        }
    }
    drop(listener);
    let _ = timeout(DRAIN_TIME, async { while connections.join_next().await.is_some() {} }).await;
    connections.shutdown().await;
}

async fn converse(mut stream: TcpStream, peer: IpAddr, router: Arc<Router>, stop: CancellationToken) {
    let _counted = Counted::new(meters::CONNECTIONS);
    if let Err(error) = socket::tune(&stream) {
        tracing::debug!(%peer, %error, "cannot set a connection's options");
    }
    let watch = Watch::new(&stream);
    let conversation = async {
        if let Err(error) = answer_requests(&mut stream, peer, &router, &stop).await {
            tracing::debug!(%peer, %error, "a connection ended early");
        }
        socket::close_when_delivered(&mut stream).await;
    };
    tokio::select! {
        () = conversation => {}
        () = watch.vanished() => tracing::debug!(%peer, "a viewer vanished"),
    }
}

/// Hyper goes on reading while it waits for a response or its body, so a hang-up ends this at once.
async fn answer_requests(
    stream: &mut TcpStream,
    peer: IpAddr,
    router: &Arc<Router>,
    stop: &CancellationToken,
) -> hyper::Result<()> {
    let service = service_fn(|request: Request<Incoming>| {
        let router = router.clone();
        async move { Ok::<_, Infallible>(router.answer(request, peer).await) }
    });
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(REQUEST_PATIENCE)
        .max_header_size(BUFFER_BYTES)
        .max_buf_size(BUFFER_BYTES)
        .title_case_headers(true)
        .serve_connection(TokioIo::new(stream), service);
    let mut connection = pin!(connection);
    if let Some(outcome) = stop.run_until_cancelled(connection.as_mut()).await {
        return outcome;
    }
    connection.as_mut().graceful_shutdown();
    connection.await
}
