//! Makes a backup of a library that was never uploaded, for the benchmark of scale.

use std::io::Write;

use capstan_proto::{
    failure::Failure,
    ids::{BlobId, ClusterId, random_id},
    v1::{BeginUploadRequest, Bucket, CommitUploadRequest, CreateBucketRequest, RegisterNodeRequest},
};
use prost::Message;

use crate::{
    catalogue::{
        self,
        command::{Change, Command, Reply},
        requests,
    },
    consensus::{
        kv::{self, MemoryKv, Overlay, Txn, View},
        membership::Membership,
        snapshot::{self, Meta},
    },
};

const BATCH_OBJECTS: usize = 256;
const FRAME_BYTES: usize = 256 << 10;
const UNIX_MS: u64 = 1_800_000_000_000;

/// Writes the catalogue that these calls would leave. Each object has a key, and at most a page of blocks.
pub fn write_backup(
    out: impl Write,
    cluster: ClusterId,
    nodes: Vec<RegisterNodeRequest>,
    bucket: &str,
    objects: impl Iterator<Item = (String, CommitUploadRequest)>,
) -> Result<(), Failure> {
    let (mut state, disks) = (MemoryKv::new(), nodes.iter().map(|node| node.disks.len()).sum());
    nodes.into_iter().try_for_each(|node| run(&mut state, requests::register_node(node)?))?;
    let request = CreateBucketRequest { request_id: random_id(), name: bucket.to_owned(), ..Default::default() };
    run(&mut state, requests::create_bucket(request, disks)?)?;
    let mut objects = objects.peekable();
    while objects.peek().is_some() {
        let mut txn = Overlay::new(&state);
        for (key, commit) in objects.by_ref().take(BATCH_OBJECTS) {
            let request = BeginUploadRequest { bucket: bucket.to_owned(), key, ..Default::default() };
            let blob = BlobId(commit.run.as_ref().map_or(0, |run| run.blob_id));
            run(&mut txn, Change::BeginUpload(requests::begin_upload(request, blob, &Bucket::default(), disks)?))?;
            run(&mut txn, requests::commit_upload(commit)?)?;
        }
        for (key, value) in txn.into_changes() {
            match value {
                Some(value) => state.put(&key, value),
                None => state.delete(&key),
            }
        }
    }
    let mut pairs = state.scan(&[], None);
    snapshot::write(out, &Meta::first(cluster, Membership::default()), || kv::take_bytes(&mut pairs, FRAME_BYTES))
        .map_err(failed)
}

fn run(txn: &mut dyn Txn, change: Change) -> Result<(), Failure> {
    let reply = catalogue::apply(txn, &Command::new(change, UNIX_MS).encode_to_vec()).map_err(failed)?;
    Reply::decode(reply.as_slice()).map_err(failed)?.into_result().map(drop)
}

fn failed(cause: impl ToString) -> Failure {
    Failure::unavailable(cause.to_string())
}
