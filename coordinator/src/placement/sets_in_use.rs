//! Keeps a stored title on few copysets while its copies are repaired, drained, trimmed and rebalanced.
//!
//! The sets that a title was first given would all change with the cluster's disks, so maintenance goes by the sets
//! that the title is on now. When a set must change, all its blocks change alike, which adds no set. Only a disk that
//! is short of sets may be given a new one, and a title that has too many loses one at its next repair.

use std::{cmp::Reverse, collections::BTreeMap};

use capstan_proto::ids::DiskId;

use super::{
    candidate::Candidate,
    copysets::{rounds, set_count},
};

/// A title on more than this many times the sets that it should have was never drawn from copysets.
const SCATTERED_FACTOR: usize = 3;
/// A disk's part of a title is compared with others in steps of its share divided by this, so that a block or two more
/// does not count.
const LOAD_STEPS: f64 = 4.0;
/// A set with this part of the mean is as good to split as an average one.
const NEARLY_MEAN: f64 = 0.8;

/// A disk that a copy might go to or leave.
#[derive(Clone, Copy)]
pub(crate) struct Offer {
    pub(crate) disk: Candidate,
    /// Its share of the title's copies, as a multiple of the average disk's.
    pub(crate) share: f64,
    /// How far it is below its share of the whole library.
    pub(crate) lacking_bytes: f64,
}

/// How readily rebalancing may give a title new sets. It becomes less strict only if the disks stay uneven.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Strictness {
    /// A disk gets as many sets as an upload would give it, split off where the title lies thickest.
    Strict,
    /// A disk gets twice as many, split off anywhere.
    Lenient,
    Free,
}

/// The sets that one title is on, as they will be once the moves that were chosen here are done.
#[derive(Default)]
pub(crate) struct SetsInUse {
    /// The bytes on each set, whose disks are in order of id. A disk that is leaving or lost is in no set.
    sets: BTreeMap<Vec<Candidate>, f64>,
    bytes_on: BTreeMap<DiskId, f64>,
    /// The disks that were chosen to join or leave each set.
    chosen: BTreeMap<Vec<Candidate>, Vec<DiskId>>,
    /// The number of disks that should hold a share.
    disks: usize,
}

fn sorted(disks: impl IntoIterator<Item = Candidate>) -> Vec<Candidate> {
    let mut set: Vec<_> = disks.into_iter().collect();
    set.sort_unstable_by_key(|it| it.disk);
    set
}

fn without(set: &[Candidate], disk: DiskId) -> impl Iterator<Item = Candidate> {
    set.iter().copied().filter(move |it| it.disk != disk)
}

impl SetsInUse {
    /// From the bytes and the disks of a title's blocks. Returns `None` if the title has too few blocks to be on too
    /// many sets, or is all over the disks already. Each of its blocks is then placed alone.
    pub(crate) fn of(blocks: &[(f64, Vec<Candidate>)], disks: usize) -> Option<Self> {
        let width = blocks.iter().map(|(_, set)| set.len()).max().unwrap_or(0).max(2);
        let mut title = Self { disks, ..Self::default() };
        blocks.iter().for_each(|(bytes, set)| title.add(sorted(set.iter().copied()), *bytes));
        let is_long = blocks.len() > set_count(disks, width);
        (is_long && title.count(width) <= SCATTERED_FACTOR * set_count(disks, width)).then_some(title)
    }

    fn add(&mut self, set: Vec<Candidate>, bytes: f64) {
        set.iter().for_each(|it| *self.bytes_on.entry(it.disk).or_default() += bytes);
        *self.sets.entry(set).or_default() += bytes;
    }

    fn count(&self, width: usize) -> usize {
        self.sets.keys().filter(|set| set.len() == width).count()
    }

    fn bytes_of(&self, set: &[Candidate]) -> f64 {
        self.sets.get(set).copied().unwrap_or(0.0)
    }

    /// How much of the title a disk holds, beside its share, in whole steps. `total` is the bytes of all its copies.
    fn load(&self, offer: &Offer, total: f64) -> u64 {
        let held = self.bytes_on.get(&offer.disk.disk).copied().unwrap_or(0.0);
        (LOAD_STEPS * held * self.disks as f64 / (total * offer.share)).round() as u64
    }

