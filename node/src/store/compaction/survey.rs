//! Finds the places where a long hole would cost least, and the blocks that lie there.
//!
//! The index is sorted by block id, and a second one sorted by address would double a node's memory. So the places are
//! chosen from the free space alone, and one pass through the index then finds the blocks in them.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, HashMap},
    ops::Range,
};

use capstan_proto::ids::BlockId;

use crate::store::{Store, table::Table};

/// A plan may pass over this many times the length of the hole that it makes. Some place is within that reach as long
/// as 2% of the disk is free. Beyond it, each new block would cost too much, and the disk counts as full.
const REACH_FACTOR: u64 = 64;
/// This many places are tried of each of the two kinds, `emptiest` and `closest`.
const PLACES: usize = 16;
/// No further place is taken once those so far are expected to have this many blocks.
const MAX_SURVEYED_BLOCKS: u64 = 1 << 16;
/// This many items are copied from the table under one lock, so that reads are not kept waiting.
const ITEMS_PER_LOCK: usize = if cfg!(test) { 5 } else { 4096 };
/// A survey avoids this many damaged blocks. Any others are met only when a plan is tried.
const MAX_DAMAGED_BLOCKS: usize = 1 << 14;
/// A survey is reused once for every this many blocks on the disk, because its cost grows with their number.
const BLOCKS_PER_REUSE: usize = if cfg!(test) { 16 } else { 50_000 };
/// A survey that names more blocks than this is not kept.
const MAX_KEPT_BLOCKS: usize = 4096;

/// Where a hole may be made.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Scope {
    Band(usize),
    /// The hole may be in any band, but not in two.
    AnyBand,
    /// The hole may cross the edges of bands, but may not lie in eliminated zones.
    Anywhere,
}

impl Scope {
    pub(super) fn in_order_of_preference(table: &Table, block: BlockId, band: Option<usize>) -> Vec<Self> {
        match (&table.bands, band) {
            (None, _) => vec![Self::Anywhere],
            (Some(_), Some(band)) => vec![Self::Band(band)],
            (Some(bands), None) => vec![Self::Band(bands.tour.spot(block).band), Self::AnyBand, Self::Anywhere],
        }
    }

    /// Returns the scope's ranges of addresses. A plan must stay within one of them.
    fn ranges(self, store: &Store) -> Vec<Range<u64>> {
        let files = store.data.extents();
        match (&store.table().bands, self) {
            (None, _) => files,
            (Some(bands), Self::Band(band)) => bands.bands[band].clone(),
            (Some(bands), Self::AnyBand) => bands.bands.concat(),
            (Some(bands), Self::Anywhere) => bands.joined.clone(),
        }
    }
}

/// A range of addresses in which every block can move, and the holes in it.
struct Segment {
    addresses: Range<u64>,
    holes: Vec<Range<u64>>,
}

/// A place that looks promising from its holes.
struct Place {
    /// The addresses from the place's first hole to the furthest that a plan may go.
    reach: Range<u64>,
    /// The addresses whose blocks its plans are likely to move.
    area: Range<u64>,
}

pub(super) struct Survey {
    /// For each plan that is worth trying, where it starts and how far it may go.
    pub(super) reaches: Vec<Range<u64>>,
    /// The blocks in the surveyed places by their start, each with the address of its end.
    blocks: BTreeMap<u64, (BlockId, u64)>,
    hole_bytes: u64,
    reuses_left: usize,
}

/// Recent surveys, kept because a large index takes longer to go through than a block takes to move.
#[derive(Default)]
pub(crate) struct Surveys(HashMap<Scope, Survey>);

impl Surveys {
    /// Tries `begin` with a recent survey if there is one, and then with a new one.
    pub(super) fn try_with<T>(
        &mut self,
        store: &Store,
        scope: Scope,
        hole_bytes: u64,
        begin: impl Fn(&Survey) -> Option<T>,
    ) -> Option<T> {
        let attempt = |survey: Survey| Some((begin(&survey)?, survey));
        let recent = self.0.remove(&scope).filter(|survey| survey.hole_bytes == hole_bytes);
        let (begun, survey) = recent.and_then(attempt).or_else(|| attempt(Survey::take(store, scope, hole_bytes)))?;
        if survey.reuses_left > 0 && survey.blocks.len() <= MAX_KEPT_BLOCKS {
            self.0.insert(scope, Survey { reuses_left: survey.reuses_left - 1, ..survey });
        }
        Some(begun)
    }
}

impl Survey {
    fn take(store: &Store, scope: Scope, hole_bytes: u64) -> Self {
        let obstacles = {
            let table = store.table();
            damaged_addresses(&table).chain(table.busy_addresses()).collect()
        };
        let segments = segments(store, scope, obstacles);
        let mut places = Vec::new();
        // Blocks that fit in other holes are best taken from where a new block's length has the most free already.
        // Otherwise they must close up, which costs least where enough holes lie closest together.
        for kind in [emptiest(&segments, hole_bytes), closest(&segments, hole_bytes)] {
            let mut left_bytes = MAX_SURVEYED_BLOCKS * (store.used_bytes() / store.blocks().max(1) as u64).max(1);
            places.extend(kind.into_iter().take_while(|Place { area, .. }| {
                let has_room = left_bytes > 0;
                left_bytes = left_bytes.saturating_sub(area.end - area.start);
                has_room
            }));
        }
        let blocks = blocks_in(store, places.iter().map(|place| place.area.clone()).collect());
        let mut reaches = Vec::new();
        for Place { reach, area } in places {
            // A plan only goes upwards, so to clear what lies before the hole it starts at the first block there.
            let around = blocks.range(..=area.start).next_back().filter(|(_, (_, end))| *end > area.start);
            reaches.extend([around.map_or(area.start, |(&start, _)| start)..reach.end, reach]);
        }
        reaches.sort_unstable_by_key(|reach| (reach.start, Reverse(reach.end)));
        reaches.dedup_by_key(|reach| reach.start);
        Self { reaches, blocks, hole_bytes, reuses_left: (store.blocks() / BLOCKS_PER_REUSE).min(PLACES) }
    }

