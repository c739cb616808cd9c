//! Runs a replica on a thread of its own, with real time, files and sockets.

mod effects;
mod snapshot_waiters;

use std::{
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
        mpsc::Receiver,
    },
    time::{Duration, Instant},
};

use capstan_proto::{ids::MemberId, limits::MIB, v1::peer_server::PeerServer};
use capstan_rpc::{cluster_file::ClusterFile, transport::Credentials};
use effects::Effects;
use metrics::gauge;
use snapshot_waiters::SnapshotWaiters;
use tokio::{
    runtime::Handle,
    sync::{Semaphore, oneshot, watch},
    time::timeout,
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use super::{
    Consensus, ConsensusError,
    disk::{Disk, EngineLog},
    inbox::{self, Inbox, Input, MAX_REQUESTS, ReplySender},
    kv::Apply,
    names::MemberNames,
    replica::{Options, Replica, Status, TICK},
    service::PeerService,
    transport::{Origin, Transport},
    versions::Versions,
};

const SPACE_CHECK_INTERVAL: Duration = Duration::from_millis(500);
const HANDOVER_TIMEOUT: Duration = Duration::from_millis(1500);

/// Says which state machine is replicated, and how often a snapshot of it is taken.
#[derive(Clone, Copy)]
pub(crate) struct Settings {
    pub(crate) apply: Apply,
    pub(crate) snapshot_after_bytes: u64,
}

impl Settings {
    pub(crate) fn new(apply: Apply) -> Self {
        Self { apply, snapshot_after_bytes: (8 * MIB).into() }
    }
}

/// A running member of the Raft group.
pub(crate) struct Running {
    pub(crate) consensus: Consensus,
    /// The task that writes the cluster file publishes the file's addresses here.
    pub(crate) listed: watch::Sender<Vec<String>>,
    pub(crate) peer_service: PeerServer<PeerService>,
    /// Cancelled when the driver has stopped, for whatever reason.
    pub(crate) ended: CancellationToken,
    outcome: oneshot::Receiver<Result<(), ConsensusError>>,
    disk_work: TaskTracker,
}

/// Recovers the member in `dir` and starts its thread. Blocks, and needs a tokio runtime's context.
pub(crate) fn launch(
    dir: PathBuf,
    id: MemberId,
    address: String,
    cluster: &ClusterFile,
    settings: Settings,
) -> Result<Running, ConsensusError> {
    effects::describe_metrics();
    let (ended, disk_work, runtime) = (CancellationToken::new(), TaskTracker::new(), Handle::current());
    let end_on_drop = ended.clone().drop_guard();
    let disk = Arc::new(Disk::open(&dir, ended.clone())?);
    let recovered = disk.recover()?;
    let store = recovered.store.clone();

    let (inbox, inputs) = Inbox::new();
    let (status_sender, status) = watch::channel(Status::default());
    let (leadership_sender, leadership) = watch::channel(None);
    let (versions, names) = (Versions::new(id), MemberNames::new(id));
    let peer_service = PeerServer::new(PeerService {
        id,
        versions: versions.clone(),
        names: names.clone(),
        inbox: inbox.clone(),
        status: status.clone(),
        disk: Arc::downgrade(&disk),
        disk_work: disk_work.clone(),
        receiving: Arc::new(Semaphore::new(1)),
    });
    let (space_is_low, applied_index) = (Arc::<AtomicBool>::default(), Arc::<AtomicU64>::default());
    let known_commit = Arc::<AtomicU64>::default();
    let origin = Origin {
        id,
        address: address.clone(),
        credentials: Credentials::new(cluster),
        inbox: inbox.clone(),
        leadership: leadership.clone(),
        space_is_low: space_is_low.clone(),
        stop: ended.clone(),
    };
    let mut effects = Effects {
        transport: Transport::new(origin, disk.clone(), runtime.clone()),
        disk,
        store: store.clone(),
        disk_work: disk_work.clone(),
        runtime,
        inbox: inbox.clone(),
        status: status_sender,
        leadership: leadership_sender,
    };
    let Settings { apply, snapshot_after_bytes } = settings;
    let options = Options { id, address, seed: rand::random(), apply, snapshot_after_bytes };
    let replica = Replica::start(options, recovered, &mut |effect| effects.perform(effect))?;

    let (report, outcome) = oneshot::channel();
    let driver = Driver {
        id,
        replica,
        effects,
        snapshot_waiters: SnapshotWaiters::default(),
        space_is_low,
        applied_index: applied_index.clone(),
        known_commit: known_commit.clone(),
        ended: ended.clone(),
    };
    let run = move || {
        let _end_on_drop = end_on_drop;
        let _ = report.send(driver.run(inputs));
    };
    std::thread::Builder::new().name("raft".to_owned()).spawn(run).map_err(|_| ConsensusError::Panicked)?;

    let (listed_sender, listed) = watch::channel(Vec::new());
    let permits = Arc::new(Semaphore::new(MAX_REQUESTS));
    let consensus =
        Consensus { inbox, permits, status, leadership, listed, store, versions, names, applied_index, known_commit };
    Ok(Running { consensus, listed: listed_sender, peer_service, ended, outcome, disk_work })
}

impl Running {
    /// If this member leads, hands the leadership to another member, so that the cluster need not wait for an election
    /// time-out.
    pub(crate) async fn hand_over(&self) {
        let (reply, has_begun) = oneshot::channel();
        let handover = async {
            self.consensus.inbox.deliver(Input::HandOver(reply)).await;
            if has_begun.await == Ok(true) {
                let _ = self.consensus.status().wait_for(|status| status.leader_address.is_some()).await;
            }
        };
        let _ = timeout(HANDOVER_TIMEOUT, handover).await;
    }

    /// Stops the member and closes its files. If an error had stopped the member already, returns that error.
    pub(crate) async fn stop(mut self) -> Result<(), ConsensusError> {
        self.consensus.inbox.deliver(Input::Stop).await;
        let outcome = (&mut self.outcome).await.unwrap_or(Err(ConsensusError::Panicked));
        self.ended.cancelled().await;
        self.disk_work.close();
        self.disk_work.wait().await;
        let (store, is_whole) = (self.consensus.store.clone(), outcome.is_ok());
        let close = move || {
            if is_whole {
                return store.close().keep();
            }
            store.close().abandon();
            Ok(())
        };
        if let Ok(Err(error)) = tokio::task::spawn_blocking(close).await {
            tracing::warn!("{error}; it will be rebuilt at the next start");
        }
        outcome
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.ended.cancel();
    }
}

struct Driver {
    id: MemberId,
    replica: Replica<EngineLog, ReplySender>,
    effects: Effects,
    snapshot_waiters: SnapshotWaiters,
    space_is_low: Arc<AtomicBool>,
    applied_index: Arc<AtomicU64>,
    known_commit: Arc<AtomicU64>,
    ended: CancellationToken,
}

impl Driver {
    fn run(mut self, inputs: Receiver<Input>) -> Result<(), ConsensusError> {
        let outcome = self.serve(&inputs);
        self.effects.publish(Status::default());
        outcome.and_then(|()| self.replica.close())
    }

    fn serve(&mut self, inputs: &Receiver<Input>) -> Result<(), ConsensusError> {
        let (mut next_tick, mut next_space_check) = (Instant::now() + TICK, Instant::now());
        let mut has_work = false;
        while !self.ended.is_cancelled() {
            if Instant::now() >= next_space_check {
                next_space_check = Instant::now() + SPACE_CHECK_INTERVAL;
                self.check_space();
            }
            let wait = if has_work { Duration::ZERO } else { next_tick.saturating_duration_since(Instant::now()) };
            // All inputs that arrived during the last sync are taken together. They share the next sync, and they are
            // handled before the next tick, so a slow disk does not make the peers seem silent.
            for input in inputs.recv_timeout(wait).into_iter().chain(inputs.try_iter().take(inbox::CAPACITY)) {
                if !self.take(input)? {
                    return Ok(());
                }
            }
            if Instant::now() >= next_tick {
                next_tick = Instant::now() + TICK;
                self.replica.tick();
                gauge!("capstan_coordinator_raft_term").set(self.replica.term() as f64);
                gauge!("capstan_coordinator_applied_index").set(self.replica.applied_index() as f64);
                gauge!("capstan_coordinator_snapshot_bytes").set(self.replica.snapshot_bytes() as f64);
            }
            if self.snapshot_waiters.are_waiting() {
                self.replica.want_snapshot();
            }
            has_work = self.replica.advance(&mut |effect| self.effects.perform(effect))?;
            self.applied_index.store(self.replica.applied_index(), Relaxed);
        }
        Ok(())
    }

    /// Passes one input to the replica, and returns whether the driver should keep running.
    fn take(&mut self, input: Input) -> Result<bool, ConsensusError> {
        if let Input::SnapshotTaken(meta, bytes) = &input {
            self.snapshot_waiters
                .serve(meta.index, bytes.map(|_| self.effects.disk.snapshot_path(meta.index)).as_deref());
        }
        let (replica, emit) = (&mut self.replica, &mut |effect| self.effects.perform(effect));
        match input {
            Input::Request(request, caller) => replica.request(caller, request),
            Input::Messages(from, messages) => {
                replica.set_known_commit(self.known_commit.load(Relaxed));
                replica.step(MemberId(from.from_id), &from.from_address, messages)?;
                replica.set_peer_space_is_low(MemberId(from.from_id), from.space_is_low);
            }
            Input::Snapshot(address, snapshot) => replica.step_snapshot(&address, snapshot.0, snapshot.1, emit)?,
            Input::Unreachable(id) => replica.unreachable(id),
            Input::SnapshotSent(to, delivery) => replica.snapshot_sent(to, delivery),
            Input::SnapshotTaken(meta, bytes) => replica.snapshot_taken(meta, bytes, emit)?,
            Input::WantSnapshot(caller) => self.snapshot_waiters.add(replica.applied_index(), caller),
            Input::HandOver(reply) => drop(reply.send(replica.hand_over())),
            Input::Removed => return Err(ConsensusError::Removed(self.id)),
            Input::Stop => return Ok(false),
        }
        Ok(true)
    }

    fn check_space(&mut self) {
        let is_low = self.effects.disk.space_is_low(self.replica.snapshot_bytes());
        if !self.space_is_low.swap(is_low, Relaxed) && is_low {
            tracing::warn!(
                "the coordinator's disk is nearly full; it leads only if no other can, and takes only deletes"
            );
        }
        self.replica.set_space_is_low(is_low);
    }
}
