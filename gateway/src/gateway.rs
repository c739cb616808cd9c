//! A gateway's configuration, and the code that puts its parts together and runs them.

use std::{
    io,
    net::{IpAddr, Ipv4Addr, SocketAddr},
    path::PathBuf,
    sync::Arc,
    time::Duration,
};

use capstan_client::{
    BitRate,
    internal::{self, Settings},
};
use capstan_proto::{limits::MAX_ADDRESS_BYTES, names, v1::Outlet};
use capstan_rpc::{
    cluster_file::ClusterFile,
    leader::Coordinators,
    link::Link,
    local::LocalNode,
    rotation::{Follower, ServerKey},
};
use futures::future::{BoxFuture, OptionFuture};
use http::Uri;
use tokio::{net::TcpListener, task::JoinHandle};
use tokio_util::sync::CancellationToken;

use crate::{
    ClusterUrl, Https, Network, access_log::AccessLog, backfill, cache::Cache, cluster_url::ClusterName, connections,
    followers::Followers, host::Domain, meters, objects::Objects, router::Router, shutdown::Shutdown,
    viewings::Viewings,
};

const DEFAULT_MEMORY_BYTES: u64 = 2 << 30;
const DEFAULT_CACHE_BYTES: u64 = 256 << 20;
const DEFAULT_MAX_CONNECTIONS: usize = 16_384;
const DEFAULT_HOLD: Duration = Duration::from_secs(120);
const MAX_HOLD: Duration = Duration::from_secs(24 * 3600);
const DEFAULT_STOP_GRACE: Duration = Duration::from_secs(5);

/// How to run a gateway.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct GatewayConfig {
    /// The cluster to serve.
    pub cluster: ClusterFile,
    /// The memory for all the streams' buffers. A stream that would exceed it is refused. 2 GiB by default.
    pub memory_bytes: u64,
    /// Further memory, for recent reads and for viewers who follow one another. 256 MiB by default; 0 for none.
    pub cache_bytes: u64,
    /// Nodes in this process, which are read with no connection.
    pub local_nodes: Vec<LocalNode>,
    /// The speed of the link to the viewers. By default, that of the hardware under its address.
    pub link: Option<BitRate>,
    /// Where viewers reach this gateway: `HOST:PORT`, or a URL such as that of a proxy in front.
    /// By default, the listener's address.
    pub advertise: Option<String>,
    /// The name that all the gateways share. By default, a `.local` name that is derived from the cluster's id.
    pub cluster_url: Option<ClusterUrl>,
    /// Each bucket is also served at the host `BUCKET.DOMAIN`. By default, `localhost`.
    pub domain: String,
    /// The certificate for HTTPS. If it is set, the port does not serve plain HTTP.
    pub https: Option<Https>,
    /// The most connections at a time: 16,384 by default. It is lowered to three quarters of the limit on open files.
    pub max_connections: usize,
    /// How long streams and downloads go on once the gateway is told to stop. 5 s by default.
    pub stop_grace: Duration,
    /// How long a viewer with no request open keeps its place once it has nothing left to play. 2 minutes by default,
    /// and at most a day.
    pub hold: Duration,
    /// The proxies whose `X-Forwarded-For` is believed.
    pub trusted_proxies: Vec<Network>,
    /// A file to which a line of JSON is appended for each response.
    pub access_log: Option<PathBuf>,
}

impl GatewayConfig {
    /// The defaults.
    pub fn new(cluster: ClusterFile) -> Self {
        Self {
            cluster,
            memory_bytes: DEFAULT_MEMORY_BYTES,
            cache_bytes: DEFAULT_CACHE_BYTES,
            local_nodes: Vec::new(),
            link: None,
            advertise: None,
            cluster_url: None,
            domain: "localhost".into(),
            https: None,
            max_connections: DEFAULT_MAX_CONNECTIONS,
            stop_grace: DEFAULT_STOP_GRACE,
            hold: DEFAULT_HOLD,
            trusted_proxies: Vec::new(),
            access_log: None,
        }
    }
}

