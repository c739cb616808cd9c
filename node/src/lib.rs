//! A Capstan storage node: block store, calibration and one scheduler for each disk.

mod bay;
mod checkpoints;
mod config;
mod disk;
mod error;
mod footing;
mod identity;
mod inventory;
mod label;
mod measure;
mod membership;
mod node;
mod opening;
mod platter;
mod queue;
mod reopening;
mod replacement;
mod replicas;
mod service;
mod smart;
mod store;
mod telemetry;
#[cfg(test)]
mod tests;
mod topology;
mod upkeep;
mod vault;

pub use config::{DiskConfig, NodeConfig};
pub use error::NodeError;
pub use node::Node;
pub use platter::PlatterConfig;
#[doc(hidden)]
pub use store::synthetic::extend_index;
