//! One connection to a gRPC port, from its first byte to its last call.

use std::{convert::Infallible, net::SocketAddr, pin::pin, sync::Arc, time::Duration};

use capstan_proto::{
    failure::Failure,
    limits::{KIB, MAX_MESSAGE_BYTES},
    v1::Role,
};
use http::{Request, Response};
use hyper::{body::Incoming, server::conn::http2, service::service_fn};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpStream,
    sync::{Semaphore, SetOnce},
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;
use tonic::{Status, body::Body, service::Routes, transport::server::TcpConnectInfo};
use tower::ServiceExt;

use super::{
    auth::{Authenticator, Security},
    budget::Budget,
    pending::PendingEntry,
};
use crate::{
    transport,
    trust::{AuthorityKey, Holder, tls, unix_s},
};

/// A connection that has made no authenticated call within this time is closed.
const AUTHENTICATION_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a connection's calls may take to finish once it has been told to make no more.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(if cfg!(test) { 1 } else { 60 });
/// How long a connection under the old secret may make calls once the server has switched. By then its caller has
/// usually switched too, and comes back under the new one.
const SWITCHING_TIME: Duration = Duration::from_secs(1);
const MAX_HEADER_BYTES: u32 = 16 * KIB;
const MAX_CALLS: u32 = 16_384;
const MAX_STRANGER_CALLS: u32 = 4;
const MAX_JOIN_BYTES: u32 = KIB;
/// HTTP/2's own default.
const STRANGER_WINDOW_BYTES: u32 = 65_535;

/// What all of a server's connections share.
pub(super) struct Shared {
    pub(super) auth: Authenticator,
    pub(super) routes: Routes,
    /// Limits the connections of clients, so that they cannot take all the room from the cluster's members.
    pub(super) client_permits: Semaphore,
    pub(super) stop: CancellationToken,
}

struct Connection {
    shared: Arc<Shared>,
    ends: TcpConnectInfo,
    security: Security,
    /// The authority of the connection's first authenticated call.
    authority: Arc<SetOnce<AuthorityKey>>,
    budget: Budget,
}

pub(super) async fn serve(shared: Arc<Shared>, socket: TcpStream, peer: SocketAddr, entry: PendingEntry) {
    // The connection is dropped if it is evicted or times out before it has authenticated a call.
    let authority = Arc::new(SetOnce::new());
    let times_out = async {
        tokio::select! {
            biased;
            _ = authority.wait() => {}
            () = entry.evicted.cancelled() => return,
            () = sleep(AUTHENTICATION_TIMEOUT) => return,
            () = shared.stop.cancelled() => return,
        }
        drop(entry);
        std::future::pending().await
    };
    tokio::select! {
        biased;
        outcome = handshake_and_serve(shared.clone(), socket, peer, authority.clone()) => {
            outcome.unwrap_or_else(|error| tracing::debug!(%peer, "a connection failed: {error}"));
        }
        () = times_out => {}
    }
}

async fn handshake_and_serve(
    shared: Arc<Shared>,
    socket: TcpStream,
    peer: SocketAddr,
    authority: Arc<SetOnce<AuthorityKey>>,
) -> std::io::Result<()> {
    socket.set_nodelay(true)?;
    let ends = TcpConnectInfo { local_addr: socket.local_addr().ok(), remote_addr: Some(peer) };
    let connection = |security| {
        Arc::new(Connection { shared: shared.clone(), ends, security, authority, budget: Budget::default() })
    };
    let mut first = [0];
    // The same port serves TLS and, for loopback, plain HTTP/2. The first byte tells them apart.
    socket.peek(&mut first).await?;
    if first != [tls::HANDSHAKE] {
        let security = if peer.ip().to_canonical().is_loopback() { Security::Loopback } else { Security::Exposed };
        return connection(security).run(socket).await;
    }
    let (stream, authority, holder) = tls::accept(socket, &shared.auth.secret).await?;
    let is_client = holder.as_ref().is_some_and(|holder| holder.role == Role::Client);
    let _permit = is_client.then(|| shared.client_permits.try_acquire()).transpose().map_err(std::io::Error::other)?;
    connection(holder.map_or(Security::Anonymous, |holder| Security::Certified(holder.into(), authority)))
        .run(stream)
        .await
}

