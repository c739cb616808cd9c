//! The Capstan coordinator: Raft, catalogue, placement, admission and routing.

mod backup;
mod bucket_access;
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
mod membership;
pub mod model;
mod node_clients;
mod placement;
mod playback;
mod plural;
mod popularity;
mod releases;
mod replicated;
mod revocations;
mod secret_rotation;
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
