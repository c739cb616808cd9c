//! Registers nodes and their disks, and the clients' sessions that may hold leases.

use capstan_proto::{failure::Failure, names::excerpt, v1::Reason};

use super::machine::{Machine, Outcome};
use crate::{
    catalogue::{
        command::{Label, RegisterNode, Reply},
        records::{Disk, Node},
        tables::{DISKS, LABELS, NODES, REMOVED, SESSIONS, damaged},
    },
    consensus::kv::KvError,
};

const MAX_SESSIONS: u64 = 1 << 16;

impl Machine<'_> {
    pub(super) fn register_node(&mut self, command: RegisterNode) -> Outcome {
        let RegisterNode { node_id, address, disks, domain } = command;
        for label in disks.iter().filter(|label| label.disk_id != 0) {
            let is_shared = disks.iter().filter(|other| other.disk_id == label.disk_id).count() > 1;
            if LABELS.get(self.txn, label.label_id)? != Some(label.disk_id) && (is_shared || !self.has_missed(label)?) {
                let message = format!(
                    "{} is labelled as disk {}, but the catalogue does not know it as that; \
                     check that these are the coordinators that it was used with",
                    excerpt(&label.path),
                    label.disk_id
                );
                return Err(Failure::new(Reason::Conflict, message).into());
            }
        }
        let known = NODES.get(self.txn, node_id)?;
        // A new address calls for a new backup, since a restored coordinator looks for the nodes at the addresses in
        // the backup.
        self.totals.revision += u64::from(known.as_ref().is_some_and(|known| known.address != address));
        let mut node = Node { address, domain, must_register: false, ..known.unwrap_or_default() };
        let mut disk_ids = Vec::new();
        for label in disks {
            if let Some(disk_id) = LABELS.get(self.txn, label.label_id)?
                && REMOVED.has(self.txn, disk_id)?
            {
                disk_ids.push(disk_id);
                continue;
            }
            let (disk_id, old) = self.identify(&label)?;
            if old.node_id != node_id {
                self.take_disk_from(old.node_id)?;
                node.disk_count += 1;
            }
            // A disk that has failed may not know its size.
            let capacity_bytes = if label.capacity_bytes == 0 { old.capacity_bytes } else { label.capacity_bytes };
            DISKS.put(self.txn, disk_id, &Disk { node_id, path: label.path, capacity_bytes, ..old });
            disk_ids.push(disk_id);
        }
        if node.disk_count > 0 {
            NODES.put(self.txn, node_id, &node);
        }
        Ok(Reply::of_disks(disk_ids))
    }

    /// Whether a disk got its id in a part of the cluster's history that a restore or recovery has lost.
    fn has_missed(&self, label: &Label) -> Result<bool, KvError> {
        Ok(self.totals.generation > 0
            && !LABELS.has(self.txn, label.label_id)?
            && !DISKS.has(self.txn, label.disk_id)?
            && !REMOVED.has(self.txn, label.disk_id)?)
    }

    /// Returns the id and the record of the disk with this label. An unknown disk belongs to no node yet. If it is new,
    /// it gets the next id and has no garbage to delete. If a restore has lost its record, it keeps its id and goes
    /// through the whole garbage log.
    fn identify(&mut self, label: &Label) -> Result<(u32, Disk), KvError> {
        if let Some(disk_id) = LABELS.get(self.txn, label.label_id)? {
            return Ok((disk_id, DISKS.get(self.txn, disk_id)?.ok_or_else(|| damaged("a disk's record"))?));
        }
        if label.disk_id != 0 {
            self.totals.last_disk_id = self.totals.last_disk_id.max(label.disk_id);
            LABELS.put(self.txn, label.label_id, &label.disk_id);
            return Ok((label.disk_id, Disk { swept_to: self.totals.garbage_start, ..Disk::default() }));
        }
        self.totals.last_disk_id += 1;
        LABELS.put(self.txn, label.label_id, &self.totals.last_disk_id);
        Ok((self.totals.last_disk_id, Disk { swept_to: self.totals.garbage_end, ..Disk::default() }))
    }

    /// Counts one disk less for a node. A node that loses its last disk is deleted, so that a reinstalled machine is
    /// not listed twice.
    pub(super) fn take_disk_from(&mut self, node_id: u64) -> Result<(), KvError> {
        if let Some(node) = NODES.take(self.txn, node_id)?.filter(|node| node.disk_count > 1) {
            NODES.put(self.txn, node_id, &Node { disk_count: node.disk_count - 1, ..node });
        }
        Ok(())
    }

    pub(super) fn add_session(&mut self, session_id: u64) -> Outcome<()> {
        if SESSIONS.has(self.txn, session_id)? {
            return Ok(());
        }
        if self.totals.sessions >= MAX_SESSIONS {
            let message = format!("{MAX_SESSIONS} client processes are playing, which is the limit; use a gateway");
            return Err(Failure::new(Reason::NoRoom, message).into());
        }
        self.totals.sessions += 1;
        SESSIONS.put(self.txn, session_id, &());
        Ok(())
    }

    pub(super) fn remove_sessions(&mut self, session_ids: &[u64]) -> Result<(), KvError> {
        for &session_id in session_ids {
            if SESSIONS.take(self.txn, session_id)?.is_some() {
                self.totals.sessions -= 1;
            }
        }
        Ok(())
    }
}