impl Connection {
    async fn run(self: Arc<Self>, io: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) -> std::io::Result<()> {
        let connection = self.clone();
        let service = service_fn(move |request| connection.clone().answer(request));
        let mut serving = pin!(self.settings().serve_connection(TokioIo::new(io), service));
        let life = async {
            let outcome = tokio::select! {
                outcome = &mut serving => outcome,
                _ = self.shared.stop.run_until_cancelled(self.is_outdated()) => {
                    serving.as_mut().graceful_shutdown();
                    timeout(CLOSE_TIMEOUT, serving).await?
                }
            };
            outcome.map_err(std::io::Error::other)
        };
        tokio::select! {
            outcome = life => outcome,
            () = self.is_revoked() => Ok(()),
            () = async { self.shared.auth.secret.retired(*self.authority.wait().await).await } => Ok(()),
        }
    }

    /// Returns once the caller should finish its calls and come back with newer credentials.
    async fn is_outdated(&self) {
        let switched = async {
            self.shared.auth.secret.left(*self.authority.wait().await).await;
            sleep(SWITCHING_TIME).await;
        };
        tokio::select! {
            () = switched => {}
            () = self.outlives_its_certificate() => {}
        }
    }

    /// Completes when the caller's credentials are revoked. A caller that was revoked before it connected stays pending
    /// instead, which gives it time to be told why it is refused.
    async fn is_revoked(&self) {
        let Security::Certified(holder, _) = &self.security else { return std::future::pending().await };
        self.authority.wait().await;
        self.shared.auth.revoked.wait_for(holder.id).await;
    }

    fn settings(&self) -> http2::Builder<TokioExecutor> {
        let mut builder = http2::Builder::new(TokioExecutor::new());
        builder
            .timer(TokioTimer::new())
            .max_header_list_size(MAX_HEADER_BYTES)
            .keep_alive_interval(transport::KEEPALIVE_INTERVAL)
            .keep_alive_timeout(transport::KEEPALIVE_TIMEOUT);
        match self.security {
            Security::Anonymous | Security::Exposed => builder
                .initial_stream_window_size(STRANGER_WINDOW_BYTES)
                .initial_connection_window_size(STRANGER_WINDOW_BYTES)
                .max_concurrent_streams(MAX_STRANGER_CALLS),
            Security::Certified(..) | Security::Loopback => builder
                .initial_stream_window_size(transport::STREAM_WINDOW_BYTES)
                .initial_connection_window_size(transport::CONNECTION_WINDOW_BYTES)
                .max_frame_size(transport::FRAME_BYTES)
                .max_concurrent_streams(MAX_CALLS)
                // A gateway cancels many reads at once when its viewers leave together.
                .max_pending_accept_reset_streams(MAX_CALLS as usize),
        };
        builder
    }

    /// Completes when the connection should be replaced. A caller renews its certificate after a third of its life, so
    /// after two thirds it is made to reconnect with the new one.
    async fn outlives_its_certificate(&self) {
        let holder: &Holder = match &self.security {
            Security::Certified(holder, _) if holder.role != Role::Admin => holder,
            _ => return std::future::pending().await,
        };
        let now = unix_s();
        let end = Some(holder.after_thirds_unix_s(2)).filter(|&end| end > now).unwrap_or(holder.expires_unix_s + 1);
        sleep(Duration::from_secs(end.saturating_sub(now))).await;
    }

    async fn answer(self: Arc<Self>, request: Request<Incoming>) -> Result<Response<Body>, Infallible> {
        match self.receive(request).await {
            Ok(request) => self.shared.routes.clone().oneshot(request).await,
            Err(failure) => Ok(Status::from(failure).into_http()),
        }
    }

    async fn receive(&self, request: Request<Incoming>) -> Result<Request<Body>, Failure> {
        let (mut head, body) = request.into_parts();
        let caller = self.shared.auth.admit(&self.security, head.uri.path(), &head.headers)?;
        let limit = if caller.is_some() { MAX_MESSAGE_BYTES } else { MAX_JOIN_BYTES as usize };
        head.extensions.insert(self.ends.clone());
        if let Some(caller) = &caller {
            self.authority.set(caller.authority).ok();
            head.extensions.insert(caller.holder.clone());
            head.extensions.insert(caller.authority);
        }
        let body = match head.uri.path().rsplit('/').next() {
            // These calls stream many messages, so they are metered as they go rather than read whole.
            Some("WriteBlock" | "InstallSnapshot" | "StoreBackup") => self.budget.stream(body, false),
            Some("ServerReflectionInfo") => self.budget.stream(body, true),
            _ => self.budget.single(body, limit).await?,
        };
        caller.map_or(Ok(()), |caller| self.shared.auth.check_rotation(&caller, head.uri.path()))?;
        Ok(Request::from_parts(head, body))
    }
}
