//! Turns requests into commands, with every check that does not need the catalogue's state.
//!
//! These checks run before a command enters the log, so a later release can change them without changing how an
//! existing log replays.

use std::{collections::HashSet, hash::Hash};

use capstan_media::Index;
use capstan_proto::{
    failure::Failure,
    ids::BlobId,
    limits::{
        MAX_BITS_PER_SECOND, MAX_BLOCK_BYTES, MAX_COPIES, MAX_NODE_DISKS, MAX_OBJECT_BLOCKS, MAX_PARTS,
        MIN_BLOCK_BYTES, PAGE_BLOCKS,
    },
    names, v1,
};

pub(crate) use super::errors::{check_id, require};
use super::{
    command::{BeginUpload, Change, CommitUpload, CreateBucket, DeleteBucket, DeleteObject, Label, RegisterNode, Run},
    command::{Condition, Digests, Indexed},
    page::Page,
    records::{Description, Layout, Rate, Upload},
};
use crate::layout::{Policy, Shape};

const MAX_PATH_BYTES: usize = 4096;

pub(crate) fn create_bucket(request: v1::CreateBucketRequest, registered_disks: usize) -> Result<Change, Failure> {
    let v1::CreateBucketRequest { request_id, name, public, layout: shape, copies } = request;
    check_id("request", request_id)?;
    names::check_bucket(&name)?;
    let is_chosen = shape.is_some() || copies != 0.0;
    let layout = is_chosen.then(|| layout((shape, copies), (None, 0.0), registered_disks)).transpose()?;
    Ok(Change::CreateBucket(CreateBucket { request_id, name, public, layout }))
}

pub(crate) fn delete_bucket(request: v1::DeleteBucketRequest) -> Result<Change, Failure> {
    let v1::DeleteBucketRequest { request_id, name } = request;
    check_id("request", request_id)?;
    names::check_bucket(&name)?;
    Ok(Change::DeleteBucket(DeleteBucket { request_id, name }))
}

pub(crate) fn delete_object(request: v1::DeleteObjectRequest) -> Result<Change, Failure> {
    let v1::DeleteObjectRequest { request_id, bucket, key } = request;
    check_id("request", request_id)?;
    names::check_bucket(&bucket)?;
    names::check_key(&key)?;
    Ok(Change::DeleteObject(DeleteObject { request_id, bucket, key }))
}

pub(crate) fn begin_upload(
    request: v1::BeginUploadRequest,
    blob: BlobId,
    defaults: &v1::Bucket,
    registered_disks: usize,
) -> Result<BeginUpload, Failure> {
    let v1::BeginUploadRequest {
        bucket,
        key,
        copies,
        block_bytes,
        layout: shape,
        multipart_id,
        part_number,
        origin,
        expected_size,
        ..
    } = request;
    names::check_bucket(&bucket)?;
    names::check_key(&key)?;
    if multipart_id != 0 || part_number != 0 {
        check_id("multipart upload", multipart_id)?;
        require!((1..=MAX_PARTS).contains(&part_number), "parts are numbered from 1 to {MAX_PARTS}, not {part_number}");
        require!(shape.is_none() && copies == 0.0, "a part has the layout and the copies of its multipart upload");
    }
    require!(
        block_bytes == 0 || (MIN_BLOCK_BYTES..=MAX_BLOCK_BYTES).contains(&block_bytes),
        "a block size of {block_bytes} bytes is out of range: use {MIN_BLOCK_BYTES} to {MAX_BLOCK_BYTES}"
    );
    let layout = layout((shape, copies), (defaults.layout, defaults.copies), registered_disks)?;
    let block_bytes = match block_bytes {
        // The size of a part says nothing of its object's.
        0 => layout.shape().block_bytes_for(if multipart_id == 0 { expected_size } else { 0 }),
        asked => layout.policy().stored_bytes(asked),
    };
    let upload = Upload { bucket, key, layout, block_bytes, multipart_id, part_number, origin, ..Upload::default() };
    Ok(BeginUpload { blob_id: blob.0, upload })
}

/// A shape and a number of copies. Either may be left out, as `None` or 0.
pub(crate) type Choice = (Option<v1::Layout>, f64);

/// The layout that is asked for, with what is left out taken from `base`, and then from the defaults.
pub(crate) fn layout(asked: Choice, base: Choice, registered_disks: usize) -> Result<Layout, Failure> {
    let base_shape = base.0.map_or(Ok(Shape::RANDOM), Shape::try_from)?;
    let shape = asked.0.map_or(Ok(base_shape.kind()), Shape::try_from)?.or(base_shape, asked.1);
    let copies = if asked.1 != 0.0 || shape.fixed_copies().is_some() { asked.1 } else { base.1 };
    Ok(Layout::new(Policy::choose(shape, copies, registered_disks)?, copies == 0.0))
}

pub(crate) fn record_blocks(request: v1::RecordBlocksRequest) -> Result<Change, Failure> {
    Ok(Change::RecordBlocks(Run { drains: request.drains, ..run(request.run)? }))
}

