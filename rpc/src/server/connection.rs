//! One connection to a gRPC port, from its first byte to its last call.

use std::{
    convert::Infallible,
    net::SocketAddr,
    pin::pin,
    sync::{Arc, OnceLock},
    time::Duration,
};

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
    sync::Semaphore,
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;
use tonic::{Status, body::Body, service::Routes, transport::server::TcpConnectInfo};
use tower::ServiceExt;

use super::{
    gate::{Gate, Standing},
    intake::Intake,
    lobby::Seat,
};
use crate::{
    transport,
    trust::{AuthorityKey, Holder, tls, unix_s},
};

/// A connection that has had no call served for a member by then is closed.
const LOBBY_TIME: Duration = Duration::from_secs(10);
/// For its calls to end, once a connection has been told to make no more.
const CLOSING_TIME: Duration = Duration::from_secs(if cfg!(test) { 1 } else { 60 });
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
pub(super) struct House {
    pub(super) gate: Gate,
    pub(super) routes: Routes,
    /// For clients' connections, so that they cannot take the members' room.
    pub(super) client_room: Semaphore,
    pub(super) stop: CancellationToken,
}

struct Connection {
    house: Arc<House>,
    ends: TcpConnectInfo,
    standing: Standing,
    has_proved: CancellationToken,
    /// That of its first call with credentials. It is set before `has_proved`.
    authority: OnceLock<AuthorityKey>,
    intake: Intake,
}

pub(super) async fn serve(house: Arc<House>, socket: TcpStream, peer: SocketAddr, seat: Seat) {
    let has_proved = CancellationToken::new();
    let overstays = async {
        tokio::select! {
            biased;
            () = has_proved.cancelled() => {}
            () = seat.evicted.cancelled() => return,
            () = sleep(LOBBY_TIME) => return,
            () = house.stop.cancelled() => return,
        }
        drop(seat);
        std::future::pending().await
    };
    tokio::select! {
        biased;
        outcome = greet(house.clone(), socket, peer, has_proved.clone()) => {
            outcome.unwrap_or_else(|error| tracing::debug!(%peer, "a connection failed: {error}"));
        }
        () = overstays => {}
    }
}

