//! Draws a title's *copysets*: the few sets of disks on which all its blocks lie.
//!
//! A block is lost only with all the disks of its set. If every block drew its own, a long title would use every
//! possible set, and any failure too many would take a little of every title. So a title gets just enough sets to cover
//! the disks a few times over. They follow from its id and the cluster's disks, so every batch and every part of an
//! upload gets the same ones from any leader, while other titles get others.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

use capstan_proto::ids::{BlobId, DiskId, NodeId};
use parking_lot::Mutex;
use rand::{Rng, SeedableRng, rngs::StdRng, seq::IndexedRandom};

use super::{
    candidate::Candidate,
    sampling::cut_fraction,
    shares::{LONG_RUN_BLOCKS, Quota, long_run_quotas},
};

/// A cluster with fewer disks has so few possible sets that titles use them all, and load it as evenly as can be.
pub(crate) const LEAST_DISKS: usize = 9;
/// A disk shares a title's blocks with one other disk for every so many in the cluster, up to `MOST_PARTNERS`.
const DISKS_PER_PARTNER: usize = 6;
const MOST_PARTNERS: usize = 4;
/// The search for sets that spread a lost node's reads well looks at about this many copies. That bounds what an
/// upload costs in a large cluster, where chance spreads them well enough.
const SEARCH_COPIES: usize = 256;
const SWAPS_TRIED: usize = 256;
const MAX_CACHED_TITLES: usize = 1024;

/// How many of a title's sets an average disk is in. With only one, a lost disk's reads would all fall on its own set.
pub(super) fn rounds(disks: usize, width: usize) -> usize {
    ((disks / DISKS_PER_PARTNER).min(MOST_PARTNERS) / (width - 1).max(1)).max(2)
}

/// How many sets of `width` disks a title has in a cluster of so many.
pub(super) fn set_count(disks: usize, width: usize) -> usize {
    (rounds(disks, width) * disks).div_ceil(width)
}

/// Draws a title's sets of `width` disks, which are to get equally many blocks. Each is spread as widely as it can be,
/// and each disk is in its share of them, to within one. Returns none if any disks will do.
pub(super) fn draw(title: BlobId, disks: &[Candidate], width: usize) -> Vec<Vec<Candidate>> {
    if disks.len() < LEAST_DISKS || !(2..disks.len()).contains(&width) {
        return Vec::new();
    }
    let rng = &mut StdRng::seed_from_u64(title.0);
    let by_id: HashMap<_, _> = disks.iter().map(|disk| (disk.disk, *disk)).collect();
    let mut left = set_count(disks.len(), width);
    let (mut quotas, _) = cut_fraction(&long_run_quotas(disks, &[], width as u64), left as u64, LONG_RUN_BLOCKS, rng);
    let (mut sets, mut partners) = (Vec::new(), Partners::default());
    // Each round covers the disks about once, and pairs the nodes as differently as it can from the rounds before.
    for rounds_left in (1..=rounds(disks.len(), width)).rev() {
        let count = left / rounds_left;
        let tries = if sets.is_empty() { 1 } else { (SEARCH_COPIES / (count * width)).max(1) };
        let cuts = (0..tries).map(|_| cut_fraction(&quotas, count as u64, left as u64, rng));
        let dealt = cuts.map(|(round, rest)| (deal(&round, count, &by_id), rest));
        let (round, rest) = dealt.min_by_key(|(round, _)| partners.repeats(round)).expect("there was a try");
        partners.replace(&[], &round);
        sets.extend(round);
        (quotas, left) = (rest, left - count);
    }
    partners.improve(&mut sets, rng);
    assert!(sets.iter().all(|set| set.len() == width), "the quotas fill every set");
    sets
}

/// Deals the copies to the sets in turn. The disks of a device, node or domain are side by side, so their copies are
/// shared out as evenly as they can be.
fn deal(quotas: &[Quota], count: usize, by_id: &HashMap<DiskId, Candidate>) -> Vec<Vec<Candidate>> {
    let mut sets = vec![Vec::new(); count];
    let copies = quotas.iter().flat_map(|quota| (0..quota.copies).map(|_| by_id[&quota.disk]));
    copies.enumerate().for_each(|(number, disk)| sets[number % count].push(disk));
    sets
}

/// How many sets each disk shares with each node. When the node is lost, the disk gets its reads from all of those.
#[derive(Default)]
struct Partners(HashMap<(DiskId, NodeId), i64>);

impl Partners {
    fn pairs(set: &[Candidate]) -> impl Iterator<Item = (DiskId, NodeId)> {
        set.iter().flat_map(|a| set.iter().filter(|b| b.disk != a.disk).map(|b| (a.disk, b.site.node)))
    }

    fn repeats(&self, sets: &[Vec<Candidate>]) -> i64 {
        sets.iter().flat_map(|set| Self::pairs(set)).filter_map(|pair| self.0.get(&pair)).sum()
    }

    /// Adds a set, or with a `sign` of -1 takes it out. Returns the change in the sum of the squares of the counts.
    fn count(&mut self, set: &[Candidate], sign: i64) -> i64 {
        let change = |pair| {
            let count = self.0.entry(pair).or_default();
            *count += sign;
            2 * sign * *count - 1
        };
        Self::pairs(set).map(change).sum()
    }

