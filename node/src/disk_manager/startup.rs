//! Opens a node's disks when it starts, without letting a missing or hung disk keep the others out of service.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    path::Path,
    sync::{Arc, Weak},
    time::Duration,
};

use capstan_files::durable::DirLock;
use futures::future::BoxFuture;
use tokio::time::{Instant, timeout_at};

use super::{
    Inventory,
    inventory::{PathStatus, label_blank, no_answer},
};
use crate::{
    DiskConfig, NodeConfig, NodeError,
    disk::Disk,
    disk_set::{DiskEntry, DiskSet},
    identity::{Identity, KnownDisk},
    label::Label,
    queue::DiskQueues,
    store::StoreError,
    threads::{blocking, detached},
};

/// How long a disk that has been in service may take to open before the node starts without it.
const OPENING_TIMEOUT: Duration = Duration::from_secs(10);

pub(crate) type Opening = BoxFuture<'static, Result<DiskEntry, NodeError>>;

/// A disk that is not there at the start, but may be later.
pub(crate) enum AbsentDisk {
    Missing(DiskConfig),
    Slow(Opening),
}

pub(crate) struct Opened {
    pub(crate) identity: Identity,
    pub(crate) dir_lock: Arc<DirLock>,
    pub(crate) disks: DiskSet,
    pub(crate) locks: Vec<Weak<DirLock>>,
    pub(crate) queues: Arc<DiskQueues>,
    pub(crate) absent_disks: Vec<AbsentDisk>,
}

/// Labels the blank disks, and opens all of them at once.
pub(crate) async fn open_disks(config: &Arc<NodeConfig>, inventory: Inventory) -> Result<Opened, NodeError> {
    let dir = config.dir.clone();
    let Locked { identity, dir_lock, present, missing } = blocking(move || lock(&dir, inventory)).await?;
    let locks = present.iter().map(|(lock, ..)| lock).chain([&dir_lock]).map(Arc::downgrade).collect();
    let queues = Arc::new(DiskQueues::new(config.scheduler));
    let begin = |(lock, disk, label): Present| {
        let known = label.filter(|label| label.disk_id != 0).map(|label| known_as(&disk, label));
        let (config, queues) = (config.clone(), queues.clone());
        (known, Box::pin(detached(move || open_entry(&config, &queues, &disk, label, lock))) as Opening)
    };
    let openings: Vec<_> = present.into_iter().map(begin).collect();
    let (mut entries, mut absent_disks): (Vec<_>, Vec<_>) = missing.into_iter().unzip();
    let (deadline, mut refusal) = (Instant::now() + OPENING_TIMEOUT, None);
    for (known, mut opening) in openings {
        let opened = match known {
            None => opening.await,
            Some(known) => timeout_at(deadline, &mut opening).await.unwrap_or_else(|_| {
                absent_disks.push(AbsentDisk::Slow(opening));
                Ok(DiskEntry { disk: Err(no_answer(&known.path)), known })
            }),
        };
        match opened {
            Ok(entry) => entries.push(entry),
            // The other disks are still waited for, so that a failed start leaves their folders unlocked.
            Err(error) => refusal = refusal.or(Some(error)),
        }
    }
    refusal.map_or(Ok(()), Err)?;
    for entry in &entries {
        if let Err(trouble) = &entry.disk {
            tracing::error!(disk = entry.known.disk_id, "{trouble}");
        }
    }
    let disks = DiskSet::default();
    let filled = disks.clone();
    blocking(move || filled.extend(entries)).await;
    Ok(Opened { identity, dir_lock, disks, locks, queues, absent_disks })
}

type Present = (Arc<DirLock>, DiskConfig, Option<Label>);

struct Locked {
    identity: Identity,
    dir_lock: Arc<DirLock>,
    present: Vec<Present>,
    missing: Vec<(DiskEntry, AbsentDisk)>,
}

fn lock(dir: &Path, mut inventory: Inventory) -> Result<Locked, NodeError> {
    let (dir_lock, mut present, mut missing) = (inventory.lock(dir)?, Vec::new(), Vec::new());
    for (disk, status) in std::mem::take(&mut inventory.disks) {
        match status {
            PathStatus::Missing(known, trouble) => {
                missing.push((DiskEntry { known, disk: Err(trouble) }, AbsentDisk::Missing(disk)))
            }
            PathStatus::Blank => present.push((inventory.lock(&disk.path)?, disk, None)),
            PathStatus::Labelled(label) => present.push((inventory.lock(&disk.path)?, disk, Some(label))),
        }
    }
    if inventory.identity.has_registered() {
        Identity::repair(dir)?;
    } else {
        inventory.identity.save(dir)?;
    }
    Ok(Locked { identity: inventory.identity, dir_lock, present, missing })
}

fn known_as(disk: &DiskConfig, label: Label) -> KnownDisk {
    KnownDisk { path: disk.path.clone(), label_id: label.label_id, disk_id: label.disk_id }
}

/// Opens one disk. If a disk that has been in service fails to open, it becomes a failed entry and the node goes on.
/// The failure of a new disk is an error, as is a platter scheme that the disk cannot have.
pub(crate) fn open_entry(
    config: &NodeConfig,
    queues: &DiskQueues,
    disk: &DiskConfig,
    label: Option<Label>,
    lock: Arc<DirLock>,
) -> Result<DiskEntry, NodeError> {
    let label = label.map_or_else(|| label_blank(&disk.path, config.cluster.id), Ok)?;
    let known = known_as(disk, label);
    let was_label_damaged = label.repair(&disk.path);
    let opened = catch_unwind(AssertUnwindSafe(|| Disk::open(disk, lock, queues)));
    let opened = opened.unwrap_or_else(|_| Err(NodeError::disk(&disk.path, StoreError::Panicked)));
    if let Some(opened) = opened.as_ref().ok().filter(|_| was_label_damaged) {
        opened.damage_log.note(&disk.path, "its label, disk.toml, was damaged, and has been mended".to_owned());
    }
    match opened {
        Err(error) if label.disk_id == 0 || matches!(error, NodeError::Platter { .. }) => Err(error),
        result => Ok(DiskEntry { known, disk: result.map(Arc::new).map_err(|error| error.to_string()) }),
    }
}
