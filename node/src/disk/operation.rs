//! Runs an operation of the store in its turn at the disk, and words its failure for the caller.

use capstan_proto::{
    failure::Failure,
    v1::{DiskState, Reason},
};

use crate::{
    queue::{DiskQueue, Health, QueueError, Ticket, Work},
    store::StoreError,
};

/// The queue judges the disk by its I/O errors, so only those are shown to it.
pub(crate) fn submit<T: Send + 'static>(
    queue: &DiskQueue,
    work: Work,
    operation: impl FnOnce() -> Result<T, StoreError> + Send + 'static,
) -> Result<Ticket<Result<T, StoreError>>, QueueError> {
    queue.submit(work, move || match operation() {
        Err(StoreError::Io(error)) => Err(error),
        result => Ok(result),
    })
}

pub(crate) async fn run<T: Send + 'static>(
    queue: &DiskQueue,
    work: Work,
    operation: impl FnOnce() -> Result<T, StoreError> + Send + 'static,
) -> Result<T, Failure> {
    Ok(submit(queue, work, operation)?.await??)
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
