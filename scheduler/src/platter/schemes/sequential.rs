//! Sequential. Blocks lie as under the unidirectional scheme, but each region's reads are served in order of position,
//! which shortens the seeks.

use capstan_proto::v1::PlatterScheme;

use crate::platter::scheme::{Division, Scheme};

pub(super) struct Sequential;

impl Scheme for Sequential {
    fn division(&self) -> Division {
        Division::Regions
    }

    fn places_like(&self) -> Option<PlatterScheme> {
        Some(PlatterScheme::Unidirectional)
    }

    fn sweeps_bands(&self) -> bool {
        true
    }
}
