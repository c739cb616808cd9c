//! Starts a node by opening its disks and putting its services and tasks together, and stops it in order.

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use capstan_files::durable::DirLock;
use capstan_proto::v1::{
    ListMembersRequest, Scheduler, ServerKind, blocks_server::BlocksServer, cluster_client::ClusterClient,
    tails_server::TailsServer, upkeep_server::UpkeepServer, vault_server::VaultServer,
};
use capstan_rpc::{
    checkup::CheckupService,
    enrolment,
    leader::Coordinators,
    link::Link,
    local::LocalNode,
    rotation::{Follower, ServerKey},
    server,
    trust::Revocations,
};
use futures::future::BoxFuture;
use tokio::{
    net::TcpListener,
    runtime::Handle,
    sync::{oneshot, watch},
    task::{JoinHandle, JoinSet},
    time::timeout,
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};
use tonic::service::Routes;

use crate::{
    NodeConfig, NodeError,
    backups::BackupService,
    checkpoints::Checkpoints,
    disk_manager::{DiskManager, Inventory, Opened, open_disks},
    reporter::{CALL_TIMEOUT, Reporter},
    service::{BlockService, TailService},
    smart,
    store::BufferPool,
    telemetry,
    threads::{blocking, poll_until},
    transfer::TransferService,
};

/// How long a new node looks for its cluster.
const SEARCH_TIMEOUT: Duration = Duration::from_secs(4);
/// How long a new node waits to be registered, which may take an election.
const JOIN_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a stopping node waits for the leader to hear of it. With no leader, readers find out for themselves.
const LEAVE_REPORT_TIMEOUT: Duration = capstan_proto::timing::NODE_SILENCE;
/// How long a stopping node waits for the reads and writes that it has accepted.
const FINISH_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a stopping node waits for operations that have reached a disk.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(3);
const RELEASE_POLL: Duration = Duration::from_millis(5);

/// A running storage node.
#[derive(Debug)]
pub struct Node {
    local: LocalNode,
    coordinators: Coordinators,
    task: JoinHandle<()>,
}

impl Node {
    /// Opens the disks, joins the cluster, and serves on `listener` until `stop` is cancelled. A node that has
    /// joined before starts even if no coordinator answers.
    pub fn start(
        config: NodeConfig,
        listener: TcpListener,
        stop: CancellationToken,
    ) -> BoxFuture<'static, Result<Self, NodeError>> {
        Box::pin(Self::start_serving(config, listener, stop))
    }

    async fn start_serving(
        mut config: NodeConfig,
        listener: TcpListener,
        stop: CancellationToken,
    ) -> Result<Self, NodeError> {
        telemetry::describe();
        config.check()?;
        if config.scheduler == Scheduler::Unspecified {
            config.scheduler = Scheduler::DeadlineScan;
        }
        let listening = listener.local_addr().map_err(|error| NodeError::Serve(error.to_string()))?;
        let (address, config) = (config.advertised_address(listening)?, Arc::new(config));
        let coordinators = Coordinators::new(&config.cluster).map_err(NodeError::Join)?;

        let inventory = blocking_with(&config, Inventory::take).await?;
        coordinators.learn(inventory.identity.coordinators.iter().map(String::as_str));
        let is_new = !inventory.identity.has_registered();
        if is_new {
            // The cluster must answer before any disk is labelled, in case the cluster file is the wrong one.
            let ask = |channel| async { ClusterClient::new(channel).list_members(ListMembersRequest {}).await };
            coordinators.call(SEARCH_TIMEOUT, ask).await.map_err(NodeError::Join)?;
        }
        let Opened { identity, dir_lock, disks, locks, queues, absent_disks } = open_disks(&config, inventory).await?;
        let advertised = address.clone();
        let link = blocking_with(&config, move |config| Link::find(config.link, listening.ip(), &advertised)).await;

        let node_id = identity.node_id.0;
        let key = blocking_with(&config, move |config| {
            config.cluster.secret.root().map(|_| ServerKey::in_folder(&config.dir, ServerKind::Node, node_id))
        });
        let mut follower = Follower::new(config.cluster.secret.clone(), coordinators.clone(), key.await);
        follower.prepare(&address).await;

        let checkpoints = Checkpoints::load(&config.dir, &disks, &config.cluster.secret).await;
        let revoked = Revocations::default();
        revoked.set(identity.revoked.iter().map(|id| id.0));
        let (identity, changes) = watch::channel(identity);
        let (halt, pool) = (CancellationToken::new(), BufferPool::default());
        let manager = Arc::new(DiskManager {
            config: config.clone(),
            coordinators: coordinators.clone(),
            disks,
            queues,
            pool: pool.clone(),
            identity,
            dir_lock: Arc::downgrade(&dir_lock),
            locks: locks.into(),
            halt: halt.clone(),
            opening: Default::default(),
            needs_registration: Default::default(),
        });

        let stop = stop.child_token();
        let reporter = Reporter {
            address: address.clone(),
            link,
            dir_lock,
            manager: manager.clone(),
            checkpoints: checkpoints.clone(),
            revoked: revoked.clone(),
            stop: stop.clone(),
        };
        // The server runs first, since readers may come as soon as the leader knows the address.
        let blocks = BlockService::new(config.cluster.secret.clone(), manager.disks.clone(), pool, halt.clone());
        let local = blocks.local(address);
        let (calls, mut tasks) = (blocks.calls.clone(), JoinSet::new());
        let (drives, watch_drives) = smart::monitor(config.smartctl.as_deref(), manager.disks.clone());
        let routes = routes(&manager, blocks, &checkpoints, drives, link);

        tasks.spawn(watch_drives);
        tasks.spawn(enrolment::keep_fresh(config.cluster.secret.clone(), coordinators.clone()));
        tasks.spawn(checkpoints.keep(config.dir.clone(), manager.disks.clone()));
        manager.disks.entries().iter().for_each(|entry| manager.run(entry));
        tasks.spawn(manager.clone().reopen_damaged_disks());
        for absent in absent_disks {
            tasks.spawn(manager.clone().await_absent(absent));
        }
        let (server_stop, abandon) = (CancellationToken::new(), stop.clone().drop_guard());
        // The reporter's task starts now, so that stopping can wait for it, but gets the reporter only after the join.
        let (hand_over, handed) = oneshot::channel::<(Reporter, bool)>();
        let (reporting, reporting_ended) = oneshot::channel::<()>();
        tasks.spawn(leave(stop, reporting_ended, calls, server_stop.clone()));
        tasks.spawn(async move {
            let _reporting = reporting;
            if let Ok((reporter, is_registered)) = handed.await {
                reporter.run(is_registered, changes).await;
            }
        });
        let (start_following, following) = oneshot::channel::<Follower>();
        tasks.spawn(async move {
            if let Ok(follower) = following.await {
                follower.run().await;
            }
        });
        let task = tokio::spawn(async move {
            server::serve(listener, &config.cluster, revoked, routes, server_stop).await;
            halt.cancel();
            tasks.shutdown().await;
            manager.disks.close(|_| true);
            let locks = manager.locks.lock().clone();
            await_release(&locks).await;
        });
        let node = Self { local, coordinators, task };

        let is_registered = match reporter.join(if is_new { JOIN_TIMEOUT } else { CALL_TIMEOUT }).await {
            Err(failure) if is_new => {
                drop((reporter, abandon));
                return node.stopped().await.and(Err(NodeError::Join(failure)));
            }
            result => result.unwrap_or(false),
        };
        hand_over.send((reporter, is_registered)).ok();
        if is_registered {
            follower.enrol().await;
        }
        start_following.send(follower).ok();
        abandon.disarm();
        Ok(node)
    }

    /// The address at which others reach the node.
    pub fn address(&self) -> &str {
        self.local.address()
    }

    /// Returns a handle through which a gateway in this process reads without a network.
    pub fn local(&self) -> LocalNode {
        self.local.clone()
    }

    /// Returns the node's connection to the leader, with the addresses that it has learnt.
    pub fn coordinators(&self) -> Coordinators {
        self.coordinators.clone()
    }

    /// Returns once the node has stopped and let go of its folders.
    pub async fn stopped(self) -> Result<(), NodeError> {
        self.task.await.map_err(|error| NodeError::Serve(error.to_string()))
    }
}

