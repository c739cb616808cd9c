//! Constrained. Reads are served as under the sequential scheme, and titles lie in the same order in every region. A
//! stream therefore keeps its place from one sweep to the next, and its reads come at even intervals.

use capstan_proto::ids::BlobId;

use crate::platter::scheme::{Division, Scheme};

pub(super) struct Constrained;

impl Scheme for Constrained {
    fn division(&self) -> Division {
        Division::Regions
    }

    fn offset_in_band(&self, title: BlobId) -> Option<f64> {
        // A blob's id is random, so the titles spread evenly through a region.
        Some(title.0 as f64 / 2f64.powi(64))
    }

    fn sweeps_bands(&self) -> bool {
        true
    }
}
