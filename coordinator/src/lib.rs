//! The Capstan coordinator: Raft, catalogue, placement, admission and routing.

mod backup;
mod catalogue;
mod config;
mod consensus;
mod error;
mod fingerprint;
mod fleet;
mod folder;
mod holds;
mod layout;
mod leader;
mod maintenance;
pub mod model;
mod naming;
mod owners;
mod placement;
mod playback;
mod popularity;
mod presence;
mod rejoin;
mod releases;
mod rotation;
mod seats;
mod server;
mod service;
#[cfg(test)]
mod simulation;
#[doc(hidden)]
pub mod synthetic;

pub use config::{BackupSource, CoordinatorConfig, Start};
pub use error::CoordinatorError;
pub use playback::Headroom;
pub use server::Coordinator;
