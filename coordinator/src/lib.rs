//! The Capstan coordinator: Raft, catalogue, placement, admission and routing.

mod catalogue;
mod config;
mod consensus;
mod fleet;
mod holds;
mod leader;
mod maintenance;
mod placement;
mod playback;
mod service;

pub use config::{CoordinatorConfig, Start};
pub use playback::Headroom;
