//! Overlapping chunks, after Chang, Garcia-Molina and Li, "2D BubbleUp". Their segment is a block.

use std::ops::RangeInclusive;

use capstan_proto::{
    failure::Failure,
    ids::BlockId,
    limits::{DEFAULT_COPIES, MAX_COPIES},
};

use super::{Layout, Shape, choose_copies, ring::Seats};

const MAX_CHUNK: u32 = 1024;
/// A long chunk keeps a stream on one disk, so a jam there lasts. None longer is chosen unasked.
const LONGEST_CHOSEN_CHUNK: u32 = 32;
/// Lets 1.33 stand for four thirds.
const COPIES_TOLERANCE: f64 = 0.005;

/// The chunks that hold a block. An upload does not know its length, so instead of the last chunks wrapping round to
/// the first blocks, chunks before the first hold those.
pub(super) fn chunks_of(index: u32, chunk: u32, overlap: u32) -> RangeInclusive<i64> {
    let (index, step) = (i64::from(index), i64::from(chunk - overlap));
    (index - i64::from(chunk)).div_euclid(step) + 1..=index / step
}

pub(super) fn seats(block: BlockId, chunk: u32, overlap: u32, ring_disks: usize) -> Seats {
    let (chunks, disks) = (chunks_of(block.index, chunk, overlap), ring_disks as i64);
    let first_disk = (block.blob.0 % ring_disks as u64) as i64;
    Seats {
        round: (chunks.end() / disks) as usize,
        fixed: chunks.map(|number| (first_disk + number).rem_euclid(disks) as usize).collect(),
    }
}

/// A `chunk` of 0 asks for the shortest that makes the copies.
pub(super) fn choose(chunk: u32, overlap: u32, asked_copies: f64, registered_disks: usize) -> Result<Layout, Failure> {
    let refuse = |complaint: String| Err(Failure::invalid(complaint));
    if (chunk, overlap) == (0, 0) {
        // Unlike the other layouts' default, a chunk does not grow with the cluster.
        if asked_copies == 0.0 && registered_disks == 1 {
            return refuse("with one disk, chunks would keep one copy for good; add a disk, or ask for 1 copy".into());
        }
        let copies =
            choose_copies(if asked_copies == 0.0 { DEFAULT_COPIES.into() } else { asked_copies }, registered_disks)?;
        let mut sizes = (2..=LONGEST_CHOSEN_CHUNK).flat_map(|chunk| (0..chunk).map(move |overlap| (chunk, overlap)));
        return match sizes.find(|&(chunk, overlap)| makes(chunk, overlap, copies)) {
            Some((chunk, overlap)) => choose(chunk, overlap, 0.0, registered_disks),
            None => refuse(format!("no short chunk makes {copies} copies; give the chunk and the overlap instead")),
        };
    }
    if overlap >= chunk {
        return refuse(format!("an overlap of {overlap} blocks is not below the chunk size of {chunk}"));
    }
    if chunk > MAX_CHUNK {
        return refuse(format!("a chunk has at most {MAX_CHUNK} blocks, not {chunk}"));
    }
    let copies = copies_made(chunk, overlap);
    let made =
        format!("chunks of {chunk} blocks that overlap by {overlap} make {} copies", (copies * 100.0).round() / 100.0);
    if registered_disks > 0 && copies > registered_disks as f64 {
        refuse(format!("{made}, which is more than the {registered_disks} disks that there are"))
    } else if copies > f64::from(MAX_COPIES) {
        refuse(format!("{made}, and the limit is {MAX_COPIES}"))
    } else if asked_copies != 0.0 && !makes(chunk, overlap, asked_copies) {
        refuse(format!("{made}, not {asked_copies}; give one or the other"))
    } else {
        Ok(Layout { shape: Shape::Chunked { chunk, overlap }, copies })
    }
}

fn copies_made(chunk: u32, overlap: u32) -> f64 {
    f64::from(chunk) / f64::from(chunk - overlap)
}

pub(super) fn makes(chunk: u32, overlap: u32, copies: f64) -> bool {
    (copies_made(chunk, overlap) - copies).abs() < COPIES_TOLERANCE
}
