//! How a stream reads: what its lease grants besides the rate.

use std::time::Duration;

use capstan_proto::{
    limits::CHUNK_BYTES,
    timing::{MAX_SLOT_WAIT, PREROLL},
    units::BitRate,
    v1::{self, DiskProfile},
};

use super::footprint::{Arrangement, Footprint};
use crate::fleet::Fleet;

/// A stream's lanes are whole stripes, so one stripe may pass these limits.
const MOST_LANES: u32 = 1024;
const MOST_LANES_BYTES: u32 = 1 << 30;

/// Fixed when the lease is granted. They stay good on any layout that the title is given later.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Terms {
    pub(super) rate: BitRate,
    pub(super) read_bytes: u32,
    /// The stream counts as this many slower ones, which is how it can be faster than a disk.
    pub(super) lanes: u32,
    depth: u32,
    /// 0 unless the title is striped.
    pub(super) width: u32,
    worst_wait_ms: u32,
    pub(super) is_matched: bool,
    /// The stream is served from what others have read.
    pub(super) follows: bool,
}

impl Terms {
    /// What suits a title where it lies now. Of its disks, the one that needs the most decides.
    pub(super) fn offer(title: &Footprint, rate: BitRate, fleet: &Fleet) -> Self {
        let profiles = || title.disks.iter().filter_map(|&id| fleet.disk(id)?.profile());
        let mut terms = Self {
            rate,
            read_bytes: title.block_bytes.max(CHUNK_BYTES),
            lanes: 1,
            depth: 1,
            width: 0,
            worst_wait_ms: 0,
            is_matched: title.arrangement == Arrangement::Chunked,
            follows: false,
        };
        if let Arrangement::Striped(stripes) = title.arrangement {
            terms.width = stripes.width;
            let period = terms.period();
            // Each lane's read then plays for at least the preroll, which gives its disk a full window.
            let wanted = PREROLL.div_duration_f64(period).ceil() as u32;
            let most = MOST_LANES.min(MOST_LANES_BYTES / terms.read_bytes) / stripes.width;
            terms.lanes = stripes.width * wanted.min(most).max(1);
            let periods = stripes.clusters.saturating_sub(1).min(MAX_SLOT_WAIT.div_duration_f64(period) as u32);
            terms.worst_wait_ms = (period * periods).as_nanos().div_ceil(1_000_000) as u32;
        } else {
            let wanted = |profile: &DiskProfile| profile.stream_read_bytes(rate, title.block_bytes);
            terms.read_bytes = profiles().map(wanted).max().unwrap_or(title.block_bytes).max(CHUNK_BYTES);
        }
        let depths = profiles().map(|profile| profile.stream_depth(terms.lane_rate(), terms.read_bytes));
        Self { depth: depths.fold(1, u32::max), ..terms }
    }

    pub(super) fn of(lease: &v1::Lease) -> Self {
        Self {
            rate: BitRate::from_bits_per_second(lease.bits_per_second),
            read_bytes: lease.read_bytes,
            lanes: lease.lanes.max(1),
            depth: lease.depth.max(1),
            width: lease.width,
            worst_wait_ms: lease.worst_wait_ms,
            is_matched: lease.matched,
            follows: lease.follows,
        }
    }

    pub(super) fn lease(self, id: u64, version_id: u64) -> v1::Lease {
        let Self { rate, read_bytes, lanes, depth, width, worst_wait_ms, is_matched: matched, follows } = self;
        let bits_per_second = rate.bits_per_second();
        v1::Lease { id, version_id, bits_per_second, read_bytes, lanes, depth, width, worst_wait_ms, matched, follows }
    }

    pub(super) fn lane_rate(self) -> BitRate {
        BitRate::from_bits_per_second(self.rate.bits_per_second().div_ceil(self.lanes.into()))
    }

    /// What the stream's reads take of its client's memory.
    pub(super) fn buffer_bytes(self) -> f64 {
        2.0 * f64::from(self.lanes) * f64::from(self.depth) * f64::from(self.read_bytes)
    }

    /// The time that a stripe plays for.
    pub(super) fn period(self) -> Duration {
        let seconds = f64::from(self.width) * f64::from(self.read_bytes) / self.rate.bytes_per_second();
        // The ceiling keeps a round of any number of clusters within what a `Duration` holds.
        Duration::from_secs_f64(seconds.clamp(1e-6, 1e6))
    }

    pub(super) fn worst_wait(self) -> Duration {
        Duration::from_millis(self.worst_wait_ms.into())
    }
}