/// Why a gateway could not start or go on.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum GatewayError {
    /// The address to advertise is malformed.
    #[error("cannot advertise {0}: use HOST:PORT, or a URL such as https://media.example.com")]
    Advertise(String),
    /// The domain is malformed.
    #[error("{0} cannot be the buckets' domain: use a host name with no port, such as s3.example.com")]
    Domain(String),
    /// The total for buffers is zero.
    #[error("a gateway with no memory for streams could serve none; give it a size such as 2GiB")]
    NoMemory,
    /// The time to hold places for is too long.
    #[error("a viewer's place can be held for at most 24h")]
    LongHold,
    /// The access log cannot be opened.
    #[error("cannot open the access log {}: {}", .0.display(), .1)]
    AccessLog(PathBuf, io::Error),
    /// The listener is unusable.
    #[error("cannot use the gateway's listener: {0}")]
    Listener(io::Error),
    /// The cluster did not answer, or did not accept the gateway.
    #[error(transparent)]
    Cluster(#[from] capstan_client::Error),
    /// A fault in the gateway itself.
    #[error("the gateway failed: {0}; start it again")]
    Failed(String),
}

/// A running gateway.
#[derive(Debug)]
pub struct Gateway {
    url: String,
    coordinators: Coordinators,
    task: JoinHandle<()>,
}

impl Gateway {
    /// Serves on `listener` until `stop`. Returns once the leader knows the gateway's URL.
    pub fn start(
        config: GatewayConfig,
        listener: TcpListener,
        stop: CancellationToken,
    ) -> BoxFuture<'static, Result<Self, GatewayError>> {
        Box::pin(Self::start_serving(config, listener, stop))
    }

    async fn start_serving(
        config: GatewayConfig,
        listener: TcpListener,
        stop: CancellationToken,
    ) -> Result<Self, GatewayError> {
        if config.memory_bytes == 0 {
            return Err(GatewayError::NoMemory);
        }
        if config.hold > MAX_HOLD {
            return Err(GatewayError::LongHold);
        }
        let open_log =
            |path: PathBuf| AccessLog::open(path.clone()).map_err(|error| GatewayError::AccessLog(path, error));
        let access_log = config.access_log.map(open_log).transpose()?;
        let address = listener.local_addr().map_err(GatewayError::Listener)?;
        let https = config.https.as_ref();
        let url = base_url(&config.advertise.unwrap_or_else(|| default_address(address, https)), scheme(https))?;
        let domain =
            Domain::new(&config.domain, &url).ok_or_else(|| GatewayError::Domain(names::excerpt(&config.domain)))?;
        let name = ClusterName::new(config.cluster_url.as_ref(), config.cluster.id, address, https);
        let domain = domain.with_own_url(&name.url);
        let link = Link::find(config.link, address.ip(), &url);
        let outlet = Outlet {
            url: url.clone(),
            cluster_url: name.url.clone(),
            link_bits_per_second: link.map_or(0, |link| link.bits_per_second),
            link_assumed: link.is_some_and(|link| link.is_assumed),
            memory_bytes: config.memory_bytes,
            open_files_limit: capstan_rpc::checkup::open_files_limit(),
            version: Some(capstan_proto::v1::Version::own()),
            name: capstan_proto::member::own_name().to_owned(),
        };
        let cache = (config.cache_bytes > 0).then(|| Arc::new(Cache::new(config.cache_bytes)));
        let settings = Settings {
            outlet: Some(outlet),
            cache: cache.clone().map(|cache| cache as _),
            local_nodes: config.local_nodes,
        };
        let client = internal::connect(&config.cluster, settings).await?;
        let connection = internal::connection(&client);
        let (session, coordinators) = (connection.session.clone(), connection.coordinators.clone());
        let followers = cache.map(|cache| Followers::new(cache, session.clone()));
        let viewings =
            Arc::new(Viewings::new(client.clone(), followers, url.clone(), config.hold, config.memory_bytes));
        session.serve(Arc::downgrade(&viewings) as _).await?;
        meters::describe();
        https.inspect(|https| https.introduce(&url, "--advertise"));
        let shared_name = name.answer(&stop);
        let shutdown = Shutdown::new(session, url.clone(), stop);
        let (port, grace) = (connections::port(config.max_connections, config.https), config.stop_grace);
        // During a rotation of the secret, the client library renews a certificate by itself. A gateway that was given
        // the secret instead needs a key of its own, so that it can be told the new secret.
        let key = config.cluster.secret.root().map(|_| ServerKey::of_gateway(&url));
        let mut follower = key.map(|key| Follower::new(config.cluster.secret.clone(), coordinators.clone(), Some(key)));
        if let Some(follower) = &mut follower {
            follower.enrol().await;
        }
        let following = OptionFuture::from(follower.map(Follower::run));
        let objects = Objects::new(client.clone(), config.cluster.secret, viewings.clone());
        let mut router = Router::new(client.clone(), objects, domain, shutdown);
        (router.trusted_proxies, router.access_log) = (config.trusted_proxies, access_log);
        let router = Arc::new(router);
        let task = tokio::spawn(async move {
            tokio::select! {
                () = connections::serve(listener, port.clone(), router.clone()) => {}
                Some(()) = following => {}
                () = backfill::run(client.clone()) => {}
                () = viewings.run() => {}
                () = router.shutdown.run(&port, &viewings, grace) => {}
            }
            OptionFuture::from(shared_name.map(|name| name.withdraw())).await;
            client.close().await;
        });
        Ok(Self { url, coordinators, task })
    }

    /// The base of this gateway's URLs, with no slash at the end.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// The coordinators as the gateway knows them. An address that is added to them is tried by the gateway too.
    pub fn coordinators(&self) -> Coordinators {
        self.coordinators.clone()
    }

    /// Returns once the gateway has been told to stop, and has handed its viewers over.
    pub async fn stopped(self) -> Result<(), GatewayError> {
        self.task.await.map_err(|error| GatewayError::Failed(error.to_string()))
    }
}

