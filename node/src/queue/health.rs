//! Judges whether a disk is up, slow or failed.
//!
//! While the disk works it runs up a debt of time, and each operation that it completes pays off a generous allowance.
//! A disk with too much debt is slow. This one rule catches a hung operation, one very slow operation and many fairly
//! slow ones, at any depth of queue.

use std::io;

use capstan_proto::{limits::MIB, v1::DiskState};
use capstan_scheduler::{Class, Request};
use rustix::io::Errno;

use crate::store::is_bad_sector;

/// An operation may take this many times what is expected, or as long as on the poorest sound hard disk.
const ALLOWED_RATIO: f64 = 4.0;
const POOR_POSITIONING_SECONDS: f64 = 0.03;
const POOR_BYTES_PER_SECOND: f64 = 50e6;
/// Writes and syncs also wait for the file system's journal.
const WRITE_GRACE_SECONDS: f64 = 0.25;
const SYNC_GRACE_SECONDS: f64 = 1.0;
/// This much debt makes a disk slow. A solid-state disk gets more, as it is often virtual and pauses for neighbours.
const ROTATIONAL_DEBT_SECONDS: f64 = 0.3;
const SOLID_STATE_DEBT_SECONDS: f64 = 0.6;
/// An operation is hung after this long, however well others fare.
const HUNG_READ_SECONDS: f64 = 3.0;
const HUNG_WRITE_SECONDS: f64 = 15.0;
/// A disk that hangs this long has failed, so that its copies are replaced.
const DEAD_SECONDS: f64 = 60.0;
/// This many errors in a row fail a disk, and this many sound operations in a row bring it back.
const FAILING_ERRORS: u32 = 3;
const RECOVERING_OPERATIONS: u32 = 5;
/// A shorter read can be quick by luck, so it does not show that a disk has recovered.
pub(super) const SIGNIFICANT_READ_BYTES: u32 = MIB;

/// Whether a disk should be given work.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Health {
    pub(crate) state: DiskState,
    /// Why the disk is not up, in words for an operator.
    pub(crate) trouble: String,
}

impl Default for Health {
    fn default() -> Self {
        Self { state: DiskState::Up, trouble: String::new() }
    }
}

/// The expected and the actual time of an operation that has begun.
#[derive(Clone, Copy)]
pub(super) struct Timing {
    pub(super) request: Request,
    pub(super) expected_seconds: f64,
    /// The time since the operation began, less what its thread spent on or waiting for a processor.
    pub(super) disk_seconds: f64,
    pub(super) processor_seconds: f64,
}

impl Timing {
    fn allowed_seconds(&self) -> f64 {
        let poor = POOR_POSITIONING_SECONDS + f64::from(self.request.bytes) / POOR_BYTES_PER_SECOND;
        let grace = match self.request.class {
            Class::Write => WRITE_GRACE_SECONDS,
            Class::Sync => SYNC_GRACE_SECONDS,
            _ => 0.0,
        };
        poor.max(ALLOWED_RATIO * self.expected_seconds) + grace
    }
}

/// Says whether an error points to the device, as a full file system or a missing file does not.
pub(super) fn is_device_error(error: &io::Error) -> bool {
    use Errno as E;
    const ERRORS: [Errno; 9] =
        [E::NODEV, E::NXIO, E::ROFS, E::NOTCONN, E::STALE, E::UCLEAN, E::TIMEDOUT, E::NOLINK, E::REMOTEIO];
    is_bad_sector(error) || Errno::from_io_error(error).is_some_and(|errno| ERRORS.contains(&errno))
}

#[derive(Default)]
pub(super) struct HealthMonitor {
    pub(super) is_rotational: bool,
    health: Health,
    debt_seconds: f64,
    /// Errors in a row. Reads and writes are counted apart, since a file system that turns read-only still reads well.
    read_errors: u32,
    write_errors: u32,
    sound_operations: u32,
}

impl HealthMonitor {
    pub(super) fn health(&self) -> &Health {
        &self.health
    }