    pub(super) fn block_at(&self, address: u64) -> Option<BlockId> {
        self.blocks.get(&address).map(|&(block, _)| block)
    }
}

/// Whether a hole could be gathered if the writes and reads in progress were out of the way.
pub(super) fn has_room(store: &Store, scope: Scope, hole_bytes: u64) -> bool {
    let damaged = damaged_addresses(&store.table()).collect();
    !closest(&segments(store, scope, damaged), hole_bytes).is_empty()
}

/// A damaged copy stays where it is, so that what is sound in it can still be used to piece its block together.
fn damaged_addresses(table: &Table) -> impl Iterator<Item = u64> {
    table.damaged.iter().take(MAX_DAMAGED_BLOCKS).map(|block| table.entries[block].address)
}

/// Cuts the scope at the addresses of things that cannot move.
fn segments(store: &Store, scope: Scope, mut obstacles: Vec<u64>) -> Vec<Segment> {
    obstacles.sort_unstable();
    let mut segments = Vec::new();
    for range in scope.ranges(store) {
        let onward = &obstacles[obstacles.partition_point(|&address| address <= range.start)..];
        let mut start = range.start;
        for end in onward.iter().copied().take_while(|&address| address < range.end).chain([range.end]) {
            segments.push(Segment { addresses: start..end, holes: holes_in(store, start..end) });
            start = end;
        }
    }
    segments
}

fn holes_in(store: &Store, addresses: Range<u64>) -> Vec<Range<u64>> {
    let mut holes: Vec<Range<u64>> = Vec::new();
    loop {
        let (from, before) = (holes.last().map_or(addresses.start, |hole| hole.end), holes.len());
        holes.extend(store.table().free.within(from..addresses.end).take(ITEMS_PER_LOCK));
        if holes.len() < before + ITEMS_PER_LOCK {
            return holes;
        }
    }
}

impl Segment {
    fn place(&self, first: &Range<u64>, area: Range<u64>, hole_bytes: u64) -> Place {
        let Range { start, end } = self.addresses;
        let reach = first.start..end.min(first.start + REACH_FACTOR * hole_bytes);
        Place { reach, area: area.start.max(start)..area.end.min(end) }
    }
}

/// Keeps the places with the lowest scores, the best first.
#[derive(Default)]
struct Ranking(Vec<(u64, Place)>);

impl Ranking {
    fn offer(&mut self, score: u64, place: Place) {
        let rank = self.0.partition_point(|(other, _)| *other <= score);
        if rank < PLACES {
            self.0.insert(rank, (score, place));
            self.0.truncate(PLACES);
        }
    }

    fn places(self) -> Vec<Place> {
        self.0.into_iter().map(|(_, place)| place).collect()
    }
}

/// Ranks the holes by how little data lies in the `hole_bytes` from their start.
fn emptiest(segments: &[Segment], hole_bytes: u64) -> Vec<Place> {
    let mut ranking = Ranking::default();
    for segment in segments.iter().filter(|segment| segment.addresses.end - segment.addresses.start >= hole_bytes) {
        // `free_bytes` are those of the holes from `first` up to but not including `next`.
        let (mut next, mut free_bytes) = (0, 0);
        for first in &segment.holes {
            let end = first.start + hole_bytes;
            while let Some(hole) = segment.holes.get(next).filter(|hole| hole.start < end) {
                free_bytes += hole.end - hole.start;
                next += 1;
            }
            let overhang_bytes = segment.holes[next - 1].end.saturating_sub(end);
            let area = first.end.saturating_sub(hole_bytes).min(first.start)..end + hole_bytes;
            ranking.offer(hole_bytes - (free_bytes - overhang_bytes), segment.place(first, area, hole_bytes));
            free_bytes -= first.end - first.start;
        }
    }
    ranking.places()
}

/// Ranks the runs of holes that add up to `hole_bytes` by how little data lies between them.
fn closest(segments: &[Segment], hole_bytes: u64) -> Vec<Place> {
    let mut ranking = Ranking::default();
    for segment in segments {
        let (mut next, mut free_bytes) = (0, 0);
        for first in &segment.holes {
            while let Some(hole) = segment.holes.get(next).filter(|_| free_bytes < hole_bytes) {
                free_bytes += hole.end - hole.start;
                next += 1;
            }
            if free_bytes < hole_bytes {
                break;
            }
            // Of the last hole, only what is needed counts.
            let run = first.start..segment.holes[next - 1].end - (free_bytes - hole_bytes);
            if run.end - run.start <= REACH_FACTOR * hole_bytes {
                ranking.offer(run.end - run.start, segment.place(first, run, hole_bytes));
            }
            free_bytes -= first.end - first.start;
        }
    }
    ranking.places()
}

/// Goes through the index for the blocks that touch any of `areas`.
fn blocks_in(store: &Store, areas: Vec<Range<u64>>) -> BTreeMap<u64, (BlockId, u64)> {
    let (mut blocks, mut after) = (BTreeMap::new(), None);
    if areas.is_empty() {
        return blocks;
    }
    while let page @ [.., (last, _)] = &store.list(after, ITEMS_PER_LOCK)[..] {
        after = Some(*last);
        for (block, entry) in page {
            let Range { start, end } = entry.extent();
            if areas.iter().any(|area| area.start < end && start < area.end) {
                blocks.insert(start, (*block, end));
            }
        }
    }
    blocks
}
