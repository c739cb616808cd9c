//! Brings a node's folders into service.

use std::{
    panic::resume_unwind,
    sync::{Arc, Weak},
    thread,
};

use capstan_proto::files::DirLock;

use crate::{
    DiskConfig, NodeConfig, NodeError,
    disk::{Disk, DiskSet, Slot},
    identity::{Identity, KnownDisk},
    inventory::{Finding, Inventory, label_blank},
    label::Label,
    queue::DiskQueues,
};

pub(crate) struct Opened {
    pub(crate) identity: Identity,
    pub(crate) dir_lock: Arc<DirLock>,
    pub(crate) disks: DiskSet,
    pub(crate) locks: Vec<Weak<DirLock>>,
}

/// Labels the blank disks, and opens all of them at once.
pub(crate) fn open(config: &NodeConfig, mut inventory: Inventory) -> Result<Opened, NodeError> {
    let dir_lock = inventory.lock(&config.dir)?;
    let (mut locks, mut present, mut slots) = (vec![Arc::downgrade(&dir_lock)], Vec::new(), Vec::new());
    for (disk, finding) in std::mem::take(&mut inventory.disks) {
        match finding {
            Finding::Missing(known, trouble) => slots.push(Slot { known, disk: Err(trouble) }),
            Finding::Blank => present.push((inventory.lock(&disk.path)?, disk, None)),
            Finding::Labelled(label) => present.push((inventory.lock(&disk.path)?, disk, Some(label))),
        }
    }
    locks.extend(present.iter().map(|(lock, ..)| Arc::downgrade(lock)));
    if !inventory.identity.has_registered() {
        inventory.identity.save(&config.dir)?;
    }
    let queues = &DiskQueues::new(config.scheduler);
    thread::scope(|scope| {
        let spawn = |(lock, disk, label)| scope.spawn(move || open_slot(config, queues, &disk, label, lock));
        for opening in present.into_iter().map(spawn).collect::<Vec<_>>() {
            slots.push(opening.join().unwrap_or_else(|panic| resume_unwind(panic))?);
        }
        Ok::<_, NodeError>(())
    })?;
    for slot in &slots {
        if let Err(trouble) = &slot.disk {
            tracing::error!(disk = slot.known.disk_id, "{trouble}");
        }
    }
    let disks = DiskSet::default();
    disks.extend(slots);
    Ok(Opened { identity: inventory.identity, dir_lock, disks, locks })
}

/// A disk that has been in service may fail to open without stopping the node; a new one may not.
fn open_slot(
    config: &NodeConfig,
    queues: &DiskQueues,
    disk: &DiskConfig,
    label: Option<Label>,
    lock: Arc<DirLock>,
) -> Result<Slot, NodeError> {
    let label = label.map_or_else(|| label_blank(&disk.path, config.cluster.id), Ok)?;
    let known = KnownDisk { path: disk.path.clone(), label_id: label.label_id, disk_id: label.disk_id };
    match Disk::open(disk, lock, queues) {
        Err(error) if label.disk_id == 0 => Err(error),
        result => Ok(Slot { known, disk: result.map(Arc::new).map_err(|error| error.to_string()) }),
    }
}
