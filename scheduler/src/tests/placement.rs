//! Where a modelled disk's titles lie, under each scheme.

use capstan_proto::{
    ids::{BlobId, BlockId},
    limits::DEFAULT_BLOCK_BYTES,
    v1::{Band, DiskProfile, PlatterScheme},
};
use rand::{Rng, rngs::StdRng};

use crate::{
    Scheduler,
    cost::CostModel,
    platter::{Tour, equal_bands},
    test_disk::{DEVICE_BYTES, STORED_SPAN},
};

const BLOCK: f64 = DEFAULT_BLOCK_BYTES as f64;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Openings {
    None,
    InMemory,
    Spread(usize),
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Placement {
    pub(super) scheme: PlatterScheme,
    pub(super) bands: usize,
    pub(super) openings: Openings,
    /// Viewers begin at the start of a title, and not anywhere.
    pub(super) from_start: bool,
}

/// A viewer's place in a title.
pub(super) struct Cursor {
    block: BlockId,
    /// What it has asked for of that block.
    asked_bytes: f64,
}

impl Placement {
    pub(super) const PLAIN: Self =
        Self { scheme: PlatterScheme::Unspecified, bands: 0, openings: Openings::None, from_start: false };

    pub(super) fn describe(self, profile: DiskProfile) -> DiskProfile {
        let stored = |Band { start, end }| Band { start: start * STORED_SPAN, end: end * STORED_SPAN };
        let bands = equal_bands(self.bands).into_iter().map(stored).collect();
        DiskProfile { scheme: self.scheme.into(), bands, ..profile }
    }

    /// With no bands, all titles lie end to end like one.
    pub(super) fn begin(self, random: &mut StdRng) -> Cursor {
        let offset = if self.from_start { 0.0 } else { random.random_range(0.0..STORED_SPAN * DEVICE_BYTES).floor() };
        let blob = BlobId(if self.bands > 0 { random.random() } else { 0 });
        Cursor { block: BlockId { blob, index: (offset / BLOCK) as u32 }, asked_bytes: offset % BLOCK }
    }

    /// Where the next read is served from, or `None` for memory.
    pub(super) fn position(self, cursor: &Cursor, scheduler: &Scheduler, random: &mut StdRng) -> Option<f64> {
        let (block, profile) = (cursor.block, scheduler.profile());
        let Some(tour) = Tour::of(profile) else {
            return Some((f64::from(block.index) * BLOCK + cursor.asked_bytes) / DEVICE_BYTES % STORED_SPAN);
        };
        let copies = match self.openings {
            Openings::InMemory if block.index < 2 => return None,
            Openings::Spread(copies) => copies,
            _ => 0,
        };
        let spots = tour.replica_spots(block, copies).chain([tour.spot(block)]);
        let positions: Vec<_> = spots.map(|spot| spot.position(profile, random.random())).collect();
        Some(positions[scheduler.soonest(&positions)])
    }
}

impl Cursor {
    /// The rest of the block.
    pub(super) fn read_bytes(&self, profile: &DiskProfile) -> f64 {
        let length = f64::from(profile.block_length(self.block, DEFAULT_BLOCK_BYTES));
        length - self.asked_bytes % length
    }

    pub(super) fn advance(&mut self) {
        (self.block.index, self.asked_bytes) = (self.block.index + 1, 0.0);
    }
}
