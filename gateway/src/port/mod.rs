//! An HTTP listener, as both the gateway and the console use it. It accepts connections, does the TLS handshake, and
//! limits the size of a request's head and the time taken to send it.

mod pipelining;
mod table;

use std::{
    convert::Infallible,
    io,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, Instant},
};

use bytes::Bytes;
use http::{
    HeaderValue, Request, Response, StatusCode, header,
    uri::{Authority, Scheme},
};
use http_body_util::BodyExt;
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::{
    net::{TcpListener, TcpStream},
    task::JoinSet,
    time::{sleep, timeout},
};
use tokio_rustls::server::TlsStream;
use tokio_util::{either::Either, sync::CancellationToken};

use self::pipelining::Pipelined;
pub(crate) use self::{
    pipelining::MayBeUnread,
    table::{Activity, ConnectionTable, Entry},
};
use crate::Https;

const HEAD_BYTES: usize = 32 * 1024;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a connection may take to send a request's head, whether its first or its next.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(20);
const ACCEPT_PAUSE: Duration = Duration::from_millis(250);
/// The first byte of every TLS connection.
const HANDSHAKE_RECORD: u8 = 0x16;

type Transport<'a> = Either<&'a mut TcpStream, Box<TlsStream<&'a mut TcpStream>>>;

pub(crate) struct Port {
    pub(crate) table: Arc<ConnectionTable>,
    /// Once cancelled, nothing is accepted, and each connection ends after its response.
    pub(crate) closing: CancellationToken,
    pub(crate) http: http1::Builder,
    https: Option<Https>,
}

/// When a request arrived, which each has as an extension. For a connection's first request, it is when the connection was
/// accepted. Connections are accepted in the order in which they were made, but their tasks run in any order.
#[derive(Clone, Copy)]
pub(crate) struct Arrival(pub(crate) Instant);

/// Marks a connection as waiting again when it is dropped, which is once its response has been sent.
struct Busy(Arc<Entry>);

impl Drop for Busy {
    fn drop(&mut self) {
        self.0.begin(Activity::Waiting);
    }
}

impl Port {
    pub(crate) fn new(max_connections: usize, https: Option<Https>, closing: CancellationToken) -> Self {
        let mut http = http1::Builder::new();
        http.timer(TokioTimer::new()).header_read_timeout(REQUEST_TIMEOUT).max_header_size(HEAD_BYTES);
        Self { table: ConnectionTable::new(max_connections), closing, http, https }
    }

    /// Returns once the port is closing and every connection has ended. Dropping this ends them at once.
    pub(crate) async fn serve<F>(&self, listener: TcpListener, serve_connection: impl Fn(TcpStream, Arc<Entry>) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        // Evicted connections keep their descriptors until their tasks have run, so there is a margin for them.
        let most_tasks = self.table.limit + self.table.limit / 16 + 1;
        let mut connections = JoinSet::new();
        loop {
            tokio::select! {
                () = self.closing.cancelled() => break,
                Some(_) = connections.join_next() => {}
                accepted = listener.accept(), if connections.len() < most_tasks => match accepted {
                    Ok((stream, peer)) => {
                        let entry = Arc::new(self.table.enter(peer.ip()));
                        connections.spawn(entry.closed.clone().run_until_cancelled_owned(serve_connection(stream, entry)));
                    }
                    Err(error) => {
                        tracing::warn!(%error, "cannot accept a connection");
                        sleep(ACCEPT_PAUSE).await;
                    }
                },
            }
        }
        drop(listener);
        while connections.join_next().await.is_some() {}
    }

