//! Starts and stops a coordinator.
//!
//! A start opens the folder, launches Raft, checks that the files are not out of date, and then serves. The task that
//! serves also owns the orderly shutdown.

mod staleness;
#[cfg(test)]
mod tests;

use std::{
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use capstan_proto::{ids::MemberId, names, v1::ServerKind};
use capstan_rpc::{
    cluster_file::ClusterFile,
    discovery::Announcement,
    leader::Coordinators,
    rotation::{Follower, ServerKey},
    server,
    transport::Credentials,
};
use futures::future::BoxFuture;
use tokio::{
    net::TcpListener,
    sync::oneshot,
    task::{JoinHandle, spawn_blocking},
    time::timeout,
};
use tokio_util::sync::CancellationToken;

use self::staleness::{StalenessCheck, record_damage, record_finding};
use crate::{
    CoordinatorConfig, CoordinatorError, Start,
    backup::restore,
    catalogue,
    consensus::{self, Consensus, ConsensusError, Running, Settings},
    error::Cause,
    folder::{Folder, Found, Stage},
    leader::Leader,
    membership::{
        self,
        announce::{self, Announcer},
        rejoin,
    },
    node_clients::NodeClients,
    replicated::ReplicatedCatalogue,
    revocations::RevocationList,
    service::{self, Services},
};

/// A cluster file that cannot be written, as on a full disk, holds up the start for no longer than this.
const LISTING_TIMEOUT: Duration = Duration::from_secs(2);

/// A running coordinator.
pub struct Coordinator {
    cluster: ClusterFile,
    consensus: Consensus,
    task: JoinHandle<Result<(), Cause>>,
}

impl Coordinator {
    /// Starts a coordinator, which runs until `stop` is cancelled.
    ///
    /// By the time this returns, a sole coordinator leads, and a joining one has become a voter. A coordinator that
    /// resumes as one of several does not wait for the others.
    pub fn start(
        config: CoordinatorConfig,
        listener: TcpListener,
        stop: CancellationToken,
    ) -> BoxFuture<'static, Result<Self, CoordinatorError>> {
        Box::pin(async { Ok(Self::start_with(config, listener, stop, Settings::new(catalogue::apply)).await?) })
    }

    async fn start_with(
        config: CoordinatorConfig,
        listener: TcpListener,
        stop: CancellationToken,
        settings: Settings,
    ) -> Result<Self, Cause> {
        if config.start.cluster().is_some_and(|cluster| cluster.secret.root().is_none()) {
            return Err(Cause::NoSecret);
        }
        let address = advertised(&config, &listener)?;
        let folder = Arc::new(open_folder(config.clone(), address.clone()).await?);
        let coordinators = Coordinators::new(&folder.cluster).map_err(Cause::Address)?;
        if let Some(given) = config.start.cluster() {
            coordinators.learn(given.coordinators.iter().map(String::as_str));
            folder.cluster.secret.adopt(&given.secret);
        }
        let (dir, id) = (folder.dir.clone(), folder.id);
        let key = spawn_blocking(move || ServerKey::in_folder(&dir, ServerKind::Coordinator, id.0)).await?;
        let mut follower = Follower::new(folder.cluster.secret.clone(), coordinators.clone(), Some(key));
        follower.prepare(&address).await;
        let launch = {
            let (folder, address) = (folder.clone(), address.clone());
            move || {
                folder.repair_state_files()?;
                let launched = consensus::launch(folder.dir.clone(), folder.id, address, &folder.cluster, settings);
                launched.map_err(|error| folder.explain(error))
            }
        };
        let running = spawn_blocking(launch).await??;
        let (cluster, consensus) = (folder.cluster.clone(), running.consensus.clone());
        let credentials = Credentials::new(&cluster);
        let announcer = Announcer { id, address, credentials, coordinators, consensus: consensus.clone() };
        let (ready, is_ready) = oneshot::channel();
        let task = tokio::spawn(async move {
            let catalogue = ReplicatedCatalogue { consensus: running.consensus.clone() };
            let nodes = NodeClients::new(Credentials::new(&folder.cluster));
            let finding =
                StalenessCheck { catalogue, nodes, folder: folder.clone() }.at_start(&config.local_dirs).await;
            match finding {
                None => serve(folder, running, (announcer, follower), listener, config, stop, ready).await,
                Some(finding) => {
                    let cause = record_finding(folder.clone(), finding).await;
                    running.stop().await.map_err(Cause::from).and(Err(cause))
                }
            }
        });
        if is_ready.await.is_err() {
            return Err(task.await?.err().unwrap_or(Cause::Interrupted));
        }
        Ok(Self { cluster, consensus, task })
    }

    /// The coordinator that `dir` holds, if any.
    pub fn member_in(dir: &Path) -> Result<Option<MemberId>, CoordinatorError> {
        Ok(Folder::member_in(dir).map_err(Cause::from)?)
    }

    /// Moves the folder of a coordinator that is not running into `set-aside` beside it, where the last three are kept,
    /// and erases the cluster's secret from it. Returns where it now is, unless it held no catalogue.
    pub fn set_aside(dir: &Path) -> Result<Option<PathBuf>, CoordinatorError> {
        Ok(Folder::set_aside(dir).map_err(Cause::from)?)
    }

    /// The cluster's credentials, and the addresses of its coordinators as this one now knows them.
    pub fn cluster_file(&self) -> ClusterFile {
        let coordinators = announce::addresses(&self.consensus.status().borrow());
        let file = self.cluster.clone();
        if coordinators.is_empty() { file } else { ClusterFile { coordinators, ..file } }
    }

    /// Returns once the coordinator has stopped and let go of its folder: cleanly after its token
    /// was cancelled, or on a fatal error, or because it was removed from the cluster.
    pub async fn stopped(self) -> Result<(), CoordinatorError> {
        Ok(self.task.await.map_err(Cause::from)??)
    }
}

