//! The handle through which the submitter of an operation awaits its result, or cancels it.

use std::{
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use capstan_proto::v1::DiskState;
use tokio::sync::oneshot;

use super::{
    Health, QueueError, Work,
    device::DeviceQueue,
    state::{Ended, Fault},
};

/// A queued operation, and the future of its result. Dropping it cancels an operation that has not begun.
pub(crate) struct Pending<T> {
    queue: Arc<DeviceQueue>,
    id: u64,
    result: oneshot::Receiver<io::Result<T>>,
}

impl<T: Send + 'static> Pending<T> {
    pub(super) fn submit(
        queue: &Arc<DeviceQueue>,
        folder: Option<u64>,
        work: Work,
        operation: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> Result<Self, QueueError> {
        let (sender, result) = oneshot::channel();
        let operation = Box::new(move || {
            let outcome = operation();
            Ended { error: outcome.as_ref().err().map(Fault::from), deliver: Box::new(|| drop(sender.send(outcome))) }
        });
        Ok(Self { id: queue.push(folder, work, operation)?, queue: queue.clone(), result })
    }

    /// Says whether the deadline will probably be missed, or the disk is not up.
    pub(crate) fn is_at_risk(&self) -> bool {
        let (state, now) = (self.queue.lock(), self.queue.now());
        !state.monitor.is_up() || state.scheduler.is_at_risk(self.id, now) || state.is_running_late(self.id, now)
    }

    /// Returns a future that ends as soon as the disk is slow or failed. The future does not borrow `self`.
    pub(crate) fn trouble(&self) -> impl Future<Output = Health> + Send + use<T> {
        let queue = self.queue.clone();
        async move {
            let mut health = queue.health.subscribe();
            let troubled = health.wait_for(|health| health.state != DiskState::Up).await;
            troubled.expect("the drive holds the sender").clone()
        }
    }

    /// Waits for the result on a thread that is not tokio's.
    pub(crate) fn wait(self) -> Result<T, QueueError> {
        futures::executor::block_on(self)
    }
}

impl<T> Future for Pending<T> {
    type Output = Result<T, QueueError>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let result = Pin::new(&mut self.result).poll(cx);
        result.map(|result| result.map_err(|_| QueueError::Dropped)?.map_err(QueueError::Io))
    }
}

impl<T> Drop for Pending<T> {
    fn drop(&mut self) {
        // The job is dropped only after the lock is released, since it may own other pending operations.
        let job = self.queue.lock().cancel(self.id);
        drop(job);
    }
}
