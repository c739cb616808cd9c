//! Serves the console's connections. They are counted apart from the viewers', so that neither can use up the other's.

use std::{sync::Arc, time::Duration};

use socket2::SockRef;
use tokio::{
    io::{self, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;

use super::api::Api;
use crate::{
    Https,
    port::{Entry, Port},
    shutdown::FINISH_TIME,
};

const MAX_CONNECTIONS: usize = 128;
const BUFFER_BYTES: usize = 256 * 1024;
/// How long a peer may leave a response unread.
const TIMEOUT: Duration = Duration::from_secs(20);
/// Time for a browser to read the refusal of an upload that it is still sending.
const LINGER: Duration = Duration::from_secs(2);

/// Returns after `stop`, once the calls in progress have ended or had their time.
pub(super) async fn serve(listener: TcpListener, https: Option<Https>, api: Arc<Api>, stop: CancellationToken) {
    let mut port = Port::new(MAX_CONNECTIONS, https, stop.clone());
    port.http.max_buf_size(BUFFER_BYTES);
    let port = Arc::new(port);
    tokio::select! {
        () = port.serve(listener, |stream, entry| serve_connection(stream, entry, port.clone(), api.clone())) => {}
        () = async { stop.cancelled().await; sleep(FINISH_TIME).await } => {}
    }
}

async fn serve_connection(mut stream: TcpStream, entry: Arc<Entry>, port: Arc<Port>, api: Arc<Api>) {
    let _ = stream.set_nodelay(true).and(SockRef::from(&stream).set_tcp_user_timeout(Some(TIMEOUT)));
    let answer = move |request| {
        let api = api.clone();
        async move { api.answer(request).await }
    };
    if port.answer_requests(&mut stream, &entry, answer).await.is_ok() && stream.shutdown().await.is_ok() {
        port.closing.run_until_cancelled(timeout(LINGER, io::copy(&mut stream, &mut io::sink()))).await;
    }
}
