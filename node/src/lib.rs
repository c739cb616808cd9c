//! A Capstan storage node: block store, calibration and one scheduler for each disk.

mod backups;
mod checkpoints;
mod checkup;
mod config;
mod copy_on_write;
mod disk;
mod disk_manager;
mod disk_set;
mod error;
mod identity;
mod label;
mod measure;
mod node;
mod platter;
mod queue;
mod replicas;
mod reporter;
mod service;
mod smart;
mod store;
mod telemetry;
#[cfg(test)]
mod tests;
mod threads;
mod topology;
mod transfer;

pub use config::{DiskConfig, NodeConfig};
pub use error::NodeError;
pub use node::Node;
pub use platter::PlatterConfig;
#[doc(hidden)]
pub use store::synthetic::extend_index;
