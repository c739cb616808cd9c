//! Reads that a disk makes of its own copies.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use capstan_proto::{
    failure::Failure,
    limits::DEFAULT_BLOCK_BYTES,
    v1::{DiskState, Reason},
};
use capstan_scheduler::Class;

use super::{Disk, operation::run};
use crate::{
    queue::Work,
    store::{BufferPool, Pinned},
};

/// The most that maintenance reads at once, since a start cannot interrupt it.
pub(crate) const SPAN_BYTES: u32 = DEFAULT_BLOCK_BYTES;

impl Disk {
    pub(crate) async fn read(
        &self,
        copy: &Arc<Pinned>,
        range: Range<u32>,
        class: Class,
        pool: &BufferPool,
    ) -> Result<Vec<Bytes>, Failure> {
        let ((position, bytes), pinned, pool) = (copy.transfer(&range), copy.clone(), pool.clone());
        let read = run(&self.queue, Work::best_effort(class, position, bytes), move || pinned.read(&range, &pool));
        read.await.map_err(|failure| self.blame(copy, failure))
    }

    /// Whether all of a copy matches its checksums. One that does not is marked.
    pub(crate) async fn reads_back(
        &self,
        copy: &Arc<Pinned>,
        class: Class,
        pool: &BufferPool,
    ) -> Result<bool, Failure> {
        let length = copy.entry.length;
        for start in (0..length).step_by(SPAN_BYTES as usize) {
            match self.read(copy, start..length.min(start + SPAN_BYTES), class, pool).await {
                Ok(_) => {}
                Err(failure) if failure.reason == Reason::Corrupt => return Ok(false),
                Err(failure) => return Err(failure),
            }
        }
        Ok(true)
    }

    /// An unreadable sector on a disk that otherwise works is damage to one copy.
    pub(crate) fn blame(&self, copy: &Pinned, failure: Failure) -> Failure {
        let is_local =
            failure.reason == Reason::DiskFailed && copy.is_damaged() && self.health().state != DiskState::Failed;
        if is_local { Failure { reason: Reason::Corrupt, ..failure } } else { failure }
    }
}
