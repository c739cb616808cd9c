//! Authenticated channels to other members, tuned for media.

use std::{collections::HashMap, net::SocketAddr, time::Duration};

use capstan_proto::{failure::Failure, ids::ClusterId, limits::MIB, names, version};
use hyper_util::{client::legacy::connect::HttpConnector, rt::TokioIo};
use parking_lot::Mutex;
use tokio::net::TcpStream;
use tokio_rustls::client::TlsStream;
use tonic::{
    Request, Status,
    metadata::AsciiMetadataValue,
    service::{Interceptor, interceptor::InterceptedService},
    transport::Endpoint,
};
use tower::{BoxError, ServiceExt, service_fn};

use crate::{
    cluster_file::ClusterFile,
    trust::{AuthorityKey, Expiring, Secret, tls},
};

pub(crate) const CLUSTER_HEADER: &str = "capstan-cluster";
/// The length of the prefix of each gRPC message: a compression flag, and the message's length.
pub(crate) const PREFIX_BYTES: usize = 5;
pub(crate) const STREAM_WINDOW_BYTES: u32 = 8 * MIB;
pub(crate) const CONNECTION_WINDOW_BYTES: u32 = 32 * MIB;
/// The connection's window for replies. It can be large, because replies are bounded by what the caller asks for, and
/// should be: a connection that runs out of window gets it back in ever smaller parts, and then sends tiny frames.
const REPLY_WINDOW_BYTES: u32 = 1024 * MIB;
pub(crate) const FRAME_BYTES: u32 = MIB;
pub(crate) const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(2);
pub(crate) const KEEPALIVE_TIMEOUT: Duration = Duration::from_secs(8);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

/// One authenticated connection. It connects on first use, and again after a break.
pub type Channel = InterceptedService<tonic::transport::Channel, Headers>;

/// Makes channels for one cluster.
#[derive(Clone, Debug)]
pub struct Credentials {
    pub(crate) cluster: ClusterId,
    trust: Trust,
    /// Whether the whole cluster is on this machine. Only then is the secret sent in plain text over loopback, so that
    /// a member of a wider cluster cannot obtain it by advertising a loopback address.
    is_local: bool,
}

/// Which ends of a TLS connection prove who they are.
#[derive(Clone, Debug)]
enum Trust {
    Mutual(Secret),
    ServerOnly(AuthorityKey),
    Unverified,
}

/// The headers that every call on a channel carries.
#[derive(Clone, Debug)]
pub struct Headers {
    cluster: AsciiMetadataValue,
    protocol: AsciiMetadataValue,
    /// The secret to send over loopback. It is read anew for each call, since it may be rotated.
    bearer: Option<Secret>,
}

impl Credentials {
    /// The credentials in a cluster file.
    pub fn new(file: &ClusterFile) -> Self {
        let is_local = file.coordinators.iter().all(|address| is_loopback(address));
        Self { cluster: file.id, trust: Trust::Mutual(file.secret.clone()), is_local }
    }

    /// Credentials for a machine that has yet to join: it verifies the server, but has no certificate.
    pub(crate) fn anonymous(cluster: ClusterId, authority: AuthorityKey) -> Self {
        Self { cluster, trust: Trust::ServerOnly(authority), is_local: false }
    }

    /// Credentials that verify nothing, for a holder that must ask which authority has succeeded its own.
    pub(crate) fn unverified(cluster: ClusterId) -> Self {
        Self { cluster, trust: Trust::Unverified, is_local: false }
    }

    pub(crate) fn secret(&self) -> Option<&Secret> {
        if let Trust::Mutual(secret) = &self.trust { Some(secret) } else { None }
    }

    /// A new connection to the node or coordinator at `HOST:PORT`. Needs a tokio runtime.
    pub fn channel(&self, address: &str) -> Result<Channel, Failure> {
        self.connect(address, tls::ANY_SERVER)
    }

    /// A new connection to a server that must prove that it is a coordinator.
    pub fn coordinator_channel(&self, address: &str) -> Result<Channel, Failure> {
        self.connect(address, tls::COORDINATOR)
    }

