//! The allocator's free list: the claimed space that holds no block. Each run of free addresses is a *hole*.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
};

/// Free extents, indexed by address and by size. Adjacent extents are always merged.
#[derive(Default)]
pub(super) struct FreeSpace {
    ends_by_start: BTreeMap<u64, u64>,
    by_size: BTreeSet<(u64, u64)>,
}

impl FreeSpace {
    pub(super) fn add(&mut self, mut extent: Range<u64>) {
        if extent.is_empty() {
            return;
        }
        if let Some((&start, &end)) = self.ends_by_start.range(..extent.end).next_back() {
            assert!(end <= extent.start, "space was freed twice");
            if end == extent.start {
                self.remove(start..end);
                extent.start = start;
            }
        }
        if let Some(&end) = self.ends_by_start.get(&extent.end) {
            self.remove(extent.end..end);
            extent.end = end;
        }
        self.ends_by_start.insert(extent.start, extent.end);
        self.by_size.insert((extent.end - extent.start, extent.start));
        assert_eq!(self.ends_by_start.len(), self.by_size.len(), "the two orders hold the same extents");
    }

    fn remove(&mut self, extent: Range<u64>) {
        assert_eq!(self.ends_by_start.remove(&extent.start), Some(extent.end), "only a whole extent is removed");
        assert!(
            self.by_size.remove(&(extent.end - extent.start, extent.start)),
            "the two orders hold the same extents"
        );
    }

    /// Takes `bytes` at the first of the `preferred` addresses where they are free, else from the smallest extent
    /// that has them.
    pub(super) fn take(&mut self, bytes: u64, preferred: impl IntoIterator<Item = u64>) -> Option<u64> {
        let best_fit = self.by_size.range((bytes, 0)..).next()?.1;
        preferred.into_iter().chain([best_fit]).find(|&address| self.take_exactly(&(address..address + bytes)))
    }

    /// Takes `bytes` at `next` if they are free. Otherwise it begins a new run, in the smallest extent that has `run_bytes`,
    /// or failing that in the largest.
    pub(super) fn take_in_run(&mut self, bytes: u64, next: u64, run_bytes: u64) -> Option<u64> {
        let &(_, start) = self.by_size.range((run_bytes.max(bytes), 0)..).next().or(self.by_size.last())?;
        self.take(bytes, [next, start])
    }

    /// Takes the first `bytes` that are free `within` a range, from about the address `from`. The start is rounded down
    /// so that a whole number of such blocks fits before it in the same hole.
    pub(super) fn take_first(&mut self, within: &Range<u64>, from: u64, bytes: u64) -> Option<u64> {
        self.by_size.last().filter(|&&(largest, _)| largest >= bytes)?;
        // The search begins with the hole that may contain `from`.
        let around = self.ends_by_start.range(..=from).next_back().map_or(from, |(&start, _)| start);
        let extents = self.ends_by_start.range(around..).take_while(|&(&start, _)| start < within.end);
        let clipped = extents.map(|(&start, &end)| (start.max(within.start), end.min(within.end)));
        let mut starts = clipped.map(|(start, end)| (start + from.saturating_sub(start) / bytes * bytes, end));
        let (start, _) = starts.find(|&(start, end)| start + bytes <= end && from < end)?;
        assert!(within.start <= start && start + bytes <= within.end, "the space lies outside its band");
        self.take_exactly(&(start..start + bytes)).then_some(start)
    }

    /// Takes `wanted` if all of it is free.
    pub(super) fn take_exactly(&mut self, wanted: &Range<u64>) -> bool {
        let around = self.ends_by_start.range(..=wanted.start).next_back();
        let Some((&start, &end)) = around.filter(|&(_, &end)| wanted.end <= end) else { return false };
        self.remove(start..end);
        self.add(start..wanted.start);
        self.add(wanted.end..end);
        true
    }

    /// Returns every free extent, in order of address.
    pub(super) fn extents(&self) -> impl Iterator<Item = Range<u64>> {
        self.ends_by_start.iter().map(|(&start, &end)| start..end)
    }

    /// Returns the free parts of `addresses`, in order.
    pub(super) fn within(&self, addresses: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let Range { start: first, end: limit } = addresses;
        let around = self.ends_by_start.range(..=first).next_back().map_or(first, |(&start, _)| start);
        let extents = self.ends_by_start.range(around..).take_while(move |&(&start, _)| start < limit);
        extents.map(move |(&start, &end)| start.max(first)..end.min(limit)).filter(|part| !part.is_empty())
    }

    /// Counts the free bytes among `addresses`.
    pub(super) fn bytes_in(&self, addresses: Range<u64>) -> u64 {
        self.within(addresses).map(|part| part.end - part.start).sum()
    }
}

/// Once this many freed extents wait to be trimmed, the list is dropped and all the free space is trimmed instead.
const MAX_NOTED_EXTENTS: usize = 1 << 16;
const EVERYTHING: Range<u64> = 0..u64::MAX;

/// The addresses among which there may be free space that has yet to be trimmed.
pub(super) struct Untrimmed(pub(super) Vec<Range<u64>>);

impl Untrimmed {
    /// A store that has just been opened does not know what was trimmed before.
    pub(super) fn everything() -> Self {
        Self(vec![EVERYTHING])
    }

    pub(super) fn note(&mut self, freed: Range<u64>) {
        let is_full = self.0.len() >= MAX_NOTED_EXTENTS;
        match self.0.last_mut() {
            Some(last) if last.start <= freed.start && freed.start <= last.end => last.end = last.end.max(freed.end),
            _ if is_full => *self = Self::everything(),
            _ => self.0.push(freed),
        }
    }
}