impl std::fmt::Debug for Coordinator {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Coordinator").field("cluster", &self.cluster.id).finish_non_exhaustive()
    }
}

fn advertised(config: &CoordinatorConfig, listener: &TcpListener) -> Result<String, Cause> {
    let local = listener.local_addr().map_err(|error| Cause::Serve(error.to_string()))?;
    let address = config.advertise.clone().unwrap_or_else(|| local.to_string());
    names::check_address(&address).map_err(Cause::Address)?;
    match address.parse::<std::net::SocketAddr>() {
        Ok(socket) if socket.ip().is_unspecified() || socket.port() == 0 => Err(Cause::Unspecified(socket)),
        _ => Ok(address),
    }
}

/// Locks the folder, and first creates, restores, recovers or replaces its member if `config.start` asks for that.
async fn open_folder(config: CoordinatorConfig, address: String) -> Result<Folder, Cause> {
    let CoordinatorConfig { dir, start, .. } = config.clone();
    let lock = match (spawn_blocking(move || Folder::inspect(&dir, &start)).await??, &config.start) {
        (Found::Member(folder), Start::Recover(given)) => {
            return restore::recover(folder, given, &config.local_dirs, &address).await;
        }
        (Found::Member(folder), Start::Rejoin(given)) => return rejoin::replace(folder, given, &address).await,
        (Found::Member(folder), _) => return Ok(folder),
        (Found::Vacant(lock), Start::Recover(given)) => {
            let folder = Folder::unrecorded(&config.dir, lock, given.clone());
            return restore::recover(folder, given, &config.local_dirs, &address).await;
        }
        (Found::Vacant(lock), Start::Restore(cluster, source)) => {
            return restore::restore(&config.dir, lock, cluster, source, &address).await;
        }
        (Found::Vacant(lock), _) => lock,
    };
    if let Start::Join(cluster) | Start::Rejoin(cluster) = &config.start {
        announce::probe(cluster).await.map_err(Cause::Join)?;
    }
    spawn_blocking(move || Folder::create(&config, lock, &address)).await?
}

