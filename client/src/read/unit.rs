//! Cuts an object into the units that are requested together: one read, or one stripe of a striped object.

use std::ops::Range;

use crate::map::{Block, Map};

#[derive(Clone, Copy)]
pub(super) struct ReadUnit {
    /// Reads end on multiples of this within their block, so that no checksummed chunk is read twice.
    pub(super) read_bytes: u32,
    /// The number of blocks in a stripe, or 1 if the object is not striped.
    pub(super) width: u32,
}

impl ReadUnit {
    /// Returns the unit that holds the byte at `offset`.
    pub(super) fn unit_at(self, map: &Map, offset: u64, size: u64) -> Range<u64> {
        let block = map.block_at(offset);
        if self.width == 1 {
            let step = u64::from(self.read_bytes);
            let start = offset - (offset - block.start) % step;
            return start..block.end().min(start + step);
        }
        // Blocks can differ in length, so the stripe's edges are found by walking the map in both directions.
        let (mut unit, place) = (block.start..block.end(), block.id.index % self.width);
        for _ in 0..place {
            unit.start = map.block_at(unit.start.saturating_sub(1)).start;
        }
        for _ in place + 1..self.width {
            unit.end = map.block_at(unit.end.min(size - 1)).end();
        }
        unit
    }
}

/// The blocks that a range touches, each with its part of the range.
pub(super) fn parts(map: &Map, mut range: Range<u64>) -> impl Iterator<Item = (Block, Range<u64>)> {
    std::iter::from_fn(move || {
        let block = (!range.is_empty()).then(|| map.block_at(range.start))?;
        let part = range.start..block.end().min(range.end);
        range.start = part.end;
        Some((block, part))
    })
}
