//! Platter schemes, which decide where a title's blocks lie on one disk and in what order the arm visits them.
//!
//! Most schemes divide a disk into *bands*. A band is either a *zone*, chosen by transfer rate with an [`Arrangement`],
//! or one of several equal *regions*. A title's consecutive blocks lie in consecutive bands, and the arm visits the
//! bands in the same cyclic order, which is called the [`Tour`]. A new viewer may have to wait for the arm to reach a
//! title's first block, so a disk can keep start-up replicas of those blocks: see [`Openings`].
//!
//! Each scheme is one implementation of [`Scheme`], and [`scheme_for`] finds it from the enum on the wire.

mod arrangement;
mod openings;
mod scheme;
mod schemes;
#[cfg(test)]
mod tests;
mod tour;

pub use arrangement::{Arrangement, Group};
pub use capstan_proto::platter::PlatterError;
pub use openings::{DEFAULT_SPREAD_COPIES, OPENING_BLOCKS, Openings};
pub use scheme::{Division, Scheme};
pub use schemes::scheme_for;
pub use tour::{Spot, Tour, equal_bands};

/// The most zones or regions that one disk may have.
pub const MAX_BANDS: usize = 256;
/// The number of zones that a node's arrangement can name. They are equal parts of the disk, from the rim inwards.
pub const ZONES: usize = 32;
/// The number of regions that a disk has unless the operator chooses another.
pub const DEFAULT_REGIONS: u32 = 4;
