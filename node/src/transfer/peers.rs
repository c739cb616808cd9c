//! A node's connections to the nodes that it copies from.

use std::collections::HashMap;

use capstan_proto::failure::Failure;
use capstan_rpc::{
    cluster_file::ClusterFile,
    transport::{Channel, Credentials},
};
use parking_lot::Mutex;

/// The channels are all dropped at this many, since most must then be for addresses that nodes have left.
const MAX_CHANNELS: usize = 1024;

pub(super) struct Peers {
    credentials: Credentials,
    channels: Mutex<HashMap<String, Channel>>,
}

impl Peers {
    pub(super) fn new(cluster: &ClusterFile) -> Self {
        Self { credentials: Credentials::new(cluster), channels: Mutex::default() }
    }

    pub(super) fn channel(&self, address: &str) -> Result<Channel, Failure> {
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
