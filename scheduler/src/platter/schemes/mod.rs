//! The platter schemes, one to a module.
//!
//! FIXB and VARB are from Ghandeharizadeh, Kim and Shahabi, "Continuous Display of Video Objects Using Multi-Zone
//! Disks". The schemes with regions are from Chang and Garcia-Molina, "Reducing Initial Latency in a Multimedia Storage
//! System".

mod constrained;
mod fixb;
mod plain;
mod sequential;
mod slowest_zone;
mod unidirectional;
mod varb;
mod zigzag;

use capstan_proto::v1::PlatterScheme;

use super::scheme::Scheme;

/// The implementation of a scheme. This is the only place that tells the variants of the wire enum apart.
pub fn scheme_for(scheme: PlatterScheme) -> &'static dyn Scheme {
    match scheme {
        PlatterScheme::Unspecified => &plain::Plain,
        PlatterScheme::SlowestZone => &slowest_zone::SlowestZone,
        PlatterScheme::Fixb => &fixb::Fixb,
        PlatterScheme::Varb => &varb::Varb,
        PlatterScheme::Zigzag => &zigzag::Zigzag,
        PlatterScheme::Unidirectional => &unidirectional::Unidirectional,
        PlatterScheme::Sequential => &sequential::Sequential,
        PlatterScheme::Constrained => &constrained::Constrained,
    }
}
