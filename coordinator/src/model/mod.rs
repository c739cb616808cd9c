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

pub use crate::{
    config::DEFAULT_CUSHION_SLOTS,
    layout::{DeviceShare, Layout, Positions, ReadPlan, Shape, StreamNeeds, Stripes},
    playback::match_slot,
};
