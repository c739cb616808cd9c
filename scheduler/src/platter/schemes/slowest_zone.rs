//! The multi-zone paper's baseline. Blocks lie as under the plain scheme, but admission counts on the slowest zone's
//! rate, so the streams that it admits fit even if they all read there.

use capstan_proto::v1::DiskProfile;

use crate::platter::scheme::{Division, Scheme};

pub(super) struct SlowestZone;

impl Scheme for SlowestZone {
    fn division(&self) -> Division {
        Division::Undivided
    }

    fn nominal_bytes_per_second(&self, disk: &DiskProfile) -> Option<f64> {
        disk.zones.iter().map(|zone| zone.read_bytes_per_second).reduce(f64::min)
    }
}
