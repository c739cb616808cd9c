//! Where on a device its stored data lies.

use capstan_proto::v1::DiskProfile;

const BINS: usize = 64;

/// Stored bytes that lie together.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Stored {
    /// Where they begin, as a fraction of the device.
    pub(crate) position: f64,
    pub(crate) bytes: u64,
}

/// The fraction of the device that is stored, in each of its equal bins.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Spread([f64; BINS]);

impl Default for Spread {
    fn default() -> Self {
        Self([0.0; BINS])
    }
}

impl Spread {
    pub(crate) fn of(stored: &[Stored], device_bytes: u64) -> Self {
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

    /// Together with another folder's data on the same device.
    pub(crate) fn join(self, other: &Self) -> Self {
        Self(std::array::from_fn(|bin| self.0[bin] + other.0[bin]))
    }

    /// From the first stored byte to the last; 0 for an empty disk.
    pub(super) fn span(&self) -> f64 {
        let is_used = |&stored: &f64| stored > 0.0;
        let ends = self.0.iter().position(is_used).zip(self.0.iter().rposition(is_used));
        ends.map_or(0.0, |(first, last)| (last + 1 - first) as f64 / BINS as f64)
    }

    /// The mean over the stored data, or over the whole of an empty disk.
    pub(super) fn seconds_per_byte(&self, profile: &DiskProfile) -> f64 {
        let pace =
            |(bin, stored): (usize, &f64)| stored / profile.bytes_per_second_at((bin as f64 + 0.5) / BINS as f64);
        match self.0.iter().sum::<f64>() {
            0.0 => 1.0 / profile.read_bytes_per_second,
            total => self.0.iter().enumerate().map(pace).sum::<f64>() / total,
        }
    }
}
