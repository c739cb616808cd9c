//! The gRPC server that coordinators and nodes share: authentication, health and reflection.

use std::{io, net::SocketAddr, time::Duration};

use tokio::net::{TcpListener, TcpSocket};
use tokio_util::sync::CancellationToken;
use tonic::{
    Request, Status,
    service::{InterceptorLayer, Routes},
    transport::{Server, server::TcpIncoming},
};

use crate::{cluster_file::ClusterFile, failure::Failure, transport, v1::Reason};

const DESCRIPTORS: &[u8] = tonic::include_file_descriptor_set!("descriptors");
const MAX_CALLS_PER_CONNECTION: u32 = 16_384;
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
    routes: Routes,
    stop: CancellationToken,
) -> Result<(), tonic::transport::Error> {
    let (_health_reporter, health) = tonic_health::server::health_reporter();
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let routes = routes
        .add_service(health)
        .add_service(reflection().build_v1().expect("the descriptors were compiled in"))
        .add_service(reflection().build_v1alpha().expect("the descriptors were compiled in"));
    let cluster = cluster.clone();
    let server = Server::builder()
        .initial_stream_window_size(transport::STREAM_WINDOW_BYTES)
        .initial_connection_window_size(transport::CONNECTION_WINDOW_BYTES)
        .max_frame_size(transport::FRAME_BYTES)
        .max_concurrent_streams(MAX_CALLS_PER_CONNECTION)
        // A gateway cancels many reads at once when its viewers leave together.
        .http2_max_pending_accept_reset_streams(Some(MAX_CALLS_PER_CONNECTION as usize))
        .http2_keepalive_interval(Some(transport::KEEPALIVE_INTERVAL))
        .http2_keepalive_timeout(Some(transport::KEEPALIVE_TIMEOUT))
        .layer(InterceptorLayer::new(move |request| authenticate(&cluster, request)))
        .add_routes(routes)
        .serve_with_incoming_shutdown(TcpIncoming::from(listener).with_nodelay(Some(true)), stop.cancelled());
    tokio::select! {
        result = server => result,
        () = async { stop.cancelled().await; tokio::time::sleep(DRAIN_TIME).await } => Ok(()),
    }
}

fn authenticate(cluster: &ClusterFile, request: Request<()>) -> Result<Request<()>, Status> {
    let header = |name| request.metadata().get(name).map(|value| value.as_bytes());
    let complaint = match (header(transport::CLUSTER_HEADER), header("authorization")) {
        (Some(id), _) if id != cluster.id.to_string().as_bytes() => "the server belongs to another cluster",
        (_, Some(token)) if cluster.secret.authorizes(token) => return Ok(request),
        (_, Some(_)) => "the secret is not this cluster's",
        (_, None) => "the call carries no credentials",
    };
    Err(Failure::new(Reason::Unauthenticated, complaint).into())
}
