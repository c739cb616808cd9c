//! The gRPC server that coordinators and nodes share, with health and reflection.
//!
//! A new connection counts as `pending` until it makes an authenticated call. `connection` serves it, `auth` decides on
//! each call, and `budget` bounds the memory of requests that have not fully arrived.

mod auth;
mod budget;
mod connection;
mod pending;
pub mod sources;
#[cfg(test)]
mod tests;

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use auth::Authenticator;
use connection::Shared;
use futures::future::BoxFuture;
use pending::PendingConnections;
use tokio::{
    net::{TcpListener, TcpSocket},
    sync::Semaphore,
    task::JoinSet,
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;

use crate::{cluster_file::ClusterFile, trust::Revocations};

const MAX_CONNECTIONS: usize = 32_768;
const MAX_CLIENT_CONNECTIONS: usize = 8192;
/// The pause after a failure to accept, such as a lack of file descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);
const BACKLOG: u32 = 4096;
/// How long calls in progress may take to finish once the server is told to stop.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(2);

/// An address could not be listened on.
#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {address}: {cause}; choose another address or port")]
pub struct ListenError {
    address: SocketAddr,
    cause: io::Error,
}

/// Binds a port, even one that a process just killed was using. Needs a tokio runtime.
pub fn listen(address: SocketAddr) -> Result<TcpListener, ListenError> {
    let bind = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(BACKLOG)
    };
    bind().map_err(|cause| ListenError { address, cause })
}

/// Serves `routes`, health and reflection to holders of the cluster's credentials until `stop`.
pub fn serve(
    listener: TcpListener,
    cluster: &ClusterFile,
    revoked: Revocations,
    routes: Routes,
    stop: CancellationToken,
) -> BoxFuture<'_, ()> {
    Box::pin(accept_connections(listener, cluster, revoked, routes, stop))
}

async fn accept_connections(
    listener: TcpListener,
    cluster: &ClusterFile,
    revoked: Revocations,
    routes: Routes,
    stop: CancellationToken,
) {
    let (_health_reporter, health) = tonic_health::server::health_reporter();
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(capstan_proto::DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let routes = routes
        .add_service(health)
        .add_service(reflection().build_v1().expect("the descriptors were compiled in"))
        .add_service(reflection().build_v1alpha().expect("the descriptors were compiled in"));
    let (auth, client_permits) = (Authenticator::new(cluster, revoked), Semaphore::new(MAX_CLIENT_CONNECTIONS));
    let shared = Arc::new(Shared { auth, routes: routes.prepare(), client_permits, stop: stop.clone() });
    let (pending, mut connections) = (PendingConnections::default(), JoinSet::new());
    loop {
        tokio::select! {
            () = stop.cancelled() => break,
            Some(_) = connections.join_next() => {}
            accepted = listener.accept(), if connections.len() < MAX_CONNECTIONS => match accepted {
                Ok((socket, peer)) => {
                    connections.spawn(connection::serve(shared.clone(), socket, peer, pending.add(peer.ip())));
                }
                Err(_) => sleep(ACCEPT_PAUSE).await,
            },
        }
    }
    drop(listener);
    let _ = timeout(DRAIN_TIMEOUT, async { while connections.join_next().await.is_some() {} }).await;
    connections.shutdown().await;
}
