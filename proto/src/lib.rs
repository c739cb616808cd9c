//! The contract between Capstan's parts: RPCs, ids, limits, the disk cost model and channels.
//!
//! The `.proto` files are a stable interface. This crate's Rust items are internal to Capstan;
//! programs use `capstan-client`.

pub mod backup;
pub mod blocks;
pub mod checkpoint;
pub mod checksum;
pub mod checkup;
pub mod cluster_file;
pub mod cost;
pub mod discovery;
pub mod enrolment;
pub mod failure;
pub mod files;
#[cfg(test)]
mod fuzz;
pub mod ids;
pub mod leader;
pub mod limits;
pub mod link;
pub mod local;
pub mod member;
pub mod names;
pub mod paths;
pub mod platter;
pub mod remedy;
pub mod rotation;
pub mod server;
pub mod state_file;
pub mod timing;
pub mod transport;
pub mod trust;
pub mod units;
pub mod version;

/// Messages and services generated from `capstan/v1/*.proto`.
#[allow(missing_docs, unreachable_pub, reason = "documented in the .proto files")]
pub mod v1 {
    tonic::include_proto!("capstan.v1");
}
