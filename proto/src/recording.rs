//! The sizes and times that a recording's writer, the nodes and the leader agree on.

use std::time::Duration;

use crate::{
    limits::{DEFAULT_BLOCK_BYTES, KIB, MIB},
    units::BitRate,
};

/// The longest block of a recording.
pub const BLOCK_BYTES: u32 = DEFAULT_BLOCK_BYTES;
/// The most media bytes in one call that appends to a tail or reads it.
pub const TAIL_PIECE_BYTES: u32 = 512 * KIB;
/// The most memory that the tails of one disk may take.
pub const DISK_TAIL_BYTES: u64 = 2048 * MIB as u64;
/// The fastest recording.
pub const MAX_BITS_PER_SECOND: u64 = 10_000_000_000;
/// The most recordings that grow at once in a cluster.
pub const MAX_RECORDINGS: usize = 16_384;
/// The most blocks that a writer stores before the leader has put them in the map.
pub const MAX_UNRECORDED_BLOCKS: usize = 16_384;
/// The most blobs in one `CloseTails` call.
pub const MAX_CLOSED_BLOBS: usize = 16;
/// The most reports in one `ReportRecordings` call.
pub const MAX_REPORTS: usize = 256;
/// The most blocks in one report.
pub const MAX_REPORTED_BLOCKS: usize = 1024;
/// The most open blocks in one report.
pub const MAX_OPEN_BLOCKS: usize = 16;
/// The most gaps in one report, and the number that are kept one by one.
pub const MAX_GAPS: usize = 16;

/// The longest that a node holds a call while it waits for a tail to grow or to be stored.
pub const TAIL_WAIT: Duration = Duration::from_millis(500);
/// A block is sealed at this age however short it is, so that no tail stays in memory for long.
pub const MAX_BLOCK_AGE: Duration = Duration::from_secs(60);
/// A writer that has had nothing to send for this long gives way to a new writer of its key.
pub const IDLE_WRITER: Duration = Duration::from_secs(10);
/// How much of a recording its writer can hold, besides one block, while the disks do not take it.
pub const BUFFER_TIME: Duration = Duration::from_secs(12);

const MAX_BUFFER_BYTES: u64 = 1024 * MIB as u64;

/// The most bytes that the writer of a recording holds.
pub fn buffer_bytes(rate: BitRate) -> u64 {
    let seconds_worth = |time: Duration| (rate.bytes_per_second() * time.as_secs_f64()) as u64;
    (u64::from(BLOCK_BYTES) + seconds_worth(BUFFER_TIME)).min(MAX_BUFFER_BYTES)
}
