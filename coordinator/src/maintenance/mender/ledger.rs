//! What each disk holds, will hold once the jobs in hand are done, and should hold.

use std::collections::BTreeMap;

use capstan_proto::ids::DiskId;

use super::{
    jobs::Job,
    terrain::{ByCopies, Disk, Terrain},
};
use crate::{
    catalogue::{queries, records::Usage},
    consensus::kv::{KvError, View},
};

/// A stored block takes a little more than its length.
const STORED_BYTES_PER_BYTE: f64 = 1.01;

#[derive(Clone, Copy, Default)]
pub(super) struct Account {
    pub(super) usage: Usage,
    pub(super) target_bytes: f64,
    /// What jobs add, less what they take away.
    promised_bytes: f64,
    inbound_bytes: f64,
}

impl Account {
    /// How far above its target the map puts the disk now. Pinned blocks count towards neither.
    pub(super) fn mapped_excess_bytes(&self) -> f64 {
        self.usage.current_bytes as f64 - self.usage.pinned_bytes as f64 - self.target_bytes
    }
}

#[derive(Default)]
pub(super) struct Ledger {
    accounts: BTreeMap<DiskId, Account>,
    /// The sum over objects of the square of their block size, in bytes squared.
    pub(super) squared_block_bytes: ByCopies,
}

impl Ledger {
    pub(super) fn read<'a>(
        view: &dyn View,
        terrain: &Terrain,
        jobs: impl Iterator<Item = &'a Job>,
    ) -> Result<Self, KvError> {
        let (mut ledger, mut bytes) = (Self::default(), ByCopies::default());
        for class in queries::classes(view)?.into_iter().filter(|class| !class.layout.is_pinned()) {
            for (copies, part) in class.layout.mix(terrain.active_disks) {
                bytes[copies] += part * class.bytes as f64;
                ledger.squared_block_bytes[copies] += part * class.squared_block_kib as f64 * 1024.0 * 1024.0;
            }
        }
        for disk in terrain.disks() {
            ledger.accounts.insert(disk.id, Account { target_bytes: disk.share_of(&bytes), ..Account::default() });
        }
        for (id, usage) in queries::usage(view)? {
            ledger.accounts.entry(id).and_modify(|account| account.usage = usage);
        }
        jobs.for_each(|job| ledger.book(job));
        Ok(ledger)
    }

    pub(super) fn book(&mut self, job: &Job) {
        let length = f64::from(job.block.length);
        let balanced = if job.is_balanced { length } else { 0.0 };
        for id in job.vacated() {
            self.accounts.entry(id).and_modify(|account| account.promised_bytes -= balanced);
        }
        if let Some(account) = job.to.filter(|to| !job.old.contains(to)).and_then(|to| self.accounts.get_mut(&to)) {
            account.promised_bytes += balanced;
            account.inbound_bytes += length;
        }
    }

    pub(super) fn account(&self, disk: &Disk) -> Account {
        self.accounts.get(&disk.id).copied().unwrap_or_default()
    }

    /// How far above its target the disk will be.
    pub(super) fn excess_bytes(&self, disk: &Disk) -> f64 {
        let account = self.account(disk);
        account.mapped_excess_bytes() + account.promised_bytes
    }

    pub(super) fn has_room(&self, disk: &Disk, length: u32) -> bool {
        (self.account(disk).inbound_bytes + f64::from(length)) * STORED_BYTES_PER_BYTE <= disk.free_bytes as f64
    }
}
