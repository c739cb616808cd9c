//! How Capstan's processes reach and trust each other: channels, the gRPC server, certificates and enrolment.
//!
//! This crate is internal to Capstan; programs use `capstan-client`.

pub mod backup;
pub mod blocks;
pub mod checkpoint;
pub mod checkup;
pub mod cluster_file;
pub mod discovery;
pub mod enrolment;
pub mod events;
#[cfg(test)]
mod fuzz;
pub mod leader;
pub mod link;
pub mod local;
pub mod rotation;
pub mod server;
pub mod signed_url;
pub mod transport;
pub mod trust;
mod write_back;
