//! The parameters of a lease, which say how its stream reads: at what rate, in what size, and how far ahead.

use std::time::Duration;

use capstan_proto::{
    limits::CHUNK_BYTES,
    units::BitRate,
    v1::{self, DiskProfile},
};
use capstan_scheduler::CostModel;

use super::footprint::Footprint;
use crate::{
    fleet::Fleet,
    layout::{Arrangement, ReadPlan, StreamNeeds, stripe_period},
};

/// A lease's parameters are fixed when it is granted. They stay valid on any layout that the title is given later.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct LeaseParams {
    pub(super) rate: BitRate,
    pub(super) read_bytes: u32,
    /// The stream counts as this many slower streams, which is how it can be faster than one disk.
    pub(super) lanes: u32,
    depth: u32,
    /// The blocks in a stripe, or 0 if the title is not striped.
    pub(super) width: u32,
    worst_wait_ms: u32,
    pub(super) is_matched: bool,
    /// The stream is a follower: its gateway serves it from what other streams have read, so it needs no disk time.
    pub(super) follows: bool,
    /// The memory beyond the reads in which the stream keeps the parity group that it is playing.
    group_bytes: u32,
}

impl LeaseParams {
    /// Chooses the parameters that suit a title where it lies now. The disk that needs the largest reads decides.
    pub(super) fn offer(title: &Footprint, rate: BitRate, fleet: &Fleet) -> Self {
        let profiles = || title.disks.iter().filter_map(|&id| fleet.disk(id)?.profile());
        let (Arrangement { shape, stripes }, block_bytes) = (title.arrangement, title.block_bytes);
        let preferred = |profile: &DiskProfile| profile.stream_read_bytes(rate, block_bytes);
        let preferred_read_bytes = profiles().map(preferred).max().unwrap_or(block_bytes).max(CHUNK_BYTES);
        let ReadPlan { read_bytes, lanes, width, worst_wait_ms } =
            shape.read_plan(StreamNeeds { rate, block_bytes, preferred_read_bytes, stripes });
        let is_matched = shape.is_matched();
        let params = Self {
            rate,
            read_bytes,
            lanes,
            depth: 1,
            width,
            worst_wait_ms,
            is_matched,
            follows: false,
            group_bytes: 0,
        };
        let depths = profiles().map(|profile| profile.stream_depth(params.lane_rate(), params.read_bytes));
        Self { depth: depths.fold(1, u32::max), ..params }
    }

    /// Adds the memory for one parity group, and for the block beside it that is being played or read.
    pub(super) fn with_group_buffer(self, title: &Footprint) -> Self {
        let blocks = title.group_blocks();
        let most_bytes = title.bytes.min(u64::from(blocks + 1) * u64::from(title.block_bytes));
        // The reads may have room for the group already. A client would take 0 to mean that nothing is reserved.
        let group_bytes = if blocks == 0 { 0 } else { ((most_bytes as f64 - self.buffer_bytes()) as u32).max(1) };
        Self { group_bytes, ..self }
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
            group_bytes: lease.group_bytes,
        }
    }

    pub(super) fn lease(self, id: u64, version_id: u64) -> v1::Lease {
        let Self { rate, read_bytes, lanes, depth, width, worst_wait_ms, is_matched: matched, follows, group_bytes } =
            self;
        let bits_per_second = rate.bits_per_second();
        v1::Lease {
            id,
            version_id,
            bits_per_second,
            read_bytes,
            lanes,
            depth,
            width,
            worst_wait_ms,
            matched,
            follows,
            group_bytes,
        }
    }

    pub(super) fn with_disk_time(self) -> Self {
        Self { follows: false, ..self }
    }

    pub(super) fn lane_rate(self) -> BitRate {
        BitRate::from_bits_per_second(self.rate.bits_per_second().div_ceil(self.lanes.into()))
    }

    /// What the stream's reads take of its client's memory.
    pub(super) fn buffer_bytes(self) -> f64 {
        2.0 * f64::from(self.lanes) * f64::from(self.depth) * f64::from(self.read_bytes) + f64::from(self.group_bytes)
    }

    /// The time that a stripe plays for.
    pub(super) fn period(self) -> Duration {
        stripe_period(self.width, self.read_bytes, self.rate)
    }

    pub(super) fn worst_wait(self) -> Duration {
        Duration::from_millis(self.worst_wait_ms.into())
    }
}
