//! What a layout is: a shape, and the copies that each block has in it.

use capstan_proto::{
    failure::Failure,
    ids::{BlockId, DiskId},
    limits::{CHUNK_BYTES, DEFAULT_COPIES, MAX_COPIES},
    v1::{self, layout},
};

use super::{chunked, ring::Ring, striped};

/// Copies are kept to a thousandth, which bounds the kinds of object that maintenance tells apart.
const COPY_STEPS: f64 = 1000.0;

/// The pattern in which an object's blocks lie.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Shape {
    #[default]
    Random,
    Striped {
        width: u32,
    },
    Chunked {
        chunk: u32,
        overlap: u32,
    },
}

/// How an object's blocks are spread over the disks.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Layout {
    pub(crate) shape: Shape,
    /// Of a block, on average.
    pub(crate) copies: f64,
}

/// The copies that a cluster of so many disks keeps unless told otherwise.
pub(crate) fn default_copies(registered_disks: usize) -> u32 {
    registered_disks.clamp(1, DEFAULT_COPIES as usize) as u32
}

/// The copies to write for an upload that asks for `asked`, where 0 is the default.
pub(crate) fn choose_copies(asked: f64, registered_disks: usize) -> Result<f64, Failure> {
    if asked == 0.0 {
        return Ok(default_copies(registered_disks).into());
    }
    if !(1.0..=f64::from(MAX_COPIES)).contains(&asked) {
        return Err(Failure::invalid(format!("cannot keep {asked:?} copies: use a number from 1 to {MAX_COPIES}")));
    }
    let copies = (asked * COPY_STEPS).round() / COPY_STEPS;
    // With no disks at all the nodes are probably still starting, which `place` reports.
    if registered_disks > 0 && copies > registered_disks as f64 {
        return Err(Failure::invalid(format!(
            "{copies} copies need {} disks, and the cluster has {registered_disks}; add disks or ask for fewer copies",
            copies.ceil()
        )));
    }
    Ok(copies)
}

impl Layout {
    pub(crate) fn random(copies: impl Into<f64>) -> Self {
        Self { shape: Shape::Random, copies: copies.into() }
    }

    /// Checks what was asked for against the cluster, and fills in what was left at 0.
    pub(crate) fn choose(shape: Shape, copies: f64, registered_disks: usize) -> Result<Self, Failure> {
        let shape = match shape {
            Shape::Random => shape,
            Shape::Striped { width } => Shape::Striped { width: striped::choose_width(width, registered_disks)? },
            Shape::Chunked { chunk, overlap } => return chunked::choose(chunk, overlap, copies, registered_disks),
        };
        Ok(Self { shape, copies: choose_copies(copies, registered_disks)? })
    }

    /// The fewest disks that it can lie on.
    pub(crate) fn least_disks(self) -> usize {
        (self.copies.ceil() as usize).max(self.shape.width() as usize)
    }

    /// The length in the map of a block that is asked to have `block_bytes`: a stripe is stored as its fragments.
    pub(crate) fn stored_bytes(self, block_bytes: u32) -> u32 {
        match self.shape.width() {
            1 => block_bytes,
            width => block_bytes.div_ceil(width).next_multiple_of(CHUNK_BYTES),
        }
    }

    pub(crate) fn copies_of(self, block: BlockId) -> usize {
        match self.shape {
            Shape::Chunked { chunk, overlap } => chunked::chunks_of(block.index, chunk, overlap).count(),
            shape => {
                let has_more = lot(BlockId { index: block.index / shape.width(), ..block }) < self.copies.fract();
                self.copies as usize + usize::from(has_more)
            }
        }
    }

    /// The disks on which a block's copies belong. `None` if any will do, or the ring is too small for the shape.
    pub(crate) fn homes(self, block: BlockId, copies: usize, ring: &Ring) -> Option<Vec<DiskId>> {
        match self.shape {
            _ if ring.len() < self.least_disks() => None,
            Shape::Random => None,
            Shape::Striped { width } => Some(ring.settle(striped::seats(block, width, ring.len()), copies)),
            Shape::Chunked { chunk, overlap } => {
                Some(ring.settle(chunked::seats(block, chunk, overlap, ring.len()), copies))
            }
        }
    }
}

/// A block's lot, from 0 to 1. Those below the fraction of the copies have one more, so raising it only adds copies.
/// Each aligned run of 2ⁿ blocks has one lot in each 2ⁿth of the range, in an order that differs from run to run.
fn lot(block: BlockId) -> f64 {
    let seed = (block.blob.0.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as u32;
    let shuffled = block.index.reverse_bits().wrapping_add(seed).wrapping_mul(0x9e37_79b1);
    f64::from(shuffled) / 2.0_f64.powi(32)
}

impl Shape {
    /// The blocks that are read together.
    pub(crate) fn width(self) -> u32 {
        if let Self::Striped { width } = self { width } else { 1 }
    }

    /// With what it leaves at 0 taken from `base`, if that is of its kind and suits the copies that are asked for.
    pub(crate) fn or(self, base: Self, asked_copies: f64) -> Self {
        match (self, base) {
            (Self::Striped { width: 0 }, Self::Striped { .. }) => base,
            (Self::Chunked { chunk: 0, overlap: 0 }, Self::Chunked { chunk, overlap })
                if asked_copies == 0.0 || chunked::makes(chunk, overlap, asked_copies) =>
            {
                base
            }
            _ => self,
        }
    }

    /// Its kind alone.
    pub(crate) fn kind(self) -> Self {
        match self {
            Self::Random => self,
            Self::Striped { .. } => Self::Striped { width: 0 },
            Self::Chunked { .. } => Self::Chunked { chunk: 0, overlap: 0 },
        }
    }
}

impl TryFrom<v1::Layout> for Shape {
    type Error = Failure;

    fn try_from(layout: v1::Layout) -> Result<Self, Failure> {
        match layout.shape {
            Some(layout::Shape::Random(_)) => Ok(Self::Random),
            Some(layout::Shape::Striped(layout::Striped { width })) => Ok(Self::Striped { width }),
            Some(layout::Shape::Chunked(layout::Chunked { chunk, overlap })) => Ok(Self::Chunked { chunk, overlap }),
            None => Err(Failure::invalid("this cluster knows only the layouts random, striped and chunked")),
        }
    }
}

impl From<Shape> for v1::Layout {
    fn from(shape: Shape) -> Self {
        let shape = match shape {
            Shape::Random => layout::Shape::Random(layout::Random {}),
            Shape::Striped { width } => layout::Shape::Striped(layout::Striped { width }),
            Shape::Chunked { chunk, overlap } => layout::Shape::Chunked(layout::Chunked { chunk, overlap }),
        };
        Self { shape: Some(shape) }
    }
}
