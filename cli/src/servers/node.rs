//! `capstan node`, which runs one storage node, and the node options that `capstan up` also takes.

use std::{path::PathBuf, time::Duration};

use anyhow::Result;
use capstan_node::{DiskConfig, NodeConfig};
use capstan_proto::{
    units::{BitRate, parse_duration},
    v1::Scheduler,
};
use capstan_rpc::cluster_file::ClusterFile;
use clap::Args;

use super::{
    listen::listen,
    platter::PlatterOptions,
    process::{Process, ProcessOptions},
};
use crate::{
    cluster::Locator,
    values::{self, Disk},
};

/// The program that reads a disk's SMART data. It is looked up on the PATH.
pub(super) const SMARTCTL: &str = "smartctl";

const EXAMPLES: &str = "\
Example:
  capstan node --cluster cluster.toml --dir /var/lib/capstan-node --listen 10.0.0.4:7420 \\
      --disk /mnt/a/capstan --disk /mnt/b/capstan:2TB";

/// Run a storage node, which keeps blocks on its disks
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Node {
    /// The folder for its identity; it stays small
    #[arg(long)]
    dir: PathBuf,
    /// A folder on a disk, and the most that it may hold [default SIZE: nearly all of the file system]
    #[arg(long = "disk", value_name = "PATH[:SIZE]", required = true, num_args = 1..)]
    disks: Vec<Disk>,
    /// HOST:PORT to listen on; port 0 picks a free one
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7420", value_parser = values::address)]
    listen: String,
    /// HOST:PORT at which others reach this node [default: the address it listens on]
    #[arg(long, value_name = "ADDR", value_parser = values::address)]
    advertise: Option<String>,
    /// The speed of the network link, such as 10Gbps [default: what the hardware states, or else 1Gbps]
    #[arg(long, value_name = "RATE")]
    link: Option<BitRate>,
    #[command(flatten)]
    process: ProcessOptions,
    #[command(flatten)]
    options: NodeOptions,
}

/// The options that `capstan node` and `capstan up` share.
#[derive(Args)]
pub(super) struct NodeOptions {
    /// The rack or room that it may be lost with; copies of a block go to different ones
    #[arg(long, value_name = "NAME")]
    domain: Option<String>,
    /// The order in which hard disks serve reads
    #[arg(long, default_value = "deadline-scan", value_parser = values::scheduler())]
    scheduler: Scheduler,
    /// Each disk's transfer rate, such as 150MB/s [default: measured]
    #[arg(long, value_name = "SPEED", value_parser = values::disk_speed)]
    disk_speed: Option<u64>,
    /// The time in which each disk reads back and checks all its blocks [default: 30d]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    scrub_every: Option<Duration>,
    #[command(flatten)]
    platter: PlatterOptions,
}

impl NodeOptions {
    pub(super) fn disks(&self, disks: &[Disk]) -> Result<Vec<DiskConfig>> {
        let configure = |disk: &Disk| {
            let mut config = disk.config();
            (config.speed, config.platter) = (self.disk_speed, self.platter.of(Some(disk), disks)?);
            Ok(config)
        };
        disks.iter().map(configure).collect()
    }

    pub(super) fn config(&self, cluster: ClusterFile, dir: PathBuf, disks: &[Disk]) -> Result<NodeConfig> {
        let mut config = NodeConfig::new(cluster, dir, self.disks(disks)?);
        (config.scheduler, config.domain) = (self.scheduler, self.domain.clone());
        config.scrub_every = self.scrub_every.unwrap_or(config.scrub_every);
        config.smartctl = Some(SMARTCTL.into());
        Ok(config)
    }
}

impl Node {
    pub(crate) async fn run(self, cluster: &Locator) -> Result<()> {
        let mut config = self.options.config(cluster.load()?, self.dir, &self.disks)?;
        (config.link, config.advertise) = (self.link, self.advertise);
        let listener = listen(&self.listen).await?;
        let process = Process::prepare(&self.process).await?;
        let start = capstan_node::Node::start(config, listener, process.stop.clone());
        let Some(node) = process.start(start).await? else { return Ok(()) };
        process.readiness.follow(node.coordinators());
        process.ready(node.address());
        Ok(node.stopped().await?)
    }
}
