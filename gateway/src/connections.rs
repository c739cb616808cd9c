//! Serves each viewer's connection: sets up its socket, passes its requests to the router, and ends it if the viewer
//! vanishes.

use std::sync::Arc;

use futures::{FutureExt, future::Either};
use http::{Method, Request, header::TRANSFER_ENCODING};
use hyper::body::Incoming;
use rustix::process::{Resource, getrlimit};
use tokio::net::{TcpListener, TcpStream};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use crate::{
    Https,
    meters::{self, Counted},
    port::{Entry, Port},
    router::Router,
    socket::{self, Watch},
    write_links,
};

/// Hyper takes no more of a body while it has this much unsent.
const BUFFER_BYTES: usize = 32 * 1024;

pub(crate) fn port(max_connections: usize, https: Option<Https>) -> Arc<Port> {
    // Viewers must leave descriptors for the connections to nodes.
    let files = getrlimit(Resource::Nofile).current.map_or(usize::MAX, |files| (files / 4 * 3) as usize);
    let mut port = Port::new(max_connections.min(files), https, CancellationToken::new());
    port.http.max_buf_size(BUFFER_BYTES).title_case_headers(true);
    Arc::new(port)
}

pub(crate) async fn serve(listener: TcpListener, port: Arc<Port>, router: Arc<Router>) {
    let changes = TaskTracker::new();
    let serve = |stream, entry| serve_connection(stream, entry, port.clone(), router.clone(), changes.clone());
    port.serve(listener, serve).await;
    changes.close();
    changes.wait().await;
}

async fn serve_connection(
    mut stream: TcpStream,
    entry: Arc<Entry>,
    port: Arc<Port>,
    router: Arc<Router>,
    changes: TaskTracker,
) {
    let (_counted, peer) = (Counted::new(meters::CONNECTIONS), entry.peer);
    if let Err(error) = socket::tune(&stream) {
        tracing::debug!(%peer, %error, "cannot set a connection's options");
    }
    let watch = Watch::new(&stream);
    let answer = move |request: Request<Incoming>| {
        let is_chunked_put = request.method() == Method::PUT && request.headers().contains_key(TRANSFER_ENCODING);
        let must_finish = is_chunked_put || write_links::is_spoken_by(request.method(), request.uri());
        let router = router.clone();
        let answering = async move { router.answer(request, peer).await };
        // ffmpeg hangs up as soon as it has sent a request, and hyper then drops the answer, perhaps before it has been
        // polled once. So a change through a write link, or an upload in chunks, is a task of its own from the start.
        let answering = match must_finish {
            true => Either::Left(changes.spawn(answering).map(|joined| joined.expect("a change panicked"))),
            false => Either::Right(answering),
        };
        async move {
            let response = answering.await;
            watch.pace(response.body().rate, response.body().most_rate);
            response
        }
    };
    let serving = async {
        if let Err(error) = port.answer_requests(&mut stream, &entry, answer).await {
            tracing::debug!(%peer, %error, "a connection ended early");
        }
        port.closing.run_until_cancelled(socket::close_when_delivered(&mut stream)).await;
    };
    tokio::select! {
        () = serving => {}
        () = watch.vanished() => tracing::debug!(%peer, "a viewer vanished"),
    }
}
