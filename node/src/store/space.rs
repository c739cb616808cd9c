//! Claims space from the file system, divides it into bands, reports where it is used, and trims it.
//!
//! Trimming is for files that are copied on write. There a new block takes new space wherever it is written, so a
//! deleted block makes room only if its bytes are punched out of the file. Other files keep their space.

use std::{
    collections::HashSet,
    io,
    ops::Range,
    time::{Duration, Instant},
};

use capstan_proto::v1::{Band, BandSpace};
use capstan_scheduler::platter::{Arrangement, PlatterError, Tour, ZONES};

use super::{
    Store, StoreError,
    bands::{Bands, Ranges, bytes_of, join, part_of},
    data::{file_number, offset},
    free::{FreeSpace, Untrimmed},
    geometry::PAGE_BYTES,
};

const LONG_CLAIM_BYTES: u64 = 4 << 30;
/// Blocks may lie anywhere in the runs of a divided disk, so its use is reported in about this many pieces.
const REPORTED_PIECES: u64 = 256;

/// A step of trimming ends after this many holes, so that it does not keep the disk from its readers.
const TRIM_STEP_HOLES: usize = 8;
/// Longer holes are trimmed in pieces, for the same reason.
const TRIM_PIECE_BYTES: u64 = 256 << 20;

impl Store {
    /// Claims all the space that the file system can spare, or what it gives within `time_limit`. If space were claimed
    /// as blocks arrive, the file system would hand out fast and slow zones in any order.
    pub(crate) fn claim_all(&self, time_limit: Duration) -> Result<(), StoreError> {
        let (_claiming, began) = (self.claiming.lock(), Instant::now());
        while began.elapsed() < time_limit {
            match self.data.claim(LONG_CLAIM_BYTES) {
                Err(StoreError::NoSpace) => break,
                claimed => self.add_claimed(claimed?),
            }
        }
        self.table().withhold_empty_runs(self.data.runs());
        Ok(())
    }

    /// Returns the bytes that the disk's size would still let it claim. A divided disk claims no more.
    pub(crate) fn unclaimed_bytes(&self) -> u64 {
        let is_divided = self.table().bands.is_some();
        if is_divided { 0 } else { self.data.unclaimed_bytes() }
    }

    /// Asks the file system what the disk could hold. `sharers` are the `unclaimed_bytes` of the other disks on it.
    pub(crate) fn capacity_bytes(&self, sharers: &[u64]) -> io::Result<u64> {
        let in_bands = self.table().bands.as_ref().map(Bands::capacity_bytes);
        Ok(in_bands.map_or_else(|| self.data.capacity_bytes(sharers), Ok)?.max(self.used_bytes()))
    }

    /// Returns where blocks lie: positions as fractions of the device, each with the bytes stored from there.
    pub(crate) fn occupied(&self) -> Vec<(f64, u64)> {
        if self.table().bands.is_some() {
            return self.occupied_in_bands();
        }
        let in_use = |(addresses, position): (Range<u64>, f64)| {
            (position, addresses.end - addresses.start - self.table().free.bytes_in(addresses))
        };
        let withheld_runs: HashSet<_> = self.table().withheld_runs.iter().cloned().collect();
        let begun = self.data.runs().into_iter().filter(|(addresses, _)| !withheld_runs.contains(addresses));
        begun.map(in_use).filter(|&(_, bytes)| bytes > 0).collect()
    }

    /// Divides the claimed space into bands, and places every later block by `tour`. Returns where the bands lie.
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
        let ends = |band: &Ranges| Band {
            start: self.data.position(band[0].start),
            end: self.data.position(band[band.len() - 1].end - 1),
        };
        let (positions, mut all) = (bands.iter().map(ends).collect(), bands.concat());
        all.sort_unstable_by_key(|range| range.start);
        assert!(all.windows(2).all(|pair| pair[0].end <= pair[1].start), "two bands overlap");

        let mut table = self.table();
        table.withhold_empty_runs(Vec::new());
        table.bands = Some(Bands { tour, bands, joined: join(all) });
        Ok(positions)
    }

    /// Does `occupied` for a divided disk. Start-up replicas are left out, since a viewer reads only a few of them.
    fn occupied_in_bands(&self) -> Vec<(f64, u64)> {
        let step = (self.claimed_bytes() / REPORTED_PIECES).max(PAGE_BYTES);
        let extents = self.table().reserved();
        let mut reserved = FreeSpace::default();
        extents.into_iter().for_each(|extent| reserved.add(extent));
        let pieces = |run: Range<u64>| run.clone().step_by(step as usize).map(move |at| at..run.end.min(at + step));
        let stored = |piece: Range<u64>| {
            let other_bytes = self.table().free.bytes_in(piece.clone()) + reserved.bytes_in(piece.clone());
            (self.data.position(piece.start), (piece.end - piece.start).saturating_sub(other_bytes))
        };
        let pieces = self.data.in_order_of_position().into_iter().flat_map(pieces);
        pieces.map(stored).filter(|&(_, bytes)| bytes > 0).collect()
    }

    /// Returns the size and use of each band, or nothing if the disk is not divided.
    pub(crate) fn band_spaces(&self) -> Vec<BandSpace> {
        let table = self.table();
        let space = |band: &Ranges| {
            let free_bytes: u64 = band.iter().map(|range| table.free.bytes_in(range.clone())).sum();
            BandSpace { capacity_bytes: bytes_of(band), used_bytes: bytes_of(band) - free_bytes }
        };
        table.bands.iter().flat_map(|it| &it.bands).map(space).collect()
    }

    pub(crate) fn needs_trim(&self) -> bool {
        self.table().untrimmed.as_ref().is_some_and(|untrimmed| !untrimmed.0.is_empty())
    }

    /// Does a short part of the trimming that is due.
    pub(crate) fn trim_step(&self) -> Result<(), StoreError> {
        // Each hole leaves the free space while it is punched, so that no block is written there meanwhile. A writer
        // that finds no room for that reason waits for this lock, and looks again.
        let _claiming = self.claiming.lock();
        for _ in 0..TRIM_STEP_HOLES {
            let Some(hole) = self.take_untrimmed() else { break };
            let file = self.data.file(file_number(hole.start));
            let punched =
                if file.is_copy_on_write() { file.punch(offset(hole.start), hole.end - hole.start) } else { Ok(()) };
            self.table().free.add(hole);
            punched?;
        }
        Ok(())
    }

    fn take_untrimmed(&self) -> Option<Range<u64>> {
        let table = &mut *self.table();
        let Untrimmed(noted) = table.untrimmed.as_mut()?;
        loop {
            let addresses = noted.pop()?;
            let Some(hole) = table.free.within(addresses.clone()).next() else { continue };
            let piece = hole.start..hole.end.min(hole.start + TRIM_PIECE_BYTES);
            noted.push(piece.end..addresses.end);
            assert!(table.free.take_exactly(&piece));
            return Some(piece);
        }
    }
}
