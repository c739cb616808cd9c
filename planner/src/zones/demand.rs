//! The input of the multi-zone planner.

use capstan_proto::units::BitRate;

use super::library::Library;
use crate::Drive;

/// What the disk must do.
#[derive(Clone, Copy, Debug)]
pub struct Demand<'a> {
    /// The disk.
    pub drive: &'a Drive,
    /// Of each stream.
    pub rate: BitRate,
    /// With a number, the least memory for so many streams is sought. With none, the most streams.
    pub streams: Option<u32>,
    /// The longest wait for a start, if it matters. It includes the mean wait for the library.
    pub latency_seconds: Option<f64>,
    /// What must fit on the disk.
    pub working_set_bytes: f64,
    /// The other titles, if there are any.
    pub library: Option<Library>,
    /// One worst seek for every zone, as in the paper. Else it follows from the widest zone of each arrangement.
    pub zone_seek_seconds: Option<f64>,
}