pub(crate) fn scheme(https: Option<&Https>) -> &'static str {
    if https.is_some() { "https" } else { "http" }
}

/// The `HOST:PORT` of a server that was given none to advertise.
pub(crate) fn default_address(listening: SocketAddr, https: Option<&Https>) -> String {
    let address = reachable(listening);
    https.map_or_else(|| address.to_string(), |https| https.name_for(address))
}

fn base_url(advertised: &str, scheme: &str) -> Result<String, GatewayError> {
    let url = match names::check_address(advertised) {
        Ok(()) => format!("{scheme}://{advertised}"),
        Err(_) => advertised.trim_end_matches('/').to_owned(),
    };
    let is_web = |uri: Uri| matches!(uri.scheme_str(), Some("http" | "https")) && uri.host() != Some("");
    let is_valid = url.len() <= MAX_ADDRESS_BYTES && !url.contains(['?', '#', '@']) && url.parse().is_ok_and(is_web);
    if is_valid { Ok(url) } else { Err(GatewayError::Advertise(names::excerpt(advertised))) }
}

/// Replaces a wildcard address, which is no use in a URL, with the address of one interface.
fn reachable(address: SocketAddr) -> SocketAddr {
    if !address.ip().is_unspecified() {
        return address;
    }
    let interfaces = if_addrs::get_if_addrs().unwrap_or_default();
    let outward = interfaces.iter().filter(|interface| !interface.is_loopback() && !interface.is_link_local());
    let usable = outward.map(if_addrs::Interface::ip).filter(|ip| ip.is_ipv4() || address.is_ipv6());
    SocketAddr::new(usable.min_by_key(IpAddr::is_ipv6).unwrap_or(Ipv4Addr::LOCALHOST.into()), address.port())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_or_a_url_can_be_advertised() {
        assert_eq!(base_url("host:80", "https").unwrap(), "https://host:80");
        assert_eq!(base_url("https://example.com/films/", "http").unwrap(), "https://example.com/films");
        for bad in ["", "host", "ftp://host", "http://", "http://a b", "http://host/?a", "http://me@host"] {
            assert!(base_url(bad, "http").is_err(), "{bad}");
        }
    }

    #[test]
    fn a_wildcard_address_is_never_advertised() {
        let address = reachable("0.0.0.0:7400".parse().unwrap());
        assert!(address.is_ipv4() && !address.ip().is_unspecified() && address.port() == 7400, "{address}");
    }
}
