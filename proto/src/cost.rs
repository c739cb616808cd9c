//! What a read costs a disk. Schedulers, admission and routing all use this one model.

use crate::{
    limits::PIECE_BYTES,
    units::BitRate,
    v1::{DiskKind, DiskProfile, Scheduler},
};

/// The media in one read from a disk that has no arm to spare.
const SOLID_STATE_READ_SECONDS: f64 = 2.0;

impl DiskProfile {
    /// Mean time to move the arm across `distance`, a fraction of the device, and reach the data.
    pub fn positioning_seconds(&self, distance: f64) -> f64 {
        let seek = self.far_positioning_seconds - self.near_positioning_seconds;
        self.near_positioning_seconds + seek * distance.sqrt()
    }

    /// Expected time for a read of `bytes` somewhere in the stored data.
    pub fn read_seconds(&self, bytes: u32) -> f64 {
        self.positioning_seconds(self.span / 4.0) + f64::from(bytes) / self.read_bytes_per_second
    }

    /// How much a stream should read at a time from this disk.
    pub fn stream_read_bytes(&self, rate: BitRate, block_bytes: u32) -> u32 {
        if self.kind() == DiskKind::Rotational {
            return block_bytes;
        }
        let bytes = (rate.bytes_per_second() * SOLID_STATE_READ_SECONDS) as u32;
        bytes.min(block_bytes).next_power_of_two().max(PIECE_BYTES).min(block_bytes)
    }

    /// The fraction of what this disk can give to streams that one stream takes, if all its reads
    /// come here. Streams whose shares add up to at most 1 meet their deadlines.
    pub fn stream_share(&self, _scheduler: Scheduler, rate: BitRate, read_bytes: u32) -> f64 {
        rate.bytes_per_second() / f64::from(read_bytes) * self.read_seconds(read_bytes)
    }
}
