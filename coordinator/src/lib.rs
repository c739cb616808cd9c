//! The Capstan coordinator, which keeps the catalogue and makes the cluster's decisions. Media never passes through it.
//!
//! From the bottom up, `consensus` is Raft, `catalogue` is the state machine that it replicates, and `replicated`
//! joins the two.
//!
//! `fleet` is the leader's view of nodes and disks. From it `placement` chooses disks for new blocks, `playback` admits
//! streams and routes reads, `maintenance` repairs, moves and frees blocks, and `recordings` looks after those that grow. `backup`, `membership` and
//! `secret_rotation` look after the coordinators themselves.
//!
//! `leader` assembles those parts for each term, `service` answers gRPC calls with them, and `server` starts and stops
//! the whole. [`model`] runs the same decisions with no cluster, for the planner.

mod audience;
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
mod index_queue;
mod layout;
mod leader;
mod lifecycle;
mod maintenance;
mod membership;
pub mod model;
mod node_clients;
mod placement;
mod playback;
mod plural;
mod popularity;
mod recordings;
mod releases;
mod replicated;
mod revocations;
mod secret_rotation;
mod server;
mod service;
#[cfg(test)]
mod simulation;
mod stored;
#[doc(hidden)]
pub mod synthetic;
mod webhooks;
mod windows;

pub use config::{BackupSource, CoordinatorConfig, Start};
pub use error::CoordinatorError;
pub use playback::Headroom;
pub use server::Coordinator;
