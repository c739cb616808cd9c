//! `capstan coordinator`.

use std::{path::PathBuf, time::Duration};

use anyhow::Result;
use capstan_coordinator::{CoordinatorConfig, Start};
use capstan_proto::{
    cluster_file::{self, ClusterFile},
    units::parse_duration,
};
use clap::{Args, ValueEnum};

use super::{
    listen::listen,
    process::{Process, ProcessOptions},
};
use crate::{cluster::Locator, exit::Stop, values};

const EXAMPLES: &str = "\
Examples:
  capstan coordinator --dir /var/lib/capstan --listen 10.0.0.1:7410 --init
  capstan coordinator --dir /var/lib/capstan --listen 10.0.0.2:7410 --cluster cluster.toml

Run one, three or five. The same command starts a coordinator again.";

#[derive(Clone, Copy, ValueEnum)]
enum Headroom {
    /// Admit only as many viewers as could play on if any one node were lost
    Node,
    /// Admit as many as the working disks carry
    None,
}

/// Run a coordinator, which keeps the catalogue and admits viewers
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Coordinator {
    /// The folder for its log and catalogue
    #[arg(long)]
    dir: PathBuf,
    /// Found a new cluster and write DIR/cluster.toml, unless DIR holds a coordinator already
    #[arg(long)]
    init: bool,
    /// HOST:PORT to listen on; port 0 picks a free one
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7410", value_parser = values::address)]
    listen: String,
    /// HOST:PORT at which others reach it [default: the address it listens on]
    #[arg(long, value_name = "ADDR", value_parser = values::address)]
    advertise: Option<String>,
    /// What admission holds back; give every coordinator the same
    #[arg(long, value_enum, default_value = "node")]
    headroom: Headroom,
    /// How long to wait for a silent node before its copies are replaced; give every coordinator the same [default: 10m]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    repair_after: Option<Duration>,
    #[command(flatten)]
    process: ProcessOptions,
}

impl Coordinator {
    pub(crate) async fn run(self, cluster: &Locator) -> Result<()> {
        let mut config = CoordinatorConfig::new(&self.dir, self.start(cluster)?);
        config.advertise = self.advertise.clone();
        config.repair_after = self.repair_after.unwrap_or(config.repair_after);
        config.headroom = match self.headroom {
            Headroom::Node => capstan_coordinator::Headroom::Node,
            Headroom::None => capstan_coordinator::Headroom::None,
        };
        let listener = listen(&self.listen).await?;
        let address = self.advertise.unwrap_or(listener.local_addr()?.to_string());
        let process = Process::prepare(&self.process).await?;
        let start = capstan_coordinator::Coordinator::start(config, listener, process.stop.clone());
        let Some(coordinator) = process.start(start).await? else { return Ok(()) };
        process.ready(&address);
        match coordinator.stopped().await {
            // The operator asked for this, so a supervisor should not start it again.
            Err(error) if error.is_removed() => tracing::info!("{error}"),
            outcome => outcome?,
        }
        Ok(())
    }

    /// Joining changes the quorum, so it never follows from a cluster file that was merely found.
    fn start(&self, cluster: &Locator) -> Result<Start> {
        let own_file = self.dir.join(cluster_file::FILE_NAME);
        let is_in_environment = std::env::var_os("CAPSTAN_CLUSTER").is_some_and(|path| !path.is_empty());
        match (self.init, cluster.given()) {
            (true, Some(_)) => Err(Stop::usage("--init founds a cluster and --cluster joins one; give only one")),
            (true, None) => Ok(Start::Init),
            (false, None) if own_file.exists() => Ok(Start::Join(ClusterFile::load(&own_file)?)),
            (false, None) if !is_in_environment => {
                Err(Stop::usage("give --init to found a cluster, or --cluster FILE to join one"))
            }
            (false, _) => Ok(Start::Join(cluster.load()?)),
        }
    }
}
