//! A Capstan storage node: a block store, calibration and a queue for each disk, and the services in front of them.
//!
//! A read arrives in `service`, finds its `disk` in the `disk_set`, waits in that disk's `queue`, and is done by its
//! `store`. `transfer` carries out the leader's orders to copy and drop blocks, and `reporter` keeps the leader
//! informed. `node` starts all of this, and `disk_manager` opens and closes the disks.

mod backups;
mod checkpoints;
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
