//! A leader's decisions without a cluster, for the planner and the simulator.
//!
//! A [`Model`] holds the fleet, admission and router that a leader holds, and places titles as a leader does. Time is
//! virtual, in seconds from 0, and chance comes from the caller, so the same calls give the same answers.
//!
//! This module is internal to Capstan, and may change in any release.

mod capacity;
mod clients;
mod cluster;
mod leases;
#[cfg(test)]
mod tests;
mod titles;

pub use self::{
    capacity::{Capacity, Question, capacity},
    cluster::{Machine, Model},
    titles::{Block, Storage, Title},
};
use crate::playback;
pub use crate::{
    config::DEFAULT_CUSHION_SLOTS,
    layout::{DeviceShare, Layout, Positions, ReadPlan, Shape, StreamNeeds, Stripes},
};

/// The disk that serves each read in one slot, if any does. A read is its class, lowest first, and the disks that hold it.
pub fn match_slot(reads: &[(u32, &[u32])]) -> Vec<Option<u32>> {
    playback::match_slot(reads)
}