    /// Serves one connection's requests, and gives each its [`Scheme`] as an extension. Hyper goes on reading while it
    /// waits for a response or its body, so a hang-up ends this at once.
    pub(crate) async fn answer_requests<B, F>(
        &self,
        stream: &mut TcpStream,
        entry: &Arc<Entry>,
        answer: impl Fn(Request<Incoming>) -> F,
    ) -> io::Result<()>
    where
        F: Future<Output = Response<B>>,
        B: http_body::Body<Data = Bytes> + From<String> + 'static,
        B::Error: std::error::Error + Send + Sync,
    {
        let handshake = timeout(HANDSHAKE_TIMEOUT, self.shake_hands(stream));
        let Some(transport) = self.closing.run_until_cancelled(handshake).await else { return Ok(()) };
        let transport = transport??;
        let is_secure = matches!(transport, Either::Right(_));
        let (has_been_used, may_be_unread) = (AtomicBool::new(false), &AtomicBool::new(false));
        let transport = Pipelined::new(transport, may_be_unread);
        let service = service_fn(|mut request: Request<Incoming>| {
            let arrival = if has_been_used.swap(true, Ordering::Relaxed) { Instant::now() } else { entry.accepted_at };
            request.extensions_mut().insert(Arrival(arrival));
            may_be_unread.store(false, Ordering::Relaxed);
            entry.begin(Activity::Answering);
            let busy = Busy(entry.clone());
            request.extensions_mut().insert(if is_secure { Scheme::HTTPS } else { Scheme::HTTP });
            let answering =
                if is_secure == self.https.is_some() { Ok(answer(request)) } else { Err(point_to_https(&request)) };
            async move {
                let response = match answering {
                    Ok(answering) => answering.await,
                    Err(advice) => advice.map(B::from),
                };
                if let Some(&activity) = response.extensions().get::<Activity>() {
                    busy.0.begin(activity);
                }
                may_be_unread.store(response.extensions().get::<MayBeUnread>().is_some(), Ordering::Relaxed);
                // The closure is only a way for the body to own the guard.
                let keep_busy = move |error: B::Error| {
                    let _ = &busy;
                    error
                };
                Ok::<_, Infallible>(response.map(|body| body.map_err(keep_busy)))
            }
        });
        let mut connection = pin!(self.http.serve_connection(TokioIo::new(transport), service));
        if let Some(outcome) = self.closing.run_until_cancelled(connection.as_mut()).await {
            return outcome.map_err(io::Error::other);
        }
        connection.as_mut().graceful_shutdown();
        connection.await.map_err(io::Error::other)
    }

    async fn shake_hands<'a>(&self, stream: &'a mut TcpStream) -> io::Result<Transport<'a>> {
        let mut first = [0];
        match &self.https {
            Some(https) if stream.peek(&mut first).await? == 1 && first == [HANDSHAKE_RECORD] => {
                Ok(Either::Right(Box::new(https.acceptor().accept(stream).await?)))
            }
            _ => Ok(Either::Left(stream)),
        }
    }
}

/// The answer to plain HTTP on a port that speaks HTTPS. A program that sends credentials or data in the clear is
/// refused, since a redirect would hide the mistake.
fn point_to_https(request: &Request<Incoming>) -> Response<String> {
    let host = request.headers().get(header::HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
    let path = request.uri().path_and_query().map(|path| path.as_str()).filter(|path| path.starts_with('/'));
    let is_plain_read = request.method().is_safe() && !request.headers().contains_key(header::AUTHORIZATION);
    let location = host.zip(path).filter(|_| is_plain_read).map(|(host, path)| format!("https://{host}{path}"));
    let response = Response::builder()
        .header(header::CONTENT_TYPE, "text/plain; charset=utf-8")
        .header(header::CACHE_CONTROL, "no-store")
        .header(header::CONNECTION, "close");
    let response = match location.and_then(|location| HeaderValue::try_from(location).ok()) {
        Some(location) => response.status(StatusCode::TEMPORARY_REDIRECT).header(header::LOCATION, location),
        None => response.status(StatusCode::BAD_REQUEST),
    };
    let text = "this port speaks HTTPS; start the URL with https://\n";
    response.header(header::CONTENT_LENGTH, text.len()).body(text.to_owned()).expect("the headers were checked")
}
