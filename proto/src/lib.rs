//! The contract between Capstan's parts: RPCs, ids, units and limits.
//!
//! The `.proto` files are a stable interface. This crate's Rust items are internal to Capstan;
//! programs use `capstan-client`.

pub mod checksum;
pub mod failure;
#[cfg(test)]
mod fuzz;
pub mod ids;
pub mod limits;
pub mod member;
mod messages;
pub mod names;
pub mod platter;
pub mod recording;
pub mod remedy;
#[cfg(feature = "grpc")]
mod status;
pub mod timing;
mod tolerance;
pub mod units;
pub mod version;

/// Messages and services generated from `capstan/v1/*.proto`.
#[allow(missing_docs, unreachable_pub, reason = "documented in the .proto files")]
pub mod v1 {
    include!(concat!(env!("OUT_DIR"), "/capstan.v1.rs"));
}

/// The `.proto` files as an encoded `FileDescriptorSet`, for gRPC reflection.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));
