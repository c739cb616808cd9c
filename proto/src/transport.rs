//! Authenticated channels to other members, tuned for media.

use std::time::Duration;

use tonic::{
    Request, Status,
    metadata::AsciiMetadataValue,
    service::{Interceptor, interceptor::InterceptedService},
    transport::Endpoint,
};

use crate::{cluster_file::ClusterFile, failure::Failure, limits::MIB, names};

pub(crate) const CLUSTER_HEADER: &str = "capstan-cluster";
pub(crate) const STREAM_WINDOW_BYTES: u32 = 8 * MIB;
pub(crate) const CONNECTION_WINDOW_BYTES: u32 = 32 * MIB;
pub(crate) const FRAME_BYTES: u32 = MIB;
pub(crate) const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(2);
pub(crate) const KEEPALIVE_TIMEOUT: Duration = Duration::from_secs(8);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

/// One connection that signs every call. It connects on first use, and again after a break.
pub type Channel = InterceptedService<tonic::transport::Channel, Credentials>;

/// Signs calls for one cluster.
#[derive(Clone, Debug)]
pub struct Credentials {
    cluster: AsciiMetadataValue,
    authorization: AsciiMetadataValue,
}

impl Credentials {
    /// The credentials in a cluster file.
    pub fn new(file: &ClusterFile) -> Self {
        let value = |text: String| AsciiMetadataValue::try_from(text).expect("cluster files hold only ASCII");
        let mut authorization = value(format!("Bearer {}", file.secret.expose()));
        authorization.set_sensitive(true);
        Self { cluster: value(file.id.to_string()), authorization }
    }

    /// A new connection to `HOST:PORT`. Needs a tokio runtime.
    pub fn channel(&self, address: &str) -> Result<Channel, Failure> {
        names::check_address(address)?;
        let channel = Endpoint::from_shared(format!("http://{address}"))
            .map_err(|error| Failure::invalid(format!("{address:?} is not an address: {error}")))?
            .connect_timeout(CONNECT_TIMEOUT)
            .tcp_nodelay(true)
            .initial_stream_window_size(STREAM_WINDOW_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
            .max_frame_size(FRAME_BYTES)
            .http2_keep_alive_interval(KEEPALIVE_INTERVAL)
            .keep_alive_timeout(KEEPALIVE_TIMEOUT)
            .connect_lazy();
        Ok(InterceptedService::new(channel, self.clone()))
    }
}

impl Interceptor for Credentials {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        request.metadata_mut().insert(CLUSTER_HEADER, self.cluster.clone());
        request.metadata_mut().insert("authorization", self.authorization.clone());
        Ok(request)
    }
}
