//! Caches the cost of each kind of stream that is playing, and their total load on the disks and the nodes' links.
//!
//! Disks' profiles and states change, so costs must be recomputed again and again. On a thousand disks that takes
//! milliseconds for each title, so each review recomputes only so much, oldest cost first. In a small cluster every
//! cost is fresh after each review. In a large one costs lag, which the headroom covers when one node is lost. After
//! any greater loss admission must allow for the lag itself: see [`CostCache::understatement`].

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use capstan_proto::{
    ids::{BlobId, DiskId, NodeId},
    v1::DiskState,
};

use super::{
    demand::{Headroom, Supply},
    footprint::Footprint,
    lease_params::LeaseParams,
    load::Load,
    reserved::StreamCost,
};
use crate::layout::Arrangement;

/// How many sets of disks one review prices, not counting those of titles that have no cost yet.
const REVIEW_SETS: usize = 8192;
/// A title on no more sets than this is cheap to price, so each new stream gets a fresh cost.
const FEW_SETS: usize = 64;

/// Streams of one version with the same lease parameters cost the same.
pub(super) type Kind = (BlobId, LeaseParams);

struct Entry {
    each: Arc<StreamCost>,
    arrangement: Arrangement,
    /// The most copies that any block of the title has, or the most blocks that any is decoded from.
    copies: usize,
    /// How many streams of this kind the total includes.
    streams: usize,
    /// When the cost was computed, as a value of `CostCache::serial`.
    serial: usize,
}

impl Entry {
    fn new(title: &Footprint, params: LeaseParams, serial: usize, supply: Supply) -> Self {
        let copies = title.sets.iter().map(|(set, _)| set.len()).fold(title.group_blocks().max(1) as usize, usize::max);
        Self {
            each: StreamCost::new(supply.demand(title, params)),
            arrangement: title.arrangement,
            copies,
            streams: 0,
            serial,
        }
    }
}

#[derive(Default)]
pub(super) struct CostCache {
    entries: BTreeMap<Kind, Entry>,
    total: Load,
    /// Counts the costs that reviews have computed, and so serves as a clock.
    serial: usize,
    /// The serial at which the total was last summed from scratch.
    summed_serial: usize,
    /// The disks that were up at the last review.
    up: BTreeMap<DiskId, NodeId>,
    /// The nodes that have lost a disk since the oldest cost was computed, and the serial of the last such loss.
    losses: BTreeSet<NodeId>,
    loss_serial: usize,
}

impl CostCache {
    /// Returns the cost of one more stream of this kind.
    pub(super) fn cost_of_another(&mut self, kind: Kind, title: &Footprint, supply: Supply) -> Arc<StreamCost> {
        let open = || Entry::new(title, kind.1, self.serial, supply);
        if title.size() <= FEW_SETS {
            return open().each;
        }
        self.entries.entry(kind).or_insert_with(open).each.clone()
    }

    /// Returns the cost at which a stream is counted. Its kind must have been given to the last review.
    pub(super) fn counted_cost(&self, kind: Kind) -> &Load {
        &self.entries[&kind].each.load
    }

    /// Returns the factor by which the total may understate a disk's load, while some costs predate a loss that the
    /// headroom does not cover. At worst a disk is left with the reads of all the other copies, if their disks were no
    /// faster.
    pub(super) fn understatement(&self, headroom: Headroom) -> Option<f64> {
        if self.losses.len() <= usize::from(headroom == Headroom::Node) {
            return None;
        }
        self.entries.values().map(|entry| entry.copies).max().map(|copies| copies as f64)
    }

    fn note_losses(&mut self, supply: Supply) {
        let up = supply.fleet.disks().filter(|disk| disk.state(supply.now) == DiskState::Up);
        for (disk, node) in std::mem::replace(&mut self.up, up.map(|disk| (disk.id, disk.node)).collect()) {
            if !self.up.contains_key(&disk) {
                self.losses.insert(node);
                self.loss_serial = self.serial;
            }
        }
    }