async fn greet(
    house: Arc<House>,
    socket: TcpStream,
    peer: SocketAddr,
    has_proved: CancellationToken,
) -> std::io::Result<()> {
    socket.set_nodelay(true)?;
    let ends = TcpConnectInfo { local_addr: socket.local_addr().ok(), remote_addr: Some(peer) };
    let (authority, intake) = (OnceLock::new(), Intake::default());
    let connection =
        |standing| Arc::new(Connection { house: house.clone(), ends, standing, has_proved, authority, intake });
    let mut first = [0];
    socket.peek(&mut first).await?;
    if first != [tls::HANDSHAKE] {
        let standing = if peer.ip().to_canonical().is_loopback() { Standing::Loopback } else { Standing::Exposed };
        return connection(standing).run(socket).await;
    }
    let (stream, authority, holder) = tls::accept(socket, &house.gate.secret).await?;
    let is_client = holder.as_ref().is_some_and(|holder| holder.role == Role::Client);
    let _room = is_client.then(|| house.client_room.try_acquire()).transpose().map_err(std::io::Error::other)?;
    connection(holder.map_or(Standing::Anonymous, |holder| Standing::Certified(holder.into(), authority)))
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
                _ = self.house.stop.run_until_cancelled(self.is_outdated()) => {
                    serving.as_mut().graceful_shutdown();
                    timeout(CLOSING_TIME, serving).await?
                }
            };
            outcome.map_err(std::io::Error::other)
        };
        tokio::select! {
            outcome = life => outcome,
            () = self.is_revoked() => Ok(()),
            () = async { self.house.gate.secret.retired(self.proven_authority().await).await } => Ok(()),
        }
    }

    async fn proven_authority(&self) -> AuthorityKey {
        self.has_proved.cancelled().await;
        *self.authority.get().expect("it is set first")
    }

    /// Returns once the caller should finish its calls and come back with newer credentials.
    async fn is_outdated(&self) {
        let switched = async {
            self.house.gate.secret.left(self.proven_authority().await).await;
            sleep(SWITCHING_TIME).await;
        };
        tokio::select! {
            () = switched => {}
            () = self.outlives_its_certificate() => {}
        }
    }

    /// One that comes already revoked never leaves the lobby, where it has time to be told why it is refused.
    async fn is_revoked(&self) {
        let Standing::Certified(holder, _) = &self.standing else { return std::future::pending().await };
        self.has_proved.cancelled().await;
        self.house.gate.revoked.wait_for(holder.id).await;
    }

    fn settings(&self) -> http2::Builder<TokioExecutor> {
        let mut builder = http2::Builder::new(TokioExecutor::new());
        builder
            .timer(TokioTimer::new())
            .max_header_list_size(MAX_HEADER_BYTES)
            .keep_alive_interval(transport::KEEPALIVE_INTERVAL)
            .keep_alive_timeout(transport::KEEPALIVE_TIMEOUT);
        match self.standing {
            Standing::Anonymous | Standing::Exposed => builder
                .initial_stream_window_size(STRANGER_WINDOW_BYTES)
                .initial_connection_window_size(STRANGER_WINDOW_BYTES)
                .max_concurrent_streams(MAX_STRANGER_CALLS),
            Standing::Certified(..) | Standing::Loopback => builder
                .initial_stream_window_size(transport::STREAM_WINDOW_BYTES)
                .initial_connection_window_size(transport::CONNECTION_WINDOW_BYTES)
                .max_frame_size(transport::FRAME_BYTES)
                .max_concurrent_streams(MAX_CALLS)
                // A gateway cancels many reads at once when its viewers leave together.
                .max_pending_accept_reset_streams(MAX_CALLS as usize),
        };
        builder
    }

    /// The caller renews after a third of a certificate's life, and is made to come back with the new one after two.
    async fn outlives_its_certificate(&self) {
        let holder: &Holder = match &self.standing {
            Standing::Certified(holder, _) if holder.role != Role::Admin => holder,
            _ => return std::future::pending().await,
        };
        let now = unix_s();
        let end = Some(holder.after_thirds_unix_s(2)).filter(|&end| end > now).unwrap_or(holder.expires_unix_s + 1);
        sleep(Duration::from_secs(end.saturating_sub(now))).await;
    }

    async fn answer(self: Arc<Self>, request: Request<Incoming>) -> Result<Response<Body>, Infallible> {
        match self.receive(request).await {
            Ok(request) => self.house.routes.clone().oneshot(request).await,
            Err(failure) => Ok(Status::from(failure).into_http()),
        }
    }

    async fn receive(&self, request: Request<Incoming>) -> Result<Request<Body>, Failure> {
        let (mut head, body) = request.into_parts();
        let caller = self.house.gate.admit(&self.standing, head.uri.path(), &head.headers)?;
        let limit = if caller.is_some() { MAX_MESSAGE_BYTES } else { MAX_JOIN_BYTES as usize };
        head.extensions.insert(self.ends.clone());
        if let Some(caller) = &caller {
            self.authority.get_or_init(|| caller.authority);
            self.has_proved.cancel();
            head.extensions.insert(caller.holder.clone());
            head.extensions.insert(caller.authority);
        }
        let body = match head.uri.path().rsplit('/').next() {
            // The calls that send many messages.
            Some("WriteBlock" | "InstallSnapshot" | "StoreBackup") => self.intake.stream(body),
            Some("ServerReflectionInfo") => self.intake.dialogue(body),
            _ => self.intake.single(body, limit).await?,
        };
        caller.map_or(Ok(()), |caller| self.house.gate.check_rotation(&caller, head.uri.path()))?;
        Ok(Request::from_parts(head, body))
    }
}
