//! A working disk: its store behind its queue (`io`), and the background tasks that look after it.
//!
//! The tasks are the `committer`, the `compactor`, the `scrub`, the `salvage` of lost blocks, the `watch` on the
//! store's files, the trimming in `space`, and the saving of recordings' `tails`. Each owns its state, and `Disk` only puts them together.

mod budget;
mod committer;
mod compactor;
mod damage;
mod fencing;
mod io;
mod salvage;
mod scrub;
mod space;
mod tails;
mod watch;

use std::{
    panic::AssertUnwindSafe,
    sync::{Arc, OnceLock, Weak},
    time::Duration,
};

pub(crate) use budget::Budget;
use capstan_files::durable::DirLock;
use capstan_proto::{
    failure::Failure,
    ids::{BlockId, random_id},
    timing::SIGN_OF_LIFE_INTERVAL,
    v1::{DiskReport, DiskState, DriveHealth, Fence, Reason, ReportNodeResponse},
};
use capstan_scheduler::{Class, live::Stored};
pub(crate) use committer::Change;
use committer::Committer;
pub(crate) use compactor::Compactor;
pub(crate) use damage::DamageLog;
use fencing::Fencing;
use futures::FutureExt;
pub(crate) use io::{DiskIo, SPAN_BYTES, run_on, submit_to};
use parking_lot::Mutex;
use salvage::Salvager;
use scrub::Scrubber;
pub(crate) use space::{CLAIM_TIMEOUT, Capacity};
use tails::Tails;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;
use watch::FileWatch;

use crate::{
    DiskConfig, NodeError,
    platter::Platter,
    queue::{DiskQueues, Health, Work},
    store::{self, BufferPool, Geometry, Origin, RealFolder, Reservation, SpaceRequest, Store, StoreError},
    threads::blocking,
    topology::is_dedicated_file_system,
};

const REFRESH_INTERVAL: Duration = Duration::from_secs(1);
const SLOW_CHANGE_TIMEOUT: Duration = Duration::from_secs(20);

pub(crate) struct Disk {
    pub(crate) io: DiskIo,
    pub(crate) platter: Platter,
    pub(crate) committer: Arc<Committer>,
    /// Streams have a memory budget of their own, so that neither uploads nor downloads can starve them.
    pub(crate) stream_memory: Budget,
    pub(crate) other_read_memory: Budget,
    pub(crate) write_memory: Budget,
    /// Copies between disks have two budgets, so that repairs do not wait behind moves that get no disk time.
    pub(crate) move_memory: Budget,
    pub(crate) repair_memory: Budget,
    /// Likewise for the other members of a parity group, while a block is computed from them.
    pub(crate) move_group_memory: Budget,
    pub(crate) repair_group_memory: Budget,
    /// A copy holds this from reserving its space until its write is queued, so that writes come in order of address.
    pub(crate) copy_order: tokio::sync::Mutex<()>,
    /// This is cancelled when the disk leaves its node's `DiskSet`.
    pub(crate) closed: CancellationToken,
    pub(crate) damage_log: DamageLog,
    /// This is set once the disk's files have been damaged in use, and it has stopped taking changes.
    pub(crate) reason_to_reopen: OnceLock<String>,
    pub(crate) config: DiskConfig,
    pub(crate) salvager: Salvager,
    pub(crate) fencing: Fencing,
    pub(crate) capacity: Capacity,
    pub(crate) tails: Tails,
    /// The health of the drives under the disk, as `smart` last read it.
    pub(crate) drive_health: Mutex<Vec<DriveHealth>>,
    watch: Arc<Mutex<FileWatch>>,
    scrubber: Scrubber,
    compactor: Compactor,
    /// This is random, so that the leader notices when the disk has been opened again.
    opening_id: u64,
}

