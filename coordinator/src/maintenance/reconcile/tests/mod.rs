//! The maintenance against model disks, in virtual time.

mod balance;
mod copysets;
pub(crate) mod disks;
mod drain;
mod layouts;
mod parity;
mod repair;
mod world;

use std::time::Duration;

use capstan_proto::limits::DEFAULT_BLOCK_BYTES as BLOCK;

const SECOND: Duration = Duration::from_secs(1);
