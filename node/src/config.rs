//! The settings with which an operator starts a node.

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use capstan_proto::{
    limits::{MAX_NODE_DISKS, MIB},
    names,
    units::BitRate,
    v1::Scheduler,
};
use capstan_rpc::cluster_file::ClusterFile;

use crate::{NodeError, PlatterConfig};

const DEFAULT_SCRUB_PERIOD: Duration = Duration::from_secs(30 * 24 * 3600);

/// How to run a node.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct NodeConfig {
    /// The cluster to serve.
    pub cluster: ClusterFile,
    /// Where the node keeps its identity. It may also be, or contain, one of the disks.
    pub dir: PathBuf,
    /// The disks to serve, of which there must be at least one.
    pub disks: Vec<DiskConfig>,
    /// The order in which every disk serves its reads.
    pub scheduler: Scheduler,
    /// The speed of the network link. By default, that of the hardware under its address.
    pub link: Option<BitRate>,
    /// The `HOST:PORT` at which others reach the node. By default, the listener's address.
    pub advertise: Option<String>,
    /// The rack or room that the node may be lost with. Copies of a block go to different ones.
    pub domain: Option<String>,
    /// The time in which each disk reads back all its blocks, if it has the slack. By default, 30 days.
    pub scrub_every: Duration,
    /// The `smartctl` to run for the health of the drives. By default they are not asked.
    pub smartctl: Option<PathBuf>,
}

/// One folder that holds blocks.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct DiskConfig {
    /// The folder, which is created if it is new to the node.
    pub path: PathBuf,
    /// The most bytes that its data files may take. By default, nearly all of the file system.
    pub size: Option<u64>,
    /// Its transfer rate in bytes a second. By default, as measured.
    pub speed: Option<u64>,
    /// Its scheme and start-up replicas. By default, those that it remembers.
    pub platter: PlatterConfig,
}

impl DiskConfig {
    /// A disk of the default size and speed.
    pub fn new(path: impl Into<PathBuf>) -> Self {
        Self { path: path.into(), size: None, speed: None, platter: PlatterConfig::default() }
    }

    pub(crate) fn check(&self, scheduler: Scheduler) -> Result<(), NodeError> {
        let problem = match self {
            Self { path, .. } if path.as_os_str().is_empty() => "its path is empty",
            Self { size: Some(size), .. } if *size < MIB.into() => "its size must be at least 1 MiB",
            Self { speed: Some(0), .. } => "its speed must be more than 0",
            _ => return self.platter.check(scheduler).map_err(|error| NodeError::platter(&self.path, error)),
        };
        Err(NodeError::Config(format!("cannot use {:?} as a disk: {problem}", self.path)))
    }
}

impl NodeConfig {
    /// A node with the default scheduler, link and address.
    pub fn new(cluster: ClusterFile, dir: impl Into<PathBuf>, disks: Vec<DiskConfig>) -> Self {
        Self {
            cluster,
            dir: dir.into(),
            disks,
            scheduler: Scheduler::DeadlineScan,
            link: None,
            advertise: None,
            domain: None,
            scrub_every: DEFAULT_SCRUB_PERIOD,
            smartctl: None,
        }
    }

    pub(crate) fn check(&self) -> Result<(), NodeError> {
        let count = self.disks.len();
        if !(1..=MAX_NODE_DISKS).contains(&count) {
            return Err(NodeError::Config(format!("a node needs from 1 to {MAX_NODE_DISKS} disks, not {count}")));
        }
        if self.scrub_every < Duration::from_secs(1) {
            return Err(NodeError::Config("a round of the scrub must take at least 1s".to_owned()));
        }
        let domain = self.domain.as_deref().unwrap_or_default();
        names::check_domain(domain).map_err(|failure| NodeError::Config(failure.message))?;
        self.disks.iter().try_for_each(|disk| disk.check(self.scheduler))
    }

    /// Returns the settings for a disk that is added later. A speed that the operator gave applies to all disks.
    pub(crate) fn further_disk(&self, path: PathBuf, size: Option<u64>) -> DiskConfig {
        DiskConfig { size, speed: self.disks.first().and_then(|disk| disk.speed), ..DiskConfig::new(path) }
    }

    pub(crate) fn advertised_address(&self, listening: SocketAddr) -> Result<String, NodeError> {
        let address = self.advertise.clone().unwrap_or_else(|| listening.to_string());
        if address.parse::<SocketAddr>().is_ok_and(|address| address.ip().is_unspecified()) {
            let advice = "give the address at which they can with --advertise HOST:PORT";
            return Err(NodeError::Config(format!("others cannot reach this node at {address}; {advice}")));
        }
        names::check_address(&address).map_err(|failure| NodeError::Config(failure.message))?;
        Ok(address)
    }
}
