//! The input of the multi-zone planner.

use capstan_proto::units::BitRate;

use super::library::Library;
use crate::Drive;

/// What the disk must do.
#[derive(Clone, Copy, Debug)]
pub struct Demand<'a> {
    /// The disk.
    pub drive: &'a Drive,
    /// The bit rate of each stream.
    pub rate: BitRate,
    /// If given, the planner seeks the least memory for this many streams. Otherwise it seeks the most streams.
    pub streams: Option<u32>,
    /// The longest wait for a start, if it matters. It includes the mean wait for the library.
    pub latency_seconds: Option<f64>,
    /// What must fit on the disk.
    pub working_set_bytes: f64,
    /// The other titles, if there are any.
    pub library: Option<Library>,
    /// One worst seek for all zones, as in the paper. By default it follows from each arrangement's widest zone.
    pub zone_seek_seconds: Option<f64>,
}
