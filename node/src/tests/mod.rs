//! Whole nodes on real folders and sockets, with a stand-in for the coordinator.

mod blocks;
mod coordinator;
mod damage;
mod hung;
mod lifecycle;
mod replicas;
mod transfer;

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use bytes::Bytes;
use capstan_proto::{
    checksum::{crc32c, crc32c_joined},
    failure::Failure,
    limits::{MIB, PIECE_BYTES},
    v1::{blocks_client::BlocksClient, write_block_request::Part, *},
};
use capstan_rpc::{
    server,
    transport::{Channel, Credentials},
};
use coordinator::Coordinator;
use rand::{RngCore, SeedableRng, rngs::StdRng};
use tokio::{net::TcpListener, time::timeout};
use tokio_util::sync::CancellationToken;

use crate::{DiskConfig, Node, NodeConfig, NodeError, threads::poll_until};

const TIMEOUT: Duration = Duration::from_secs(60);
const HARD_DISK: &str = "version = 1\nrotational = true\nnear_positioning_seconds = 0.005\n\
    far_positioning_seconds = 0.022\nrotation_seconds = 0.008\nread_bytes_per_second = 1e8\n\
    write_bytes_per_second = 1e8\nsync_seconds = 0.03\nmeasured_span = 1.0\nzone_bytes_per_second = [1e8]";

fn listener() -> TcpListener {
    server::listen(([127, 0, 0, 1], 0).into()).unwrap()
}

async fn eventually(condition: impl FnMut() -> bool) {
    timeout(TIMEOUT, poll_until(Duration::from_millis(10), condition)).await.expect("the condition never held");
}

fn noise(length: u32) -> Bytes {
    let mut bytes = vec![0; length as usize];
    StdRng::seed_from_u64(length.into()).fill_bytes(&mut bytes);
    bytes.into()
}

fn header(disk_id: u32, blob_id: u64, length: u32) -> Part {
    Part::Header(WriteHeader { disk_id, block: Some(BlockName { blob_id, index: 0 }), length, ..Default::default() })
}

fn parts(disk_id: u32, blob_id: u64, data: &Bytes) -> Vec<Part> {
    let pieces = data.chunks(PIECE_BYTES as usize).map(|piece| Part::Data(data.slice_ref(piece)));
    let finish = Part::Finish(WriteFinish { checksum: crc32c(data) });
    [header(disk_id, blob_id, data.len() as u32)].into_iter().chain(pieces).chain([finish]).collect()
}

fn whole(disk_id: u32, blob_id: u64, data: &Bytes) -> ReadBlockRequest {
    let block = Some(BlockName { blob_id, index: 0 });
    ReadBlockRequest { disk_id, block, block_checksum: crc32c(data), length: data.len() as u32, ..Default::default() }
}

async fn collect(mut replies: tonic::Streaming<ReadBlockResponse>) -> Result<Bytes, Failure> {
    let first = replies.message().await?.unwrap();
    assert!(first.queue.is_some() && first.data.is_empty(), "a sign of life comes first");
    let mut bytes = Vec::new();
    while let Some(reply) = replies.message().await? {
        assert_eq!(reply.checksum, crc32c_joined(&reply.data));
        assert!(reply.data.iter().map(Bytes::len).sum::<usize>() <= PIECE_BYTES as usize);
        reply.data.iter().for_each(|data| bytes.extend_from_slice(data));
    }
    Ok(bytes.into())
}

struct Running {
    node: Node,
    stop: CancellationToken,
    credentials: Credentials,
    client: BlocksClient<Channel>,
}

impl Running {
    async fn start(config: &NodeConfig) -> Result<Self, NodeError> {
        let (stop, credentials) = (CancellationToken::new(), Credentials::new(&config.cluster));
        let node = Node::start(config.clone(), listener(), stop.clone()).await?;
        let client = BlocksClient::new(credentials.channel(node.address()).unwrap());
        Ok(Self { node, stop, credentials, client })
    }

    async fn stop(self) {
        self.stop.cancel();
        self.node.stopped().await.unwrap();
    }

    fn new_connection(&self) -> BlocksClient<Channel> {
        BlocksClient::new(self.credentials.channel(self.node.address()).unwrap())
    }

    async fn write(&self, parts: Vec<Part>) -> Result<(), Failure> {
        let requests = parts.into_iter().map(|part| WriteBlockRequest { part: Some(part) });
        Ok(self.client.clone().write_block(futures::stream::iter(requests)).await.map(drop)?)
    }

    async fn read(&self, request: ReadBlockRequest) -> Result<Bytes, Failure> {
        collect(self.client.clone().read_block(request).await?.into_inner()).await
    }

    async fn delete(&self, disk_id: u32, blob_ids: Vec<u64>) -> Result<(), Failure> {
        Ok(self.client.clone().delete_blobs(DeleteBlobsRequest { disk_id, blob_ids }).await.map(drop)?)
    }
}

/// A coordinator, and the configuration of a node that is not started yet.
struct Setup {
    root: tempfile::TempDir,
    coordinator: Coordinator,
    config: NodeConfig,
}

impl Setup {
    fn new(disks: &[&str]) -> Self {
        let (root, coordinator) = (tempfile::tempdir().unwrap(), Coordinator::start());
        let disks = disks.iter().map(|name| DiskConfig::new(root.path().join(name))).collect();
        let config = NodeConfig::new(coordinator.cluster.clone(), root.path().join("node"), disks);
        Self { root, coordinator, config }
    }

    fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.root.path().join(name)
    }

    /// Starts the node, and stores a block of noise as blob 1 on disk 1.
    async fn start_with_block(&self, length: u32) -> (Running, Bytes) {
        let (node, data) = (self.start().await, noise(length));
        node.write(parts(1, 1, &data)).await.unwrap();
        (node, data)
    }

    async fn start(&self) -> Running {
        Running::start(&self.config).await.unwrap()
    }
}
