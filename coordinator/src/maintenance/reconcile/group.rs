//! The state of the other members of a block's parity group, which decides whether the block can be computed from them
//! and on which disks it may lie.
//!
//! A member can have several copies, for example while its title is popular. The first usable one in the map is its
//! *primary*. Only the primaries count in the group's spread.

use capstan_proto::ids::{BlockId, DiskId};

use super::{
    crowding::Crowding,
    inventory::{Availability, Disk, Inventory},
    map::Entry,
    mismatches::Mismatches,
};
use crate::{
    catalogue::groups::{Group, Member},
    placement::Candidate,
};

/// Another member of the group.
pub(super) struct Other<'a> {
    pub(super) id: BlockId,
    /// The disk of its primary, or else of a bad copy that may be repaired where it lies.
    pub(super) disk: Option<&'a Disk>,
    /// Its sound copies on working disks.
    pub(super) sound: Vec<&'a Disk>,
    /// The state of the best disk on which it may have a sound copy.
    pub(super) availability: Option<Availability>,
    /// A working disk has a copy, of which at least some parts may be sound.
    is_reachable: bool,
    /// Its primary is sound, and is not about to change.
    is_settled: bool,
}

impl<'a> Other<'a> {
    fn of(member: &Member, inventory: &'a Inventory, mismatches: &Mismatches) -> Self {
        let bad = mismatches.get(member.id).map_or(&[][..], |mismatch| &mismatch.bad);
        let holders = || member.record.disk_ids.iter().filter_map(|&id| inventory.disk(DiskId(id)));
        let usable = || holders().filter(|disk| !bad.contains(&disk.id));
        let present = holders().filter(|disk| disk.availability != Availability::Gone);
        let disk = present.min_by_key(|disk| (bad.contains(&disk.id), disk.is_draining));
        Self {
            id: member.id,
            disk,
            sound: usable().filter(|disk| disk.is_working()).collect(),
            availability: usable().map(|disk| disk.availability).min(),
            is_reachable: holders().any(Disk::is_working),
            is_settled: disk.is_some_and(|disk| disk.is_working() && !disk.is_draining && !bad.contains(&disk.id)),
        }
    }
}

pub(super) struct GroupHealth<'a> {
    /// So many members give all the others.
    needed: usize,
    tolerance: u32,
    pub(super) others: Vec<Other<'a>>,
}

impl<'a> GroupHealth<'a> {
    pub(super) fn of(entry: Entry, group: &Group, inventory: &'a Inventory, mismatches: &Mismatches) -> Self {
        let others = group.members.iter().filter(|member| member.id != entry.id);
        let others = others.map(|member| Other::of(member, inventory, mismatches)).collect();
        Self { needed: group.data_blocks(), tolerance: group.shape.parity, others }
    }

    /// How many more of the other members may be lost, if this one is. `None` if too many have been.
    pub(super) fn spare(&self) -> Option<usize> {
        self.others.iter().filter(|other| !other.sound.is_empty()).count().checked_sub(self.needed)
    }

    /// Whether computing this member is worth an attempt. Damaged copies count, since each may be damaged elsewhere.
    pub(super) fn is_reachable(&self) -> bool {
        self.others.iter().filter(|other| other.is_reachable).count() >= self.needed
    }

    /// The state of the worst disk that must work for this member to be computed. `None` if no disks would do.
    pub(super) fn availability(&self) -> Option<Availability> {
        let mut all: Vec<_> = self.others.iter().filter_map(|other| other.availability).collect();
        all.sort_unstable();
        all.get(self.needed - 1).copied()
    }

    pub(super) fn are_others_settled(&self) -> bool {
        self.others.iter().all(|other| other.is_settled)
    }

    pub(super) fn places(&self) -> Vec<Candidate> {
        self.others.iter().filter_map(|other| Some(other.disk?.candidate)).collect()
    }

    /// What this member would add to the group's crowding with its primary on `disk`.
    pub(super) fn crowding(&self, disk: &Disk) -> Crowding {
        self.crowding_among(disk, &self.places())
    }

    pub(super) fn crowding_among(&self, disk: &Disk, others: &[Candidate]) -> Crowding {
        Crowding::of(&disk.candidate, others, self.tolerance)
    }

    /// Whether this member's primary shares its disk with another, or would be better off elsewhere.
    pub(super) fn is_crowded(&self, primary: &Disk, inventory: &Inventory) -> bool {
        let others = self.places();
        let (own, all) = (self.crowding_among(primary, &others), [&others[..], &[primary.candidate]].concat());
        // Nearly every group is as well spread as it can be, which saves looking at every disk.
        let can_improve =
            Crowding::of_group(&all, self.tolerance) > inventory.least_crowding(all.len(), self.tolerance, false);
        let is_better = |disk: &Disk| disk.is_working() && self.crowding_among(disk, &others) < own;
        own.shares_a_disk() || can_improve && inventory.members().any(is_better)
    }
}
