//! Finds out what a disk's operations cost, by timing reads and writes. The result is the disk's *profile*.
//!
//! The `calibrator` decides the disk's `kind` and times reads of `samples`, and `estimate` makes a profile of the
//! times.

mod calibrator;
mod device;
mod estimate;
mod kind;
mod samples;
mod saved;
#[cfg(test)]
mod tests;
mod thread_clock;
mod writes;
mod zone_samples;

pub(crate) use calibrator::Calibrator;

pub(crate) use device::{Device, OpenDevices, Run};
pub(crate) use estimate::{BANDS, typical_hard_disk};
pub(crate) use samples::{SampleRead, time_reads};
pub(crate) use thread_clock::{ThreadClock, ThreadTime};
pub(crate) use writes::WritePace;