pub(crate) fn commit_upload(request: v1::CommitUploadRequest) -> Result<Change, Failure> {
    let v1::CommitUploadRequest { size, checksum, content_type, metadata, public, lock, tags, key, .. } = request;
    if !key.is_empty() {
        names::check_key(&key)?;
    }
    let Description { content_type, metadata, public, lock } =
        Description::checked(v1::Description { content_type, metadata, public, lock, tags })?;
    let (digests, condition) = (Digests::checked(request.digests)?, Condition::checked(request.condition)?);
    let rate = request.rate.map(rate).transpose()?;
    let run = run(request.run)?;
    let indexed = indexed(request.rate_source, request.index, size);
    let command = CommitUpload {
        run,
        size,
        checksum,
        content_type,
        rate,
        metadata,
        public,
        digests,
        condition,
        indexed,
        lock,
        key,
    };
    Ok(Change::CommitUpload(command))
}

pub(crate) fn register_node(request: v1::RegisterNodeRequest) -> Result<Change, Failure> {
    let v1::RegisterNodeRequest { node_id, address, disks, domain } = request;
    names::check_domain(&domain)?;
    check_id("node", node_id)?;
    names::check_address(&address)?;
    require!(disks.len() <= MAX_NODE_DISKS, "the node has {} disks; the limit is {MAX_NODE_DISKS}", disks.len());
    require!(
        are_distinct(disks.iter().map(|disk| disk.label_id)),
        "two of the node's disks have the same label; one is a copy of the other, or was named twice"
    );
    let label = |v1::DiskRegistration { label_id, path, capacity_bytes, disk_id }| {
        check_id("label", label_id)?;
        require!(path.len() <= MAX_PATH_BYTES, "a disk's path is longer than {MAX_PATH_BYTES} bytes");
        Ok(Label { label_id, path, capacity_bytes, disk_id })
    };
    let disks = disks.into_iter().map(label).collect::<Result<_, Failure>>()?;
    Ok(Change::RegisterNode(RegisterNode { node_id, address, disks, domain }))
}

fn run(run: Option<v1::BlockRun>) -> Result<Run, Failure> {
    let v1::BlockRun { blob_id, first_index, blocks, .. } = run.unwrap_or_default();
    check_id("blob", blob_id)?;
    require!(blocks.len() <= PAGE_BLOCKS as usize, "a page has at most {PAGE_BLOCKS} blocks, not {}", blocks.len());
    require!(
        blocks.is_empty() || first_index.is_multiple_of(PAGE_BLOCKS),
        "a page begins at a multiple of {PAGE_BLOCKS}, not at block {first_index}"
    );
    check_block_range(first_index, blocks.len() as u32)?;
    for (block, index) in blocks.iter().zip(first_index..) {
        require!(block.length > 0, "block {index} is empty");
        require!(block.disk_ids.len() <= MAX_COPIES as usize, "block {index} has more than {MAX_COPIES} copies");
        require!(are_distinct(&block.disk_ids), "block {index} has two copies on one disk");
    }
    Ok(Run { blob_id, first_index, page: Page::pack(&blocks), drains: 0 })
}

pub(super) fn rate(rate: v1::MediaRate) -> Result<Rate, Failure> {
    let v1::MediaRate { mean_bits_per_second: mean, peak_bits_per_second: peak, duration_ms } = rate;
    require!(
        0 < mean && mean <= peak && peak <= MAX_BITS_PER_SECOND,
        "a mean of {mean} and a peak of {peak} bits a second make no bit rate: \
         both must be from 1 to {MAX_BITS_PER_SECOND}, and the peak at least the mean"
    );
    Ok(Rate { mean_bits_per_second: mean, peak_bits_per_second: peak, duration_ms })
}

/// What an uploader found by indexing an object of at most `size` bytes. An index that this release cannot read is no
/// reason to lose the upload, so it is dropped, and the object is indexed again in the background.
pub(super) fn indexed(rate_source: i32, index: Option<v1::TitleIndex>, size: u64) -> Option<Indexed> {
    let is_stated = v1::RateSource::try_from(rate_source).is_ok_and(|it| it != v1::RateSource::Unspecified);
    let is_valid = index.as_ref().is_none_or(|index| Index::from_message(index, size).is_some());
    (is_stated && is_valid).then_some(Indexed { rate_source, index: index.map(Box::new) })
}

pub(crate) fn check_block_range(first_index: u32, count: u32) -> Result<(), Failure> {
    require!(
        first_index.saturating_add(count) <= MAX_OBJECT_BLOCKS,
        "an object has at most {MAX_OBJECT_BLOCKS} blocks; use a larger block size"
    );
    Ok(())
}

pub(crate) fn are_distinct<T: Eq + Hash>(items: impl IntoIterator<Item = T>) -> bool {
    let mut seen = HashSet::new();
    items.into_iter().all(|item| seen.insert(item))
}
