//! `capstan dev`, which runs a coordinator, several nodes, a gateway and the console in one process, on loopback.

mod layout;
mod roles;
mod upload;

use std::{
    path::{Path, PathBuf},
    time::{Duration, SystemTime},
};

use anyhow::Result;
use capstan_files::durable::DirLock;
use capstan_gateway::{Console, ConsoleConfig, Gateway, GatewayConfig, console_link};
use capstan_node::{DiskConfig, Node, NodeConfig, PlatterConfig};
use capstan_proto::v1::Scheduler;
use capstan_rpc::{cluster_file, leader::Coordinators};
use capstan_scheduler::platter::scheme_for;
use clap::{Args, value_parser};
use futures::future::join_all;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use self::{
    layout::Layout,
    roles::{ANY_PORT, Roles},
};
use super::{
    gateway::CacheOption,
    listen::listen,
    node::SMARTCTL,
    platter::PlatterOptions,
    process::{Process, ProcessOptions},
    startup::{BUCKET, data_dir},
};
use crate::{
    cluster::Locator,
    exit::Stop,
    objects::{Sources, find_sources},
    output,
    values::{self, Disk, Place},
};

const EXAMPLES: &str = "\
Examples:
  capstan dev film.mp4
  capstan dev ~/Videos --disk /mnt/a/capstan --disk /mnt/b/capstan:500GB

It remembers its nodes and disks, and keeps everything when it is stopped.";

const LINK_LIFE: Duration = Duration::from_secs(12 * 3600);
const MAX_NODES: i64 = 32;
const MAX_DISKS: i64 = 16;
/// The size of a disk inside the cluster's folder when its platter scheme has zones or regions, which need a fixed
/// size.
const DIVIDED_DISK_BYTES: u64 = 1 << 30;

/// Run a whole cluster in one process, on loopback, and serve some files from it
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Dev {
    /// Files or folders to store in the public bucket `media`
    #[arg(value_name = "FILE")]
    paths: Vec<PathBuf>,
    /// The folder for the cluster [default: ~/.local/share/capstan/dev]
    #[arg(long)]
    dir: Option<PathBuf>,
    /// The gateway's port, with the console on the next; 0 picks free ones
    #[arg(long, default_value_t = 7400)]
    port: u16,
    /// Nodes with their disks in DIR [default: 3]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=MAX_NODES))]
    nodes: Option<u32>,
    /// Disks in each of those nodes [default: 2]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=MAX_DISKS))]
    disks: Option<u32>,
    /// A folder to use as a disk, in a node of its own; may be repeated
    #[arg(long, value_name = "PATH[:SIZE]", conflicts_with_all = ["nodes", "disks"])]
    disk: Vec<Disk>,
    /// The order in which hard disks serve reads
    #[arg(long, default_value = "deadline-scan", value_parser = values::scheduler())]
    scheduler: Scheduler,
    /// Go on from the latest sound catalogue, because the coordinator's files are damaged, and exit
    #[arg(long)]
    recover: bool,
    #[command(flatten)]
    cache: CacheOption,
    #[command(flatten)]
    process: ProcessOptions,
    #[command(flatten)]
    platter: PlatterOptions,
}

impl Dev {
    pub(crate) async fn run(self, cluster: &Locator) -> Result<()> {
        if cluster.given().is_some() {
            return Err(Stop::usage("dev runs its own cluster and takes no --cluster; choose its folder with --dir"));
        }
        self.disk.iter().map(Some).chain([None]).try_for_each(|disk| self.platter.of(disk, &self.disk).map(drop))?;
        let sources = find_sources(&self.paths, &Place { bucket: BUCKET.to_owned(), key: String::new() })?;
        let dir = data_dir(self.dir.clone().or_else(cluster_file::default_dev_dir), &self.disk)?;
        if self.recover {
            return recover(&dir).await;
        }
        let listener = listen(&format!("127.0.0.1:{}", self.port)).await?;
        let process = Process::prepare(&self.process).await?;
        let _lock = DirLock::acquire(&dir)?;

        let mut roles = Roles::new(process.stop.clone());
        let started = process.start(self.start(&dir, listener, &sources, &mut roles)).await;
        if let Ok(Some((url, coordinators))) = &started {
            process.readiness.follow(coordinators.clone());
            suggest_cluster_file(&dir.join(cluster_file::FILE_NAME));
            process.ready(url);
            process.stop.cancelled().await;
        }
        let stopped = roles.stop().await;
        started.and(stopped)
    }

