//! Starts a coordinator and sees it through to its stop.

#[cfg(test)]
mod tests;

use std::{
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use capstan_proto::{
    ids::MemberId,
    names,
    v1::{
        ServerKind, backups_server::BackupsServer, catalogue_server::CatalogueServer, cluster_server::ClusterServer,
        enrolment_server::EnrolmentServer, keys_server::KeysServer, maintenance_server::MaintenanceServer,
        multiparts_server::MultipartsServer, playback_server::PlaybackServer, seats_server::SeatsServer,
        secrets_server::SecretsServer,
    },
};
use capstan_rpc::{
    checkup::CheckupService,
    cluster_file::ClusterFile,
    discovery::Announcement,
    leader::Coordinators,
    rotation::{Follower, ServerKey},
    server,
    transport::Credentials,
};
use tokio::{
    net::TcpListener,
    sync::oneshot,
    task::{JoinHandle, spawn_blocking},
    time::timeout,
};
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;

use crate::{
    CoordinatorConfig, CoordinatorError, Start,
    backup::{
        history::Conflict,
        lookout::{self, Finding},
        restore,
    },
    catalogue,
    consensus::{self, Consensus, ConsensusError, Running, Settings},
    error::Cause,
    folder::{Folder, Found, Stage},
    leader::{Leader, Policy},
    maintenance::Nodes,
    presence::{self, Announcer},
    rejoin,
    service::{
        BackupService, CatalogueService, ClusterService, EnrolmentService, KeyService, MaintenanceService,
        MultipartService, PlaybackService, SeatService, SecretService,
    },
};

/// A cluster file that cannot be written, as on a full disk, holds up the start no longer than this.
const LISTING_TIMEOUT: Duration = Duration::from_secs(2);

/// A running coordinator.
pub struct Coordinator {
    cluster: ClusterFile,
    consensus: Consensus,
    life: JoinHandle<Result<(), Cause>>,
}

impl Coordinator {
    /// Starts a coordinator, which runs until `stop` is cancelled.
    ///
    /// One that is alone leads by the time this returns, and one that joins has become a voter. One
    /// of several that resumes does not wait for the others.
    pub async fn start(
        config: CoordinatorConfig,
        listener: TcpListener,
        stop: CancellationToken,
    ) -> Result<Self, CoordinatorError> {
        Ok(Self::start_with(config, listener, stop, Settings::new(catalogue::apply)).await?)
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
        let hints = config.start.cluster().map(|given| given.coordinators.clone()).unwrap_or_default();
        coordinators.learn(hints.iter().map(String::as_str));
        if let Some(given) = config.start.cluster() {
            folder.cluster.secret.adopt(&given.secret);
        }
        let (dir, id) = (folder.dir.clone(), folder.id);
        let key = spawn_blocking(move || ServerKey::in_folder(&dir, ServerKind::Coordinator, id.0)).await?;
        let mut follower = Follower::new(folder.cluster.secret.clone(), coordinators.clone(), Some(key));
        follower.prepare(&address).await;
        let launch = {
            let (folder, address) = (folder.clone(), address.clone());
            move || {
                folder.mend()?;
                let launched = consensus::launch(folder.dir.clone(), folder.id, address, &folder.cluster, settings);
                launched.map_err(|error| folder.explain(error))
            }
        };
        let running = spawn_blocking(launch).await??;
        let (cluster, consensus) = (folder.cluster.clone(), running.consensus.clone());
        let credentials = Credentials::new(&cluster);
        let announcer = Announcer { id, address, credentials, coordinators, consensus: consensus.clone() };
        let (ready, is_ready) = oneshot::channel();
        let policy = Policy {
            headroom: config.headroom,
            cushion_slots: config.cushion_slots,
            repair_after: config.repair_after,
            backup_every: config.backup_every,
        };
        let life = tokio::spawn(async move {
            match check_start(&folder, &running, &config.local_dirs).await {
                None => live(folder, running, (announcer, follower), listener, policy, stop, ready).await,
                Some(cause) => running.stop().await.map_err(Cause::from).and(Err(cause)),
            }
        });
        if is_ready.await.is_err() {
            return Err(life.await?.err().unwrap_or(Cause::Interrupted));
        }
        Ok(Self { cluster, consensus, life })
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
        let coordinators = presence::addresses(&self.consensus.status().borrow());
        let file = self.cluster.clone();
        if coordinators.is_empty() { file } else { ClusterFile { coordinators, ..file } }
    }

    /// Returns once the coordinator has stopped and let go of its folder: cleanly after its token
    /// was cancelled, or on a fatal error, or because it was removed from the cluster.
    pub async fn stopped(self) -> Result<(), CoordinatorError> {
        Ok(self.life.await.map_err(Cause::from)??)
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
        presence::probe(cluster).await.map_err(Cause::Join)?;
    }
    spawn_blocking(move || Folder::create(&config, lock, &address)).await?
}

/// Why a coordinator that has read its files must not serve, if there is a reason.
async fn check_start(folder: &Arc<Folder>, running: &Running, local_dirs: &[PathBuf]) -> Option<Cause> {
    let leader = Leader::new(running.consensus.clone(), folder.cluster.secret.clone());
    let finding = lookout::check_start(&leader, &Nodes::new(Credentials::new(&folder.cluster)), local_dirs).await?;
    Some(record_finding(folder.clone(), finding).await)
}

async fn record_finding(folder: Arc<Folder>, (conflict, source): Finding) -> Cause {
    match conflict {
        Conflict::Superseded(generation) => {
            tracing::warn!("a later generation of the catalogue, {generation}, is known to {source}");
            let dir = folder.dir.clone();
            if let Ok(Err(error)) = spawn_blocking(move || folder.record_superseded(generation)).await {
                tracing::warn!("{error}");
            }
            Cause::Superseded(dir)
        }
        Conflict::Predates(generation) => {
            let problem =
                format!("it is an older copy, from before generation {generation}, which is known to {source}");
            record_damage(folder, problem).await
        }
        Conflict::Behind { entries, coordinators } => {
            // The copy may be from before the others joined. It must join them, and not recover without them.
            if coordinators.len() > 1 {
                let (file, path) = (ClusterFile { coordinators, ..folder.cluster.clone() }, folder.cluster_path());
                if let Ok(Err(error)) = spawn_blocking(move || file.keep(&path)).await {
                    tracing::warn!("{error}");
                }
            }
            let problem = format!("it is an older copy, which lacks at least {entries} log entries known to {source}");
            record_damage(folder, problem).await
        }
    }
}

async fn record_damage(folder: Arc<Folder>, problem: String) -> Cause {
    let record = move || {
        folder.record_damage(&problem).unwrap_or_else(|error| tracing::warn!("{error}"));
        folder.damaged(problem)
    };
    spawn_blocking(record).await.unwrap_or_else(Cause::from)
}

/// Serves until told to stop or unable to go on, then takes everything down in order.
async fn live(
    folder: Arc<Folder>,
    running: Running,
    (announcer, mut follower): (Announcer, Follower),
    listener: TcpListener,
    policy: Policy,
    stop: CancellationToken,
    ready: oneshot::Sender<()>,
) -> Result<(), Cause> {
    // Not a child of `stop`: a leader that hands over must still hear the others.
    let stop_serving = CancellationToken::new();
    let leader = Leader::new(running.consensus.clone(), folder.cluster.secret.clone());
    let nodes = Nodes::new(Credentials::new(&folder.cluster));
    let secret = &folder.cluster.secret;
    leader.load_revocations().await.ok();
    let examined = running.consensus.clone();
    let routes = Routes::default()
        .add_service(running.peer_service.clone())
        .add_service(BackupsServer::new(BackupService::new(leader.clone())))
        .add_service(CatalogueServer::new(CatalogueService::new(leader.clone(), secret.clone(), nodes.clone())))
        .add_service(CheckupService::server(folder.id.0, &folder.cluster, move |it| {
            crate::service::checkup::inspect(&examined, it)
        }))
        .add_service(ClusterServer::new(ClusterService::new(leader.clone())))
        .add_service(EnrolmentServer::new(EnrolmentService::new(leader.clone(), secret.clone())))
        .add_service(KeysServer::new(KeyService::new(leader.clone())))
        .add_service(MaintenanceServer::new(MaintenanceService::new(leader.clone(), nodes.clone())))
        .add_service(MultipartsServer::new(MultipartService::new(leader.clone(), secret.clone())))
        .add_service(SeatsServer::new(SeatService::new(leader.clone(), folder.cluster.secret.clone())))
        .add_service(SecretsServer::new(SecretService::new(leader.clone())))
        .add_service(PlaybackServer::new(PlaybackService::new(leader.clone())));
    let mut leading = tokio::spawn(leader.clone().run(nodes.clone(), policy));
    let serving = {
        let (cluster, revoked, stop) = (folder.cluster.clone(), leader.revoked.clone(), stop_serving.clone());
        tokio::spawn(async move {
            let _stop_on_drop = stop.clone().drop_guard();
            server::serve(listener, &cluster, revoked, routes, stop).await
        })
    };
    let keeper = presence::keep_cluster_file(folder.clone(), running.consensus.status(), running.listed.clone());
    let keeper = tokio::spawn(keeper);

    let work = async {
        let _announcement = Announcement::of_coordinator(folder.cluster.id, &announcer.address);
        if folder.stage == Stage::Joining {
            announcer.join().await?;
            let folder = folder.clone();
            spawn_blocking(move || folder.record(Stage::Member)).await??;
        }
        let mut listed = running.listed.subscribe();
        let _ = timeout(LISTING_TIMEOUT, listed.wait_for(|listed| listed.contains(&announcer.address))).await;
        // One of several that resumes may be needed for the quorum that it would be asking.
        if folder.stage == Stage::Joining || running.consensus.status().borrow().leads_alone {
            follower.enrol().await;
        }
        // Nobody holds a coordinator whose start was abandoned, so it stops.
        ready.send(()).map_err(|()| Cause::Interrupted)?;
        tokio::join!(announcer.keep_in_touch(), follower.run());
        std::future::pending().await
    };
    let outcome: Result<(), Cause> = tokio::select! {
        outcome = work => outcome,
        finding = lookout::watch(&leader, &nodes, &folder) => Err(record_finding(folder.clone(), finding).await),
        () = leader.follow_revocations() => Ok(()),
        () = crate::naming::follow(&leader) => Ok(()),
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
    keeper.await?;
    match stopped {
        // The leader may have shown it, and its own files might pass at the next start.
        Err(ConsensusError::Damaged(problem)) => return Err(record_damage(folder, problem).await),
        stopped => stopped?,
    }
    served?;
    outcome
}
