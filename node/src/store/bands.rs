//! The claimed space of a disk with a scheme, divided into zones or regions.

use std::ops::Range;

use capstan_proto::v1::{Band, BandSpace};
use capstan_scheduler::platter::{Arrangement, PlatterError, Spot, Tour, ZONES};

use super::{PAGE_BYTES, Store, free::FreeSpace};

/// Blocks may lie anywhere in the runs of a divided disk, so it is surveyed in about this many pieces.
const SURVEYED_PIECES: u64 = 256;

/// Ranges of addresses.
type Stretches = Vec<Range<u64>>;

pub(super) struct Bands {
    pub(super) tour: Tour,
    /// Each in order of position.
    pub(super) bands: Vec<Stretches>,
    /// All of them in order of address, so that a block may lie across the edge between two.
    pub(super) joined: Stretches,
}

fn bytes_of(stretches: &[Range<u64>]) -> u64 {
    stretches.iter().map(|stretch| stretch.end - stretch.start).sum()
}

fn join(stretches: impl IntoIterator<Item = Range<u64>>) -> Stretches {
    let mut joined = Stretches::new();
    for stretch in stretches {
        match joined.last_mut() {
            Some(last) if last.end == stretch.start => last.end = stretch.end,
            _ => joined.push(stretch),
        }
    }
    joined
}

/// The part of `stretches` that `wanted` would cover if they lay end to end.
fn part_of(stretches: &[Range<u64>], wanted: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let mut passed = 0;
    let parts = stretches.iter().map(move |stretch| {
        let (before, bytes) = (passed, stretch.end - stretch.start);
        passed += bytes;
        let address = |offset: u64| stretch.start + offset.saturating_sub(before).min(bytes);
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
        in_a_band.or_else(|| self.joined.iter().find_map(|stretch| free.take_first(stretch, stretch.start, bytes)))
    }

    /// Takes space in the spot's own band: from its offset onwards, and then from the band's beginning.
    pub(super) fn take_at(&self, free: &mut FreeSpace, spot: Spot, bytes: u64) -> Option<u64> {
        let band = &self.bands[spot.band];
        let mut skipped = (spot.offset.unwrap_or(0.0) * bytes_of(band) as f64) as u64;
        let from_offset = band.iter().find_map(|stretch| {
            let from = stretch.start + skipped;
            skipped = from.saturating_sub(stretch.end);
            free.take_first(stretch, from, bytes)
        });
        from_offset.or_else(|| spot.offset.and_then(|_| self.take_at(free, Spot { offset: None, ..spot }, bytes)))
    }

    pub(super) fn band_of(&self, address: u64) -> Option<usize> {
        self.bands.iter().position(|band| band.iter().any(|stretch| stretch.contains(&address)))
    }

    pub(super) fn capacity_bytes(&self) -> u64 {
        bytes_of(&self.joined)
    }
}

impl Store {
    /// Places every further block by `tour`, in the space that is claimed now. Returns where the bands lie.
    pub(crate) fn divide(&self, tour: Tour, arrangement: &Arrangement) -> Result<Vec<Band>, PlatterError> {
        let claimed = join(self.data.in_order_of_position());
        let pages = bytes_of(&claimed) / PAGE_BYTES;
        let edge = |zone: usize| pages * zone as u64 / ZONES as u64;
        let cut = arrangement.cut(&(0..ZONES).map(|zone| edge(zone + 1) - edge(zone)).collect::<Vec<_>>())?;
        if cut.iter().any(Vec::is_empty) {
            return Err(PlatterError(format!("it has too little space to divide in {}", cut.len())));
        }
        let addresses = |pages: Range<u64>| part_of(&claimed, pages.start * PAGE_BYTES..pages.end * PAGE_BYTES);
        let bands: Vec<_> = cut.into_iter().map(|band| join(band.into_iter().flat_map(addresses))).collect();
        let ends = |band: &Stretches| Band {
            start: self.data.position(band[0].start),
            end: self.data.position(band[band.len() - 1].end - 1),
        };
        let (positions, mut all) = (bands.iter().map(ends).collect(), bands.concat());
        all.sort_unstable_by_key(|stretch| stretch.start);

        let mut table = self.table.lock();
        table.lay_fallow(Vec::new());
        table.bands = Some(Bands { tour, bands, joined: join(all) });
        Ok(positions)
    }

    /// Like `occupied`. Replicas are left out, since a viewer reads only a few of them.
    pub(super) fn occupied_in_bands(&self) -> Vec<(f64, u64)> {
        let step = (self.claimed_bytes() / SURVEYED_PIECES).max(PAGE_BYTES);
        let extents = self.table.lock().promised();
        let mut promised = FreeSpace::default();
        extents.into_iter().for_each(|extent| promised.add(extent));
        let pieces = |run: Range<u64>| run.clone().step_by(step as usize).map(move |at| at..run.end.min(at + step));
        let stored = |piece: Range<u64>| {
            let other_bytes = self.table.lock().free.bytes_in(piece.clone()) + promised.bytes_in(piece.clone());
            (self.data.position(piece.start), (piece.end - piece.start).saturating_sub(other_bytes))
        };
        let pieces = self.data.in_order_of_position().into_iter().flat_map(pieces);
        pieces.map(stored).filter(|&(_, bytes)| bytes > 0).collect()
    }

    /// Empty unless the disk is divided.
    pub(crate) fn band_spaces(&self) -> Vec<BandSpace> {
        let table = self.table.lock();
        let space = |band: &Stretches| {
            let free_bytes: u64 = band.iter().map(|stretch| table.free.bytes_in(stretch.clone())).sum();
            BandSpace { capacity_bytes: bytes_of(band), used_bytes: bytes_of(band) - free_bytes }
        };
        table.bands.iter().flat_map(|it| &it.bands).map(space).collect()
    }
}