    /// Moves up to so many bytes from one set to another.
    fn shift(&mut self, old: &[Candidate], new: Vec<Candidate>, most_bytes: f64) {
        let (held, bytes) = (self.bytes_of(old), self.bytes_of(old).min(most_bytes));
        self.add(old.to_vec(), -bytes);
        if bytes == held {
            self.sets.remove(old);
        }
        self.add(new, bytes);
    }

    /// The offer that was chosen for an earlier block of this set, if it still stands.
    fn chosen_before(&self, set: &[Candidate], offers: &[Offer]) -> Option<DiskId> {
        self.chosen.get(set)?.iter().copied().find(|&id| offers.iter().any(|offer| offer.disk.disk == id))
    }

    /// Chooses the disk that joins `kept`, for this block and all others that keep the same disks.
    pub(crate) fn join(&mut self, kept: &[Candidate], offers: &[Offer]) -> Option<DiskId> {
        let kept = sorted(kept.iter().copied());
        if let Some(disk) = self.chosen_before(&kept, offers) {
            return Some(disk);
        }
        let (width, bytes, total) = (kept.len() + 1, self.bytes_of(&kept), self.bytes_on.values().sum());
        let has_enough_sets = self.count(width) >= set_count(self.disks, width);
        let joined = |offer: &Offer| sorted(kept.iter().copied().chain([offer.disk]));
        let neighbours = self.sets.keys().filter(|set| set.iter().any(|disk| kept.contains(disk)));
        let partners: Vec<_> = neighbours.flatten().filter(|disk| !kept.contains(disk)).map(|disk| disk.site).collect();
        let best = offers.iter().min_by_key(|offer| {
            // A disk that got more than it lacks would only have to pass it on.
            let overfill = (0.5 - offer.lacking_bytes / bytes.max(1.0)).ceil() as u64;
            let is_one_too_many = has_enough_sets && !self.sets.contains_key(&joined(offer));
            let repeats = partners.iter().filter(|&&site| site == offer.disk.site).count();
            (overfill, is_one_too_many, self.load(offer, total), repeats, Reverse(offer.lacking_bytes as i64))
        })?;
        self.shift(&kept, joined(best), bytes);
        self.chosen.entry(kept).or_default().push(best.disk.disk);
        Some(best.disk.disk)
    }

    /// Chooses the disk that leaves `holders`, for this block and all others on them. Among equals it is the last
    /// offer, which as the newest copy of the block takes the set back to what it was.
    pub(crate) fn leave(&mut self, holders: &[Candidate], offers: &[Offer]) -> Option<DiskId> {
        let (holders, total) = (sorted(holders.iter().copied()), self.bytes_on.values().sum());
        if let Some(disk) = self.chosen_before(&holders, offers) {
            return Some(disk);
        }
        let disk = offers.iter().max_by_key(|offer| self.load(offer, total))?.disk.disk;
        self.shift(&holders, without(&holders, disk).collect(), f64::INFINITY);
        self.chosen.entry(holders).or_default().push(disk);
        Some(disk)
    }

    /// Whether a block on `holders` may move from one of them to another disk, only to even the disks out.
    pub(crate) fn allows(&self, holders: &[Offer], from: DiskId, to: &Offer, strictness: Strictness) -> bool {
        let old = sorted(holders.iter().map(|offer| offer.disk));
        if strictness == Strictness::Free || self.sets.contains_key(&sorted(without(&old, from).chain([to.disk]))) {
            return true;
        }
        let alike = || self.sets.iter().filter(|(set, _)| set.len() == old.len());
        let own_sets = alike().filter(|(set, _)| set.contains(&to.disk)).count();
        let due_sets = ((rounds(self.disks, old.len()) as f64 * to.share).round() as usize).max(1);
        if strictness == Strictness::Lenient || own_sets >= due_sets {
            return own_sets < 2 * due_sets && strictness == Strictness::Lenient;
        }
        let mean_bytes = alike().map(|(_, bytes)| bytes).sum::<f64>() / alike().count().max(1) as f64;
        let total = self.bytes_on.values().sum();
        let fullest = holders.iter().max_by_key(|offer| (self.load(offer, total), offer.disk.disk == from));
        self.bytes_of(&old) >= NEARLY_MEAN * mean_bytes && fullest.is_some_and(|offer| offer.disk.disk == from)
    }

    /// Takes in a move that rebalancing has planned.
    pub(crate) fn note_move(&mut self, holders: &[Candidate], from: DiskId, to: Candidate, bytes: f64) {
        let old = sorted(holders.iter().copied());
        self.shift(&old, sorted(without(&old, from).chain([to])), bytes);
    }
}
