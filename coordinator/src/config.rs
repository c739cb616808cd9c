//! The settings with which a coordinator starts.

use std::{path::PathBuf, time::Duration};

use capstan_proto::ids::MemberId;
use capstan_rpc::cluster_file::ClusterFile;

use crate::Headroom;

/// This is longer than a reboot takes, so that a reboot causes no repair.
const REPAIR_AFTER: Duration = Duration::from_secs(600);
const BACKUP_EVERY: Duration = Duration::from_secs(60);
/// The cushion that a coordinator keeps by default. Chang, Garcia-Molina and Li show that it is enough for two copies.
pub const DEFAULT_CUSHION_SLOTS: u32 = 2;

/// What to do with the folder. `Init` and `Join` resume a member that it holds already.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Start {
    /// Make a new cluster, and write its `cluster.toml` in the folder.
    Init,
    /// Join this cluster.
    Join(ClusterFile),
    /// Become this cluster's only coordinator, from a backup. The folder must hold no member.
    Restore(ClusterFile, BackupSource),
    /// Make the member in the folder this cluster's only coordinator.
    Recover(ClusterFile),
    /// Have the others remove the [damaged](crate::CoordinatorError::can_rejoin) member in the folder, set its files
    /// aside, and join under a new id. It waits until they have a leader.
    Rejoin(ClusterFile),
}

impl Start {
    pub(crate) fn cluster(&self) -> Option<&ClusterFile> {
        match self {
            Self::Init => None,
            Self::Join(file) | Self::Restore(file, _) | Self::Recover(file) | Self::Rejoin(file) => Some(file),
        }
    }
}

/// Where the backup to restore is.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum BackupSource {
    /// In this file.
    File(PathBuf),
    /// The newest backup on the nodes at these addresses, or on any other node that one of their backups names.
    Nodes(Vec<String>),
}

/// A coordinator's settings.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct CoordinatorConfig {
    /// The folder for its log and catalogue, created if need be.
    pub dir: PathBuf,
    /// Whether the coordinator founds a cluster, joins one, or restores one.
    pub start: Start,
    /// The id that the coordinator takes if the folder holds no member. By default, a random one.
    pub new_id: Option<MemberId>,
    /// The `HOST:PORT` at which others reach the coordinator, if that is not the address that it listens on.
    pub advertise: Option<String>,
    /// What admission holds back while this coordinator leads.
    pub headroom: Headroom,
    /// The reads in each period that a disk keeps free for chunked titles, so that starts can go first. 2 by default.
    pub cushion_slots: u32,
    /// How long a silent node is waited for before its copies are replaced. Ten minutes by default.
    pub repair_after: Duration,
    /// The least time between automatic backups onto the nodes. A minute by default.
    pub backup_every: Duration,
    /// The folders of the nodes and disks on this machine. Their checkpoints show whether `dir` is out of date, and a
    /// recovery may use their backups.
    pub local_dirs: Vec<PathBuf>,
}

impl CoordinatorConfig {
    /// The default settings.
    pub fn new(dir: impl Into<PathBuf>, start: Start) -> Self {
        Self {
            dir: dir.into(),
            start,
            new_id: None,
            advertise: None,
            headroom: Headroom::default(),
            cushion_slots: DEFAULT_CUSHION_SLOTS,
            repair_after: REPAIR_AFTER,
            backup_every: BACKUP_EVERY,
            local_dirs: Vec::new(),
        }
    }
}
