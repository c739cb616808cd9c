//! One member's part in Raft, with no sockets, files or clock. The same seed and calls give the same effects.
//!
//! Feed it ticks, messages and requests, then call `advance` until it has no more to do.

mod interface;
mod peers;
mod pending;
mod ready;
mod reconfigure;
mod requests;
mod state;

pub(crate) use interface::{Delivery, Effect, Options, Received, Recovered, Request, Status, TICK};
pub(crate) use state::Replica;
