//! What the node tells a queue.

use std::time::{Duration, Instant};

use capstan_proto::units::BitRate;
use capstan_scheduler::Class;

/// Describes one operation.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Work {
    pub(crate) class: Class,
    /// It waits as its class does, but is timed and judged as a write.
    pub(crate) writes: bool,
    /// Ignored unless the class is `Stream`, `Start` or `Prompt`.
    pub(crate) deadline: Instant,
    /// Where it begins, as a fraction of the device. Ignored for `Sync`.
    pub(crate) position: f64,
    /// What it transfers.
    pub(crate) bytes: u32,
    /// The stream's lease, or 0.
    pub(crate) lease_id: u64,
    /// The rate that the lease reserves, or 0.
    pub(crate) rate: BitRate,
}

impl Work {
    /// Work with no deadline and no lease.
    pub(crate) fn best_effort(class: Class, position: f64, bytes: u32) -> Self {
        let deadline = Instant::now() + Duration::from_secs(30);
        Self { class, writes: false, deadline, position, bytes, lease_id: 0, rate: BitRate::from_bits_per_second(0) }
    }
}
