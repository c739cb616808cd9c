//! Raft: keeps a state machine, of which it knows nothing, the same on every coordinator.
//!
//! `replica` decides everything and has no sockets, files or clock. `driver` runs it on a thread,
//! with `disk` for storage and `transport` and `service` for the network.

pub(crate) mod disk;
mod driver;
mod error;
mod handle;
mod inbox;
pub(crate) mod kv;
pub(crate) mod log;
pub(crate) mod membership;
mod names;
pub(crate) mod replica;
mod service;
pub(crate) mod snapshot;
pub(crate) mod store;
mod transport;
mod versions;

pub(crate) use driver::{Running, Settings, launch};
pub(crate) use error::ConsensusError;
pub(crate) use handle::Consensus;
