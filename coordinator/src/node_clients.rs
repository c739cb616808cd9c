//! The coordinator's gRPC connections to storage nodes, one for each address.

use std::{collections::HashMap, sync::Arc, time::Duration};

use capstan_proto::failure::Failure;
use capstan_rpc::transport::{Channel, Credentials};
use parking_lot::Mutex;
use tokio::time::timeout;
use tonic::{Response, Status};

/// Past this many, most channels must be for addresses that nodes have left, and the cache is emptied.
const MAX_CHANNELS: usize = 4096;

/// A cache of channels. Clones share it.
#[derive(Clone)]
pub(crate) struct NodeClients {
    credentials: Credentials,
    channels: Arc<Mutex<HashMap<String, Channel>>>,
}

impl NodeClients {
    pub(crate) fn new(credentials: Credentials) -> Self {
        Self { credentials, channels: Arc::default() }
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
        Ok(timeout(time_limit, rpc(self.channel(address)?)).await.map_err(silent)??.into_inner())
    }

    fn channel(&self, address: &str) -> Result<Channel, Failure> {
        let mut channels = self.channels.lock();
        if let Some(channel) = channels.get(address) {
            return Ok(channel.clone());
        }
        if channels.len() >= MAX_CHANNELS {
            channels.clear();
        }
        Ok(channels.entry(address.to_owned()).insert_entry(self.credentials.channel(address)?).get().clone())
    }
}
