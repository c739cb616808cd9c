//! The console's connections, which are counted apart from the viewers' so that neither can crowd out the other.

use std::{convert::Infallible, sync::Arc, time::Duration};

use hyper::{server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use socket2::SockRef;
use tokio::{
    io::{self, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    task::JoinSet,
    time::{sleep, timeout},
};

use super::api::Api;

const MAX_CONNECTIONS: usize = 128;
const HEAD_BYTES: usize = 32 * 1024;
const BUFFER_BYTES: usize = 256 * 1024;
/// How long a peer may take to send a request's head, or leave a response unread.
const PATIENCE: Duration = Duration::from_secs(20);
const ACCEPT_PAUSE: Duration = Duration::from_millis(250);
/// Time for a browser to read the refusal of an upload that it is still sending.
const LINGER: Duration = Duration::from_secs(2);

/// Dropping this closes every connection.
pub(super) async fn serve(listener: TcpListener, api: Arc<Api>) {
    let mut connections = JoinSet::new();
    loop {
        tokio::select! {
            Some(_) = connections.join_next() => {}
            accepted = listener.accept(), if connections.len() < MAX_CONNECTIONS => match accepted {
                Ok((stream, _)) => {
                    connections.spawn(converse(stream, api.clone()));
                }
                Err(error) => {
                    tracing::warn!(%error, "the console cannot accept a connection");
                    sleep(ACCEPT_PAUSE).await;
                }
            },
        }
    }
}

async fn converse(mut stream: TcpStream, api: Arc<Api>) {
    let _ = stream.set_nodelay(true).and(SockRef::from(&stream).set_tcp_user_timeout(Some(PATIENCE)));
    let service = service_fn(|request| {
        let api = api.clone();
        async move { Ok::<_, Infallible>(api.answer(request).await) }
    });
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(PATIENCE)
        .max_header_size(HEAD_BYTES)
        .max_buf_size(BUFFER_BYTES)
        .serve_connection(TokioIo::new(&mut stream), service);
    if connection.await.is_ok() && stream.shutdown().await.is_ok() {
        let _ = timeout(LINGER, io::copy(&mut stream, &mut io::sink())).await;
    }
}
