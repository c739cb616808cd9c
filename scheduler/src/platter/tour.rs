//! The cyclic order of bands that a title's blocks and the arm both follow.

use capstan_proto::{
    ids::BlockId,
    v1::{Band, DiskProfile, PlatterScheme},
};

use super::{scheme::Scheme, schemes::scheme_for};

/// A cycle of steps, each of which visits one band. Band 0 is at the rim.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tour {
    scheme: PlatterScheme,
    bands: usize,
}

/// Where a block belongs. The store puts it in the band's first free space at or after the offset.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Spot {
    /// The band, counted from the rim.
    pub band: usize,
    /// A fraction of the way through the band. It is given if titles must lie in the same order in every band.
    pub offset: Option<f64>,
}

impl Tour {
    /// The tour of `scheme` over so many bands, or `None` if there are none or the scheme uses none.
    pub fn new(scheme: PlatterScheme, bands: usize) -> Option<Self> {
        (bands > 0 && scheme_for(scheme).has_bands()).then_some(Self { scheme, bands })
    }

    /// The tour of a disk, or `None` if it has no bands.
    pub fn of(disk: &DiskProfile) -> Option<Self> {
        Self::new(disk.scheme(), disk.bands.len())
    }

    pub(crate) fn scheme(self) -> &'static dyn Scheme {
        scheme_for(self.scheme)
    }

    /// The number of steps in one cycle. A tour that reverses visits each band twice.
    pub fn steps(self) -> usize {
        if self.scheme().reverses() { 2 * self.bands } else { self.bands }
    }

    /// The band that `step` visits. The step may be in any later cycle.
    pub fn band_at(self, step: usize) -> usize {
        let step = step % self.steps();
        if step < self.bands { step } else { self.steps() - 1 - step }
    }

    /// The number of steps from `step` to the next visit of `band`, which is at least 1.
    pub(crate) fn steps_until(self, step: usize, band: usize) -> usize {
        assert!(band < self.bands, "band {band} is not on a tour of {}", self.bands);
        let steps = self.steps();
        let until = |visit: usize| (visit + steps - 1 - step % steps) % steps + 1;
        if self.scheme().reverses() { until(band).min(until(steps - 1 - band)) } else { until(band) }
    }

    /// Where a block belongs. This depends only on the block's id, so blocks may be written in any order.
    pub fn spot(self, block: BlockId) -> Spot {
        self.spot_ahead(block, 0)
    }

    /// Where a block's start-up replicas belong, if each title has `copies`, which must be fewer than the steps.
    ///
    /// The copies of a title begin at evenly spaced steps. Each continues, one block to a step, until the tour reaches
    /// the title's own first block, so later blocks have fewer replicas.
    pub fn replica_spots(self, block: BlockId, copies: usize) -> impl Iterator<Item = Spot> {
        let leads = (1..=copies).map(move |copy| copy * self.steps() / (copies + 1));
        let reaching = leads.filter(move |lead| lead + (block.index as usize) < self.steps());
        reaching.map(move |lead| self.spot_ahead(block, lead))
    }

    fn spot_ahead(self, block: BlockId, lead: usize) -> Spot {
        let step = self.scheme().first_band(block.blob, self.bands) + lead + block.index as usize;
        Spot { band: self.band_at(step), offset: self.scheme().offset_in_band(block.blob) }
    }
}

impl Spot {
    /// The spot's position on a simulated disk, which has no store to ask. `scatter` stands in for a missing offset.
    pub fn position(self, disk: &DiskProfile, scatter: f64) -> f64 {
        let Band { start, end } = disk.bands[self.band];
        start + (end - start) * self.offset.unwrap_or(scatter)
    }
}

/// Divides the whole device into `count` bands of equal width.
pub fn equal_bands(count: usize) -> Vec<Band> {
    let edge = |band: usize| band as f64 / count as f64;
    (0..count).map(|band| Band { start: edge(band), end: edge(band + 1) }).collect()
}
