//! Finds out what a disk's operations cost: by measuring it when it is new, and from its service times afterwards.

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