    pub(super) fn is_up(&self) -> bool {
        self.health.state == DiskState::Up
    }

    /// Says whether writes have failed, so that only a write can show the disk to be sound.
    pub(super) fn needs_write(&self) -> bool {
        self.write_errors > 0
    }

    /// Says whether a few more operations would settle if the disk's state has changed.
    pub(super) fn needs_probes(&self) -> bool {
        let is_suspect = self.debt_seconds > 0.0 || self.read_errors + self.write_errors > 0;
        if self.is_up() { is_suspect } else { self.sound_operations > 0 }
    }

    /// Says whether time spent on this class counts against the disk. A solid-state disk's writes hold up no reads, and
    /// on a virtual disk they can take long through no fault of its own.
    pub(super) fn is_timed(&self, class: Class) -> bool {
        self.is_rotational || class.is_read()
    }

    pub(super) fn charge(&mut self, seconds: f64) {
        self.debt_seconds += seconds;
    }

    /// Cancels the debt, after a delay that was not the disk's doing.
    pub(super) fn clear_debt(&mut self) {
        self.debt_seconds = 0.0;
    }

    /// Marks the disk slow or failed if its debt, or an operation in flight, calls for that.
    pub(super) fn review(&mut self, running: &[Timing]) {
        let is_hung = |timing: &Timing| {
            let limit = if timing.request.class.is_read() { HUNG_READ_SECONDS } else { HUNG_WRITE_SECONDS };
            timing.disk_seconds > limit + timing.allowed_seconds()
        };
        // An operation in flight has not paid yet, so the largest allowance among them is credited in advance.
        let credit =
            running.iter().map(|timing| timing.allowed_seconds() + timing.processor_seconds).fold(0.0, f64::max);
        let limit = if self.is_rotational { ROTATIONAL_DEBT_SECONDS } else { SOLID_STATE_DEBT_SECONDS };
        if self.debt_seconds > limit + credit || running.iter().any(is_hung) {
            (self.debt_seconds, self.sound_operations) = (0.0, 0);
            if self.is_up() {
                let trouble = "it is far slower than it was measured to be, or hung".to_owned();
                self.health = Health { state: DiskState::Slow, trouble };
            }
        }
        if running.iter().any(|timing| timing.disk_seconds > DEAD_SECONDS + timing.allowed_seconds()) {
            self.health = Health { state: DiskState::Failed, trouble: "it has hung".to_owned() };
        }
    }

    /// Pays off the allowance of an operation that has ended.
    pub(super) fn pay(&mut self, timing: &Timing) {
        if self.is_timed(timing.request.class) {
            self.debt_seconds = (self.debt_seconds - timing.allowed_seconds() - timing.processor_seconds).max(0.0);
        }
    }

    /// Records an operation that ended well or with an error of the device. `others` are still in flight.
    pub(super) fn record_outcome(&mut self, timing: &Timing, device_error: Option<&str>, others: &[Timing]) {
        let class = timing.request.class;
        self.pay(timing);
        let errors = if class.is_read() { &mut self.read_errors } else { &mut self.write_errors };
        *errors = if device_error.is_some() { errors.saturating_add(1) } else { 0 };
        if let Some(error) = device_error.filter(|_| *errors >= FAILING_ERRORS) {
            self.health = Health { state: DiskState::Failed, trouble: format!("it returns errors: {error}") };
        }
        let is_late =
            |timing: &Timing| self.is_timed(timing.request.class) && timing.disk_seconds > timing.allowed_seconds();
        if device_error.is_some() || is_late(timing) {
            self.sound_operations = 0;
        } else if class.is_read() && timing.request.bytes >= SIGNIFICANT_READ_BYTES {
            self.sound_operations = self.sound_operations.saturating_add(1);
        }
        let is_stuck = others.iter().any(|other| other.disk_seconds > other.allowed_seconds());
        if !self.is_up() && self.sound_operations >= RECOVERING_OPERATIONS && !self.needs_write() && !is_stuck {
            (self.health, self.debt_seconds) = (Health::default(), 0.0);
        }
    }
}
