//! How many bytes each disk holds, will hold once the planned jobs are done, and should hold.

use std::collections::BTreeMap;

use capstan_proto::ids::DiskId;

use super::{
    inventory::{ByCopies, Disk, Inventory},
    jobs::Job,
};
use crate::{
    catalogue::{queries, records::Usage},
    consensus::kv::{KvError, View},
};

/// A stored block takes a little more than its length.
const STORED_BYTES_PER_BYTE: f64 = 1.01;

#[derive(Clone, Copy, Default)]
pub(super) struct DiskSpace {
    pub(super) usage: Usage,
    pub(super) target_bytes: f64,
    /// The bytes that jobs will add, less those that they will take away.
    planned_bytes: f64,
    inbound_bytes: f64,
}

impl DiskSpace {
    /// How far above its target the map puts the disk now. Pinned blocks count towards neither the usage nor the
    /// target.
    pub(super) fn mapped_excess_bytes(&self) -> f64 {
        self.usage.current_bytes as f64 - self.usage.pinned_bytes as f64 - self.target_bytes
    }
}

#[derive(Default)]
pub(super) struct Space {
    disks: BTreeMap<DiskId, DiskSpace>,
    /// The sum over objects of the square of their block size. It estimates the variance of random placement.
    pub(super) squared_block_bytes: ByCopies,
}

impl Space {
    pub(super) fn read<'a>(
        view: &dyn View,
        inventory: &Inventory,
        jobs: impl Iterator<Item = &'a Job>,
    ) -> Result<Self, KvError> {
        let (mut space, mut bytes) = (Self::default(), ByCopies::default());
        let (usage, mut group_bytes) = (queries::usage(view)?, ByCopies::default());
        for class in queries::classes(view)?.into_iter().filter(|class| !class.layout.is_pinned()) {
            let squared_bytes = class.squared_block_kib as f64 * 1024.0 * 1024.0;
            if let Some(group) = class.layout.group() {
                let stored_bytes = class.bytes as f64 * (group.room() + f64::from(class.layout.extra_copies));
                group_bytes[group.width()] += stored_bytes / group.width() as f64;
                space.squared_block_bytes[group.width()] += squared_bytes;
                continue;
            }
            for (copies, part) in class.layout.copy_fractions(inventory.active_disks) {
                bytes[copies] += part * class.bytes as f64;
                space.squared_block_bytes[copies] += part * squared_bytes;
            }
        }
        // Objects with parity take more than their shape says while they are in copies, and for good if they are small.
        // So they are credited with all the bytes that the other objects do not explain.
        let in_all = |bytes: &ByCopies| inventory.members().map(|disk| disk.share_of(bytes)).sum::<f64>();
        if in_all(&group_bytes) > 0.0 {
            let present = usage.iter().filter(|(id, _)| !inventory.has_lost(*id));
            let held_bytes: f64 = present.map(|(_, it)| it.current_bytes as f64 - it.pinned_bytes as f64).sum();
            let scale = ((held_bytes - in_all(&bytes)) / in_all(&group_bytes)).max(1.0);
            bytes.iter_mut().zip(group_bytes).for_each(|(bytes, more)| *bytes += scale * more);
        }
        for disk in inventory.disks() {
            space.disks.insert(disk.id, DiskSpace { target_bytes: disk.share_of(&bytes), ..DiskSpace::default() });
        }
        for (id, usage) in usage {
            space.disks.entry(id).and_modify(|account| account.usage = usage);
        }
        jobs.for_each(|job| space.add_job(job));
        Ok(space)
    }

    pub(super) fn add_job(&mut self, job: &Job) {
        let length = f64::from(job.block.length);
        let balanced = if job.is_balanced { length } else { 0.0 };
        for id in job.vacated() {
            self.disks.entry(id).and_modify(|account| account.planned_bytes -= balanced);
        }
        if let Some(account) = job.to.filter(|to| !job.old.contains(to)).and_then(|to| self.disks.get_mut(&to)) {
            account.planned_bytes += balanced;
            account.inbound_bytes += length;
        }
    }

    pub(super) fn of(&self, disk: &Disk) -> DiskSpace {
        self.disks.get(&disk.id).copied().unwrap_or_default()
    }

    /// How far above its target the disk will be once the planned jobs are done.
    pub(super) fn excess_bytes(&self, disk: &Disk) -> f64 {
        let account = self.of(disk);
        account.mapped_excess_bytes() + account.planned_bytes
    }

    pub(super) fn has_room(&self, disk: &Disk, length: u32) -> bool {
        (self.of(disk).inbound_bytes + f64::from(length)) * STORED_BYTES_PER_BYTE <= disk.free_bytes as f64
    }
}
