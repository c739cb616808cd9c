//! Allocates space on a disk whose platter scheme divides it into bands, which are zones or regions.

use std::ops::Range;

use capstan_scheduler::platter::{Spot, Tour};

use super::free::FreeSpace;

pub(super) type Ranges = Vec<Range<u64>>;

pub(super) struct Bands {
    pub(super) tour: Tour,
    /// The addresses of each band, in order of position on the device.
    pub(super) bands: Vec<Ranges>,
    /// The addresses of all the bands, merged and in order, so that a block may lie across the edge between two.
    pub(super) joined: Ranges,
}

pub(super) fn bytes_of(ranges: &[Range<u64>]) -> u64 {
    ranges.iter().map(|range| range.end - range.start).sum()
}

pub(super) fn join(ranges: impl IntoIterator<Item = Range<u64>>) -> Ranges {
    let mut joined = Ranges::new();
    for range in ranges {
        match joined.last_mut() {
            Some(last) if last.end == range.start => last.end = range.end,
            _ => joined.push(range),
        }
    }
    joined
}

/// Returns the addresses that the offsets `wanted` would cover if `ranges` lay end to end.
pub(super) fn part_of(ranges: &[Range<u64>], wanted: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let mut passed = 0;
    let parts = ranges.iter().map(move |range| {
        let (before, bytes) = (passed, range.end - range.start);
        passed += bytes;
        let address = |offset: u64| range.start + offset.saturating_sub(before).min(bytes);
        address(wanted.start)..address(wanted.end)
    });
    parts.filter(|part| !part.is_empty())
}

impl Bands {
    /// Takes space at the spot, else in the nearest band that has it, else anywhere that is not eliminated.
    pub(super) fn take(&self, free: &mut FreeSpace, spot: Spot, bytes: u64) -> Option<u64> {
        let mut nearest: Vec<_> = (0..self.bands.len()).collect();
        nearest.sort_by_key(|band| band.abs_diff(spot.band));
        let in_a_band = nearest.into_iter().find_map(|band| self.take_at(free, Spot { band, ..spot }, bytes));
        in_a_band.or_else(|| self.joined.iter().find_map(|range| free.take_first(range, range.start, bytes)))
    }

    /// Takes space in the spot's own band: from its offset onwards, and then from the band's beginning.
    pub(super) fn take_at(&self, free: &mut FreeSpace, spot: Spot, bytes: u64) -> Option<u64> {
        let band = &self.bands[spot.band];
        let mut skipped = (spot.offset.unwrap_or(0.0) * bytes_of(band) as f64) as u64;
        let from_offset = band.iter().find_map(|range| {
            let from = range.start + skipped;
            skipped = from.saturating_sub(range.end);
            free.take_first(range, from, bytes)
        });
        from_offset.or_else(|| spot.offset.and_then(|_| self.take_at(free, Spot { offset: None, ..spot }, bytes)))
    }

    pub(super) fn band_of(&self, address: u64) -> Option<usize> {
        self.bands.iter().position(|band| band.iter().any(|range| range.contains(&address)))
    }

    pub(super) fn capacity_bytes(&self) -> u64 {
        bytes_of(&self.joined)
    }
}
