//! Finds out what a disk's operations cost: by measuring it when it is new, and from its service times afterwards.

mod device;
mod gauge;
mod kind;
mod saved;
mod sites;
mod stopwatch;
mod survey;
#[cfg(test)]
mod tests;
mod wide;
mod writes;

pub(crate) use capstan_scheduler::live::{Doubt, Expected, LiveProfile, Spread, Stored};
pub(crate) use device::{Device, OpenDevices};
pub(crate) use gauge::Gauge;
pub(crate) use sites::{Spot, time_reads};
pub(crate) use stopwatch::{Stopwatch, ThreadTime};
pub(crate) use survey::{BANDS, typical_hard_disk};
pub(crate) use writes::WritePace;
