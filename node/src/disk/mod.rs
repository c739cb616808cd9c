//! A working disk: its store, behind its queue.

mod budget;
mod check;
mod committer;
mod compactor;
mod damage;
mod fence;
pub(crate) mod operation;
mod salvage;
mod scrub;
mod set;
mod space;
mod watch;
mod whole;

use std::{
    panic::AssertUnwindSafe,
    path::PathBuf,
    sync::{
        Arc, OnceLock, Weak,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use capstan_files::durable::DirLock;
use capstan_proto::{
    failure::Failure,
    ids::{BlockId, random_id},
    timing::SIGN_OF_LIFE_INTERVAL,
    v1::{DiskReport, DiskState, DriveHealth, Reason, ReportNodeResponse},
};
use capstan_scheduler::Class;
use committer::Committer;
use compactor::Compactor;
use fence::Gate;
use futures::FutureExt;
use parking_lot::Mutex;
use salvage::Interest;
use scrub::Round;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;
use watch::Watch;
use whole::is_empty_file_system;

use crate::{
    DiskConfig, NodeError,
    node::blocking,
    platter::Platter,
    queue::{DiskQueue, DiskQueues, Health, Stored, Work},
    store::{self, Geometry, LockedFolder, Need, Origin, Reservation, Store, StoreError},
};

pub(crate) use budget::Budget;
pub(crate) use check::SPAN_BYTES;
pub(crate) use committer::Change;
pub(crate) use damage::Findings;
pub(crate) use set::{DiskSet, Slot};

const SURVEY_INTERVAL: Duration = Duration::from_secs(1);
pub(crate) const CLAIM_TIMEOUT: Duration = Duration::from_secs(20);
const SLOW_CHANGE_TIMEOUT: Duration = Duration::from_secs(20);

pub(crate) struct Disk {
    pub(crate) store: Arc<Store>,
    pub(crate) queue: DiskQueue,
    pub(crate) platter: Platter,
    pub(crate) committer: Arc<Committer>,
    /// Three budgets, so that neither uploads nor downloads can take the memory that streams need.
    pub(crate) stream_memory: Budget,
    pub(crate) other_read_memory: Budget,
    pub(crate) write_memory: Budget,
    /// Two more for copies, so that repairs do not wait behind moves that get no disk time.
    pub(crate) move_memory: Budget,
    pub(crate) repair_memory: Budget,
    /// Held by a copy from taking its space until its write is queued, so that writes come in order of address.
    pub(crate) copy_order: tokio::sync::Mutex<()>,
    /// Cancelled when the disk leaves its node's set.
    pub(crate) closed: CancellationToken,
    pub(crate) findings: Findings,
    /// Set once its files have been harmed in use, and it takes no more changes.
    pub(crate) reason_to_reopen: OnceLock<String>,
    pub(crate) config: DiskConfig,
    watch: Mutex<Watch>,
    interest: Mutex<Interest>,
    /// Of the drives under it, as `smart` last read it.
    pub(crate) drive_health: Mutex<Vec<DriveHealth>>,
    path: PathBuf,
    gate: Gate,
    round: Mutex<Round>,
    opening_id: u64,
    compactor: Compactor,
    /// The node's other disks on the same file system.
    rivals: Mutex<Vec<Weak<Store>>>,
    capacity_bytes: AtomicU64,
}

impl Disk {
    /// Opens a labelled folder. Blocks, for seconds if the disk must be measured.
    pub(crate) fn open(config: &DiskConfig, lock: Arc<DirLock>, queues: &DiskQueues) -> Result<Self, NodeError> {
        let mut findings = Findings::default();
        let (gate, remembered) = (Gate::open(&config.path, &findings)?, scrub::load(&config.path)?);
        let queue = queues.open(&config.path, config.speed)?;
        let folder = LockedFolder::new(&config.path, queue.device().clone(), lock);
        let refusal = |error: StoreError| NodeError::Disk { path: config.path.clone(), problem: error.to_string() };
        let is_new = !store::is_started_in(&config.path);
        let store = Store::open(folder, Geometry::STANDARD, config.size).map_err(refusal)?;
        let (watch, weak_store) = (Watch::new(&config.path, &store), Arc::downgrade(&store));
        queue.on_panic(move || weak_store.upgrade().iter().for_each(|store| store.note_panic()));
        findings.inspect(&config.path, &store, &remembered).map_err(refusal)?;
        scrub::save_findings(&config.path, &store, &remembered);
        let is_whole = config.size.is_none() && is_empty_file_system(&config.path, store.claimed_bytes());
        if is_new && is_whole && queue.profile().is_rotational() {
            tracing::info!(disk = ?config.path, "claiming the whole hard disk, to fill it from its fastest zones");
            store.claim_all(CLAIM_TIMEOUT).map_err(refusal)?;
        }
        let platter = Platter::open(config, is_whole, (&store, &queue), queues, &findings)?;
        Ok(Self {
            store,
            queue,
            platter,
            committer: Arc::default(),
            stream_memory: Budget::new(),
            other_read_memory: Budget::new(),
            write_memory: Budget::new(),
            move_memory: Budget::new(),
            repair_memory: Budget::new(),
            copy_order: tokio::sync::Mutex::default(),
            closed: CancellationToken::new(),
            findings,
            reason_to_reopen: OnceLock::new(),
            config: config.clone(),
            watch: Mutex::new(watch),
            interest: Mutex::default(),
            drive_health: Mutex::default(),
            path: config.path.clone(),
            gate,
            round: Mutex::new(remembered.round),
            opening_id: random_id(),
            compactor: Compactor::new(),
            rivals: Mutex::default(),
            capacity_bytes: AtomicU64::new(0),
        })
    }

    /// Does the disk's own work until it is dropped.
    pub(crate) async fn run(self: Arc<Self>) {
        let survey = async {
            let mut surveyed_bytes = None;
            loop {
                let (disk, used_bytes) = (self.clone(), self.store.used_bytes());
                let has_changed = surveyed_bytes.replace(used_bytes) != Some(used_bytes);
                blocking(move || disk.survey(has_changed)).await;
                sleep(SURVEY_INTERVAL).await;
            }
        };
        // Free space may hold lost blocks until the salvage has ended.
        let use_free_space = async {
            self.salvage().await;
            tokio::join!(self.keep_replicas(), self.compact_on_demand(), self.keep_trimmed());
        };
        let commit = self.committer.run(&self.store, &self.queue);
        self.fail_on_panic(async { tokio::join!(commit, survey, use_free_space, self.watch_files()) }).await;
    }

    /// Runs some of the disk's own work. A panic in it takes the disk out of service.
    pub(crate) async fn fail_on_panic<T>(&self, work: impl Future<Output = T>) {
        if AssertUnwindSafe(work).catch_unwind().await.is_err() {
            self.store.note_panic();
        }
    }

    /// Takes in the leader's answer to a report.
    pub(crate) fn hear_leader(&self, reply: &ReportNodeResponse) {
        self.check_fence((reply.generation, reply.term));
        self.consider_ending_salvage(reply.has_all_copies);
    }

    fn survey(&self, blocks_have_changed: bool) {
        if let Ok(capacity_bytes) = self.store.capacity_bytes(&self.rivals_unclaimed_bytes()) {
            self.capacity_bytes.store(capacity_bytes, Relaxed);
        }
        self.platter.survey(&self.store);
        if blocks_have_changed {
            let occupied = self.store.occupied().into_iter();
            self.queue.set_stored(&occupied.map(|(position, bytes)| Stored { position, bytes }).collect::<Vec<_>>());
        }
    }

    pub(crate) fn capacity_bytes(&self) -> u64 {
        self.capacity_bytes.load(Relaxed)
    }

    /// Takes space for a block. If no hole is long enough, it claims more from the file system, and failing that has
    /// other blocks moved.
    pub(crate) async fn reserve(&self, block: BlockId, length: u32, origin: Origin) -> Result<Reservation, Failure> {
        if let Some(reservation) = self.store.try_reserve(block, length, origin) {
            return Ok(reservation);
        }
        self.await_end_of_salvage().await;
        self.drop_replicas();
        let (store, work) = (self.store.clone(), Work::best_effort(Class::Sync, 0.0, 0));
        match operation::run(&self.queue, work, move || store.reserve(block, length, origin)).await {
            Err(failure) if failure.reason == Reason::NoSpace => {
                self.make_room(Need { block, length, origin, band: None }).await
            }
            result => result,
        }
    }

    /// Frees the space that start-up replicas take on the disk itself.
    fn drop_replicas(&self) {
        if let Some(replicas) = &self.platter.replicas {
            replicas.give_way();
        }
    }

    /// The memory that a read of this class takes its buffer from.
    pub(crate) fn memory_for(&self, class: Class) -> &Budget {
        if matches!(class, Class::Stream | Class::Start) { &self.stream_memory } else { &self.other_read_memory }
    }

    pub(crate) fn health(&self) -> Health {
        match self.store.failure() {
            Some(error) => Health { state: DiskState::Failed, trouble: error.to_string() },
            None => self.queue.health(),
        }
    }

    /// Gives up on `change` once the disk has failed or has long been slow, since a hung disk never answers.
    pub(crate) async fn unless_failed<T>(
        &self,
        change: impl Future<Output = Result<T, Failure>>,
    ) -> Result<T, Failure> {
        let failure = async {
            let mut up_at = Instant::now();
            loop {
                let health = self.health();
                match health.state {
                    DiskState::Up => up_at = Instant::now(),
                    DiskState::Slow if up_at.elapsed() < SLOW_CHANGE_TIMEOUT => {}
                    _ => return Failure::from(health),
                }
                sleep(SIGN_OF_LIFE_INTERVAL).await;
            }
        };
        tokio::select! {
            biased;
            failure = failure => Err(failure),
            () = self.closed.cancelled() => Err(Failure::unavailable("the disk has been closed")),
            result = change => result,
        }
    }

    fn report(&self) -> DiskReport {
        let (Health { state, trouble }, used_bytes) = (self.health(), self.store.used_bytes());
        let (round, (damaged_blocks, damage_findings)) = (*self.round.lock(), self.store.damage());
        DiskReport {
            state: state.into(),
            trouble,
            queue: Some(self.queue.report()),
            used_bytes,
            capacity_bytes: self.capacity_bytes().max(used_bytes),
            blocks: self.store.blocks() as u64,
            profile: Some(self.queue.profile()),
            device_id: self.queue.device().id(),
            missed_deadlines: self.queue.missed_deadlines(),
            least_slack_ms: self.queue.least_slack_ms(),
            read_bytes: self.queue.read_bytes(),
            damaged_blocks,
            damage_findings,
            damage_found: self.findings.report(),
            opening_id: self.opening_id,
            scrubbed_fraction: (round.read_bytes as f64 / used_bytes.max(1) as f64).min(1.0),
            last_scrub_unix_ms: round.last_ended_unix_ms,
            platter: Some(self.platter.report()),
            drives: self.drive_health.lock().clone(),
            ..Default::default()
        }
    }
}
