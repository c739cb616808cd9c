//! Chooses the disks from which a job's block is read or computed, so that the reads are spread evenly.

use std::collections::BTreeMap;

use capstan_parity::CODE;
use capstan_proto::{
    ids::{BlockId, DiskId},
    v1::{DiskAddress, GroupSources, group_sources},
};

use super::{
    health::Urgency,
    inventory::{Disk, Inventory},
    mismatches::Mismatches,
};
use crate::catalogue::groups::Group;

/// The most copies in flight to a disk, or from one. With this many it writes without a pause and shares its syncs.
const DISK_COPIES: u32 = 48;
const SLOW_DISK_COPIES: u32 = 2;
/// About the time that a copy takes a hard disk. It weighs the copies in flight against the disk's other work.
const COPY_WORK_US: u32 = 40_000;

/// The copies in flight on each disk. Repairs are counted apart, as they must not wait behind moves that get no disk
/// time.
#[derive(Default)]
pub(super) struct InFlight(BTreeMap<(DiskId, bool), u32>);

impl InFlight {
    fn used(&self, disk: &Disk, urgency: Urgency) -> u32 {
        self.0.get(&(disk.id, urgency.is_repair())).copied().unwrap_or(0)
    }

    pub(super) fn is_free(&self, disk: &Disk, urgency: Urgency) -> bool {
        self.used(disk, urgency) < if disk.is_slow { SLOW_DISK_COPIES } else { DISK_COPIES }
    }

    pub(super) fn take(&mut self, disk: DiskId, urgency: Urgency, copies: u32) {
        *self.0.entry((disk, urgency.is_repair())).or_default() += copies;
    }

    /// Orders copies, each with whether it is sound, from the best to read to the worst.
    fn rank(&self, &(disk, is_sound): &(&Disk, bool), urgency: Urgency) -> (bool, bool, bool, u32) {
        let work = self.used(disk, urgency) + disk.urgent_work_us / COPY_WORK_US;
        (!is_sound, disk.is_slow, !self.is_free(disk, urgency), work)
    }
}

/// A copy that is to be made.
pub(super) struct Order<'a> {
    pub(super) block: BlockId,
    pub(super) holders: &'a [DiskId],
    pub(super) to: DiskId,
    pub(super) urgency: Urgency,
    pub(super) group: Option<&'a Group>,
}

pub(super) struct Sources<'a> {
    pub(super) copies: Vec<DiskAddress>,
    pub(super) group: Option<GroupSources>,
    /// The disks that will be read if all goes well.
    pub(super) read_from: Vec<&'a Disk>,
}

impl Order<'_> {
    /// `None` if no working disk has the block, and too few have the rest of its group.
    pub(super) fn sources<'a>(
        &self,
        inventory: &'a Inventory,
        mismatches: &Mismatches,
        reads: &InFlight,
    ) -> Option<Sources<'a>> {
        let ranked = |block, holders: &[DiskId]| {
            let mut copies = copies(block, holders, inventory, mismatches);
            copies.sort_by_key(|copy| reads.rank(copy, self.urgency));
            copies
        };
        let locate = |copies: &[(&Disk, bool)]| copies.iter().map(|(disk, _)| disk.locate()).collect::<Vec<_>>();
        let mut own = ranked(self.block, self.holders);
        // The destination is included only if there is no other.
        if own.len() > 1 {
            own.retain(|(disk, _)| disk.id != self.to);
        }
        let mut found =
            Sources { copies: locate(&own), group: None, read_from: own.iter().take(1).map(|it| it.0).collect() };
        if let Some(group) = self.group {
            let (mut members, mut best) = (Vec::new(), Vec::new());
            for (member, number) in group.members.iter().zip(0..) {
                let holders: Vec<_> = member.record.disk_ids.iter().copied().map(DiskId).collect();
                let mut copies = if member.id == self.block { Vec::new() } else { ranked(member.id, &holders) };
                // New parity is computed from the copies that are going to be kept, which shows that they are sound.
                copies.retain(|(disk, _)| !self.holders.is_empty() || holders.contains(&disk.id));
                best.extend(copies.first().map(|&copy| (copy, number)));
                members.push(group_sources::Member { block: Some(member.summary()), sources: locate(&copies) });
            }
            best.sort_by_key(|(copy, _)| reads.rank(copy, self.urgency));
            if let Some(enough) = best.get(..group.data_blocks()) {
                if own.first().is_none_or(|&(_, is_sound)| !is_sound) {
                    found.read_from = enough.iter().map(|((disk, _), _)| *disk).collect();
                }
                let (data_blocks, order) = (enough.len() as u32, best.iter().map(|&(_, number)| number).collect());
                found.group = Some(GroupSources { code: CODE, data_blocks, members, order, is_new: false });
            }
        }
        (!found.read_from.is_empty()).then_some(found)
    }
}

/// The working disks that may have a block, each with whether its copy is thought to be sound.
fn copies<'a>(
    block: BlockId,
    holders: &[DiskId],
    inventory: &'a Inventory,
    mismatches: &Mismatches,
) -> Vec<(&'a Disk, bool)> {
    let mismatch = mismatches.get(block);
    let unmapped =
        mismatch.into_iter().flat_map(|mismatch| &mismatch.unmapped).filter(|copy| !holders.contains(&copy.disk));
    let mapped = holders.iter().map(|disk| (*disk, mismatch.is_none_or(|mismatch| !mismatch.bad.contains(disk))));
    let copies = mapped.chain(unmapped.map(|copy| (copy.disk, copy.is_sound)));
    copies.filter_map(|(id, is_sound)| Some((inventory.working(id)?, is_sound))).collect()
}