/// Serves until told to stop or unable to go on, then takes everything down in order.
async fn serve(
    folder: Arc<Folder>,
    running: Running,
    (announcer, mut follower): (Announcer, Follower),
    listener: TcpListener,
    config: CoordinatorConfig,
    stop: CancellationToken,
    ready: oneshot::Sender<()>,
) -> Result<(), Cause> {
    // This is not a child of `stop`, because a leader that is handing over must still hear the others.
    let stop_serving = CancellationToken::new();
    let catalogue = ReplicatedCatalogue { consensus: running.consensus.clone() };
    let nodes = NodeClients::new(Credentials::new(&folder.cluster));
    let revocations = RevocationList::new(catalogue.clone());
    revocations.reload().await.ok();
    let secret = folder.cluster.secret.clone();
    let leader = Leader::new(catalogue.clone(), secret.clone(), nodes.clone(), revocations.clone(), config);
    let services = Services {
        leader: leader.clone(),
        catalogue: catalogue.clone(),
        secret,
        nodes: nodes.clone(),
        revocations: revocations.clone(),
        one_at_a_time: Default::default(),
    };
    let routes = service::routes(services, &folder).add_service(running.peer_service.clone());
    let mut leading = tokio::spawn(leader.clone().run());
    let serving = {
        let (cluster, revoked, stop) = (folder.cluster.clone(), revocations.revoked.clone(), stop_serving.clone());
        tokio::spawn(async move {
            let _stop_on_drop = stop.clone().drop_guard();
            server::serve(listener, &cluster, revoked, routes, stop).await
        })
    };
    let file_updater =
        announce::update_cluster_file(folder.clone(), running.consensus.status(), running.listed.clone());
    let file_updater = tokio::spawn(file_updater);

    let work = async {
        let _announcement = Announcement::of_coordinator(folder.cluster.id, &announcer.address);
        if folder.stage == Stage::Joining {
            announcer.join().await?;
            let folder = folder.clone();
            spawn_blocking(move || folder.record(Stage::Member)).await??;
        }
        let mut listed = running.listed.subscribe();
        let _ = timeout(LISTING_TIMEOUT, listed.wait_for(|listed| listed.contains(&announcer.address))).await;
        // A coordinator that resumes as one of several must not wait here, since the quorum may need it.
        if folder.stage == Stage::Joining || running.consensus.status().borrow().leads_alone {
            follower.enrol().await;
        }
        // If the caller has abandoned the start, nobody holds this coordinator, so it stops.
        ready.send(()).map_err(|()| Cause::Interrupted)?;
        tokio::join!(announcer.run(), follower.run());
        std::future::pending().await
    };

    let staleness = StalenessCheck { catalogue: catalogue.clone(), nodes, folder: folder.clone() };
    let outcome: Result<(), Cause> = tokio::select! {
        outcome = work => outcome,
        finding = staleness.watch(&leader) => Err(record_finding(folder.clone(), finding).await),
        () = revocations.follow() => Ok(()),
        () = membership::names::follow(&catalogue) => Ok(()),
        () = stop.cancelled() => Ok(()),
        () = running.ended.cancelled() => Ok(()),
        () = stop_serving.cancelled() => Ok(()),
        ended = &mut leading => ended.map_err(Cause::from),
    };

    running.hand_over().await;
    leading.abort();
    stop_serving.cancel();
    let served = serving.await;
    let stopped = running.stop().await;
    file_updater.await?;
    match stopped {
        // Only the leader may have revealed the damage, so it is recorded in case the files pass at the next start.
        Err(ConsensusError::Damaged(problem)) => return Err(record_damage(folder, problem).await),
        stopped => stopped?,
    }
    served?;
    outcome
}
