//! Compares a stored copy with what the leader says that the block should be.

use std::sync::Arc;

use capstan_proto::{failure::Failure, ids::BlockId, v1::BlockSummary};
use capstan_scheduler::Class;

use crate::{
    disk::DiskIo,
    service::{block_id, check_block_length},
    store::{BufferPool, Pinned},
};

/// A block as the leader's map describes it.
#[derive(Clone, Copy)]
pub(super) struct ExpectedBlock {
    pub(super) id: BlockId,
    pub(super) length: u32,
    pub(super) checksum: u32,
}

impl ExpectedBlock {
    pub(super) fn new(BlockSummary { name, length, checksum }: BlockSummary) -> Result<Self, Failure> {
        check_block_length(length)?;
        Ok(Self { id: block_id(name)?, length, checksum })
    }

    pub(super) fn describes(&self, copy: &Pinned) -> bool {
        (copy.entry.length, copy.entry.checksum) == (self.length, self.checksum)
    }

    /// Reads a copy to see whether it is this block, and marks it accordingly.
    pub(super) async fn verify(
        &self,
        copy: &Arc<Pinned>,
        disk: &DiskIo,
        class: Class,
        pool: &BufferPool,
    ) -> Result<bool, Failure> {
        let is_sound = self.describes(copy) && disk.reads_back(copy, class, pool).await?;
        copy.set_damaged(!is_sound);
        Ok(is_sound)
    }
}
