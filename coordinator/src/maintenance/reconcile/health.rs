//! Compares the copies that one block has with those that it should have, and names the block's most urgent need.

use capstan_proto::{ids::DiskId, limits::MAX_COPIES};

use super::{
    inventory::{Availability, Disk, Inventory, spread},
    map::Entry,
    mismatches::Mismatch,
};

/// Copies on disks that are gone stay in the map, in case the disks return, until a block has this many holders.
pub(super) const MAX_HOLDERS: usize = 2 * MAX_COPIES as usize;

/// Why a block is copied, from the most urgent reason to the least.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Urgency {
    /// The block is short of copies, and one more failure would lose it.
    Critical,
    Short,
    /// The block has enough copies, but has too many or has them in the wrong places.
    Misplaced,
    Balance,
}

impl Urgency {
    pub(super) fn is_repair(self) -> bool {
        self <= Self::Short
    }
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Need {
    #[default]
    Nothing,
    /// Nothing can be done until a disk returns, or the wait for it ends.
    Waiting,
    /// The block needs a further copy, which replaces an unusable one if there is one.
    Repair,
    /// The block needs a copy to replace one on a draining disk.
    Draining,
    /// The map names unusable or draining copies that the block can do without.
    Unmapping,
    /// The block has more sound copies than it should.
    Trimming,
    /// The copies share a device, a node or a domain although they need not.
    Spreading,
    /// The block needs a copy on a disk that its layout names.
    MovingHome,
    /// The block waits for its object to switch to the new layout or ring, after which its old copies can go.
    Switching,
}

/// A block's holders, sorted by the state of their copies. Holders that are gone are normally in none of the lists.
#[derive(Default)]
pub(super) struct BlockHealth<'a> {
    /// With fewer copies than this, the block is endangered.
    pub(super) required: usize,
    /// The required copies, plus any for the title's popularity.
    pub(super) wanted: usize,
    /// The disks that the layout names, if it is pinned.
    pub(super) homes: Vec<DiskId>,
    /// The object has yet to switch to these homes, and keeps its other copies until then.
    pub(super) is_restriping: bool,
    pub(super) need: Need,
    /// Sound copies on working disks that are not draining.
    pub(super) staying: Vec<&'a Disk>,
    /// Sound copies on working disks that are draining.
    pub(super) leaving: Vec<&'a Disk>,
    /// Copies on disks that are down, but still waited for.
    pub(super) awaited: Vec<&'a Disk>,
    /// Copies that are damaged, missing, or on a disk that was removed.
    pub(super) unusable: Vec<DiskId>,
    /// Copies on draining disks that do not work, or on gone disks once the block has `MAX_HOLDERS`. They stay in the
    /// map only while there is no other copy.
    pub(super) unreadable: Vec<DiskId>,
}

impl<'a> BlockHealth<'a> {
    pub(super) fn of(entry: Entry, mismatch: Option<&Mismatch>, inventory: &'a Inventory) -> Self {
        let (required, wanted) = entry.layout.copies_of(entry.id, inventory.active_disks);
        let homes = inventory.ring.homes(entry.layout.policy(), entry.id, wanted);
        let homes = homes.filter(|_| !entry.is_open).unwrap_or_default();
        let is_restriping = !homes.is_empty() && entry.layout.ring != inventory.ring.fingerprint;
        // A new shape may give the fractional copies to other blocks. Making those is a move and not a repair.
        let is_new_shape = is_restriping && entry.layout.ring == 0;
        let required =
            if is_new_shape { entry.layout.minimum_copies(entry.id, inventory.active_disks) } else { required };
        let least = if is_new_shape { required } else { wanted };
        let mut health = Self { required, wanted, homes, is_restriping, ..Self::default() };
        for id in entry.holders() {
            let is_bad = mismatch.is_some_and(|mismatch| mismatch.bad.contains(&id));
            match inventory.disk(id).filter(|_| !is_bad).map(|disk| (disk, disk.availability, disk.is_draining)) {
                None => health.unusable.push(id),
                Some((disk, Availability::Working, false)) => health.staying.push(disk),
                Some((disk, Availability::Working, true)) => health.leaving.push(disk),
                Some((disk, Availability::Away, false)) => health.awaited.push(disk),
                Some((_, _, true)) => health.unreadable.push(id),
                Some(_) if entry.block.disk_ids.len() >= MAX_HOLDERS => health.unreadable.push(id),
                Some(_) => {}
            }
        }
        let (staying, awaited) = (health.staying.len(), health.awaited.len());
        // The order is that of safety: enough copies first, then no useless ones, and only then their places.
        health.need = if health.sound() == 0 {
            let unmapped = mismatch.into_iter().flat_map(|mismatch| &mismatch.unmapped).map(|copy| copy.disk);
            let has_source = entry.holders().chain(unmapped).any(|id| inventory.working(id).is_some());
            if has_source { Need::Repair } else { Need::Waiting }
        } else if health.sound() + awaited < least {
            Need::Repair
        } else if staying + awaited < least {
            Need::Draining
        } else if staying < least {
            Need::Waiting
        } else if health.to_unmap().next().is_some() {
            Need::Unmapping
        } else if !health.homes.is_empty() {
            health.need_of_pattern(inventory)
        } else if staying > wanted {
            Need::Trimming
        } else if !(entry.is_open && entry.layout.is_pinned())
            && spread(&health.staying) < inventory.ring.best_spread(wanted)
        {
            Need::Spreading
        } else {
            Need::Nothing
        };
        health
    }

    /// The need of a block that has enough copies, and whose layout gives them homes.
    fn need_of_pattern(&self, inventory: &Inventory) -> Need {
        if !self.is_restriping && self.staying.len() > self.homes.len() {
            Need::Trimming
        } else if self.empty_homes().any(|id| inventory.working(id).is_some()) {
            Need::MovingHome
        } else if self.empty_homes().next().is_some() {
            Need::Waiting
        } else if self.is_restriping {
            Need::Switching
        } else {
            Need::Nothing
        }
    }

    /// The homes that are not known to have a sound copy.
    pub(super) fn empty_homes(&self) -> impl Iterator<Item = DiskId> {
        self.homes.iter().copied().filter(|&home| self.staying.iter().all(|disk| disk.id != home))
    }

    /// The staying copies that are not on a home.
    pub(super) fn misplaced(&self) -> impl Iterator<Item = DiskId> {
        self.staying.iter().map(|disk| disk.id).filter(|id| !self.homes.contains(id))
    }

    /// How many copies can be read.
    pub(super) fn sound(&self) -> usize {
        self.staying.len() + self.leaving.len()
    }

    /// The holders that should leave the map.
    pub(super) fn to_unmap(&self) -> impl Iterator<Item = DiskId> {
        self.unusable.iter().chain(&self.unreadable).copied().chain(self.leaving.iter().map(|disk| disk.id))
    }

    /// How urgent the need is, or `None` if there is nothing to do now.
    pub(super) fn urgency(&self) -> Option<Urgency> {
        match self.need {
            Need::Nothing | Need::Waiting | Need::Switching => None,
            Need::Repair if self.sound() > 0 && self.sound() + self.awaited.len() >= self.required => {
                Some(Urgency::Misplaced)
            }
            Need::Repair if self.sound() <= 1 => Some(Urgency::Critical),
            Need::Repair => Some(Urgency::Short),
            _ => Some(Urgency::Misplaced),
        }
    }
}
