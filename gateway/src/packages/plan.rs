//! A title's package, with what a gateway works out from it once.

use std::time::Duration;

use capstan_client::{BitRate, ObjectInfo};
use capstan_media::{Index, package::Package};

use crate::{digest::digest, problem::Problem};

/// It is part of every segment's name. Raise it with any change to the bytes that a package makes, so that gateways of
/// different releases never give different bytes under one name.
const SEGMENT_FORMAT: &[u8] = b"1";
const PACKAGED_CONTAINERS: [&str; 3] = ["mp4", "matroska", "mpeg-ts"];

/// What is known of packaging one version of an object.
pub(crate) struct Plan {
    /// The package, or why there is none, as the end of a sentence about the title.
    package: Result<Package, String>,
    /// Tells its segments from those of any other package of the version.
    pub(crate) fingerprint: u32,
    /// The rate that a viewing reserves.
    pub(crate) rate: BitRate,
    pub(crate) duration: Option<Duration>,
}

impl Plan {
    /// Returns `None` if the index lacks a package that indexing the title afresh would give it.
    pub(crate) fn new(index: Option<&Index>, info: &ObjectInfo) -> Option<Self> {
        let package = match index {
            Some(index) if PACKAGED_CONTAINERS.contains(&index.container()) => {
                Ok(Package::open(index.package()?, info.size)?)
            }
            Some(index) => Err(format!(
                "its container is {}, and only MP4, MOV, Matroska, WebM and MPEG-TS are read",
                index.container()
            )),
            None => Err("it is not video or audio of a known kind, or it is damaged".to_owned()),
        };
        let measured = BitRate::from_bits_per_second(index.map_or(1, |index| index.rate().peak_bits_per_second));
        Some(Self {
            fingerprint: package.as_ref().map_or(0, |package| digest([SEGMENT_FORMAT, package.identity()]) as u32),
            package,
            rate: info.peak_bit_rate.unwrap_or(measured),
            duration: index.map(Index::duration),
        })
    }

    /// The plan of a title whose fresh index breaks a limit of packages.
    pub(super) fn unreadable() -> Self {
        let package = Err("its tracks and their timestamps take too much room to describe".to_owned());
        Self { package, fingerprint: 0, rate: BitRate::from_bits_per_second(1), duration: None }
    }

    /// The package, even if it has no segments and only describes the tracks.
    pub(crate) fn description(&self) -> Option<&Package> {
        self.package.as_ref().ok()
    }

    /// The package, if it has segments.
    pub(crate) fn package(&self) -> Result<&Package, Problem> {
        let package = self.package.as_ref().map_err(|reason| Problem::Unpackaged(reason.clone()))?;
        package.error().map_or(Ok(package), |reason| Err(Problem::Unpackaged(reason.to_owned())))
    }

    /// The plan with the memory that it takes.
    pub(super) fn sized(self) -> (Self, usize) {
        let bytes = self.description().map_or(0, Package::size);
        (self, bytes)
    }
}
