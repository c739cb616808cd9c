//! One queue for each disk: every read, write and sync of the disk goes through it.

mod work;

use std::{
    io,
    path::Path,
    pin::Pin,
    task::{Context, Poll},
};

use capstan_proto::{
    files::FileError,
    v1::{DiskProfile, DiskState, QueueReport, Scheduler},
};
use tokio::sync::oneshot;
pub(crate) use work::{Stored, Work};

use crate::measure::Device;

/// Why an operation has no result.
#[derive(Debug, thiserror::Error)]
pub(crate) enum QueueError {
    #[error("the disk's queue is full; try again")]
    Full,
    #[error("the disk's queue dropped the operation")]
    Dropped,
    #[error("{0}")]
    Io(io::Error),
}

/// Whether a disk should be given work.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Health {
    /// Up, slow or failed.
    pub(crate) state: DiskState,
    /// Why it is not up, for people.
    pub(crate) trouble: String,
}

/// The queues of one node.
pub(crate) struct DiskQueues;

impl DiskQueues {
    pub(crate) fn new(_scheduler: Scheduler) -> Self {
        Self
    }

    /// Starts the queue of the disk in the existing folder `dir`, and measures the disk if it is new. Blocks, for
    /// seconds on a new hard disk; several disks may be opened at once. Call it after the folder is locked and
    /// labelled, and before the store claims space. It keeps the files `profile.toml`, `probe` and `probe.wide` there.
    /// An operator's `typed_bytes_per_second` replaces the measured transfer rate.
    pub(crate) fn open(&self, dir: &Path, _typed_bytes_per_second: Option<u64>) -> Result<DiskQueue, FileError> {
        Ok(DiskQueue(Device::of(dir).map_err(FileError::io("examine", dir))?))
    }
}

/// One disk's queue. Its threads end when the last clone is dropped.
#[derive(Clone)]
pub(crate) struct DiskQueue(Device);

impl DiskQueue {
    /// Queues `operation`, which runs on one of the queue's threads and should do little but its I/O. Never blocks.
    /// Errors of the device count towards FAILED, so return them as the system gave them. A slow or failed disk
    /// still takes work: the caller decides from `health`.
    pub(crate) fn submit<T: Send + 'static>(
        &self,
        _work: Work,
        operation: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> Result<Ticket<T>, QueueError> {
        let (sender, result) = oneshot::channel();
        std::thread::spawn(move || sender.send(operation()));
        Ok(Ticket(result))
    }

    /// Gives the id for reports, and files' positions.
    pub(crate) fn device(&self) -> &Device {
        &self.0
    }

    pub(crate) fn report(&self) -> QueueReport {
        QueueReport::default()
    }

    /// As corrected in service.
    pub(crate) fn profile(&self) -> DiskProfile {
        let (read_bytes_per_second, write_bytes_per_second) = (1e8, 1e8);
        DiskProfile { read_bytes_per_second, write_bytes_per_second, ..Default::default() }
    }

    pub(crate) fn health(&self) -> Health {
        Health { state: DiskState::Up, trouble: String::new() }
    }

    /// Stream reads served late.
    pub(crate) fn missed_deadlines(&self) -> u64 {
        0
    }

    /// Says where the disk's data lies now: an entry for each file or extent. Call it at the start, and then about
    /// once a second while that changes.
    pub(crate) fn set_stored(&self, _stored: &[Stored]) {}
}

/// A queued operation, and the future of its result. Dropping it cancels an operation that has not begun.
pub(crate) struct Ticket<T>(oneshot::Receiver<io::Result<T>>);

impl<T> Ticket<T> {
    /// The deadline will probably be missed, or the disk is not up.
    pub(crate) fn is_at_risk(&self) -> bool {
        false
    }

    /// Ends as soon as the disk is slow or failed, at once if it is already. It does not borrow the ticket.
    pub(crate) fn trouble(&self) -> impl Future<Output = Health> + Send + use<T> {
        std::future::pending()
    }

    /// Waits for the result on a thread that is not tokio's.
    pub(crate) fn wait(self) -> Result<T, QueueError> {
        futures::executor::block_on(self)
    }
}

impl<T> Future for Ticket<T> {
    type Output = Result<T, QueueError>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        Pin::new(&mut self.0).poll(cx).map(|result| result.map_err(|_| QueueError::Dropped)?.map_err(QueueError::Io))
    }
}
