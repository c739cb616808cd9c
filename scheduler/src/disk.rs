//! The mechanics of a disk: how long its arm takes to move, and how fast it transfers at each position.
//!
//! A *position* or *distance* is a fraction of the device. Position 0 is at the rim, where a hard disk is fastest.
//! *Positioning* is the seek plus the wait for the data to come round. A profile's `span` is the fraction of the device
//! that lies between its first and last stored byte.

use capstan_proto::v1::{Band, DiskProfile};

/// The mean square root of the distance between two random points on a line of length 1.
pub(crate) const MEAN_ROOT_DISTANCE: f64 = 8.0 / 15.0;
/// The mean square root of the gaps between many random points, divided by the square root of the mean gap: Γ(3/2).
const MEAN_ROOT_GAP: f64 = 0.886;
/// How far inside a band's inner edge its rate is taken. This is half of a zone, so that a band which barely enters a
/// slower zone is not priced at that zone's rate.
const BAND_EDGE: f64 = 1.0 / 64.0;

/// The times and rates that follow from a measured [`DiskProfile`], whatever the scheduler and the platter scheme.
pub trait DiskModel {
    /// The mean time to move the arm across `distance` and reach the data.
    fn positioning_seconds(&self, distance: f64) -> f64;

    /// The mean time to get from one random place in the stored data to another.
    fn random_positioning_seconds(&self) -> f64;

    /// The mean positioning time of each of `reads` random places in a one-way sweep, including the return seek.
    fn sweep_positioning_seconds(&self, reads: f64) -> f64;

    /// The transfer rate at `position`.
    fn bytes_per_second_at(&self, position: f64) -> f64;

    /// The transfer rate at the inner end of `band`, where it is slowest.
    fn band_bytes_per_second(&self, band: &Band) -> f64;

    /// The rate of each band, from the rim inwards.
    fn band_rates(&self) -> Vec<f64>;

    /// The index of the band that contains `position`. A position between two bands counts as in the outer one.
    fn band_of(&self, position: f64) -> usize;
}

impl DiskModel for DiskProfile {
    fn positioning_seconds(&self, distance: f64) -> f64 {
        // An arm accelerates for half of the way and brakes for the rest, so time grows as the root of distance.
        let seek = self.far_positioning_seconds - self.near_positioning_seconds;
        self.near_positioning_seconds + seek * distance.sqrt()
    }

    fn random_positioning_seconds(&self) -> f64 {
        self.positioning_seconds(self.span * MEAN_ROOT_DISTANCE.powi(2))
    }

    fn sweep_positioning_seconds(&self, reads: f64) -> f64 {
        // The reads cut the span into `reads + 1` gaps. One seek of each sweep is the long way back, not a gap.
        let reads = reads.max(1.0);
        let step = self.positioning_seconds(self.span / (reads + 1.0) * MEAN_ROOT_GAP.powi(2));
        let swept = step + (self.positioning_seconds(self.span) - step) / reads;
        // With very few reads the formula overstates the way back, and a sweep is no worse than random order.
        swept.min(self.random_positioning_seconds())
    }

    fn bytes_per_second_at(&self, position: f64) -> f64 {
        let zone = self.zones.iter().rfind(|zone| zone.start <= position);
        zone.map_or(self.read_bytes_per_second, |zone| zone.read_bytes_per_second)
    }

    fn band_bytes_per_second(&self, band: &Band) -> f64 {
        self.bytes_per_second_at((band.end - BAND_EDGE).max(band.start.midpoint(band.end)))
    }

    fn band_rates(&self) -> Vec<f64> {
        self.bands.iter().map(|band| self.band_bytes_per_second(band)).collect()
    }

    fn band_of(&self, position: f64) -> usize {
        self.bands.partition_point(|band| band.start <= position).saturating_sub(1)
    }
}
