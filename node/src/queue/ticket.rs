//! The submitter's end of a queued operation.

use std::{
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use capstan_proto::v1::DiskState;
use tokio::sync::oneshot;

use super::{Health, QueueError, drive::Drive};

/// A queued operation, and the future of its result. Dropping it cancels an operation that has not begun.
pub(crate) struct Ticket<T> {
    drive: Arc<Drive>,
    id: u64,
    result: oneshot::Receiver<io::Result<T>>,
}

impl<T> Ticket<T> {
    pub(super) fn new(drive: Arc<Drive>, id: u64, result: oneshot::Receiver<io::Result<T>>) -> Self {
        Self { drive, id, result }
    }

    /// The deadline will probably be missed, or the disk is not up.
    pub(crate) fn is_at_risk(&self) -> bool {
        let (shared, now) = (self.drive.lock(), self.drive.now());
        let state = &shared.state;
        !state.judge.is_up() || state.scheduler.is_at_risk(self.id, now) || state.is_running_late(self.id, now)
    }

    /// Ends as soon as the disk is slow or failed, at once if it is already. It does not borrow the ticket.
    pub(crate) fn trouble(&self) -> impl Future<Output = Health> + Send + use<T> {
        let drive = self.drive.clone();
        async move {
            let mut health = drive.health.subscribe();
            let troubled = health.wait_for(|health| health.state != DiskState::Up).await;
            troubled.expect("the drive holds the sender").clone()
        }
    }

    /// Waits for the result on a thread that is not tokio's.
    pub(crate) fn wait(self) -> Result<T, QueueError> {
        futures::executor::block_on(self)
    }
}

impl<T> Future for Ticket<T> {
    type Output = Result<T, QueueError>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let result = Pin::new(&mut self.result).poll(cx);
        result.map(|result| result.map_err(|_| QueueError::Dropped)?.map_err(QueueError::Io))
    }
}

impl<T> Drop for Ticket<T> {
    fn drop(&mut self) {
        let job = self.drive.lock().state.cancel(self.id);
        drop(job);
    }
}
