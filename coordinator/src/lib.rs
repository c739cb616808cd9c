//! The Capstan coordinator: Raft, catalogue, placement, admission and routing.

mod config;
mod consensus;
mod fleet;
mod holds;
mod placement;

pub use config::{CoordinatorConfig, Start};