impl Disk {
    /// Opens a labelled folder. This blocks, for seconds if the disk must be measured.
    pub(crate) fn open(config: &DiskConfig, lock: Arc<DirLock>, queues: &DiskQueues) -> Result<Self, NodeError> {
        let mut damage_log = DamageLog::default();
        let (fencing, remembered) = (Fencing::open(&config.path, &damage_log)?, scrub::load(&config.path)?);
        let queue = queues.open(&config.path, config.speed)?;
        let folder = RealFolder::new(&config.path, queue.device().clone(), Some(lock));
        let refusal = |error: StoreError| NodeError::disk(&config.path, error);
        let is_new = !store::is_started_in(&config.path);
        let store = Store::open(folder, Geometry::STANDARD, config.size).map_err(refusal)?;
        let tails = Tails::open(&config.path, &store)?;
        let (watch, weak_store) = (FileWatch::new(&config.path, &store), Arc::downgrade(&store));
        queue.on_panic(move || weak_store.upgrade().iter().for_each(|store| store.note_panic()));
        damage_log.inspect(&config.path, &store, &remembered).map_err(refusal)?;
        scrub::save_findings(&config.path, &store, &remembered);
        let is_dedicated = config.size.is_none() && is_dedicated_file_system(&config.path, store.claimed_bytes());
        if is_new && is_dedicated && queue.profile().is_rotational() {
            tracing::info!(disk = ?config.path, "claiming the whole hard disk, to fill it from its fastest zones");
            store.claim_all(CLAIM_TIMEOUT).map_err(refusal)?;
        }
        let platter = Platter::open(config, is_dedicated, (&store, &queue), queues, &damage_log)?;
        let io = DiskIo { path: config.path.clone(), store, queue };
        Ok(Self {
            platter,
            committer: Arc::default(),
            stream_memory: Budget::new(),
            other_read_memory: Budget::new(),
            write_memory: Budget::new(),
            move_memory: Budget::new(),
            repair_memory: Budget::new(),
            move_group_memory: Budget::new(),
            repair_group_memory: Budget::new(),
            copy_order: tokio::sync::Mutex::default(),
            closed: CancellationToken::new(),
            damage_log,
            reason_to_reopen: OnceLock::new(),
            config: config.clone(),
            salvager: Salvager::new(io.clone()),
            fencing,
            capacity: Capacity::default(),
            tails,
            drive_health: Mutex::default(),
            watch: Arc::new(Mutex::new(watch)),
            scrubber: Scrubber { io: io.clone(), round: Mutex::new(remembered.round) },
            compactor: Compactor::new(),
            opening_id: random_id(),
            io,
        })
    }

    /// Runs the disk's background tasks, other than the scrub, until the future is dropped.
    pub(crate) async fn run(self: Arc<Self>) {
        let refresh = async {
            let mut seen_bytes = None;
            loop {
                let (disk, used_bytes) = (self.clone(), self.io.store.used_bytes());
                let has_changed = seen_bytes.replace(used_bytes) != Some(used_bytes);
                blocking(move || disk.refresh_space(has_changed)).await;
                sleep(REFRESH_INTERVAL).await;
            }
        };
        // Free space may hold lost blocks until the salvage has ended.
        let use_free_space = async {
            self.salvager.run().await;
            let keep_replicas = async {
                if let Some(replicas) = &self.platter.replicas {
                    replicas.keep_fresh(&self.io, &self.capacity, &self.compactor).await;
                }
            };
            let evict_replicas = || self.evict_replicas();
            let compact = self.compactor.run(&self.io, &self.committer, &evict_replicas);
            tokio::join!(keep_replicas, compact, space::keep_trimmed(&self.io));
        };
        let watch = async { watch::watch_files(&self.watch, &self.io).await.map(|why| self.reason_to_reopen.set(why)) };
        let tails = self.tails.run(&self.io, &self.compactor);
        self.fail_on_panic(async { tokio::join!(self.committer.run(&self.io), refresh, use_free_space, watch, tails) })
            .await;
    }

    /// Scrubs the disk until the future is dropped, aiming at one round in each `period`.
    pub(crate) async fn scrub(&self, period: Duration, pool: &BufferPool) {
        self.fail_on_panic(self.scrubber.run(period, pool)).await;
    }

    /// Runs background work, and takes the disk out of service if it panics.
    async fn fail_on_panic<T>(&self, work: impl Future<Output = T>) {
        if AssertUnwindSafe(work).catch_unwind().await.is_err() {
            self.io.store.note_panic();
        }
    }

