//! Where on a device its stored data lies, which decides the mean seek distance and the mean transfer rate.

use capstan_proto::v1::DiskProfile;

use crate::disk::DiskModel;

const BINS: usize = 64;

/// A contiguous run of stored bytes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Stored {
    /// Where the run begins, as a fraction of the device.
    pub position: f64,
    /// The length of the run.
    pub bytes: u64,
}

/// A histogram over equal parts of a device. Each bin holds its stored bytes as a fraction of the whole device.
#[derive(Clone, Copy, Debug)]
pub struct Spread([f64; BINS]);

impl Default for Spread {
    fn default() -> Self {
        Self([0.0; BINS])
    }
}

impl Spread {
    /// Builds the histogram from runs of stored bytes.
    pub fn of(stored: &[Stored], device_bytes: u64) -> Self {
        let mut spread = Self::default();
        for run in stored {
            let from = run.position * BINS as f64;
            let to = from + run.bytes as f64 / device_bytes as f64 * BINS as f64;
            for bin in from as usize..(to.ceil() as usize).min(BINS) {
                spread.0[bin] += (to.min(bin as f64 + 1.0) - from.max(bin as f64)) / BINS as f64;
            }
        }
        spread
    }

    /// Adds the data of another folder on the same device.
    pub fn join(self, other: &Self) -> Self {
        Self(std::array::from_fn(|bin| self.0[bin] + other.0[bin]))
    }

    /// The fraction of the device from the first stored byte to the last, or 0 for an empty disk.
    pub fn span(&self) -> f64 {
        let is_used = |&stored: &f64| stored > 0.0;
        let ends = self.0.iter().position(is_used).zip(self.0.iter().rposition(is_used));
        ends.map_or(0.0, |(first, last)| (last + 1 - first) as f64 / BINS as f64)
    }

    /// The mean transfer time of a byte, over the stored data or over the whole of an empty disk.
    pub(super) fn seconds_per_byte(&self, profile: &DiskProfile) -> f64 {
        let pace =
            |(bin, stored): (usize, &f64)| stored / profile.bytes_per_second_at((bin as f64 + 0.5) / BINS as f64);
        match self.0.iter().sum::<f64>() {
            0.0 => 1.0 / profile.read_bytes_per_second,
            total => self.0.iter().enumerate().map(pace).sum::<f64>() / total,
        }
    }
}