    /// Recomputes the oldest costs, and returns the total for `playing`, which gives each kind's title and stream
    /// count.
    pub(super) fn review(&mut self, playing: &BTreeMap<Kind, (&Footprint, usize)>, supply: Supply) -> &Load {
        self.note_losses(supply);
        for (_, ended) in self.entries.extract_if(.., |kind, _| !playing.contains_key(kind)) {
            self.total.add_times(&ended.each.load, -(ended.streams as f64));
        }
        let mut oldest_first: Vec<_> = playing.iter().collect();
        // A kind with no cost, or whose title has a new layout, has the key `None` and so sorts before all others.
        oldest_first.sort_by_cached_key(|(kind, (title, _))| {
            self.entries.get(kind).filter(|entry| entry.arrangement == title.arrangement).map(|it| it.serial)
        });
        let mut priced_sets = 0;
        for (&kind, &(title, streams)) in oldest_first {
            if priced_sets < REVIEW_SETS || !self.entries.contains_key(&kind) {
                // The new entry counts no streams yet, so the old cost leaves the total here and the new one joins it
                // below.
                (priced_sets, self.serial) = (priced_sets + title.size(), self.serial + 1);
                if let Some(old) = self.entries.insert(kind, Entry::new(title, kind.1, self.serial, supply)) {
                    self.total.add_times(&old.each.load, -(old.streams as f64));
                }
            }
            if let Some(entry) = self.entries.get_mut(&kind).filter(|entry| entry.streams != streams) {
                self.total.add_times(&entry.each.load, streams as f64 - entry.streams as f64);
                entry.streams = streams;
            }
        }
        if self.entries.values().all(|entry| entry.serial > self.loss_serial) {
            self.losses.clear();
        }
        // The total is kept by adding and subtracting. Once for each pass over the entries it is summed afresh, so that
        // neither rounding errors nor departed disks pile up.
        if self.serial - self.summed_serial >= self.entries.len() {
            (self.total, self.summed_serial) = (Load::default(), self.serial);
            self.entries.values().for_each(|entry| self.total.add_times(&entry.each.load, entry.streams as f64));
        }
        assert_eq!(self.entries.len(), playing.len(), "every kind that plays has a cost, and no other kind has");
        assert!(
            self.entries.values().zip(playing.values()).all(|(entry, &(_, streams))| entry.streams == streams),
            "the total counts every stream once"
        );
        &self.total
    }

    /// Checks that the running total is the sum of the entries.
    #[cfg(test)]
    pub(super) fn check_invariants(&self) {
        let mut sum = Load::default();
        self.entries.values().for_each(|entry| sum.add_times(&entry.each.load, entry.streams as f64));
        let [mut excess, mut shortfall] = [self.total.clone(), sum.clone()];
        excess.add_times(&sum, -1.0);
        shortfall.add_times(&self.total, -1.0);
        assert!(excess.peak().max(shortfall.peak()) < 1e-6, "the total has drifted from its entries");
    }
}

#[cfg(test)]
mod tests {
    use std::time::Instant;

    use capstan_proto::{ids::DiskId, limits::DEFAULT_BLOCK_BYTES, timing::NODE_SILENCE};

    use super::*;
    use crate::fleet::tests::fleet_of;

    #[test]
    fn a_library_too_large_for_one_review_is_counted_exactly_and_priced_in_turn() {
        let now = Instant::now();
        let fleet = fleet_of(&[&[9_u64; 32][..]; 2], now);
        let pairs = (1..=32).flat_map(|a| (33..=64).map(move |b| (DEFAULT_BLOCK_BYTES, vec![DiskId(a), DiskId(b)])));
        let title = Footprint::of(pairs);
        let params = LeaseParams::offer(&title, "8Mbps".parse().unwrap(), &fleet);
        let supply = Supply { fleet: &fleet, headroom: Headroom::None, cushion_slots: 0, now };
        let (each, per_review) = (supply.demand(&title, params).peak(), REVIEW_SETS / title.size());
        let mut costs = CostCache::default();
        let mut counted = |titles: usize, streams, supply| {
            let playing = (0..titles as u64).map(|id| ((BlobId(id), params), (&title, streams))).collect();
            let total = (costs.review(&playing, supply).peak() / each * 1e6).round() / 1e6;
            costs.check_invariants();
            (total, costs.understatement(Headroom::None))
        };
        assert_eq!(counted(2 * per_review + 1, 1, supply), ((2 * per_review + 1) as f64, None));
        assert_eq!(counted(2 * per_review, 3, supply), ((6 * per_review) as f64, None));
        // Silent disks serve nothing, so each new price is zero.
        let silent = Supply { now: now + NODE_SILENCE, ..supply };
        assert_eq!(counted(2 * per_review, 3, silent), ((3 * per_review) as f64, Some(2.0)));
        assert_eq!(counted(2 * per_review, 3, silent), (0.0, None));
    }
}
