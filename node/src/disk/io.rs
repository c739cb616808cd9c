//! Runs a store's operations through its disk's queue, and turns their errors into failures for the caller.

use std::{ops::Range, path::PathBuf, sync::Arc};

use bytes::Bytes;
use capstan_proto::{
    failure::Failure,
    limits::DEFAULT_BLOCK_BYTES,
    v1::{DiskState, Reason},
};
use capstan_scheduler::Class;

use crate::{
    queue::{DiskQueue, Health, Pending, QueueError, Work},
    store::{BufferPool, Pinned, Store, StoreError},
};

/// Maintenance reads at most this much at once, because a viewer's start cannot interrupt a read.
pub(crate) const SPAN_BYTES: u32 = DEFAULT_BLOCK_BYTES;

/// A disk's store behind its queue. This is all that most of a disk's tasks need of it.
#[derive(Clone)]
pub(crate) struct DiskIo {
    pub(crate) path: PathBuf,
    pub(crate) store: Arc<Store>,
    pub(crate) queue: DiskQueue,
}

impl DiskIo {
    pub(crate) fn health(&self) -> Health {
        match self.store.failure() {
            Some(error) => Health { state: DiskState::Failed, trouble: error.to_string() },
            None => self.queue.health(),
        }
    }

    /// Runs an operation on the store when the queue reaches it. The store keeps the folder locked meanwhile.
    pub(crate) async fn run<T: Send + 'static>(
        &self,
        work: Work,
        operation: impl FnOnce(&Arc<Store>) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, Failure> {
        let store = self.store.clone();
        run_on(&self.queue, work, move || operation(&store)).await
    }

    pub(crate) async fn read(
        &self,
        copy: &Arc<Pinned>,
        range: Range<u32>,
        class: Class,
        pool: &BufferPool,
    ) -> Result<Vec<Bytes>, Failure> {
        let ((position, bytes), pinned, pool) = (copy.transfer(&range), copy.clone(), pool.clone());
        let read = self.run(Work::best_effort(class, position, bytes), move |_| pinned.read(&range, &pool));
        read.await.map_err(|failure| self.classify_failure(copy, failure))
    }

    /// Reads a whole copy, and returns whether it matches its checksums. A copy that does not is marked as damaged.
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

    /// Reports an unreadable sector, on a disk that otherwise works, as damage to one copy and not as a failed disk.
    pub(crate) fn classify_failure(&self, copy: &Pinned, failure: Failure) -> Failure {
        let is_local =
            failure.reason == Reason::DiskFailed && copy.is_damaged() && self.health().state != DiskState::Failed;
        if is_local { Failure { reason: Reason::Corrupt, ..failure } } else { failure }
    }
}

/// Queues an operation. The queue judges the disk's health by the errors that it sees, so it sees only I/O errors.
pub(crate) fn submit_to<T: Send + 'static>(
    queue: &DiskQueue,
    work: Work,
    operation: impl FnOnce() -> Result<T, StoreError> + Send + 'static,
) -> Result<Pending<Result<T, StoreError>>, QueueError> {
    queue.submit(work, move || match operation() {
        Err(StoreError::Io(error)) => Err(error),
        result => Ok(result),
    })
}

pub(crate) async fn run_on<T: Send + 'static>(
    queue: &DiskQueue,
    work: Work,
    operation: impl FnOnce() -> Result<T, StoreError> + Send + 'static,
) -> Result<T, Failure> {
    Ok(submit_to(queue, work, operation)?.await??)
}

impl From<QueueError> for Failure {
    fn from(error: QueueError) -> Self {
        match error {
            QueueError::Io(error) => StoreError::Io(error).into(),
            _ => Self::unavailable(error.to_string()),
        }
    }
}

impl From<Health> for Failure {
    fn from(Health { state, trouble }: Health) -> Self {
        Self::new(if state == DiskState::Slow { Reason::DiskSlow } else { Reason::DiskFailed }, trouble)
    }
}

impl From<StoreError> for Failure {
    fn from(error: StoreError) -> Self {
        use StoreError::*;
        let reason = match error {
            NoSpace => Reason::NoSpace,
            Conflict(_) | DeletedMeanwhile(_) => Reason::Conflict,
            DamagedInTransit(_) | Damaged(_) => Reason::Corrupt,
            Salvaging => Reason::Unavailable,
            TooNew | Failed(_) | Stopped(_) | Panicked | Io(_) => Reason::DiskFailed,
        };
        Self::new(reason, error.to_string())
    }
}