    /// Starts every role and uploads the sources. Returns the gateway's URL and a client of the coordinator.
    async fn start(
        &self,
        dir: &Path,
        listener: TcpListener,
        sources: &Sources,
        roles: &mut Roles,
    ) -> Result<(String, Coordinators)> {
        let mut layout = Layout::open(dir)?;
        let wanted =
            if self.disk.is_empty() { layout.grown(self.nodes, self.disks) } else { layout.with(&self.disk)? };
        let cluster = roles.start_coordinator(dir, layout.folders(dir), false).await?;

        let mut starts = Vec::new();
        for node in &wanted {
            let disks = node.disks.iter().map(|disk| self.configure(dir, disk)).collect::<Result<_>>()?;
            let mut config = NodeConfig::new(cluster.clone(), dir.join(&node.dir), disks);
            (config.scheduler, config.smartctl) = (self.scheduler, Some(SMARTCTL.into()));
            starts.push(Node::start(config, listen(ANY_PORT).await?, roles.nodes.stop.clone()));
        }
        let nodes = join_all(starts).await;
        let local_nodes = nodes.iter().flatten().map(Node::local).collect();
        let outcomes = nodes.into_iter().map(|outcome| outcome.map(|node| roles.nodes.watch(node.stopped())));
        layout.record_outcomes(wanted, outcomes.collect())?;

        let mut config = GatewayConfig::new(cluster.clone());
        self.cache.apply(&mut config);
        config.local_nodes = local_nodes;
        // There is no other gateway to hand the viewers over to, so a grace period would only delay the exit.
        config.stop_grace = Duration::ZERO;
        let gateway = Gateway::start(config, listener, roles.gateway.stop.clone()).await?;
        let url = gateway.url().to_owned();
        roles.gateway.watch(gateway.stopped());

        let config = ConsoleConfig::new(cluster.clone(), &url);
        let console = Console::start(config, self.console_listener().await?, roles.gateway.stop.clone()).await?;
        let console_url = console.url().to_owned();
        roles.gateway.watch(console.stopped());

        upload::upload_changed(&cluster, sources, &url, SystemTime::now() + LINK_LIFE).await?;
        let link = console_link(&console_url, &cluster.secret, SystemTime::now() + LINK_LIFE)?;
        let _ = output::line(format_args!("console {link}"));
        Ok((url, Coordinators::new(&cluster)?))
    }

    /// Listens on the port after the gateway's. Any free port is used if that one is taken, or if `--port` is 0.
    async fn console_listener(&self) -> Result<TcpListener> {
        let port = if self.port == 0 { 0 } else { self.port.wrapping_add(1) };
        if let Ok(listener) = listen(&format!("127.0.0.1:{port}")).await {
            return Ok(listener);
        }
        output::note("note: the port after the gateway's is taken, so the console has another");
        listen(ANY_PORT).await
    }

    /// Configures one disk. If `--disk` was given, the platter options apply only to the disks that it names.
    fn configure(&self, dir: &Path, disk: &Disk) -> Result<DiskConfig> {
        let mut config = Disk { path: dir.join(&disk.path), ..*disk }.config();
        let given = self.disk.iter().find(|given| layout::resolve(&given.path).is_ok_and(|path| path == disk.path));
        let is_chosen_for = given.is_some() || self.disk.is_empty();
        config.platter = if is_chosen_for { self.platter.of(given, &self.disk)? } else { PlatterConfig::default() };
        if disk.path.is_relative() && config.platter.scheme.is_some_and(|scheme| scheme_for(scheme).has_bands()) {
            config.size = Some(DIVIDED_DISK_BYTES);
        }
        Ok(config)
    }
}

async fn recover(dir: &Path) -> Result<()> {
    let _lock = DirLock::acquire(dir)?;
    let mut roles = Roles::new(CancellationToken::new());
    roles.start_coordinator(dir, Layout::open(dir)?.folders(dir), true).await?;
    roles.stop().await?;
    output::line("the catalogue is recovered; start the cluster as usual")
}

fn suggest_cluster_file(path: &Path) {
    if cluster_file::default_path().is_none_or(|found| found != path) {
        output::note(format_args!("note: other commands reach this cluster with --cluster {path:?}"));
    }
}
