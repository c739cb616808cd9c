//! VARB, for variable block size. Blocks go round the zones as under FIXB, but a block's length is proportional to its
//! zone's rate, so every block takes equally long to read.

use capstan_proto::{ids::BlobId, limits::CHUNK_BYTES, v1::DiskProfile};

use super::fixb::Fixb;
use crate::{
    disk::DiskModel,
    platter::scheme::{Division, Scheme},
};

pub(super) struct Varb;

impl Scheme for Varb {
    fn division(&self) -> Division {
        Division::Zones
    }

    fn first_band(&self, title: BlobId, bands: usize) -> usize {
        Fixb.first_band(title, bands)
    }

    fn block_length(&self, disk: &DiskProfile, band: usize, block_bytes: u32) -> u32 {
        let rates = disk.band_rates();
        let ratio = rates[band] / fastest(&rates);
        // A shortened block is a whole number of checksummed chunks, and at least one.
        let chunks = (f64::from(block_bytes) * ratio / f64::from(CHUNK_BYTES)).round() as u32;
        let shortened = (chunks.min(block_bytes / CHUNK_BYTES).max(1) * CHUNK_BYTES).min(block_bytes);
        if ratio < 1.0 { shortened } else { block_bytes }
    }

    fn mean_block_length(&self, disk: &DiskProfile, block_bytes: u32) -> u32 {
        let rates = disk.band_rates();
        (f64::from(block_bytes) * self.mean_rate(&rates) / fastest(&rates)).ceil() as u32
    }

    /// The disk spends equally long at each rate, so this is the arithmetic mean.
    fn mean_rate(&self, rates: &[f64]) -> f64 {
        rates.iter().sum::<f64>() / rates.len() as f64
    }

    fn nominal_bytes_per_second(&self, disk: &DiskProfile) -> Option<f64> {
        (!disk.bands.is_empty()).then(|| self.mean_rate(&disk.band_rates()))
    }
}

fn fastest(rates: &[f64]) -> f64 {
    rates.iter().copied().fold(0.0, f64::max)
}
