//! `capstan coordinator`, which runs one coordinator, and the coordinator options that `capstan up` also takes.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Result, anyhow};
use capstan_coordinator::{BackupSource, CoordinatorConfig, Start};
use capstan_files::durable::FileError;
use capstan_proto::units::parse_duration;
use capstan_rpc::cluster_file::{self, ClusterFile};
use clap::{ArgGroup, Args, ValueEnum};

use super::{
    listen::listen,
    process::{Process, ProcessOptions},
    readiness::notify,
    recovery,
};
use crate::{cluster::Locator, exit::Stop, output::shell_word, values};

const EXAMPLES: &str = "\
Examples:
  capstan coordinator --dir /var/lib/capstan --listen 10.0.0.1:7410 --init
  capstan coordinator --dir /var/lib/capstan --listen 10.0.0.2:7410 --cluster cluster.toml

Run one, three or five. The same command starts a coordinator again.

When most coordinators are lost for good, use one of these once, and then join others with empty folders:
  capstan coordinator --dir /var/lib/capstan --listen 10.0.0.1:7410 --recover
  capstan coordinator --dir /var/lib/capstan --listen 10.0.0.1:7410 --cluster cluster.toml \\
      --restore-from 10.0.0.4:7420";

#[derive(Clone, Copy, ValueEnum)]
enum Headroom {
    /// Admit only as many viewers as could play on if any one node were lost
    Node,
    /// Admit as many as the working disks carry
    None,
}

/// Run a coordinator, which keeps the catalogue and admits viewers
#[derive(Args)]
#[command(after_help = EXAMPLES, group = ArgGroup::new("origin"))]
pub(crate) struct Coordinator {
    /// The folder for its log and catalogue
    #[arg(long)]
    dir: PathBuf,
    /// Found a new cluster and write DIR/cluster.toml, unless DIR holds a coordinator already
    #[arg(long, group = "origin")]
    init: bool,
    /// Become the cluster's only coordinator, in an empty DIR, from a file that `capstan backup` wrote
    #[arg(long, value_name = "FILE", group = "origin")]
    restore: Option<PathBuf>,
    /// The same, from the newest automatic backup on the nodes; give one or more nodes' HOST:PORT
    #[arg(long, value_name = "ADDR,...", group = "origin", value_delimiter = ',', value_parser = values::address)]
    restore_from: Vec<String>,
    /// Make the coordinator in DIR the cluster's only one, because the others are lost or its files are damaged
    #[arg(long, group = "origin")]
    recover: bool,
    /// HOST:PORT to listen on; port 0 picks a free one
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7410", value_parser = values::address)]
    listen: String,
    /// HOST:PORT at which others reach it [default: the address it listens on]
    #[arg(long, value_name = "ADDR", value_parser = values::address)]
    advertise: Option<String>,
    #[command(flatten)]
    options: CoordinatorOptions,
    #[command(flatten)]
    process: ProcessOptions,
}

/// The options that `capstan coordinator` and `capstan up` share.
#[derive(Args)]
pub(super) struct CoordinatorOptions {
    /// What admission holds back; give every coordinator the same
    #[arg(long, value_enum, default_value = "node")]
    headroom: Headroom,
    /// Reads that each disk keeps free in every period for chunked titles, so that starts can go first [default: 2]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(0..=64))]
    cushion_slots: Option<u32>,
    /// How long to wait for a silent node before its copies are replaced; give every coordinator the same [default: 10m]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    repair_after: Option<Duration>,
    /// The least time between automatic backups onto the nodes; give every coordinator the same [default: 1m]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    backup_every: Option<Duration>,
}

impl CoordinatorOptions {
    pub(super) fn config(&self, dir: &Path, start: Start) -> CoordinatorConfig {
        let mut config = CoordinatorConfig::new(dir, start);
        config.cushion_slots = self.cushion_slots.unwrap_or(config.cushion_slots);
        config.repair_after = self.repair_after.unwrap_or(config.repair_after);
        config.backup_every = self.backup_every.unwrap_or(config.backup_every);
        config.headroom = match self.headroom {
            Headroom::Node => capstan_coordinator::Headroom::Node,
            Headroom::None => capstan_coordinator::Headroom::None,
        };
        config
    }
}

