//! The coordinator's gRPC connections to storage nodes, one for each address.

use std::{sync::Arc, time::Duration};

use capstan_proto::failure::Failure;
use capstan_rpc::transport::{Channel, Channels, Credentials};
use tokio::time::timeout;
use tonic::{Response, Status};

/// Past this many, most channels must be for addresses that nodes have left, and the cache is emptied.
const MAX_CHANNELS: usize = 4096;

/// A cache of channels. Clones share it.
#[derive(Clone)]
pub(crate) struct NodeClients(Arc<Channels>);

impl NodeClients {
    pub(crate) fn new(credentials: Credentials) -> Self {
        Self(Arc::new(Channels::new(credentials, MAX_CHANNELS)))
    }

    /// Makes one attempt at a call.
    pub(crate) async fn call<T, F>(
        &self,
        address: &str,
        time_limit: Duration,
        rpc: impl FnOnce(Channel) -> F,
    ) -> Result<T, Failure>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let silent = |_| Failure::unavailable(format!("the node at {address} did not answer in time"));
        Ok(timeout(time_limit, rpc(self.0.channel(address)?)).await.map_err(silent)??.into_inner())
    }
}
