//! Starts a dev cluster's roles, and stops them in the opposite order.

use std::path::{Path, PathBuf};

use anyhow::Result;
use capstan_coordinator::{Coordinator, CoordinatorConfig, Start};
use capstan_gateway::{Console, ConsoleConfig, Gateway, GatewayConfig};
use capstan_node::{DiskConfig, Node, NodeConfig, NodeError};
use capstan_proto::v1::Scheduler;
use capstan_rpc::{
    cluster_file::{self, ClusterFile},
    local::LocalNode,
};
use futures::future::join_all;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use super::layout::NodeLayout;
use crate::{
    output,
    servers::{listen::listen, node::SMARTCTL, recovery, tier::Tier},
    values::Disk,
};

const ANY_PORT: &str = "127.0.0.1:0";

pub(super) struct Roles {
    coordinator: Tier,
    nodes: Tier,
    gateway: Tier,
    local_nodes: Vec<LocalNode>,
}

impl Roles {
    pub(super) fn new(stop_all: CancellationToken) -> Self {
        let tier = || Tier::new(stop_all.clone());
        Self { coordinator: tier(), nodes: tier(), gateway: tier(), local_nodes: Vec::new() }
    }

    /// Also writes the cluster file in `dir`. `local_dirs` are the folders of the nodes and disks that it has had.
    pub(super) async fn start_coordinator(
        &mut self,
        dir: &Path,
        local_dirs: Vec<PathBuf>,
        recover: bool,
    ) -> Result<ClusterFile> {
        let path = dir.join(cluster_file::FILE_NAME);
        // Copies of the cluster file stay good for as long as the port does.
        let previous = ClusterFile::load(&path).ok().and_then(|file| file.coordinators.into_iter().next());
        let previous = previous.filter(|address| address.starts_with("127.0.0.1:"));
        let listener = match listen(previous.as_deref().unwrap_or(ANY_PORT)).await {
            Ok(listener) => listener,
            Err(_) => listen(ANY_PORT).await?,
        };
        let mut config = CoordinatorConfig::new(dir.join("coordinator"), Start::Init);
        let command = format!("capstan dev --dir {} --recover", recovery::quote(dir));
        if recover {
            let own = ClusterFile::load(&config.dir.join(cluster_file::FILE_NAME));
            config.start = Start::Recover(own.or_else(|_| ClusterFile::load(&path))?);
        } else if !local_dirs.is_empty() && Coordinator::member_in(&config.dir)?.is_none() {
            // Founding another cluster would overwrite the last copy of this one's secret.
            return Err(recovery::refusal(format!("{:?} is missing or empty", config.dir), &command));
        }
        config.local_dirs = local_dirs;
        let started = Coordinator::start(config, listener, self.coordinator.stop.clone()).await;
        let coordinator = started.map_err(|error| recovery::advise(error, &command))?;
        let cluster = coordinator.cluster_file();
        self.coordinator.watch(coordinator.stopped());
        cluster.save(&path)?;
        tokio::spawn(self.coordinator.stop.clone().run_until_cancelled_owned(publish_rotations(cluster.clone(), path)));
        Ok(cluster)
    }

    /// Returns how each one fared.
    pub(super) async fn start_nodes(
        &mut self,
        cluster: &ClusterFile,
        dir: &Path,
        nodes: &[NodeLayout],
        scheduler: Scheduler,
        configure: impl Fn(&Disk) -> Result<DiskConfig>,
    ) -> Result<Vec<Result<(), NodeError>>> {
        let mut starts = Vec::new();
        for node in nodes {
            let disks = node.disks.iter().map(&configure).collect::<Result<_>>()?;
            let mut config = NodeConfig::new(cluster.clone(), dir.join(&node.dir), disks);
            (config.scheduler, config.smartctl) = (scheduler, Some(SMARTCTL.into()));
            starts.push(Node::start(config, listen(ANY_PORT).await?, self.nodes.stop.clone()));
        }
        let started = join_all(starts).await;
        self.local_nodes.extend(started.iter().flatten().map(Node::local));
        Ok(started.into_iter().map(|outcome| outcome.map(|node| self.nodes.watch(node.stopped()))).collect())
    }

    /// Returns its URL.
    pub(super) async fn start_gateway(&mut self, mut config: GatewayConfig, listener: TcpListener) -> Result<String> {
        config.local_nodes = std::mem::take(&mut self.local_nodes);
        // There is no other gateway to hand over to.
        config.stop_grace = std::time::Duration::ZERO;
        let gateway = Gateway::start(config, listener, self.gateway.stop.clone()).await?;
        let url = gateway.url().to_owned();
        self.gateway.watch(gateway.stopped());
        Ok(url)
    }

    /// Takes any port if `port` is `None`, or is in use. Returns its URL.
    pub(super) async fn start_console(&mut self, config: ConsoleConfig, port: Option<u16>) -> Result<String> {
        let listener = match listen(&format!("127.0.0.1:{}", port.unwrap_or(0))).await {
            Ok(listener) => listener,
            Err(_) => {
                output::note("note: the port after the gateway's is taken, so the console has another");
                listen(ANY_PORT).await?
            }
        };
        let console = Console::start(config, listener, self.gateway.stop.clone()).await?;
        let url = console.url().to_owned();
        self.gateway.watch(console.stopped());
        Ok(url)
    }

    pub(super) async fn stop(self) -> Result<()> {
        let (gateway, nodes) = (self.gateway.stop().await, self.nodes.stop().await);
        self.coordinator.stop().await.and(nodes).and(gateway)
    }
}

/// The secret may be rotated with another copy of the cluster file than this.
async fn publish_rotations(cluster: ClusterFile, path: PathBuf) {
    let mut saved = cluster.secret.authority();
    loop {
        cluster.secret.switched_from(saved).await;
        saved = cluster.secret.authority();
        cluster.save(&path).unwrap_or_else(|error| tracing::warn!("{error}"));
    }
}
