//! Serves each viewer's connection: sets up its socket, passes its requests to the router, and ends it if the viewer
//! vanishes.

use std::sync::Arc;

use rustix::process::{Resource, getrlimit};
use tokio::net::{TcpListener, TcpStream};
use tokio_util::sync::CancellationToken;

use crate::{
    Https,
    meters::{self, Counted},
    port::{Entry, Port},
    router::Router,
    socket::{self, Watch},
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
    port.serve(listener, |stream, entry| serve_connection(stream, entry, port.clone(), router.clone())).await;
}

async fn serve_connection(mut stream: TcpStream, entry: Arc<Entry>, port: Arc<Port>, router: Arc<Router>) {
    let (_counted, peer) = (Counted::new(meters::CONNECTIONS), entry.peer);
    if let Err(error) = socket::tune(&stream) {
        tracing::debug!(%peer, %error, "cannot set a connection's options");
    }
    let watch = Watch::new(&stream);
    let answer = move |request| {
        let router = router.clone();
        async move {
            let response = router.answer(request, peer).await;
            watch.pace(response.body().rate);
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
