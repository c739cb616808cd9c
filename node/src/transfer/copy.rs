//! Copies one block to a disk: fetches or computes it, writes it after the previous copy, and commits it with others.

use std::sync::Arc;

use capstan_proto::{
    failure::Failure,
    v1::{CopyBlockRequest, CopyBlockResponse, Fence},
};
use capstan_rpc::transport::Channels;
use capstan_scheduler::Class;

use super::{
    expected::ExpectedBlock,
    fetch::Fetch,
    group::{Group, MAX_SOURCES},
    peer::Peers,
};
use crate::{
    disk::{Change, Disk, submit_to},
    disk_set::DiskSet,
    queue::Work,
    store::{BufferPool, Origin, Sealed, stored_bytes},
    telemetry,
};

pub(super) async fn copy(
    disks: &DiskSet,
    pool: &BufferPool,
    channels: &Channels,
    request: CopyBlockRequest,
) -> Result<CopyBlockResponse, Failure> {
    let CopyBlockRequest { fence, disk_id, block, mut sources, repair, group } = request;
    let (fence, block) = (required_fence(fence)?, ExpectedBlock::new(block.unwrap_or_default())?);
    let disk = &*disks.get(disk_id)?;
    let (class, group_memory) = match repair {
        true => (Class::Repair, &disk.repair_group_memory),
        false => (Class::Maintenance, &disk.move_group_memory),
    };
    sources.retain(|source| source.disk_id != disk_id);
    sources.truncate(MAX_SOURCES);
    let (peers, is_new) = (Peers { channels, class }, group.as_ref().is_some_and(|group| group.is_new));
    let mut group = group.map(|group| Group::new(group, block.id, peers, group_memory)).transpose()?;
    let copy = async {
        disk.fencing.admit_copy(&disk.io, fence).await?;
        let mut response = CopyBlockResponse { copied_bytes: block.length, checksum: 0 };
        if let Some(group) = group.take_if(|_| is_new) {
            let encode = async {
                let (sealed, checksum) = group.encode(block.id, block.length, pool).await?;
                response.checksum = checksum;
                Ok(sealed)
            };
            store(disk, block, class, encode).await?;
        } else if is_here(disk, block, class, pool).await? {
            return Ok(CopyBlockResponse::default());
        } else {
            let own = disk.io.store.pin(block.id).map(Arc::new).filter(|own| block.describes(own));
            store(disk, block, class, Fetch { block, disk: &disk.io, pool, peers, sources, own, group }.run()).await?;
        }
        telemetry::stored(disk_id, block.length);
        Ok(response)
    };
    disk.unless_failed(copy).await
}

/// Whether the disk has a sound copy already, or can recover one that its index had lost.
async fn is_here(disk: &Disk, block: ExpectedBlock, class: Class, pool: &BufferPool) -> Result<bool, Failure> {
    // A copy that is here already is read back, since the leader may drop another on the strength of this one. A bad one
    // must not stay pinned after that, since a salvage may find the real block in its place.
    if let Some(own) = disk.io.store.pin(block.id).map(Arc::new)
        && block.verify(&own, &disk.io, class, pool).await?
    {
        return Ok(true);
    }
    let wanted = (block.id, block.length, block.checksum);
    disk.salvager.recover_block(wanted, &disk.committer, &disk.repair_memory, pool).await
}

/// Runs `make` once there is memory for the block, and stores the result.
async fn store(
    disk: &Disk,
    block: ExpectedBlock,
    class: Class,
    make: impl Future<Output = Result<Sealed, Failure>>,
) -> Result<(), Failure> {
    let (expected, bytes) = (disk.committer.expect_copy(), stored_bytes(block.length));
    let memory = if class == Class::Repair { &disk.repair_memory } else { &disk.move_memory }.take(bytes).await;
    let sealed = make.await?;

    let in_order = disk.copy_order.lock().await;
    let reservation = disk.reserve(block.id, block.length, Origin::Copy).await?;
    let work = Work::write(class, reservation.position(), bytes);
    let written = submit_to(&disk.io.queue, work, move || {
        let _memory = memory;
        reservation.write(&sealed)
    })?;
    drop(in_order);

    let committed = disk.committer.submit(Change::Copy(written.await??));
    drop(expected);
    committed.await
}

pub(super) fn required_fence(fence: Option<Fence>) -> Result<Fence, Failure> {
    fence.ok_or_else(|| Failure::invalid("the order has no fence"))
}
