//! The questions that every platter scheme answers.

use capstan_proto::{
    ids::BlobId,
    v1::{DiskProfile, PlatterScheme},
};

/// How a scheme divides a disk into bands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Division {
    /// There are no bands. Blocks fill the disk from its rim, and the node's scheduler orders the reads.
    Undivided,
    /// The bands are an arrangement of the disk's zones.
    Zones,
    /// The bands are regions of equal size.
    Regions,
}

/// A rule for placing blocks on a disk, ordering their reads and pricing them.
///
/// The default answers describe the simplest scheme with bands: blocks have one length, every title begins at the rim,
/// the arm tours the bands one way, and it serves a band's reads in the order of their streams.
pub trait Scheme: Sync {
    /// How the disk is divided.
    fn division(&self) -> Division;

    /// Whether the scheme places blocks and orders reads itself.
    fn has_bands(&self) -> bool {
        self.division() != Division::Undivided
    }

    /// The band, out of `bands`, that holds a title's first block.
    fn first_band(&self, _title: BlobId, _bands: usize) -> usize {
        0
    }

    /// The fraction of the way through every band at which a title's blocks belong, if the scheme fixes that.
    fn offset_in_band(&self, _title: BlobId) -> Option<f64> {
        None
    }

    /// Another scheme that places blocks in the same way, so that a disk with blocks can change between the two.
    fn places_like(&self) -> Option<PlatterScheme> {
        None
    }

    /// Whether the tour comes back out through the bands, instead of seeking from the last band to the first.
    fn reverses(&self) -> bool {
        false
    }

    /// Whether a band's reads are served in order of position, instead of in the order of their streams.
    fn sweeps_bands(&self) -> bool {
        false
    }

    /// The length of a block in `band`, if the longest block has `block_bytes`. The disk must have that band.
    fn block_length(&self, _disk: &DiskProfile, _band: usize, block_bytes: u32) -> u32 {
        block_bytes
    }

    /// The mean of [`Self::block_length`] over the bands. The disk must have at least one.
    fn mean_block_length(&self, _disk: &DiskProfile, block_bytes: u32) -> u32 {
        block_bytes
    }

    /// The overall rate of reading one block at each of `rates`. For blocks of one length it is the harmonic mean.
    fn mean_rate(&self, rates: &[f64]) -> f64 {
        rates.len() as f64 / rates.iter().map(|rate| rate.recip()).sum::<f64>()
    }

    /// The transfer rate that the scheme's own analysis counts on, or `None` to use the mean rate of the stored data.
    fn nominal_bytes_per_second(&self, _disk: &DiskProfile) -> Option<f64> {
        None
    }
}
