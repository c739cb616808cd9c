//! A catalogue in memory, for the tests here and those of its users.

mod deferred;
mod details;
mod invariants;
mod listing;
mod model;
mod multipart;
mod properties;
mod renames;
mod renewal;
mod rules;
mod uploads;
mod versions;

use capstan_proto::{checksum::crc32c_append, failure::Failure, ids::BlobId, limits::PAGE_BLOCKS, v1::*};
pub(crate) use invariants::assert_consistent;
use prost::Message;

use super::{
    apply,
    command::{Change, Command, Relayout, Reply},
    queries, requests,
};
use crate::{
    consensus::kv::{MemoryKv, View},
    layout::Shape,
};

pub(crate) const BUCKET: &str = "media";

#[derive(Default)]
pub(crate) struct TestCatalogue {
    pub(crate) kv: MemoryKv,
    last_id: u64,
    /// The leader's time, for a test that controls it.
    pub(crate) unix_ms: Option<u64>,
}

impl TestCatalogue {
    /// With `BUCKET`, and nodes of so many disks. Nodes and disks are each numbered from 1.
    pub(crate) fn with_nodes(disk_counts: &[usize]) -> Self {
        let mut catalogue = Self::before_upgrade(disk_counts);
        catalogue.run_deferred();
        catalogue
    }

    /// The same, as 0.1.0 would have it.
    fn before_upgrade(disk_counts: &[usize]) -> Self {
        let mut catalogue = Self::default();
        let mut labels = 1..;
        for (node_id, &count) in (1..).zip(disk_counts) {
            catalogue
                .register(node_id, &labels.by_ref().take(count).map(|label| (label, 0)).collect::<Vec<_>>())
                .unwrap();
        }
        let request = CreateBucketRequest {
            request_id: catalogue.id(),
            name: BUCKET.into(),
            public: false,
            ..Default::default()
        };
        catalogue.run(requests::create_bucket(request, 0)).unwrap();
        catalogue
    }

    fn id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    pub(crate) fn run(&mut self, change: Result<Change, Failure>) -> Result<Reply, Failure> {
        let reply =
            apply(&mut self.kv, &Command::new(change?, self.unix_ms.unwrap_or(self.last_id)).encode_to_vec()).unwrap();
        Reply::decode(reply.as_slice()).unwrap().into_result()
    }

    /// Does what the leader would until nothing is deferred, and returns how many commands that took.
    pub(crate) fn run_deferred(&mut self) -> usize {
        let mut commands = 0;
        while queries::has_deferred(&self.kv).unwrap() {
            self.run(Ok(Change::RunDeferred(()))).unwrap();
            commands += 1;
        }
        commands
    }

    /// Registers disks given as label id and disk id.
    pub(crate) fn register(&mut self, node_id: u64, disks: &[(u64, u32)]) -> Result<Vec<u32>, Failure> {
        let request = registration(node_id, &format!("node{node_id}:1"), disks);
        Ok(self.run(requests::register_node(request))?.disk_ids)
    }

    pub(crate) fn begin(&mut self, bucket: &str, key: &str, copies: f64) -> Result<u64, Failure> {
        let request = BeginUploadRequest { bucket: bucket.into(), key: key.into(), copies, ..Default::default() };
        let (blob_id, disks) = (self.id(), queries::disks(&self.kv)?.len());
        let mut command = requests::begin_upload(request, BlobId(blob_id), &Bucket::default(), disks)?;
        command.upload.drains = queries::totals(&self.kv)?.drains;
        self.run(Ok(Change::BeginUpload(command)))?;
        Ok(blob_id)
    }

    pub(crate) fn record(&mut self, blob_id: u64, first_index: u32, blocks: &[BlockRecord]) -> Result<Reply, Failure> {
        let run = Some(BlockRun { blob_id, first_index, blocks: blocks.to_vec(), ..Default::default() });
        self.run(requests::record_blocks(RecordBlocksRequest { run, drains: 0 }))
    }

    /// Stores an object in `BUCKET` with the default number of copies, and returns its version.
    pub(crate) fn put(&mut self, key: &str, blocks: &[BlockRecord]) -> u64 {
        let blob_id = self.begin(BUCKET, key, 0.0).unwrap();
        let pages = blocks.chunks_exact(PAGE_BLOCKS as usize);
        let recorded = blocks.len() - pages.remainder().len();
        for (page, first_index) in pages.zip((0..).step_by(PAGE_BLOCKS as usize)) {
            self.record(blob_id, first_index, page).unwrap();
        }
        self.run(requests::commit_upload(commit(blob_id, blocks, recorded))).unwrap();
        blob_id
    }

    pub(crate) fn delete(&mut self, key: &str) -> Result<Reply, Failure> {
        let request = DeleteObjectRequest { request_id: self.id(), bucket: BUCKET.into(), key: key.into() };
        self.run(requests::delete_object(request))
    }
}

/// The command that gives a key of `BUCKET` another shape, other copies, or both.
pub(crate) fn relayout(
    view: &dyn View,
    key: &str,
    shape: Option<Shape>,
    copies: f64,
    disks: usize,
) -> Result<Change, Failure> {
    let found = queries::stat(view, StatObjectRequest { bucket: BUCKET.into(), key: key.into() })?.object;
    let object = found.ok_or_else(|| super::no_such_object(BUCKET, key))?;
    let layout = requests::layout((shape.map(Into::into), copies), (object.layout, object.copies), disks)?;
    Ok(Change::Relayout(Relayout { bucket: BUCKET.into(), key: key.into(), version_id: object.version_id, layout }))
}

fn name((bucket, key): (&str, &str)) -> Option<ObjectName> {
    Some(ObjectName { bucket: bucket.into(), key: key.into() })
}

pub(crate) fn registration(node_id: u64, address: &str, disks: &[(u64, u32)]) -> RegisterNodeRequest {
    let disk = |&(label_id, disk_id): &(u64, u32)| DiskRegistration {
        label_id,
        disk_id,
        path: format!("/node{node_id}/{label_id}"),
        capacity_bytes: 1 << 40,
    };
    RegisterNodeRequest {
        node_id,
        address: address.into(),
        disks: disks.iter().map(disk).collect(),
        domain: String::new(),
    }
}

pub(crate) fn block(length: u32, disk_ids: &[u32]) -> BlockRecord {
    BlockRecord { length, checksum: length.wrapping_mul(0x9e37_79b9), disk_ids: disk_ids.to_vec() }
}

/// The commit of an upload of `blocks`, of which the first `recorded` have been sent.
pub(crate) fn commit(blob_id: u64, blocks: &[BlockRecord], recorded: usize) -> CommitUploadRequest {
    CommitUploadRequest {
        run: Some(BlockRun {
            blob_id,
            first_index: recorded as u32,
            blocks: blocks[recorded..].to_vec(),
            ..Default::default()
        }),
        size: blocks.iter().map(|block| u64::from(block.length)).sum(),
        checksum: blocks.iter().fold(0, |sum, block| crc32c_append(sum, block.checksum, block.length.into())),
        ..CommitUploadRequest::default()
    }
}
