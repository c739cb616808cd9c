//! The running roles of a dev cluster, which stop in the opposite order to that in which they started.

use std::path::{Path, PathBuf};

use anyhow::Result;
use capstan_coordinator::{Coordinator, CoordinatorConfig, Start};
use capstan_rpc::cluster_file::{self, ClusterFile};
use tokio_util::sync::CancellationToken;

use crate::{
    output::shell_word,
    servers::{listen::listen, recovery, role_group::RoleGroup},
};

pub(super) const ANY_PORT: &str = "127.0.0.1:0";

pub(super) struct Roles {
    coordinator: RoleGroup,
    pub(super) nodes: RoleGroup,
    /// The gateway and the console.
    pub(super) gateway: RoleGroup,
}

impl Roles {
    pub(super) fn new(stop_all: CancellationToken) -> Self {
        let group = || RoleGroup::new(stop_all.clone());
        Self { coordinator: group(), nodes: group(), gateway: group() }
    }

    /// Starts the coordinator and writes the cluster file in `dir`. `local_dirs` are the folders of the nodes and disks
    /// that the cluster has had so far.
    pub(super) async fn start_coordinator(
        &mut self,
        dir: &Path,
        local_dirs: Vec<PathBuf>,
        recover: bool,
    ) -> Result<ClusterFile> {
        let path = dir.join(cluster_file::FILE_NAME);
        // The previous port is preferred, because copies of the cluster file name it.
        let previous = ClusterFile::load(&path).ok().and_then(|file| file.coordinators.into_iter().next());
        let previous = previous.filter(|address| address.starts_with("127.0.0.1:"));
        let listener = match listen(previous.as_deref().unwrap_or(ANY_PORT)).await {
            Ok(listener) => listener,
            Err(_) => listen(ANY_PORT).await?,
        };
        let mut config = CoordinatorConfig::new(dir.join("coordinator"), Start::Init);
        let command = format!("capstan dev --dir {} --recover", shell_word(dir));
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

    pub(super) async fn stop(self) -> Result<()> {
        let (gateway, nodes) = (self.gateway.stop().await, self.nodes.stop().await);
        self.coordinator.stop().await.and(nodes).and(gateway)
    }
}

/// Rewrites the cluster file at `path` whenever the secret changes. The operator may have rotated the secret through
/// another copy of the file.
async fn publish_rotations(cluster: ClusterFile, path: PathBuf) {
    let mut saved = cluster.secret.authority();
    loop {
        cluster.secret.switched_from(saved).await;
        saved = cluster.secret.authority();
        cluster.save(&path).unwrap_or_else(|error| tracing::warn!("{error}"));
    }
}
