//! The disks that a node has now, working or not. The services look disks up here, and the disk manager changes the
//! set.

use std::{fs, os::unix::fs::MetadataExt, sync::Arc};

use capstan_files::durable::FileError;
use capstan_proto::{
    failure::Failure,
    v1::{DiskFooting, DiskRegistration, DiskReport, DiskState, Reason},
};
use parking_lot::RwLock;

use crate::{
    disk::Disk,
    identity::KnownDisk,
    label::{HexId, Label},
    topology::Topology,
};

#[derive(Clone)]
pub(crate) struct DiskEntry {
    pub(crate) known: KnownDisk,
    /// The open disk, or why it could not be opened.
    pub(crate) disk: Result<Arc<Disk>, String>,
}

impl DiskEntry {
    pub(crate) fn registration(&self) -> DiskRegistration {
        DiskRegistration {
            label_id: self.known.label_id.0,
            path: self.known.path.to_string_lossy().into_owned(),
            capacity_bytes: self.disk.as_ref().map_or(0, |disk| disk.capacity.bytes()),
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

/// A node's disks. Clones share the set.
#[derive(Clone, Default)]
pub(crate) struct DiskSet(Arc<RwLock<Vec<DiskEntry>>>);

impl DiskSet {
    /// Adds disks, which blocks. Disks on one file system divide its spare room, so that it is not counted twice.
    pub(crate) fn extend(&self, entries: impl IntoIterator<Item = DiskEntry>) {
        self.0.write().extend(entries);
        let working = |entry: DiskEntry| {
            entry.disk.ok().and_then(|disk| Some((fs::metadata(&entry.known.path).ok()?.dev(), disk)))
        };
        let disks: Vec<_> = self.entries().into_iter().filter_map(working).collect();
        for (file_system, disk) in &disks {
            let sharers = disks.iter().filter(|(other, sharer)| other == file_system && !Arc::ptr_eq(sharer, disk));
            disk.share_file_system(sharers.map(|(_, sharer)| Arc::downgrade(&sharer.io.store)).collect());
        }
    }

    /// Closes the disks that are chosen, and returns what was known of them.
    pub(crate) fn close(&self, is_chosen: impl Fn(&DiskEntry) -> bool) -> Vec<KnownDisk> {
        let entries: Vec<_> = self.0.write().extract_if(.., |entry| is_chosen(entry)).collect();
        entries.iter().flat_map(|entry| &entry.disk).for_each(|disk| disk.closed.cancel());
        entries.into_iter().map(|entry| entry.known).collect()
    }

    /// Closes a disk, which stays in the set as a failed one.
    pub(crate) fn fail(&self, label_id: HexId, trouble: String) {
        let replace = |entry: &mut DiskEntry| std::mem::replace(&mut entry.disk, Err(trouble));
        let old = self.0.write().iter_mut().find(|entry| entry.known.label_id == label_id).map(replace);
        old.iter().flatten().for_each(|disk| disk.closed.cancel());
    }

    pub(crate) fn entries(&self) -> Vec<DiskEntry> {
        self.0.read().clone()
    }

    pub(crate) fn get(&self, disk_id: u32) -> Result<Arc<Disk>, Failure> {
        let failed = |message| Failure::new(Reason::DiskFailed, message);
        match self.0.read().iter().find(|entry| entry.known.disk_id == disk_id && disk_id != 0) {
            Some(entry) => entry.disk.clone().map_err(failed),
            None => Err(failed(format!("this node does not have disk {disk_id}"))),
        }
    }

    /// Returns a report for each disk that is registered.
    pub(crate) fn reports(&self) -> Vec<DiskReport> {
        self.0.read().iter().filter(|entry| entry.known.disk_id != 0).map(DiskEntry::report).collect()
    }

    /// Describes the devices under each registered disk that is open, for `capstan doctor`. This blocks.
    pub(crate) fn describe_devices(&self) -> Vec<DiskFooting> {
        let topology = Topology::read();
        let described = self.entries().into_iter().filter(|entry| entry.known.disk_id != 0).filter_map(|entry| {
            let disk = entry.disk.ok()?;
            let backing = topology.backing(&entry.known.path.canonicalize().ok()?);
            Some(DiskFooting {
                disk_id: entry.known.disk_id,
                path: entry.known.path.to_string_lossy().into(),
                devices: backing.names(),
                system: topology.holds_system(&backing),
                volatile: backing.is_volatile(),
                drives: disk.drive_health.lock().clone(),
            })
        });
        described.collect()
    }

    /// Gives a disk its id, which blocks. The disk serves under the id only once that is durable in its label.
    pub(crate) fn assign_id(&self, known: &KnownDisk) -> Result<(), FileError> {
        let label = Label::load(&known.path)?.filter(|label| label.label_id == known.label_id);
        let gone = || FileError::io("find the label of", &known.path)(std::io::ErrorKind::NotFound.into());
        let mut label = label.ok_or_else(gone)?;
        label.disk_id = known.disk_id;
        label.save(&known.path)?;
        let mut entries = self.0.write();
        let same = entries.iter_mut().filter(|entry| entry.known.label_id == known.label_id);
        same.for_each(|entry| entry.known = known.clone());
        Ok(())
    }
}
