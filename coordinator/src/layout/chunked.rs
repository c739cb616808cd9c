//! Overlapping chunks, after Chang, Garcia-Molina and Li, "2D BubbleUp". The paper's segment is a block here.
//!
//! A chunk is a run of `chunk` blocks on one disk. The next chunk lies on the next disk of the ring, and repeats the
//! last `overlap` of those blocks. The overlap makes the copies, and lets the leader match reads to disks.

use std::ops::RangeInclusive;

use capstan_proto::{
    failure::Failure,
    ids::BlockId,
    limits::{DEFAULT_COPIES, MAX_COPIES},
    v1::layout as wire,
};

use super::{
    copies::{are_same_copies, choose_copies},
    interface::{DeviceShare, Layout, Positions, bunching_reads},
};

const MAX_CHUNK: u32 = 1024;
/// The longest chunk that is chosen by default. A long chunk keeps a stream on one disk, so congestion there lasts.
const LONGEST_CHOSEN_CHUNK: u32 = 32;

impl Layout for wire::Chunked {
    fn name(&self) -> &'static str {
        "chunked"
    }

    fn without_sizes(&self) -> wire::Shape {
        wire::Shape::Chunked(Self::default())
    }

    fn choose(&self, asked_copies: f64, registered_disks: usize) -> Result<(wire::Shape, f64), Failure> {
        let Self { chunk, overlap } = *self;
        if (chunk, overlap) == (0, 0) {
            return shortest_for(asked_copies, registered_disks)?.choose(0.0, registered_disks);
        }
        let refuse = |complaint: String| Err(Failure::invalid(complaint));
        if overlap >= chunk {
            return refuse(format!("an overlap of {overlap} blocks is not below the chunk size of {chunk}"));
        }
        if chunk > MAX_CHUNK {
            return refuse(format!("a chunk has at most {MAX_CHUNK} blocks, not {chunk}"));
        }
        let copies = copies_made(*self);
        let rounded = (copies * 100.0).round() / 100.0;
        let made = format!("chunks of {chunk} blocks that overlap by {overlap} make {rounded} copies");
        if registered_disks > 0 && copies > registered_disks as f64 {
            refuse(format!("{made}, which is more than the {registered_disks} disks that there are"))
        } else if copies > f64::from(MAX_COPIES) {
            refuse(format!("{made}, and the limit is {MAX_COPIES}"))
        } else if asked_copies != 0.0 && !are_same_copies(copies, asked_copies) {
            refuse(format!("{made}, not {asked_copies}; give one or the other"))
        } else {
            Ok((wire::Shape::Chunked(*self), copies))
        }
    }

    fn fixed_copies(&self) -> Option<f64> {
        (self.chunk > 0).then(|| copies_made(*self))
    }

    fn is_pinned(&self) -> bool {
        true
    }

    fn positions(&self, block: BlockId, ring_disks: usize) -> Option<Positions> {
        let (chunks, disks) = (chunks_holding(*self, block.index), ring_disks as i64);
        let first_disk = (block.blob.0 % ring_disks as u64) as i64;
        Some(Positions {
            round: (chunks.end() / disks) as usize,
            fixed: chunks.map(|number| (first_disk + number).rem_euclid(disks) as usize).collect(),
        })
    }

    fn copies_of(&self, block: BlockId, _mean_copies: f64) -> usize {
        chunks_holding(*self, block.index).count()
    }

    fn round_blocks(&self, disks: u32) -> u32 {
        disks * (self.chunk - self.overlap)
    }

    fn is_matched(&self) -> bool {
        true
    }

    /// Matching evens out the reads that have a choice of disk, so only the other reads can bunch.
    fn margin_reads(&self, share: DeviceShare) -> f64 {
        let bunching = bunching_reads(share.fraction);
        if share.is_matched { f64::from(share.cushion_slots) + share.choiceless * bunching } else { bunching }
    }
}

/// The numbers of the chunks that hold a block.
///
/// In the paper the last chunks wrap round to hold the first blocks again. An upload does not know its length, so here
/// chunks with negative numbers hold those copies.
fn chunks_holding(wire::Chunked { chunk, overlap }: wire::Chunked, index: u32) -> RangeInclusive<i64> {
    let (index, step) = (i64::from(index), i64::from(chunk - overlap));
    (index - i64::from(chunk)).div_euclid(step) + 1..=index / step
}

fn copies_made(wire::Chunked { chunk, overlap }: wire::Chunked) -> f64 {
    f64::from(chunk) / (f64::from(chunk) - f64::from(overlap))
}

/// The shortest chunk that makes `asked_copies`, where 0 is the default.
fn shortest_for(asked_copies: f64, registered_disks: usize) -> Result<wire::Chunked, Failure> {
    // The other layouts' default number of copies grows with the cluster. A chunk's cannot, as its sizes fix it.
    if asked_copies == 0.0 && registered_disks == 1 {
        return Err(Failure::invalid(
            "with one disk, chunks would keep one copy for good; add a disk, or ask for 1 copy",
        ));
    }
    let copies =
        choose_copies(if asked_copies == 0.0 { DEFAULT_COPIES.into() } else { asked_copies }, registered_disks)?;
    (2..=LONGEST_CHOSEN_CHUNK)
        .flat_map(|chunk| (0..chunk).map(move |overlap| wire::Chunked { chunk, overlap }))
        .find(|&sizes| are_same_copies(copies_made(sizes), copies))
        .ok_or_else(|| {
            Failure::invalid(format!("no short chunk makes {copies} copies; give the chunk and the overlap instead"))
        })
}
