//! Striped clusters, after Ghandeharizadeh and Kim, "Striping in Multi-Disk Video Servers".
//!
//! The ring of disks is divided into clusters of `width` disks. Each stripe is stored as `width` blocks, its
//! fragments, on the disks of one cluster, and the next stripe lies on the next cluster. A stream reads whole stripes,
//! in a time slot that it gets from `playback`.

use std::time::Duration;

use capstan_proto::{
    failure::Failure,
    ids::{BlobId, BlockId},
    limits::CHUNK_BYTES,
    timing::{MAX_SLOT_WAIT, PREROLL},
    units::BitRate,
    v1::layout as wire,
};

use super::{
    copies::{choose_copies, whole_copies},
    interface::{DeviceShare, Layout, Positions, ReadPlan, StreamNeeds, Stripes, bunching_reads},
};

const DEFAULT_WIDTH: u32 = 2;
const MAX_WIDTH: u32 = 64;
/// Limits on a stream's lanes, and on one read for each of them. A stream always gets one whole stripe, even if that
/// passes them.
const MAX_LANES: u32 = 1024;
const MAX_LANES_BYTES: u32 = 1 << 30;

impl Layout for wire::Striped {
    fn name(&self) -> &'static str {
        "striped"
    }

    fn without_sizes(&self) -> wire::Shape {
        wire::Shape::Striped(Self::default())
    }

    fn choose(&self, copies: f64, registered_disks: usize) -> Result<(wire::Shape, f64), Failure> {
        let width = choose_width(self.width, registered_disks)?;
        Ok((wire::Shape::Striped(Self { width }), choose_copies(copies, registered_disks)?))
    }

    fn is_pinned(&self) -> bool {
        true
    }

    fn positions(&self, block: BlockId, ring_disks: usize) -> Option<Positions> {
        let Stripes { width, clusters, first_cluster, .. } = self.stripes(block.blob, 0, ring_disks as u32)?;
        let (stripe, fragment) = (block.index / width, block.index % width);
        let cluster = (first_cluster + stripe) % clusters;
        Some(Positions { fixed: vec![(cluster * width + fragment) as usize], round: (stripe / clusters) as usize })
    }

    /// All the fragments of a stripe have the same number of copies.
    fn copies_of(&self, block: BlockId, mean_copies: f64) -> usize {
        whole_copies(BlockId { index: block.index / self.width, ..block }, mean_copies)
    }

    fn round_blocks(&self, disks: u32) -> u32 {
        disks / self.width * self.width
    }

    fn stripe_width(&self) -> Option<u32> {
        Some(self.width)
    }

    fn stripes(&self, blob: BlobId, ring: u64, ring_disks: u32) -> Option<Stripes> {
        // Disks that do not fill a cluster belong to none, and hold only further copies.
        let clusters = (ring_disks / self.width).max(1);
        Some(Stripes { ring, width: self.width, clusters, first_cluster: (blob.0 % u64::from(clusters)) as u32 })
    }

    fn read_plan(&self, needs: StreamNeeds) -> ReadPlan {
        let (width, read_bytes) = (self.width, needs.block_bytes.max(CHUNK_BYTES));
        let period = stripe_period(width, read_bytes, needs.rate);
        // With this many stripes in flight, each lane's read plays for at least the preroll, so its disk has a full
        // window in which to serve it.
        let wanted_stripes = PREROLL.div_duration_f64(period).ceil() as u32;
        let most_stripes = MAX_LANES.min(MAX_LANES_BYTES / read_bytes) / width;
        // At worst, the only time slot with room has just left the cluster where the stream begins.
        let other_clusters = needs.stripes.map_or(0, |stripes| stripes.clusters.saturating_sub(1));
        let worst_wait = period * other_clusters.min(MAX_SLOT_WAIT.div_duration_f64(period) as u32);
        let worst_wait_ms = worst_wait.as_nanos().div_ceil(1_000_000) as u32;
        ReadPlan { read_bytes, lanes: width * wanted_stripes.min(most_stripes).max(1), width, worst_wait_ms }
    }

    /// A stream's lanes are on different disks, so each disk sees the stream that many times as often.
    fn margin_reads(&self, share: DeviceShare) -> f64 {
        bunching_reads(share.fraction * f64::from(share.lanes))
    }
}

/// The time for which a stripe of `width` fragments plays.
pub(crate) fn stripe_period(width: u32, fragment_bytes: u32, rate: BitRate) -> Duration {
    let seconds = f64::from(width) * f64::from(fragment_bytes) / rate.bytes_per_second();
    // The ceiling keeps a round of any number of clusters within what a `Duration` holds.
    Duration::from_secs_f64(seconds.clamp(1e-6, 1e6))
}

fn choose_width(asked: u32, registered_disks: usize) -> Result<u32, Failure> {
    match asked {
        0 => Ok(if registered_disks == 1 { 1 } else { DEFAULT_WIDTH }),
        _ if registered_disks > 0 && asked as usize > registered_disks => Err(Failure::invalid(format!(
            "a cluster of {asked} disks is wider than the {registered_disks} that there are; add disks or lower the width"
        ))),
        _ if asked > MAX_WIDTH => Err(Failure::invalid(format!("a cluster is at most {MAX_WIDTH} disks wide"))),
        _ => Ok(asked),
    }
}