impl Coordinator {
    /// Runs the coordinator until it is stopped or removed. If its files turn out to be damaged and other coordinators
    /// can replace them, it rejoins the cluster without the process ending.
    pub(crate) async fn run(self, cluster: &Locator) -> Result<()> {
        let mut config = self.options.config(&self.dir, self.start(cluster)?);
        config.advertise = self.advertise.clone();
        let mut listener = listen(&self.listen).await?;
        let bound = listener.local_addr()?.to_string();
        let process = Process::prepare(&self.process).await?;
        let mut is_ready = false;
        loop {
            let start = capstan_coordinator::Coordinator::start(config.clone(), listener, process.stop.clone());
            let error = match process.start(start).await {
                Ok(None) => return Ok(()),
                Ok(Some(coordinator)) => {
                    process.readiness.follow(capstan_rpc::leader::Coordinators::new(&coordinator.cluster_file())?);
                    if !std::mem::replace(&mut is_ready, true) {
                        process.ready(self.advertise.as_ref().unwrap_or(&bound));
                    }
                    let Err(error) = coordinator.stopped().await else { return Ok(()) };
                    error
                }
                Err(error) => error,
            };
            if is_ready && (error.is_removed() || error.is_superseded()) {
                // The operator asked for this, so the process exits with success and a supervisor does not start it
                // again.
                tracing::info!("{error}");
                return Ok(());
            } else if !error.can_rejoin() {
                return Err(recovery::advise(error, &self.recovery_command(cluster)));
            }
            recovery::warn_of_rejoin(&error);
            // Report readiness now, or systemd would time the service out while it waits for the other coordinators.
            notify("READY=1");
            config.start = Start::Rejoin(self.named_file(cluster)?);
            listener = listen(&bound).await?;
        }
    }

    fn recovery_command(&self, cluster: &Locator) -> String {
        let advertise = self.advertise.as_ref().map(|address| format!(" --advertise {}", shell_word(address)));
        let file = cluster.given().map(|path| format!(" --cluster {}", shell_word(path)));
        let (dir, listen) = (shell_word(&self.dir), shell_word(&self.listen));
        let more: String = [advertise, file].into_iter().flatten().collect();
        format!("capstan coordinator --dir {dir} --listen {listen}{more} --recover")
    }

    /// Loads the cluster file given by --cluster, or else the one in the coordinator's folder, or else the one that the
    /// environment names.
    fn named_file(&self, cluster: &Locator) -> Result<ClusterFile> {
        let own_file = self.dir.join(cluster_file::FILE_NAME);
        match cluster.given() {
            None if ClusterFile::exists(&own_file) => ClusterFile::load(&own_file).map_err(|error| match error {
                FileError::Damaged(_) => anyhow!("{error}; name a copy of the administrator's file with --cluster"),
                error => error.into(),
            }),
            None if !is_in_environment() => {
                Err(Stop::usage("name the cluster's file with --cluster; every node has a copy"))
            }
            _ => cluster.load(),
        }
    }

    /// Decides how the coordinator starts. Joining changes the quorum, so a cluster file that was merely found in a
    /// default place never causes a join.
    fn start(&self, cluster: &Locator) -> Result<Start> {
        let named = || self.named_file(cluster);
        if self.recover {
            return Ok(Start::Recover(named()?));
        } else if let Some(backup) = backup_source(self.restore.as_deref(), &self.restore_from) {
            return Ok(Start::Restore(named()?, backup));
        }
        match (self.init, cluster.given()) {
            (true, Some(_)) => Err(Stop::usage("--init founds a cluster and --cluster joins one; give only one")),
            (true, None) => Ok(Start::Init),
            (false, None) if !ClusterFile::exists(&self.dir.join(cluster_file::FILE_NAME)) && !is_in_environment() => {
                Err(Stop::usage("give --init to found a cluster, or --cluster FILE to join one"))
            }
            (false, _) => Ok(Start::Join(named()?)),
        }
    }
}

/// The backup that `--restore` or `--restore-from` names, if either was given.
pub(super) fn backup_source(file: Option<&Path>, nodes: &[String]) -> Option<BackupSource> {
    let on_nodes = (!nodes.is_empty()).then(|| BackupSource::Nodes(nodes.to_vec()));
    file.map(|file| BackupSource::File(file.to_owned())).or(on_nodes)
}

fn is_in_environment() -> bool {
    std::env::var_os("CAPSTAN_CLUSTER").is_some_and(|path| !path.is_empty())
}
