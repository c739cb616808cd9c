//! Copies one block to a disk: fetches it into memory, writes it after the previous copy, and commits it with others.

use std::sync::Arc;

use capstan_proto::{
    failure::Failure,
    limits::MAX_COPIES,
    v1::{CopyBlockRequest, CopyBlockResponse, Fence},
};
use capstan_rpc::transport::Channels;
use capstan_scheduler::Class;

use super::{expected::ExpectedBlock, fetch::Fetch};
use crate::{
    disk::{Change, Disk, submit_to},
    disk_set::DiskSet,
    queue::Work,
    store::{BufferPool, Origin, stored_bytes},
    telemetry,
};

/// This leaves room for all of a block's holders, and for disks that have unmapped copies of it.
const MAX_SOURCES: usize = 4 * MAX_COPIES as usize;

pub(super) async fn copy(
    disks: &DiskSet,
    pool: &BufferPool,
    peers: &Channels,
    request: CopyBlockRequest,
) -> Result<CopyBlockResponse, Failure> {
    let CopyBlockRequest { fence, disk_id, block, mut sources, repair } = request;
    let (fence, block) = (required_fence(fence)?, ExpectedBlock::new(block.unwrap_or_default())?);
    let disk = &*disks.get(disk_id)?;
    let class = if repair { Class::Repair } else { Class::Maintenance };
    sources.retain(|source| source.disk_id != disk_id);
    sources.truncate(MAX_SOURCES);
    let copy = async {
        disk.fencing.admit_copy(&disk.io, fence).await?;
        let own = disk.io.store.pin(block.id).map(Arc::new);
        // A copy that is here already is read back, since the leader may drop another on the strength of this one.
        if let Some(own) = &own
            && block.verify(own, &disk.io, class, pool).await?
        {
            return Ok(0);
        }
        // The bad copy must not stay pinned, since a salvage may find the real block in its place.
        drop(own);
        let wanted = (block.id, block.length, block.checksum);
        if disk.salvager.recover_block(wanted, &disk.committer, &disk.repair_memory, pool).await? {
            return Ok(0);
        }
        let own = disk.io.store.pin(block.id).map(Arc::new).filter(|own| block.describes(own));
        store(disk, Fetch { block, class, disk: &disk.io, pool, peers, sources, own }).await?;
        telemetry::stored(disk_id, block.length);
        Ok(block.length)
    };
    Ok(CopyBlockResponse { copied_bytes: disk.unless_failed(copy).await? })
}

async fn store(disk: &Disk, fetch: Fetch<'_>) -> Result<(), Failure> {
    let Fetch { block, class, .. } = fetch;
    let (expected, bytes) = (disk.committer.expect_copy(), stored_bytes(block.length));
    let memory = if class == Class::Repair { &disk.repair_memory } else { &disk.move_memory }.take(bytes).await;
    let sealed = fetch.run().await?;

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
