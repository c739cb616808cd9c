//! Raft, which keeps a state machine the same on every coordinator. This module knows nothing of the catalogue: it is
//! given a function that applies a command to a key-value store (`kv`).
//!
//! `replica` makes every decision, and has no sockets, files or clock. `driver` runs the replica on a thread, with
//! `disk` for storage and with `transport` and `service` for the network. The rest of the coordinator uses `Consensus`,
//! in `handle`.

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
