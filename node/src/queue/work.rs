//! What a submitter tells the queue about an operation, and why an operation may have no result.

use std::{
    io,
    time::{Duration, Instant},
};

use capstan_proto::units::BitRate;
use capstan_scheduler::Class;

/// Describes one operation.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Work {
    pub(crate) class: Class,
    /// Whether the operation is timed and judged as a write, or with no bytes as a sync, although it waits as `class` does.
    pub(crate) writes: bool,
    /// The deadline is ignored unless the class is `Stream`, `Start`, `Prompt` or `Record`.
    pub(crate) deadline: Instant,
    /// Where the operation begins, as a fraction of the device. This is ignored for `Sync`.
    pub(crate) position: f64,
    pub(crate) bytes: u32,
    /// The stream's lease, or 0.
    pub(crate) lease_id: u64,
    /// The rate that the lease reserves, or 0.
    pub(crate) rate: BitRate,
}

impl Work {
    /// Describes a sync, or a small change to the file system's own records, which has no position on the device.
    pub(crate) fn sync() -> Self {
        Self::best_effort(Class::Sync, 0.0, 0)
    }

    /// Describes a write that waits in the queue as `class` does.
    pub(crate) fn write(class: Class, position: f64, bytes: u32) -> Self {
        Self { writes: true, ..Self::best_effort(class, position, bytes) }
    }

    /// Describes a recording's write, or with no bytes its sync.
    pub(crate) fn record(deadline: Instant, position: f64, bytes: u32) -> Self {
        Self { deadline, ..Self::write(Class::Record, position, bytes) }
    }

    /// Describes work that has no deadline and no lease.
    pub(crate) fn best_effort(class: Class, position: f64, bytes: u32) -> Self {
        let deadline = Instant::now() + Duration::from_secs(30);
        Self { class, writes: false, deadline, position, bytes, lease_id: 0, rate: BitRate::from_bits_per_second(0) }
    }
}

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
