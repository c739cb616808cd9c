//! One member's part in Raft, with no sockets, files or clock. The same seed and the same calls give the same effects,
//! which lets the simulation replay a run.
//!
//! A driver gives the replica ticks, messages and requests, and then calls `advance` until there is no more to do.

mod interface;
mod peers;
mod pending;
mod ready;
mod reconfigure;
mod requests;
mod state;

pub(crate) use interface::{Delivery, Effect, Options, Received, Recovered, Request, Status, TICK};
pub(crate) use state::Replica;