    pub(crate) fn handle_leader_reply(&self, reply: &ReportNodeResponse) {
        self.fencing.check_leader((reply.generation, reply.term), &self.io.path, &self.damage_log);
        self.salvager.consider_ending_salvage(reply.has_all_copies);
    }

    /// Drops blocks on the leader's order, unless a later order has overtaken it.
    pub(crate) async fn drop_blocks(&self, fence: Fence, blocks: Vec<BlockId>) -> Result<(), Failure> {
        let guard = self.fencing.admit_drop(&self.io, fence).await?;
        self.committer.submit(Change::DropBlocks(blocks, guard)).await
    }

    /// Names the node's other disks that take space from the same file system. This blocks.
    pub(crate) fn share_file_system(&self, sharers: Vec<Weak<Store>>) {
        *self.capacity.sharers.lock() = sharers;
        self.refresh_space(true);
    }

    fn refresh_space(&self, blocks_have_changed: bool) {
        self.capacity.refresh(&self.io.store);
        self.platter.survey(&self.io.store);
        if blocks_have_changed {
            let occupied = self.io.store.occupied().into_iter();
            self.io.queue.set_stored(&occupied.map(|(position, bytes)| Stored { position, bytes }).collect::<Vec<_>>());
        }
    }

    /// Reserves space for a block. If no hole is long enough, it claims more from the file system, and failing that has
    /// other blocks moved.
    pub(crate) async fn reserve(&self, block: BlockId, length: u32, origin: Origin) -> Result<Reservation, Failure> {
        if let Some(reservation) = self.io.store.try_reserve(block, length, origin) {
            return Ok(reservation);
        }
        self.salvager.await_end_of_salvage().await;
        self.evict_replicas();
        match self.io.run(Work::sync(), move |store| store.reserve(block, length, origin)).await {
            Err(failure) if failure.reason == Reason::NoSpace => {
                self.compactor.make_room(SpaceRequest { block, length, origin, band: None }).await
            }
            result => result,
        }
    }

    /// Frees the space that start-up replicas take on the disk itself.
    fn evict_replicas(&self) {
        if let Some(replicas) = &self.platter.replicas {
            replicas.evict_from_disk();
        }
    }

    /// Returns the budget from which a read of this class takes its buffer.
    pub(crate) fn memory_for(&self, class: Class) -> &Budget {
        if matches!(class, Class::Stream | Class::Start) { &self.stream_memory } else { &self.other_read_memory }
    }

    /// Gives up on `change` once the disk has failed or has long been slow, since a hung disk never answers.
    pub(crate) async fn unless_failed<T>(
        &self,
        change: impl Future<Output = Result<T, Failure>>,
    ) -> Result<T, Failure> {
        let failure = async {
            let mut up_at = Instant::now();
            loop {
                let health = self.io.health();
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

    pub(crate) fn report(&self) -> DiskReport {
        let (Health { state, trouble }, used_bytes) =
            (self.io.health(), self.io.store.used_bytes() + self.tails.log_bytes());
        let (round, (damaged_blocks, damage_findings)) = (*self.scrubber.round.lock(), self.io.store.damage());
        DiskReport {
            state: state.into(),
            trouble,
            queue: Some(self.io.queue.report()),
            used_bytes,
            capacity_bytes: self.capacity.bytes().max(used_bytes),
            blocks: self.io.store.blocks() as u64,
            profile: Some(self.io.queue.profile()),
            device_id: self.io.queue.device().id,
            missed_deadlines: self.io.queue.missed_deadlines(),
            least_slack_ms: self.io.queue.least_slack_ms(),
            read_bytes: self.io.queue.read_bytes(),
            damaged_blocks,
            damage_findings,
            damage_found: self.damage_log.report(),
            opening_id: self.opening_id,
            idle_tails: self.tails.idle().len() as u32,
            scrubbed_fraction: (round.read_bytes as f64 / used_bytes.max(1) as f64).min(1.0),
            last_scrub_unix_ms: round.last_ended_unix_ms,
            platter: Some(self.platter.report()),
            drives: self.drive_health.lock().clone(),
            ..Default::default()
        }
    }
}
