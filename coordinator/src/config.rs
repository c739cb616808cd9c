//! How a coordinator is told to start.

use std::{path::PathBuf, time::Duration};

use capstan_proto::cluster_file::ClusterFile;

use crate::Headroom;

/// Longer than a reboot takes.
const REPAIR_AFTER: Duration = Duration::from_secs(600);

/// What to do with a folder that holds no member yet. One that does is resumed either way.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Start {
    /// Make a new cluster, and write its `cluster.toml` in the folder.
    Init,
    /// Join this cluster.
    Join(ClusterFile),
}

/// A coordinator's settings.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct CoordinatorConfig {
    /// The folder for its log and catalogue, created if need be.
    pub dir: PathBuf,
    /// Whether it founds a cluster or joins one.
    pub start: Start,
    /// The `HOST:PORT` at which others reach it, if not the address that it listens on.
    pub advertise: Option<String>,
    /// What admission holds back while this coordinator leads.
    pub headroom: Headroom,
    /// How long a silent node is waited for before its copies are replaced. Ten minutes by default.
    pub repair_after: Duration,
}

impl CoordinatorConfig {
    /// The default settings.
    pub fn new(dir: impl Into<PathBuf>, start: Start) -> Self {
        Self { dir: dir.into(), start, advertise: None, headroom: Headroom::default(), repair_after: REPAIR_AFTER }
    }
}
