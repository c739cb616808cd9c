//! Finds out what a disk's operations cost: by measuring it when it is new, and from its service times afterwards.

mod device;
mod factor;
mod gauge;
mod kind;
mod live;
mod saved;
mod sites;
mod spread;
mod stopwatch;
mod survey;
#[cfg(test)]
mod tests;
mod wide;
mod writes;

pub(crate) use device::{Device, OpenDevices};
pub(crate) use gauge::Gauge;
pub(crate) use live::{Doubt, Expected, LiveProfile};
pub(crate) use sites::{Spot, time_reads};
pub(crate) use spread::{Spread, Stored};
pub(crate) use stopwatch::{Stopwatch, ThreadTime};
pub(crate) use survey::{BANDS, typical_hard_disk};
pub(crate) use writes::WritePace;
