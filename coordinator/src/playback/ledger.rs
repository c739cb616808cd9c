//! What the playing titles ask of the disks and of the nodes' links.
//!
//! Disks' profiles and states change, so prices must be worked out again and again. On a thousand disks that takes
//! milliseconds for each title, so each review does only so much, oldest price first. A small cluster's are all new
//! after every review. A large one's lag, which the headroom allows for when a node is lost. After any other loss
//! admission must allow for it: see [`Ledger::understatement`].

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use capstan_proto::{
    ids::{BlobId, DiskId, NodeId},
    v1::DiskState,
};

use super::{
    booked::Quote,
    demand::{Headroom, Supply},
    footprint::Footprint,
    load::Load,
    terms::Terms,
};
use crate::layout::Arrangement;

/// The sets of disks that one review prices, apart from those of titles that have no price yet.
const REVIEW_SETS: usize = 8192;
/// A title on no more sets than this is priced for each newcomer.
const FEW_SETS: usize = 64;

/// Streams that cost the same.
pub(super) type Kind = (BlobId, Terms);

struct Account {
    each: Arc<Quote>,
    arrangement: Arrangement,
    /// The most that a block has.
    copies: usize,
    /// How many streams the total has of it.
    streams: usize,
    /// Lower for an older price.
    turn: usize,
}

impl Account {
    fn new(title: &Footprint, terms: Terms, turn: usize, supply: Supply) -> Self {
        let copies = title.sets.iter().map(|(set, _)| set.len()).max().unwrap_or(1);
        Self { each: Quote::new(supply.demand(title, terms)), arrangement: title.arrangement, copies, streams: 0, turn }
    }
}

#[derive(Default)]
pub(super) struct Ledger {
    accounts: BTreeMap<Kind, Account>,
    total: Load,
    turn: usize,
    /// The turn at which the total was last added up from nothing.
    summed_turn: usize,
    /// The disks that were up at the last review.
    up: BTreeMap<DiskId, NodeId>,
    /// The nodes that have lost a disk since the oldest price, and the turn of the last such loss.
    losses: BTreeSet<NodeId>,
    loss_turn: usize,
}

impl Ledger {
    /// What one more stream would ask.
    pub(super) fn quote(&mut self, kind: Kind, title: &Footprint, supply: Supply) -> Arc<Quote> {
        let open = || Account::new(title, kind.1, self.turn, supply);
        if title.sets.len() <= FEW_SETS {
            return open().each;
        }
        self.accounts.entry(kind).or_insert_with(open).each.clone()
    }

    /// What a stream of a kind that the last review was given is counted as.
    pub(super) fn price(&self, kind: Kind) -> &Load {
        &self.accounts[&kind].each.load
    }

    /// While some prices are older than a loss that the headroom does not cover: how many times the total a disk may
    /// really carry. At worst it is left with the reads of all the other copies, if their disks were no faster.
    pub(super) fn understatement(&self, headroom: Headroom) -> Option<f64> {
        if self.losses.len() <= usize::from(headroom == Headroom::Node) {
            return None;
        }
        self.accounts.values().map(|account| account.copies).max().map(|copies| copies as f64)
    }

    fn note_losses(&mut self, supply: Supply) {
        let up = supply.fleet.disks().filter(|disk| disk.state(supply.now) == DiskState::Up);
        for (disk, node) in std::mem::replace(&mut self.up, up.map(|disk| (disk.id, disk.node)).collect()) {
            if !self.up.contains_key(&disk) {
                self.losses.insert(node);
                self.loss_turn = self.turn;
            }
        }
    }

    /// The total for `playing`, which has each kind's title and number of streams.
    pub(super) fn review(&mut self, playing: &BTreeMap<Kind, (&Footprint, usize)>, supply: Supply) -> &Load {
        self.note_losses(supply);
        for (_, ended) in self.accounts.extract_if(.., |kind, _| !playing.contains_key(kind)) {
            self.total.add_times(&ended.each.load, -(ended.streams as f64));
        }
        let mut oldest_first: Vec<_> = playing.iter().collect();
        // A title with a new layout goes before all others.
        oldest_first.sort_by_cached_key(|(kind, (title, _))| {
            self.accounts.get(kind).filter(|account| account.arrangement == title.arrangement).map(|it| it.turn)
        });
        let mut priced_sets = 0;
        for (&kind, &(title, streams)) in oldest_first {
            if priced_sets < REVIEW_SETS || !self.accounts.contains_key(&kind) {
                (priced_sets, self.turn) = (priced_sets + title.sets.len(), self.turn + 1);
                if let Some(old) = self.accounts.insert(kind, Account::new(title, kind.1, self.turn, supply)) {
                    self.total.add_times(&old.each.load, -(old.streams as f64));
                }
            }
            if let Some(account) = self.accounts.get_mut(&kind).filter(|account| account.streams != streams) {
                self.total.add_times(&account.each.load, streams as f64 - account.streams as f64);
                account.streams = streams;
            }
        }
        if self.accounts.values().all(|account| account.turn > self.loss_turn) {
            self.losses.clear();
        }
        // Once in each round, so that neither rounding errors nor departed disks pile up.
        if self.turn - self.summed_turn >= self.accounts.len() {
            (self.total, self.summed_turn) = (Load::default(), self.turn);
            self.accounts.values().for_each(|account| self.total.add_times(&account.each.load, account.streams as f64));
        }
        &self.total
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
        let terms = Terms::offer(&title, "8Mbps".parse().unwrap(), &fleet);
        let supply = Supply { fleet: &fleet, headroom: Headroom::None, cushion_slots: 0, now };
        let (each, per_review) = (supply.demand(&title, terms).peak(), REVIEW_SETS / title.sets.len());
        let mut ledger = Ledger::default();
        let mut counted = |titles: usize, streams, supply| {
            let playing = (0..titles as u64).map(|id| ((BlobId(id), terms), (&title, streams))).collect();
            let total = (ledger.review(&playing, supply).peak() / each * 1e6).round() / 1e6;
            (total, ledger.understatement(Headroom::None))
        };
        assert_eq!(counted(2 * per_review + 1, 1, supply), ((2 * per_review + 1) as f64, None));
        assert_eq!(counted(2 * per_review, 3, supply), ((6 * per_review) as f64, None));
        // Silent disks serve nothing, so each new price is zero.
        let silent = Supply { now: now + NODE_SILENCE, ..supply };
        assert_eq!(counted(2 * per_review, 3, silent), ((3 * per_review) as f64, Some(2.0)));
        assert_eq!(counted(2 * per_review, 3, silent), (0.0, None));
    }
}
