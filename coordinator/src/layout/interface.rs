//! The questions that every layout answers, and the types of the answers.

use capstan_parity::GroupShape;
use capstan_proto::{
    failure::Failure,
    ids::{BlobId, BlockId},
    limits::DEFAULT_BLOCK_BYTES,
    units::BitRate,
    v1::layout as wire,
};

use super::copies;

/// Randomly placed reads bunch up. At utilisation u, one in a million waits for more than ln(1e6) / (2 (1 - u)) reads.
/// This is that numerator, doubled because a disk's sweep may need half of the wait.
const BUNCHING_READS: f64 = 13.8;

/// A pattern in which an object's blocks lie on the disks. The default answers describe independent blocks, each of
/// which is read alone and may be on any disk.
///
/// The trait is implemented on the layout's message in `layout.proto`, which holds its sizes. A request may leave the
/// sizes at 0, so the questions about blocks and streams are only for a layout that came from [`Self::choose`].
pub trait Layout {
    /// The name that `--layout` takes.
    fn name(&self) -> &'static str;

    // What does a request mean?

    /// This kind of layout with its sizes left at 0.
    fn without_sizes(&self) -> wire::Shape;

    /// Checks a request against a cluster of so many disks. Returns the layout and its copies, with defaults in place
    /// of whatever was left at 0.
    fn choose(&self, copies: f64, registered_disks: usize) -> Result<(wire::Shape, f64), Failure>;

    /// The mean number of copies, if the layout's sizes determine it.
    fn fixed_copies(&self) -> Option<f64> {
        None
    }

    /// The length of block for an object of this size, if the upload names none. A size of 0 is unknown.
    fn block_bytes_for(&self, _size: u64) -> u32 {
        DEFAULT_BLOCK_BYTES
    }

    // Where do the blocks go? Uploads put them there, and maintenance repairs whatever differs.

    /// Whether each copy belongs on a particular disk, its home. Rebalancing leaves such copies alone.
    fn is_pinned(&self) -> bool {
        false
    }

    /// Where a block's copies belong on a ring of so many disks. `None` unless the layout is pinned.
    fn positions(&self, _block: BlockId, _ring_disks: usize) -> Option<Positions> {
        None
    }

    /// How many copies a block has, when the object's blocks have `mean_copies` on average.
    fn copies_of(&self, block: BlockId, mean_copies: f64) -> usize {
        copies::whole_copies(block, mean_copies)
    }

    /// How many blocks it takes to go once round so many disks.
    fn round_blocks(&self, disks: u32) -> u32 {
        disks
    }

    /// How many blocks make a stripe, if there are stripes. The blocks of a stripe have one length, lie on different
    /// disks and are read together.
    fn stripe_width(&self) -> Option<u32> {
        None
    }

    /// The parity groups that maintenance forms, if any. A block in a group keeps only one of its copies.
    fn group(&self) -> Option<GroupShape> {
        None
    }

    // What does a stream read, and what does that cost?

    /// How a title goes round the disks of a ring, if its streams need time slots. `ring` is the ring's fingerprint.
    fn stripes(&self, _blob: BlobId, _ring: u64, _ring_disks: u32) -> Option<Stripes> {
        None
    }

    /// Whether the leader collects the reads of many streams and matches them to disks together.
    fn is_matched(&self) -> bool {
        false
    }

    /// How a stream reads a title.
    fn read_plan(&self, needs: StreamNeeds) -> ReadPlan {
        ReadPlan { read_bytes: needs.preferred_read_bytes, lanes: 1, width: 0, worst_wait_ms: 0 }
    }

    /// How many reads a device must keep free in each period of a stream's lane, so that bunching makes none late.
    fn margin_reads(&self, share: DeviceShare) -> f64 {
        bunching_reads(share.fraction)
    }
}

/// The margin against bunching on a device that a stream is using for the fraction `presence` of the time. Nothing
/// bunches on a device that the stream is always on.
pub(super) fn bunching_reads(presence: f64) -> f64 {
    BUNCHING_READS * (1.0 - presence.min(1.0))
}

/// Where a layout puts a block's copies, as positions on the ring of disks.
pub struct Positions {
    /// The positions of the copies that the pattern itself places. Never empty.
    pub(crate) fixed: Vec<usize>,
    /// How often the object has gone round the ring before this block. Any further copies lie one disk further on in
    /// each round, so that the reads of a lost disk fall on all the other disks.
    pub(crate) round: usize,
}

/// How one title goes round the clusters of disks. Titles with the same `ring` and `width` share their clusters.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stripes {
    /// The fingerprint of the ring that the title lies on.
    pub(crate) ring: u64,
    pub(crate) width: u32,
    pub(crate) clusters: u32,
    pub(crate) first_cluster: u32,
}

/// What a layout is told in order to plan a stream's reads.
#[derive(Clone, Copy)]
pub struct StreamNeeds {
    pub(crate) rate: BitRate,
    /// The length of the title's longest block.
    pub(crate) block_bytes: u32,
    /// The length of read that suits the title's disks at this rate.
    pub(crate) preferred_read_bytes: u32,
    /// The layout's own answer to [`Layout::stripes`] for this title.
    pub(crate) stripes: Option<Stripes>,
}

/// How a stream reads. Each field becomes the field of the same name in the stream's lease.
pub struct ReadPlan {
    pub(crate) read_bytes: u32,
    /// The stream counts as this many slower ones, which is how it can be faster than a disk.
    pub(crate) lanes: u32,
    /// How many blocks are read together in each time slot, or 0 if the stream needs no time slot.
    pub(crate) width: u32,
    /// The longest that a start or a seek waits for a time slot.
    pub(crate) worst_wait_ms: u32,
}

/// One device's part in serving one stream.
#[derive(Clone, Copy)]
pub struct DeviceShare {
    /// The fraction of the title that the device serves.
    pub(crate) fraction: f64,
    /// The fraction of the title that only one disk can serve, now or after the loss of a node.
    pub(crate) choiceless: f64,
    /// The lanes in the stream's lease.
    pub(crate) lanes: u32,
    /// Whether the lease has its reads matched. A lease that was granted under another layout may not.
    pub(crate) is_matched: bool,
    /// The reads in each period that the operator has disks keep free for matched streams.
    pub(crate) cushion_slots: u32,
}