/// Puts together the gRPC services of a node.
fn routes(
    manager: &Arc<DiskManager>,
    blocks: BlockService,
    checkpoints: &Checkpoints,
    drives: smart::Refresher,
    link: Option<Link>,
) -> Routes {
    let DiskManager { config, identity, coordinators, .. } = &**manager;
    let backups = BackupService::new(&config.dir, identity.clone(), coordinators.clone(), checkpoints.clone());
    let (node_id, disks) = (identity.borrow().node_id.0, manager.disks.clone());
    let checks = CheckupService::server(node_id, &config.cluster, move |it| {
        Handle::current().block_on(drives.refresh());
        it.disks = disks.describe_devices();
        it.assumed_link_bits_per_second = link.filter(|link| link.is_assumed).map_or(0, |link| link.bits_per_second);
    });
    Routes::new(BlocksServer::new(blocks))
        .add_service(TailsServer::new(TailService {
            secret: config.cluster.secret.clone(),
            disks: manager.disks.clone(),
        }))
        .add_service(UpkeepServer::new(TransferService::new(manager.clone())))
        .add_service(VaultServer::new(backups))
        .add_service(checks)
}

/// Keeps the server running after `stop` until the leader sends nothing more here, and what it has sent is done.
async fn leave(
    stop: CancellationToken,
    reporting_ended: oneshot::Receiver<()>,
    calls: TaskTracker,
    server_stop: CancellationToken,
) {
    stop.cancelled().await;
    let _ = timeout(LEAVE_REPORT_TIMEOUT, reporting_ended).await;
    calls.close();
    if timeout(FINISH_TIMEOUT, calls.wait()).await.is_err() {
        tracing::warn!(calls = calls.len(), "stopping with reads or writes unfinished");
    }
    server_stop.cancel();
}

/// Waits a while for the folders' locks. A folder stays locked until its last operation ends, which may be never.
async fn await_release(locks: &[Weak<DirLock>]) {
    let released = poll_until(RELEASE_POLL, || locks.iter().all(|lock| lock.strong_count() == 0));
    if timeout(RELEASE_TIMEOUT, released).await.is_err() {
        tracing::warn!("a disk is still busy; stopping without waiting for it");
    }
}

async fn blocking_with<T: Send + 'static>(
    config: &Arc<NodeConfig>,
    work: impl FnOnce(&NodeConfig) -> T + Send + 'static,
) -> T {
    let config = config.clone();
    blocking(move || work(&config)).await
}
