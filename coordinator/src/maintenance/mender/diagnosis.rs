//! Compares the copies that one block has with those that it should have.

use capstan_proto::{ids::DiskId, limits::MAX_COPIES};

use super::{
    cases::Case,
    map::Entry,
    terrain::{Disk, Standing, Terrain, spread},
};

/// Copies on disks that are gone stay in the map, in case they return, until a block has this many.
pub(super) const MAX_HOLDERS: usize = 2 * MAX_COPIES as usize;

/// Why a block is copied, the most pressing first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Urgency {
    /// It is short of copies, and one more failure would lose it.
    Critical,
    Short,
    /// It has enough copies, but too many or in the wrong places.
    Misplaced,
    Balance,
}

impl Urgency {
    pub(super) fn is_repair(self) -> bool {
        self <= Self::Short
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Need {
    Nothing,
    /// Only the return of a disk, or the end of the wait for it, can help.
    Patience,
    /// A further copy, in place of the useless one if there is one.
    Repair,
    /// A copy in place of one on a draining disk.
    Evacuation,
    /// The map names useless or draining copies, and can do without them.
    Shedding,
    /// It has more sound copies than wanted.
    Trimming,
    /// Its copies share a device, a node or a domain although they need not.
    Spreading,
    /// A copy on a disk that its layout names.
    Homing,
    /// Its object's switch, after which its other copies can go.
    Switching,
}

/// A block's holders, sorted by what they are worth. Those on disks that are gone are in no list.
pub(super) struct Diagnosis<'a> {
    /// With fewer copies it is short of them.
    pub(super) required: usize,
    /// Those, and any for its popularity.
    pub(super) wanted: usize,
    /// The disks that its layout names, if that names any.
    pub(super) homes: Vec<DiskId>,
    /// Its object has yet to switch to those, and keeps its other copies until then.
    pub(super) is_restriping: bool,
    pub(super) need: Need,
    /// Sound, on working disks that are to keep them.
    pub(super) settled: Vec<&'a Disk>,
    /// Sound, on working disks that are draining.
    pub(super) leaving: Vec<&'a Disk>,
    /// On disks that are waited for.
    pub(super) awaited: Vec<&'a Disk>,
    /// Damaged, missing, or on a disk that was removed.
    pub(super) useless: Vec<DiskId>,
    /// On draining disks that do not work. They are of use only while there is no other.
    pub(super) forsaken: Vec<DiskId>,
}

impl<'a> Diagnosis<'a> {
    pub(super) fn of(entry: Entry, case: Option<&Case>, terrain: &'a Terrain) -> Self {
        let (required, wanted) = entry.layout.copies_of(entry.id, terrain.active_disks);
        let homes = terrain.ring.homes(entry.layout.policy(), entry.id, wanted);
        let homes = homes.filter(|_| !entry.is_open).unwrap_or_default();
        let is_restriping = !homes.is_empty() && entry.layout.ring != terrain.ring.fingerprint;
        let is_new_shape = is_restriping && entry.layout.ring == 0;
        let required = if is_new_shape { entry.layout.required_now(entry.id, terrain.active_disks) } else { required };
        let least = if is_new_shape { required } else { wanted };
        let (settled, leaving, awaited, useless, forsaken) = Default::default();
        let mut found = Self {
            required,
            wanted,
            homes,
            is_restriping,
            need: Need::Nothing,
            settled,
            leaving,
            awaited,
            useless,
            forsaken,
        };
        for id in entry.holders() {
            let is_flawed = case.is_some_and(|case| case.flawed.contains(&id));
            match terrain.disk(id).filter(|_| !is_flawed).map(|disk| (disk, disk.standing, disk.is_draining)) {
                None => found.useless.push(id),
                Some((disk, Standing::Working, false)) => found.settled.push(disk),
                Some((disk, Standing::Working, true)) => found.leaving.push(disk),
                Some((disk, Standing::Away, false)) => found.awaited.push(disk),
                Some((_, _, true)) => found.forsaken.push(id),
                Some(_) if entry.block.disk_ids.len() >= MAX_HOLDERS => found.forsaken.push(id),
                Some(_) => {}
            }
        }
        let (settled, awaited) = (found.settled.len(), found.awaited.len());
        found.need = if found.sound() == 0 {
            let spares = case.into_iter().flat_map(|case| &case.spares).map(|spare| spare.disk);
            let has_source = entry.holders().chain(spares).any(|id| terrain.working(id).is_some());
            if has_source { Need::Repair } else { Need::Patience }
        } else if found.sound() + awaited < least {
            Need::Repair
        } else if settled + awaited < least {
            Need::Evacuation
        } else if settled < least {
            Need::Patience
        } else if found.dispensable().next().is_some() {
            Need::Shedding
        } else if !found.homes.is_empty() {
            found.need_of_pattern(terrain)
        } else if settled > wanted {
            Need::Trimming
        } else if !(entry.is_open && entry.layout.is_pinned()) && spread(&found.settled) < terrain.best_spread(wanted) {
            Need::Spreading
        } else {
            Need::Nothing
        };
        found
    }

    /// For a block that is safe, and has homes.
    fn need_of_pattern(&self, terrain: &Terrain) -> Need {
        if !self.is_restriping && self.settled.len() > self.homes.len() {
            Need::Trimming
        } else if self.empty_homes().any(|id| terrain.working(id).is_some()) {
            Need::Homing
        } else if self.empty_homes().next().is_some() {
            Need::Patience
        } else if self.is_restriping {
            Need::Switching
        } else {
            Need::Nothing
        }
    }

    /// The homes that are not known to have a sound copy.
    pub(super) fn empty_homes(&self) -> impl Iterator<Item = DiskId> {
        self.homes.iter().copied().filter(|&home| self.settled.iter().all(|disk| disk.id != home))
    }

    /// The settled copies that are not at home.
    pub(super) fn strays(&self) -> impl Iterator<Item = DiskId> {
        self.settled.iter().map(|disk| disk.id).filter(|id| !self.homes.contains(id))
    }

    /// The copies that can be read.
    pub(super) fn sound(&self) -> usize {
        self.settled.len() + self.leaving.len()
    }

    /// Holders that the block should be rid of.
    pub(super) fn dispensable(&self) -> impl Iterator<Item = DiskId> {
        self.useless.iter().chain(&self.forsaken).copied().chain(self.leaving.iter().map(|disk| disk.id))
    }

    /// `None` if there is nothing to do.
    pub(super) fn urgency(&self) -> Option<Urgency> {
        match self.need {
            Need::Nothing | Need::Patience | Need::Switching => None,
            Need::Repair if self.sound() > 0 && self.sound() + self.awaited.len() >= self.required => {
                Some(Urgency::Misplaced)
            }
            Need::Repair if self.sound() <= 1 => Some(Urgency::Critical),
            Need::Repair => Some(Urgency::Short),
            _ => Some(Urgency::Misplaced),
        }
    }
}
