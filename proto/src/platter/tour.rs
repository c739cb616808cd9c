//! The round that a title's blocks and the arm both make.

use crate::{
    ids::BlockId,
    v1::{Band, DiskProfile, PlatterScheme},
};

/// A cycle of steps, each in one band. Band 0 is at the rim.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tour {
    scheme: PlatterScheme,
    bands: usize,
}

/// Where a block belongs: in the first free space of a band, from a fraction of the way through it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Spot {
    /// Counted from the rim.
    pub band: usize,
    /// Given where titles must lie in the same order in every band.
    pub lane: Option<f64>,
}

impl Tour {
    /// `None` unless the scheme has bands, and there are some.
    pub fn new(scheme: PlatterScheme, bands: usize) -> Option<Self> {
        (scheme.has_bands() && bands > 0).then_some(Self { scheme, bands })
    }

    /// Its length. A zigzag passes each band twice.
    pub fn steps(self) -> usize {
        if self.scheme == PlatterScheme::Zigzag { 2 * self.bands } else { self.bands }
    }

    /// The band of a step, which may be in any later round.
    pub fn band_at(self, step: usize) -> usize {
        let step = step % self.steps();
        if step < self.bands { step } else { self.steps() - 1 - step }
    }

    /// The steps from `step` to the next visit of `band`, which is at least 1.
    pub fn steps_until(self, step: usize, band: usize) -> usize {
        let steps = self.steps();
        let until = |visit: usize| (visit + steps - 1 - step % steps) % steps + 1;
        if self.scheme == PlatterScheme::Zigzag { until(band).min(until(steps - 1 - band)) } else { until(band) }
    }

    /// Where a block belongs. Only its name counts, so blocks may come in any order.
    pub fn spot(self, block: BlockId) -> Spot {
        self.spot_ahead(block, 0)
    }

    /// Where a block's start-up replicas belong, if each title has `copies`, which must be fewer than the steps.
    /// They begin evenly round the tour, and each runs on, a block to a step, until it meets the title's own start.
    pub fn replica_spots(self, block: BlockId, copies: usize) -> impl Iterator<Item = Spot> {
        let leads = (1..=copies).map(move |copy| copy * self.steps() / (copies + 1));
        let reaching = leads.filter(move |lead| lead + (block.index as usize) < self.steps());
        reaching.map(move |lead| self.spot_ahead(block, lead))
    }

    fn spot_ahead(self, block: BlockId, lead: usize) -> Spot {
        // A blob's id is random. Under regions every title begins in the first.
        let first = if self.scheme.has_zones() { (block.blob.0 % self.bands as u64) as usize } else { 0 };
        let lane = (self.scheme == PlatterScheme::Constrained).then(|| block.blob.0 as f64 / 2f64.powi(64));
        Spot { band: self.band_at(first + lead + block.index as usize), lane }
    }
}

impl Band {
    /// So many bands of one width, over the whole device.
    pub fn equal(count: usize) -> Vec<Self> {
        let edge = |band: usize| band as f64 / count as f64;
        (0..count).map(|band| Self { start: edge(band), end: edge(band + 1) }).collect()
    }
}

impl DiskProfile {
    /// `None` unless the disk's scheme has bands.
    pub fn tour(&self) -> Option<Tour> {
        Tour::new(self.scheme(), self.bands.len())
    }

    /// The band that `position` lies in, or else the one before it.
    pub fn band_of(&self, position: f64) -> usize {
        self.bands.partition_point(|band| band.start <= position).saturating_sub(1)
    }

    /// For a model with no store: the position of a spot, `scatter` of the way through its band unless it has a lane.
    pub fn position_of(&self, spot: Spot, scatter: f64) -> f64 {
        let Band { start, end } = self.bands[spot.band];
        start + (end - start) * spot.lane.unwrap_or(scatter)
    }
}
