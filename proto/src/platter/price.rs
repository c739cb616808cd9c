//! What a scheme changes in the cost model. Without one, each of these gives the plain answer.

use crate::{
    cost::{MEAN_ROOT_DISTANCE, USUAL_SWEEP_SECONDS},
    ids::BlockId,
    limits::CHUNK_BYTES,
    units::BitRate,
    v1::{Band, DiskProfile, PlatterScheme},
};

/// Half of one of a hard disk's zones, so that a band which barely enters a zone is not judged by it.
const EDGE: f64 = 1.0 / 64.0;
/// The part of a read that a stream's own two reads can fall behind by.
const SPARE_READS: f64 = 0.1;
const MAX_DEPTH: u32 = 8;

impl DiskProfile {
    /// The rate at a band's inner end, where it is slowest.
    pub fn band_bytes_per_second(&self, band: &Band) -> f64 {
        self.bytes_per_second_at((band.end - EDGE).max(band.start.midpoint(band.end)))
    }

    /// The length to which an upload cuts `block` if its first copy goes to this disk. Under VARB every zone then takes
    /// as long to read a block as the fastest takes to read `block_bytes`.
    pub fn block_length(&self, block: BlockId, block_bytes: u32) -> u32 {
        let Some(tour) = self.tour().filter(|_| self.scheme() == PlatterScheme::Varb) else { return block_bytes };
        let ratio = self.band_bytes_per_second(&self.bands[tour.spot(block).band]) / self.fastest_band_rate();
        let chunks = (f64::from(block_bytes) * ratio / f64::from(CHUNK_BYTES)).round() as u32;
        if ratio < 1.0 {
            (chunks.min(block_bytes / CHUNK_BYTES).max(1) * CHUNK_BYTES).min(block_bytes)
        } else {
            block_bytes
        }
    }

    /// The factor by which a stream's buffer of two reads must be deepened. What it gains in the fast bands must last
    /// through the slow ones, though every stream be in step with it, and it must be able to wait for the arm.
    pub fn stream_depth(&self, rate: BitRate, read_bytes: u32) -> u32 {
        let Some(tour) = self.tour().filter(|_| self.is_rotational()) else { return 1 };
        let pace = |step| self.band_bytes_per_second(&self.bands[tour.band_at(step)]).recip();
        let mean_pace = (0..tour.steps()).map(pace).sum::<f64>() / tour.steps() as f64;
        let lag_reads: f64 = (0..tour.steps()).map(|step| (pace(step) / mean_pace - 1.0).max(0.0)).sum();
        let waiting_reads = 2.0 * USUAL_SWEEP_SECONDS * rate.bytes_per_second() / f64::from(read_bytes) - 1.0;
        let further_reads = lag_reads.max(waiting_reads) - SPARE_READS;
        1 + ((further_reads / 2.0).ceil() as u32).min(MAX_DEPTH - 1)
    }

    /// The transfer rate that admission counts on. It is never more than that of the data where it really lies, which
    /// differs from a scheme's mean once blocks have overflowed their zones.
    pub fn counted_bytes_per_second(&self) -> f64 {
        let (rates, count) = (self.band_rates(), self.bands.len() as f64);
        let promised = match self.scheme() {
            PlatterScheme::SlowestZone => {
                self.zones.iter().map(|zone| zone.read_bytes_per_second).fold(f64::INFINITY, f64::min)
            }
            PlatterScheme::Fixb if count > 0.0 => count / rates.map(f64::recip).sum::<f64>(),
            PlatterScheme::Varb if count > 0.0 => rates.sum::<f64>() / count,
            _ => f64::INFINITY,
        };
        promised.min(self.read_bytes_per_second)
    }

    /// Mean positioning time for each of `reads` served in one pass over the disk, in its scheme's order.
    pub fn tour_positioning_seconds(&self, reads: f64) -> f64 {
        let swept = self.sweep_positioning_seconds(reads);
        if self.tour().is_none() || self.scheme().sweeps_bands() {
            return swept;
        }
        let (bands, reads) = (self.bands.len() as f64, reads.max(1.0));
        let width = self.span / bands;
        let within = self.positioning_seconds(width * MEAN_ROOT_DISTANCE.powi(2));
        let onward = (bands - 1.0) * (self.positioning_seconds(width) - within);
        let back =
            if self.scheme() == PlatterScheme::Zigzag { 0.0 } else { self.positioning_seconds(self.span) - within };
        (within + (onward + back) / reads).min(self.random_positioning_seconds()).max(swept)
    }

    /// The mean length of a stream's reads, if the longest has `read_bytes`.
    pub fn mean_read_bytes(&self, read_bytes: u32) -> u32 {
        if self.scheme() != PlatterScheme::Varb || self.bands.is_empty() {
            return read_bytes;
        }
        let mean_rate = self.band_rates().sum::<f64>() / self.bands.len() as f64;
        (f64::from(read_bytes) * mean_rate / self.fastest_band_rate()).ceil() as u32
    }

    fn band_rates(&self) -> impl Iterator<Item = f64> {
        self.bands.iter().map(|band| self.band_bytes_per_second(band))
    }

    fn fastest_band_rate(&self) -> f64 {
        self.band_rates().fold(0.0, f64::max)
    }
}
