//! Finds out what a disk's operations cost.

mod device;

pub(crate) use device::Device;
