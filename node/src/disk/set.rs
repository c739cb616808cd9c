//! The disks that a node has now, working or not.

use std::{fs, os::unix::fs::MetadataExt, sync::Arc};

use capstan_files::durable::FileError;
use capstan_proto::{
    failure::Failure,
    v1::{DiskRegistration, DiskReport, DiskState, Reason},
};
use parking_lot::RwLock;

use super::Disk;
use crate::{
    identity::KnownDisk,
    label::{HexId, Label},
};

#[derive(Clone)]
pub(crate) struct Slot {
    pub(crate) known: KnownDisk,
    /// Or why it could not be opened.
    pub(crate) disk: Result<Arc<Disk>, String>,
}

impl Slot {
    pub(crate) fn registration(&self) -> DiskRegistration {
        DiskRegistration {
            label_id: self.known.label_id.0,
            path: self.known.path.to_string_lossy().into_owned(),
            capacity_bytes: self.disk.as_ref().map_or(0, |disk| disk.capacity_bytes()),
            disk_id: self.known.disk_id,
        }
    }

    fn report(&self) -> DiskReport {
        let report = match &self.disk {
            Ok(disk) => disk.report(),
            Err(trouble) => {
                DiskReport { state: DiskState::Failed.into(), trouble: trouble.clone(), ..Default::default() }
            }
        };
        DiskReport { disk_id: self.known.disk_id, ..report }
    }
}

/// Clones share the set.
#[derive(Clone, Default)]
pub(crate) struct DiskSet(Arc<RwLock<Vec<Slot>>>);

impl DiskSet {
    /// Blocks. Disks on one file system divide its spare room, so that it is not counted twice.
    pub(crate) fn extend(&self, slots: impl IntoIterator<Item = Slot>) {
        self.0.write().extend(slots);
        let working =
            |slot: Slot| slot.disk.ok().and_then(|disk| Some((fs::metadata(&slot.known.path).ok()?.dev(), disk)));
        let disks: Vec<_> = self.slots().into_iter().filter_map(working).collect();
        for (file_system, disk) in &disks {
            let rivals = disks.iter().filter(|(other, rival)| other == file_system && !Arc::ptr_eq(rival, disk));
            disk.share_file_system(rivals.map(|(_, rival)| Arc::downgrade(&rival.store)).collect());
        }
    }

    /// Closes the disks that are chosen, and returns what was known of them.
    pub(crate) fn close(&self, is_chosen: impl Fn(&Slot) -> bool) -> Vec<KnownDisk> {
        let slots: Vec<_> = self.0.write().extract_if(.., |slot| is_chosen(slot)).collect();
        slots.iter().flat_map(|slot| &slot.disk).for_each(|disk| disk.closed.cancel());
        slots.into_iter().map(|slot| slot.known).collect()
    }

    /// Closes a disk, which stays in the set as a failed one.
    pub(crate) fn fail(&self, label_id: HexId, trouble: String) {
        let replace = |slot: &mut Slot| std::mem::replace(&mut slot.disk, Err(trouble));
        let old = self.0.write().iter_mut().find(|slot| slot.known.label_id == label_id).map(replace);
        old.iter().flatten().for_each(|disk| disk.closed.cancel());
    }

    pub(crate) fn slots(&self) -> Vec<Slot> {
        self.0.read().clone()
    }

    pub(crate) fn get(&self, disk_id: u32) -> Result<Arc<Disk>, Failure> {
        let failed = |message| Failure::new(Reason::DiskFailed, message);
        match self.0.read().iter().find(|slot| slot.known.disk_id == disk_id && disk_id != 0) {
            Some(slot) => slot.disk.clone().map_err(failed),
            None => Err(failed(format!("this node does not have disk {disk_id}"))),
        }
    }

    /// Of the disks that are registered.
    pub(crate) fn reports(&self) -> Vec<DiskReport> {
        self.0.read().iter().filter(|slot| slot.known.disk_id != 0).map(Slot::report).collect()
    }

    /// Blocks. The disk serves under its id only once that is durable in its label.
    pub(crate) fn assign_id(&self, known: &KnownDisk) -> Result<(), FileError> {
        let label = Label::load(&known.path)?.filter(|label| label.label_id == known.label_id);
        let gone = || FileError::io("find the label of", &known.path)(std::io::ErrorKind::NotFound.into());
        let mut label = label.ok_or_else(gone)?;
        label.disk_id = known.disk_id;
        label.save(&known.path)?;
        let mut slots = self.0.write();
        slots
            .iter_mut()
            .filter(|slot| slot.known.label_id == known.label_id)
            .for_each(|slot| slot.known = known.clone());
        Ok(())
    }
}
