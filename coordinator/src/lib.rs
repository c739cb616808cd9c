//! The Capstan coordinator: Raft, catalogue, placement, admission and routing.

mod config;
mod consensus;
mod fleet;
mod holds;

pub use config::{CoordinatorConfig, Start};
