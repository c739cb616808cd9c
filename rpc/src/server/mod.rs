//! The gRPC server that coordinators and nodes share: authentication, health and reflection.

mod connection;
mod gate;
mod intake;
mod lobby;
#[cfg(test)]
mod tests;

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use connection::House;
use gate::Gate;
use lobby::Lobby;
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
/// After a failure to accept, such as a lack of descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);
const BACKLOG: u32 = 4096;
/// How long calls in progress may take to finish once the server is told to stop.
const DRAIN_TIME: Duration = Duration::from_secs(2);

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
pub async fn serve(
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
    let (gate, client_room) = (Gate::new(cluster, revoked), Semaphore::new(MAX_CLIENT_CONNECTIONS));
    let house = Arc::new(House { gate, routes: routes.prepare(), client_room, stop: stop.clone() });
    let (lobby, mut connections) = (Lobby::default(), JoinSet::new());
    loop {
        tokio::select! {
            () = stop.cancelled() => break,
            Some(_) = connections.join_next() => {}
            accepted = listener.accept(), if connections.len() < MAX_CONNECTIONS => match accepted {
                Ok((socket, peer)) => {
                    connections.spawn(connection::serve(house.clone(), socket, peer, lobby.enter(peer.ip())));
                }
                Err(_) => sleep(ACCEPT_PAUSE).await,
            },
        }
    }
    drop(listener);
    let _ = timeout(DRAIN_TIME, async { while connections.join_next().await.is_some() {} }).await;
    connections.shutdown().await;
}
