//! Where a scheme puts blocks on a platter, and what reading them then costs.
//!
//! The zoned schemes are from Ghandeharizadeh, Kim and Shahabi's "Continuous Display of Video Objects Using Multi-Zone
//! Disks", and those with regions from Chang and Garcia-Molina's "Reducing Initial Latency in a Multimedia Storage
//! System". Both kinds divide a disk into *bands*, which a title's blocks and the arm go round in one [`Tour`].

mod arrangement;
mod price;
#[cfg(test)]
mod tests;
mod tour;

use std::{fmt, str::FromStr};

pub use arrangement::{Arrangement, Group};
pub use tour::{Spot, Tour};

use crate::{names::excerpt, v1::PlatterScheme};

/// Zones or regions on one disk.
pub const MAX_BANDS: usize = 256;

const NAMES: [(&str, PlatterScheme); 8] = [
    ("plain", PlatterScheme::Unspecified),
    ("slowest-zone", PlatterScheme::SlowestZone),
    ("fixb", PlatterScheme::Fixb),
    ("varb", PlatterScheme::Varb),
    ("zigzag", PlatterScheme::Zigzag),
    ("unidirectional", PlatterScheme::Unidirectional),
    ("sequential", PlatterScheme::Sequential),
    ("constrained", PlatterScheme::Constrained),
];

/// Why a scheme or an arrangement cannot be had.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct PlatterError(pub String);

impl PlatterScheme {
    /// Whether its bands are an arrangement of the disk's zones.
    pub fn has_zones(self) -> bool {
        matches!(self, Self::Fixb | Self::Varb)
    }

    /// Whether its bands are equal regions.
    pub fn has_regions(self) -> bool {
        matches!(self, Self::Zigzag | Self::Unidirectional | Self::Sequential | Self::Constrained)
    }

    /// Whether it places blocks and orders reads itself.
    pub fn has_bands(self) -> bool {
        self.has_zones() || self.has_regions()
    }

    /// Whether a band's reads are served in order of position, and not in the order of their streams.
    pub fn sweeps_bands(self) -> bool {
        matches!(self, Self::Sequential | Self::Constrained)
    }
}

impl fmt::Display for PlatterScheme {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(NAMES.iter().find(|(_, scheme)| scheme == self).map_or("", |(name, _)| name))
    }
}

impl FromStr for PlatterScheme {
    type Err = PlatterError;

    fn from_str(text: &str) -> Result<Self, PlatterError> {
        let named = |name: &str| NAMES.iter().find(|(known, _)| known.eq_ignore_ascii_case(name)).map(|known| known.1);
        match text.split([',', '+']).map(named).collect::<Option<Vec<_>>>().as_deref() {
            Some(&[scheme]) => Ok(scheme),
            Some(&[one, other, ..]) => {
                Err(PlatterError(format!("{one} and {other} cannot share a disk; choose one for each disk")))
            }
            _ => {
                let names = NAMES.map(|(name, _)| name).join(", ");
                Err(PlatterError(format!("{} is not a scheme; choose from {names}", excerpt(text))))
            }
        }
    }
}