    /// Lets disks of one node trade places where that evens the counts. This changes no disk's share and no spread.
    fn improve(&mut self, sets: &mut [Vec<Candidate>], rng: &mut impl Rng) {
        let mut places = BTreeMap::<NodeId, Vec<(usize, usize)>>::new();
        for (number, set) in sets.iter().enumerate() {
            set.iter().enumerate().for_each(|(at, disk)| places.entry(disk.site.node).or_default().push((number, at)));
        }
        let tries = if self.0.values().any(|&count| count > 1) { SWAPS_TRIED / (sets[0].len() - 1) } else { 0 };
        for places in places.values().cycle().take(tries) {
            let (Some(&(a, at_a)), Some(&(b, at_b))) = (places.choose(rng), places.choose(rng)) else { continue };
            let (old, mut new) = ([sets[a].clone(), sets[b].clone()], [sets[a].clone(), sets[b].clone()]);
            (new[0][at_a], new[1][at_b]) = (old[1][at_b], old[0][at_a]);
            let is_spread =
                |set: &[Candidate], at: usize| set.iter().filter(|it| it.device == set[at].device).count() == 1;
            if a == b || !is_spread(&new[0], at_a) || !is_spread(&new[1], at_b) {
                continue;
            }
            if self.replace(&old, &new) < 0 {
                [sets[a], sets[b]] = new;
            } else {
                self.replace(&new, &old);
            }
        }
    }

    fn replace(&mut self, old: &[Vec<Candidate>], new: &[Vec<Candidate>]) -> i64 {
        let changes = old.iter().map(|set| (set, -1)).chain(new.iter().map(|set| (set, 1)));
        changes.map(|(set, sign)| self.count(set, sign)).sum()
    }
}

/// Which of a title's `count` sets its nth block or parity group takes. They go round in turn from a random start.
pub(super) fn turn(title: BlobId, ordinal: u64, count: usize) -> usize {
    (((mixed(title.0) >> 1) + ordinal) % count as u64) as usize
}

/// How crowded a disk would be beside the `others`. Less is better.
pub(super) fn crowding(disk: &Candidate, others: &[Candidate]) -> [usize; 3] {
    let count = |are_together: &dyn Fn(&&Candidate) -> bool| others.iter().filter(are_together).count();
    [
        count(&|it| it.site.domain == disk.site.domain),
        count(&|it| it.site == disk.site),
        count(&|it| it.device == disk.device),
    ]
}

/// Chooses one of `disks` to join `kept`, in place of a disk that cannot be written to. The chances go by capacity, but
/// the draw is the same for all blocks of the title that keep the same disks, so they stay in one set.
pub(super) fn substitute(title: BlobId, kept: &[Candidate], disks: &[Candidate]) -> Option<Candidate> {
    let seed = kept.iter().fold(title.0, |seed, disk| seed ^ mixed(disk.disk.0.into()));
    // This is weighted rendezvous hashing. Positive floats are ordered as their bits are.
    let score = |disk: &Candidate| (disk.capacity_bytes as f64 / -chance(seed, disk.disk).ln()).to_bits();
    let free = disks.iter().filter(|disk| kept.iter().all(|other| other.disk != disk.disk));
    free.min_by_key(|disk| (crowding(disk, kept), Reverse(score(disk)))).copied()
}

/// A number between 0 and 1 that looks random, and depends only on the arguments.
pub(super) fn chance(seed: u64, disk: DiskId) -> f64 {
    ((mixed(mixed(seed) ^ u64::from(disk.0)) >> 12) as f64 + 0.5) / 2.0_f64.powi(52)
}

/// The output function of SplitMix64.
pub(super) fn mixed(word: u64) -> u64 {
    let word = word.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let word = (word ^ (word >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let word = (word ^ (word >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    word ^ (word >> 31)
}

type Sets = Arc<Vec<Vec<Candidate>>>;

/// The copysets that titles would be given on one list of disks. Those of recent titles are remembered.
#[derive(Default)]
pub(crate) struct Copysets {
    disks: Vec<Candidate>,
    drawn: Mutex<HashMap<(BlobId, usize), Sets>>,
}

impl Copysets {
    pub(crate) fn new(disks: Vec<Candidate>) -> Self {
        Self { disks, drawn: Mutex::default() }
    }

    fn of(&self, title: BlobId, width: usize) -> Sets {
        let mut drawn = self.drawn.lock();
        if drawn.len() >= MAX_CACHED_TITLES {
            drawn.clear();
        }
        drawn.entry((title, width)).or_insert_with(|| Arc::new(draw(title, &self.disks, width))).clone()
    }

    /// The disks for the nth parity group of a title, or none if any will do.
    pub(crate) fn for_group(&self, title: BlobId, ordinal: u64, width: usize) -> Vec<Candidate> {
        // A group's parity moves round its disks from one group to the next. Skipping a set whenever the two turns
        // have come round together keeps any set from having its parity on the same disks every time.
        let count = self.of(title, width).len().max(1);
        let period = (1..=width).map(|laps| laps * count).find(|groups| groups % width == 0).unwrap_or(count);
        self.for_block(title, ordinal + ordinal / period as u64, width)
    }

    /// The disks for the nth block of a title, or none if any will do.
    pub(crate) fn for_block(&self, title: BlobId, ordinal: u64, copies: usize) -> Vec<Candidate> {
        let sets = self.of(title, copies);
        if sets.is_empty() { Vec::new() } else { sets[turn(title, ordinal, sets.len())].clone() }
    }
}
