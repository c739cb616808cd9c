//! Compares the copies that one block has with those that it should have, and names the block's most urgent need.

use capstan_parity::is_parity;
use capstan_proto::{
    ids::{BlobId, DiskId},
    limits::MAX_COPIES,
};

use super::{
    group::{GroupHealth, Other},
    inventory::{Availability, Disk, Inventory, spread},
    map::Entry,
    mismatches::{Mismatch, Mismatches},
};
use crate::placement::Title;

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
    /// The block is to be put in a parity group. That is planned for a whole group at once.
    Encoding,
    /// The block is the first parity block of a group that its data blocks can now do without.
    Dissolving,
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
    pub(super) group: Option<GroupHealth<'a>>,
}

/// The disks of a block whose title is being moved onto new copysets.
fn new_copyset(entry: Entry, copies: usize, inventory: &Inventory) -> Vec<DiskId> {
    if is_parity(entry.id) {
        return Vec::new();
    }
    // A title that was uploaded whole keeps its turn, so that nothing moves if it is on these sets already.
    let (id, blob) = (BlobId(entry.layout.copyset_seed), entry.id.blob);
    let title = if id == blob { Title::whole(id) } else { Title::part(id, blob.0) };
    title.homes(&inventory.copysets, entry.id, copies).iter().map(|home| home.disk).collect()
}

impl<'a> BlockHealth<'a> {
    /// `mismatch` is the block's own, which may have been taken out of `mismatches`.
    pub(super) fn of(
        entry: Entry,
        mismatch: Option<&Mismatch>,
        inventory: &'a Inventory,
        mismatches: &Mismatches,
    ) -> Self {
        let (required, wanted) = copies_of(entry, inventory);
        let homes = inventory.ring.homes(entry.layout.policy(), entry.id, wanted);
        let homes = homes.filter(|_| !entry.is_open && !is_parity(entry.id)).unwrap_or_default();
        let is_restriping = !homes.is_empty() && entry.layout.ring != inventory.ring.fingerprint;
        let homes = match entry.layout.copyset_seed {
            0 => homes,
            _ => new_copyset(entry, wanted, inventory),
        };
        // A new shape may give the fractional copies to other blocks. Making those is a move and not a repair.
        let is_new_shape = is_restriping && entry.layout.ring == 0;
        let required =
            if is_new_shape { entry.layout.minimum_copies(entry.id, inventory.active_disks) } else { required };
        let least = if is_new_shape { required } else { wanted };
        let group = entry.group.map(|group| GroupHealth::of(entry, group, inventory, mismatches));
        let mut health = Self { required, wanted, homes, is_restriping, group, ..Self::default() };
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
        health.need = if health.can_dissolve(entry, inventory) {
            Need::Dissolving
        } else if health.sound() == 0 {
            let unmapped = mismatch.into_iter().flat_map(|mismatch| &mismatch.unmapped).map(|copy| copy.disk);
            let has_source = entry.holders().chain(unmapped).any(|id| inventory.working(id).is_some());
            let can_compute = awaited == 0 && health.group.as_ref().is_some_and(GroupHealth::is_reachable);
            if has_source || can_compute { Need::Repair } else { Need::Waiting }
        } else if health.sound() + awaited < least {
            Need::Repair
        } else if staying + awaited < least {
            Need::Draining
        } else if staying < least {
            Need::Waiting
        } else if health.to_unmap().next().is_some() {
            Need::Unmapping
        } else if entry.awaits_group() {
            Need::Encoding
        } else if let Some(group) = health.binding_group(entry) {
            health.need_in_group(group, inventory)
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

    /// The block's group, if that decides where the block may lie. Data that is going back to copies may lie anywhere.
    pub(super) fn binding_group(&self, entry: Entry) -> Option<&GroupHealth<'a>> {
        self.group.as_ref().filter(|_| entry.lasting_group().is_some() || is_parity(entry.id))
    }

    /// The need of a member of a group that has enough copies. It gives up nothing while another member is in trouble.
    fn need_in_group(&self, group: &GroupHealth, inventory: &Inventory) -> Need {
        let has_surplus = self.staying.len() > self.wanted;
        if !group.are_others_settled() || !self.awaited.is_empty() {
            if has_surplus { Need::Waiting } else { Need::Nothing }
        } else if group.is_crowded(self.staying[0], inventory) {
            Need::Spreading
        } else if has_surplus {
            Need::Trimming
        } else {
            Need::Nothing
        }
    }

    /// Whether the layout has no use for the block's group, and every data block has all the copies that replace it.
    fn can_dissolve(&self, entry: Entry, inventory: &Inventory) -> bool {
        let (Some(group), Some(health)) = (entry.group, &self.group) else { return false };
        let has_its_copies = |other: &Other| {
            let staying = other.sound.iter().filter(|disk| !disk.is_draining);
            staying.count() >= entry.layout.minimum_copies(other.id, inventory.active_disks)
        };
        entry.id == group.parity()[0].id
            && entry.lasting_group().is_none()
            && entry.title.is_some()
            && health.others[..group.data_blocks()].iter().all(has_its_copies)
    }

    /// Whether the block can be read now, from a copy or from its group.
    pub(super) fn is_readable(&self) -> bool {
        self.sound() > 0 || self.group.as_ref().is_some_and(|group| group.spare().is_some())
    }

    /// Whether the block would survive fewer failures than it should.
    pub(super) fn is_endangered(&self, entry: Entry) -> bool {
        match (self.binding_group(entry), self.staying.first()) {
            (Some(group), Some(primary)) => self.need == Need::Spreading && group.crowding(primary).shares_a_disk(),
            _ => self.sound() < if self.group.is_some() { 1 } else { self.required },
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
            Need::Nothing | Need::Waiting | Need::Switching | Need::Encoding | Need::Dissolving => None,
            Need::Repair if let Some(group) = &self.group => Some(match (self.sound(), group.spare()) {
                (0, None | Some(0)) => Urgency::Critical,
                (0, _) => Urgency::Short,
                _ => Urgency::Misplaced,
            }),
            Need::Repair if self.sound() > 0 && self.sound() + self.awaited.len() >= self.required => {
                Some(Urgency::Misplaced)
            }
            Need::Repair if self.sound() <= 1 => Some(Urgency::Critical),
            Need::Repair => Some(Urgency::Short),
            _ => Some(Urgency::Misplaced),
        }
    }
}

/// The copies that a block must have, and then that number with any for its title's popularity.
fn copies_of(entry: Entry, inventory: &Inventory) -> (usize, usize) {
    let (required, wanted) = entry.layout.copies_of(entry.id, inventory.active_disks);
    if is_parity(entry.id) {
        (1, 1)
    } else if entry.lasting_group().is_some() {
        (1, 1 + entry.layout.extra_copies as usize)
    } else if entry.awaits_group() {
        // It keeps the copies that it has. Making more would take room that an object of fewer copies may not find.
        let copies = required.min(entry.block.disk_ids.len());
        (copies, copies)
    } else {
        (required, wanted)
    }
}
