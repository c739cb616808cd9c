//! FIXB, for fixed block size. A title's blocks go round the zones, so every title is read at the harmonic mean of
//! the zones' rates, wherever its viewers are.

use capstan_proto::{ids::BlobId, v1::DiskProfile};

use crate::{
    disk::DiskModel,
    platter::scheme::{Division, Scheme},
};

pub(super) struct Fixb;

impl Scheme for Fixb {
    fn division(&self) -> Division {
        Division::Zones
    }

    fn first_band(&self, title: BlobId, bands: usize) -> usize {
        // A blob's id is random, so the titles begin evenly over the zones.
        (title.0 % bands as u64) as usize
    }

    fn nominal_bytes_per_second(&self, disk: &DiskProfile) -> Option<f64> {
        (!disk.bands.is_empty()).then(|| self.mean_rate(&disk.band_rates()))
    }
}