    fn connect(&self, address: &str, name: &'static str) -> Result<Channel, Failure> {
        names::check_address(address)?;
        let endpoint = Endpoint::from_shared(format!("http://{address}"))
            .map_err(|error| Failure::invalid(format!("{address:?} is not an address: {error}")))?
            .connect_timeout(CONNECT_TIMEOUT)
            .tcp_nodelay(true)
            .initial_stream_window_size(STREAM_WINDOW_BYTES)
            .initial_connection_window_size(REPLY_WINDOW_BYTES)
            .max_frame_size(FRAME_BYTES)
            .http2_keep_alive_interval(KEEPALIVE_INTERVAL)
            .keep_alive_timeout(KEEPALIVE_TIMEOUT);
        let bearer = self.secret().filter(|secret| secret.root().is_some() && self.is_local && is_loopback(address));
        let channel = if bearer.is_some() {
            endpoint.connect_lazy()
        } else {
            let trust = self.trust.clone();
            endpoint.connect_with_connector_lazy(service_fn(move |uri: http::Uri| {
                let trust = trust.clone();
                async move {
                    let mut tcp = HttpConnector::new();
                    tcp.set_nodelay(true);
                    let socket = tcp.oneshot(uri).await?.into_inner();
                    Ok::<_, BoxError>(TokioIo::new(trust.secure(socket, name).await?))
                }
            }))
        };
        let (cluster, protocol) = (ascii(self.cluster.to_string()), ascii(version::stated()));
        Ok(InterceptedService::new(channel, Headers { cluster, protocol, bearer: bearer.cloned() }))
    }
}

/// One channel for each node that is called.
#[derive(Debug)]
pub struct Channels {
    credentials: Credentials,
    limit: usize,
    by_address: Mutex<HashMap<String, Channel>>,
}

impl Channels {
    /// The channels are all dropped once there are `limit`, since most must then be for addresses that nodes have left.
    pub fn new(credentials: Credentials, limit: usize) -> Self {
        Self { credentials, limit, by_address: Mutex::default() }
    }

    /// The channel to `HOST:PORT`, which is made if there is none.
    pub fn channel(&self, address: &str) -> Result<Channel, Failure> {
        let mut channels = self.by_address.lock();
        if let Some(channel) = channels.get(address) {
            return Ok(channel.clone());
        }
        if channels.len() >= self.limit {
            channels.clear();
        }
        Ok(channels.entry(address.to_owned()).insert_entry(self.credentials.channel(address)?).get().clone())
    }
}

impl Trust {
    async fn secure(self, socket: TcpStream, name: &'static str) -> Result<Expiring<TlsStream<TcpStream>>, Failure> {
        Ok(match self {
            Self::Mutual(secret) => {
                let keys = secret.current();
                let stream = tls::connect(socket, keys.authority, Some(&keys.identity), name).await?;
                Expiring::new(stream, Some((secret, keys.authority)))
            }
            Self::ServerOnly(authority) => Expiring::new(tls::connect(socket, authority, None, name).await?, None),
            Self::Unverified => Expiring::new(tls::connect_unverified(socket).await?, None),
        })
    }
}

/// Whether an address is a loopback IP address. `localhost` does not count, since a resolver could send it anywhere.
fn is_loopback(address: &str) -> bool {
    address.parse::<SocketAddr>().is_ok_and(|address| address.ip().is_loopback())
}

fn ascii(text: String) -> AsciiMetadataValue {
    text.try_into().expect("cluster files hold only ASCII")
}

impl Interceptor for Headers {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        let metadata = request.metadata_mut();
        metadata.insert(CLUSTER_HEADER, self.cluster.clone());
        metadata.insert(version::HEADER, self.protocol.clone());
        if let Some(secret) = self.bearer.as_ref().and_then(Secret::root) {
            let mut authorization = ascii(format!("Bearer {secret}"));
            authorization.set_sensitive(true);
            metadata.insert("authorization", authorization);
        }
        Ok(request)
    }
}
