//! One copy: fetched into memory, written after the copy before it, then committed with many others.

use std::sync::Arc;

use capstan_proto::{
    failure::Failure,
    limits::MAX_COPIES,
    v1::{CopyBlockRequest, CopyBlockResponse},
};
use capstan_scheduler::Class;

use super::{UpkeepService, Wanted, fetch::Fetch, required_fence};
use crate::{
    disk::{Change, Disk, operation},
    queue::Work,
    store::{Origin, stored_bytes},
    telemetry,
};

/// A block's holders, and the disks that have spare copies of it.
const MAX_SOURCES: usize = 4 * MAX_COPIES as usize;

impl UpkeepService {
    pub(super) async fn copy(&self, request: CopyBlockRequest) -> Result<CopyBlockResponse, Failure> {
        let CopyBlockRequest { fence, disk_id, block, mut sources, repair } = request;
        let (fence, block) = (required_fence(fence)?, Wanted::new(block.unwrap_or_default())?);
        let (disk, pool) = (&*self.bay.disks.get(disk_id)?, &self.bay.pool);
        let class = if repair { Class::Repair } else { Class::Maintenance };
        sources.retain(|source| source.disk_id != disk_id);
        sources.truncate(MAX_SOURCES);
        let copy = async {
            disk.admit_copy(fence).await?;
            let own = disk.store.pin(block.id).map(Arc::new);
            // It is read first, since a sound copy elsewhere may be dropped on the strength of this one.
            if let Some(own) = &own
                && block.is_in(own, disk, class, pool).await?
            {
                return Ok(0);
            }
            // It must not be pinned meanwhile, since the block may be found under it.
            drop(own);
            if disk.find_again((block.id, block.length, block.checksum), pool).await? {
                return Ok(0);
            }
            let own = disk.store.pin(block.id).map(Arc::new).filter(|own| block.describes(own));
            store(Fetch { block, class, disk, pool, peers: &self.peers, sources, own }).await?;
            telemetry::stored(disk_id, block.length);
            Ok(block.length)
        };
        Ok(CopyBlockResponse { copied_bytes: disk.unless_failed(copy).await? })
    }
}

async fn store(fetch: Fetch<'_>) -> Result<(), Failure> {
    let (disk, block, class): (&Disk, _, _) = (fetch.disk, fetch.block, fetch.class);
    let (expected, bytes) = (disk.committer.expect_copy(), stored_bytes(block.length));
    let memory = if class == Class::Repair { &disk.repair_memory } else { &disk.move_memory }.take(bytes).await;
    let sealed = fetch.run().await?;

    let in_order = disk.copy_order.lock().await;
    let reservation = disk.reserve(block.id, block.length, Origin::Copy).await?;
    let work = Work { writes: true, ..Work::best_effort(class, reservation.position(), bytes) };
    let written = operation::submit(&disk.queue, work, move || {
        let _memory = memory;
        reservation.write(&sealed)
    })?;
    drop(in_order);

    let committed = disk.committer.submit(Change::Copy(written.await??));
    drop(expected);
    committed.await
}
