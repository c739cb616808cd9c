//! Reads from a node in the same process, which need no connection, encoding or copy.

use std::{fmt, sync::Arc};

use capstan_proto::{
    failure::Failure,
    v1::{ReadBlockRequest, ReadBlockResponse},
};
use futures::stream::BoxStream;
use tonic::Status;

/// The replies to a local read: empty signs of life as `ReadBlock` sends them, and then the whole range in one message,
/// with no transfer checksum. Polling the stream performs the read, and the bytes count against the reader's memory,
/// not the node's.
pub type LocalReplies = BoxStream<'static, Result<ReadBlockResponse, Status>>;

type ReadBlock = dyn Fn(ReadBlockRequest) -> Result<LocalReplies, Failure> + Send + Sync;

/// A handle by which a client reads from a node in the same process.
#[derive(Clone)]
pub struct LocalNode {
    address: String,
    read_block: Arc<ReadBlock>,
}

impl LocalNode {
    /// Wraps a node's read function. `address` is the address that the node advertises.
    pub fn new(
        address: String,
        read_block: impl Fn(ReadBlockRequest) -> Result<LocalReplies, Failure> + Send + Sync + 'static,
    ) -> Self {
        Self { address, read_block: Arc::new(read_block) }
    }

    /// The node's address, as it appears in placement maps.
    pub fn address(&self) -> &str {
        &self.address
    }

    /// Starts a read.
    pub fn read_block(&self, request: ReadBlockRequest) -> Result<LocalReplies, Failure> {
        (self.read_block)(request)
    }
}

impl fmt::Debug for LocalNode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("LocalNode").field(&self.address).finish()
    }
}
