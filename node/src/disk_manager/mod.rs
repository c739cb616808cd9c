//! Adds disks to a running node, reopens damaged ones, waits for missing ones, and closes those that are removed.
//!
//! At a start, `inventory` finds out what is at each path, and `startup` opens the disks.

mod inventory;
mod replacement;
mod startup;

use std::{
    collections::HashSet,
    path::{Path, PathBuf},
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Duration,
};

use capstan_files::durable::DirLock;
use capstan_proto::{
    failure::Failure,
    limits::MAX_NODE_DISKS,
    timing::REPORT_INTERVAL,
    v1::{DiskState, GetStatusRequest, Reason, cluster_client::ClusterClient},
};
use capstan_rpc::leader::Coordinators;
use capstan_scheduler::platter::Openings;
pub(crate) use inventory::Inventory;
use inventory::{PathStatus, resolve};
use parking_lot::Mutex;
use startup::{AbsentDisk, open_entry};
pub(crate) use startup::{Opened, open_disks};
use tokio::{
    sync::watch,
    task::JoinSet,
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;

use crate::{
    DiskConfig, NodeConfig, NodeError, PlatterConfig,
    disk_set::{DiskEntry, DiskSet},
    identity::{AddedDisk, Identity},
    label::{HexId, Label},
    queue::DiskQueues,
    store::BufferPool,
    threads::{detached, poll_until},
};

/// The path of a missing disk is looked at this often.
const MOUNT_POLL_INTERVAL: Duration = Duration::from_secs(1);
const REOPEN_INTERVAL: Duration = Duration::from_millis(250);
const REGISTRATION_TIMEOUT: Duration = Duration::from_secs(15);
/// A new leader gives its status only after it has waited 2 s for the nodes to report.
const STATUS_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_PATH_BYTES: usize = 4096;

pub(crate) struct DiskManager {
    pub(crate) config: Arc<NodeConfig>,
    pub(crate) coordinators: Coordinators,
    pub(crate) disks: DiskSet,
    pub(crate) queues: Arc<DiskQueues>,
    pub(crate) pool: BufferPool,
    pub(crate) identity: watch::Sender<Identity>,
    /// The lock on the node's folder. It is weak, since a connection may keep the manager after the node has stopped.
    pub(crate) dir_lock: Weak<DirLock>,
    /// The locks on all the node's folders, which a stopping node waits to see released.
    pub(crate) locks: Mutex<Vec<Weak<DirLock>>>,
    pub(crate) halt: CancellationToken,
    /// The paths that are being opened. They are tracked one by one, so that a disk that hangs holds up no other.
    pub(crate) opening: Mutex<HashSet<PathBuf>>,
    /// Whether the leader has yet to be told of a disk.
    pub(crate) needs_registration: AtomicBool,
}

/// Why a disk is opened.
#[derive(Clone, Copy, PartialEq)]
enum OpenReason {
    /// An operator has added the disk, perhaps to replace the disk with this id.
    Added(Option<u32>),
    /// The disk was missing, and may be back.
    Awaited,
}

impl DiskManager {
    /// Starts a disk's background tasks, which go on until the disk is closed.
    pub(crate) fn run(&self, entry: &DiskEntry) {
        let Ok(disk) = entry.disk.clone() else { return };
        let (period, pool) = (self.config.scrub_every, self.pool.clone());
        tokio::spawn(async move {
            let work = async { tokio::join!(disk.clone().run(), disk.scrub(period, &pool)) };
            disk.closed.run_until_cancelled(work).await;
        });
    }

    /// Returns whether the node should register again, and clears that flag.
    pub(crate) fn take_needs_registration(&self) -> bool {
        self.needs_registration.swap(false, SeqCst)
    }

    /// Closes disks that have left the cluster. Their paths stay known, so a bare mount point is not taken for a new
    /// disk.
    pub(crate) fn close_removed(&self, disk_ids: &[u32]) {
        for known in self.disks.close(|entry| disk_ids.contains(&entry.known.disk_id)) {
            tracing::info!(disk = known.disk_id, path = ?known.path, "the disk was removed from the cluster, and is closed");
            let has_others = !self.disks.entries().is_empty();
            self.identity.send_modify(|identity| {
                identity.added.retain(|added| added.path != known.path);
                identity.removed.retain(|&label_id| identity.disks.iter().any(|disk| disk.label_id == label_id));
                if has_others && !identity.removed.contains(&known.label_id) {
                    identity.removed.push(known.label_id);
                }
            });
        }
    }

    /// Waits for a disk that was absent at the start, and puts it into service.
    pub(crate) async fn await_absent(self: Arc<Self>, absent: AbsentDisk) {
        match absent {
            AbsentDisk::Missing(disk) => self.await_missing(disk).await,
            AbsentDisk::Slow(opening) => match opening.await {
                Ok(entry) => detached(move || self.insert(entry)).await,
                Err(error) => tracing::error!("{error}"),
            },
        }
    }

    /// Closes and reopens each disk whose files are damaged while it is in use, until the future is dropped.
    pub(crate) async fn reopen_damaged_disks(self: Arc<Self>) {
        let mut reopenings = JoinSet::new();
        loop {
            sleep(REOPEN_INTERVAL).await;
            while reopenings.try_join_next().is_some() {}
            for DiskEntry { known, disk } in self.disks.entries() {
                let Ok(disk) = disk else { continue };
                let Some(reason) = disk.reason_to_reopen.get().cloned() else { continue };
                self.disks.fail(known.label_id, format!("{reason}; it is being opened anew"));
                let (manager, store, config) = (self.clone(), Arc::downgrade(&disk.io.store), disk.config.clone());
                reopenings.spawn(async move {
                    // Two stores must never have the same files open.
                    poll_until(REOPEN_INTERVAL, || store.strong_count() == 0).await;
                    manager.clone().await_absent(AbsentDisk::Missing(config)).await;
                    if let Ok(disk) = manager.disks.get(known.disk_id) {
                        disk.damage_log.note(&known.path, reason);
                    }
                });
            }
        }
    }

    /// Tries to open a missing disk until it is mounted, or is declared replaced.
    async fn await_missing(self: Arc<Self>, disk: DiskConfig) {
        loop {
            sleep(MOUNT_POLL_INTERVAL).await;
            if !self.disks.entries().iter().any(|entry| entry.known.path == disk.path && entry.disk.is_err()) {
                return;
            }
            let (manager, config) = (self.clone(), disk.clone());
            match detached(move || manager.open(&config, OpenReason::Awaited)).await {
                Ok(_) => return,
                Err(error @ NodeError::Platter { .. }) => return tracing::error!("{error}"),
                Err(error) => tracing::trace!("{error}"),
            }
        }
    }

    /// Adds a disk at an operator's request, and returns its id once the leader has registered it.
    pub(crate) async fn add(
        self: Arc<Self>,
        path: &str,
        size: Option<u64>,
        platter: PlatterConfig,
        replaces: Option<u32>,
    ) -> Result<u32, Failure> {
        if !Path::new(path).is_absolute() || path.len() > MAX_PATH_BYTES {
            return Err(Failure::invalid(format!("a disk needs an absolute path of at most {MAX_PATH_BYTES} bytes")));
        }
        if let Some(Openings::Disk { path, .. }) = &platter.openings
            && !(path.is_absolute() && path.as_os_str().len() <= MAX_PATH_BYTES)
        {
            return Err(Failure::invalid(format!("openings need an absolute path of at most {MAX_PATH_BYTES} bytes")));
        }
        let disk = DiskConfig { platter, ..self.config.further_disk(Path::new(path).components().collect(), size) };
        let manager = self.clone();
        disk.check(self.config.scheduler).map_err(|error| Failure::invalid(error.to_string()))?;
        self.refuse_duplicate(disk.path.clone()).await?;
        if let Some(old_id) = replaces {
            replacement::prepare(&self.disks, &self.identity, old_id, &disk.path).await?;
        }
        let opened = detached(move || manager.open(&disk, OpenReason::Added(replaces))).await;
        let label_id = opened.map_err(|error| Failure::new(Reason::Conflict, error.to_string()))?;
        let registered = async {
            loop {
                sleep(3 * REPORT_INTERVAL).await;
                let entry = self.disks.entries().into_iter().find(|entry| entry.known.label_id == label_id);
                match entry.map(|entry| entry.known.disk_id) {
                    Some(0) => {}
                    Some(disk_id) => return Ok(disk_id),
                    None => {
                        let message =
                            format!("{path:?} was removed from the cluster; empty it to use it as a new disk");
                        return Err(Failure::new(Reason::Conflict, message));
                    }
                }
            }
        };
        let unheard = |_| Failure::unavailable("the disk is open, and will be used once the leader has registered it");
        timeout(REGISTRATION_TIMEOUT, registered).await.map_err(unheard)?
    }

    /// Refuses a copy of a disk that works in another node. The leader would never register it, and until then would
    /// not take this node's reports.
    async fn refuse_duplicate(&self, path: PathBuf) -> Result<(), Failure> {
        let (place, cluster_id) = (path.clone(), HexId(self.config.cluster.id.0));
        let label = detached(move || Label::load(&place)).await.ok().flatten();
        let Some(Label { disk_id, .. }) = label.filter(|label| label.cluster_id == cluster_id && label.disk_id != 0)
        else {
            return Ok(());
        };
        let ask = |channel| async { ClusterClient::new(channel).get_status(GetStatusRequest::default()).await };
        let (disks, node_id) =
            (self.coordinators.call(STATUS_TIMEOUT, ask).await?.disks, self.identity.borrow().node_id.0);
        let mut elsewhere = disks.iter().filter(|disk| disk.node_id != node_id).filter_map(|disk| disk.report.as_ref());
        if elsewhere.any(|disk| disk.disk_id == disk_id && matches!(disk.state(), DiskState::Up | DiskState::Slow)) {
            let message = format!("{path:?} is disk {disk_id} or a copy of it, and that is in use by another node");
            return Err(Failure::new(Reason::Conflict, message));
        }
        Ok(())
    }

    /// Opens a disk and adds it to the set, which blocks. Returns the id in the disk's label.
    fn open(&self, disk: &DiskConfig, reason: OpenReason) -> Result<HexId, NodeError> {
        if !self.opening.lock().insert(disk.path.clone()) {
            return Err(NodeError::disk(&disk.path, "it is still being opened; try again"));
        }
        let result = self.open_exclusively(disk, reason);
        self.opening.lock().remove(&disk.path);
        result
    }

    fn open_exclusively(&self, disk: &DiskConfig, reason: OpenReason) -> Result<HexId, NodeError> {
        let (path, entries) = (&disk.path, self.disks.entries());
        let present = entries.iter().find(|entry| entry.known.path == *path);
        match present {
            Some(DiskEntry { disk: Ok(open), .. }) if !open.platter.is(&disk.platter) => {
                let problem = "it is in use under another scheme, which changes only when its node starts";
                return Err(NodeError::disk(path, problem));
            }
            Some(entry) if entry.disk.is_ok() => return Ok(entry.known.label_id),
            None if entries.len() >= MAX_NODE_DISKS => {
                return Err(NodeError::disk(path, format!("a node has at most {MAX_NODE_DISKS} disks")));
            }
            None if !path.parent().is_some_and(Path::is_dir) => {
                return Err(NodeError::disk(path, "the folder above it does not exist; is the disk mounted?"));
            }
            _ => {}
        }
        let has_path = |entry: &&DiskEntry| entry.disk.is_ok() && resolve(&entry.known.path) == resolve(path);
        if present.is_none()
            && let Some(same) = entries.iter().find(has_path)
        {
            return Err(NodeError::SameDisk(same.known.path.clone(), path.clone()));
        }
        let dir_lock = self.dir_lock.upgrade().ok_or_else(|| NodeError::disk(path, "the node is stopping"))?;
        let mut identity = self.identity.borrow().clone();
        // If the disk that had this path has been removed, the operator's request is proof that a blank folder is new.
        identity.disks.retain(|known| present.is_some() && known.path == *path);
        let mut inventory = Inventory::of_running(identity, &self.config.dir, dir_lock);
        let label = match inventory.examine(path, self.config.cluster.id)? {
            PathStatus::Missing(_, trouble) => return Err(NodeError::Config(trouble)),
            PathStatus::Labelled(label) => Some(label),
            PathStatus::Blank => None,
        };
        let is_duplicate = |entry: &&DiskEntry| {
            entry.disk.is_ok() && label.is_some_and(|label| label.label_id == entry.known.label_id)
        };
        if let Some(original) = entries.iter().find(is_duplicate) {
            return Err(NodeError::SameDisk(original.known.path.clone(), path.clone()));
        }
        let lock = inventory.lock(path)?;
        self.note_lock(&lock);
        let entry = open_entry(&self.config, &self.queues, disk, label, lock)?;
        if let OpenReason::Added(replaces) = reason {
            entry.disk.as_ref().map_err(|trouble| NodeError::Config(trouble.clone()))?;
            self.remember(disk, entry.known.label_id, replaces)?;
        }
        let label_id = entry.known.label_id;
        self.insert(entry);
        Ok(label_id)
    }

    fn note_lock(&self, lock: &Arc<DirLock>) {
        let mut locks = self.locks.lock();
        locks.retain(|lock| lock.strong_count() > 0);
        locks.push(Arc::downgrade(lock));
    }

    fn remember(&self, disk: &DiskConfig, label_id: HexId, replaces: Option<u32>) -> Result<(), NodeError> {
        let size_bytes = disk.size.map(|size| size.try_into().unwrap_or(i64::MAX));
        self.identity.send_modify(|identity| {
            identity.added.retain(|added| added.path != disk.path);
            identity.added.push(AddedDisk { path: disk.path.clone(), size_bytes, replaces });
            // A restored catalogue may want a removed disk back.
            identity.removed.retain(|&removed| removed != label_id);
        });
        Ok(Identity::save_latest(&self.identity.subscribe(), &self.config.dir)?)
    }

    /// Puts a disk into service, in place of any missing disk that had its path or its label. This blocks.
    fn insert(&self, entry: DiskEntry) {
        let known = &entry.known;
        match &entry.disk {
            Ok(_) => tracing::info!(path = ?known.path, "a disk has been opened"),
            Err(trouble) => tracing::error!(disk = known.disk_id, "{trouble}"),
        }
        self.disks
            .close(|old| old.disk.is_err() && (old.known.path == known.path || old.known.label_id == known.label_id));
        self.run(&entry);
        self.disks.extend([entry]);
        self.needs_registration.store(true, SeqCst);
        // The node may have begun to stop while the disk was being opened.
        self.disks.close(|_| self.halt.is_cancelled());
    }
}
