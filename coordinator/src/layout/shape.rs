//! The list of layouts: the one place that maps a layout's wire form and its stored form to its module.

use std::ops::Deref;

use capstan_proto::{
    failure::Failure,
    ids::{BlobId, BlockId},
    limits::CHUNK_BYTES,
    v1::{self, layout as wire},
};

use super::{
    copies::are_same_copies,
    interface::{Layout, Stripes},
};
use crate::stored::records;

/// A kind of layout with its sizes. It dereferences to the [`Layout`] that answers for that kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape(wire::Shape);

impl Deref for Shape {
    type Target = dyn Layout;

    fn deref(&self) -> &Self::Target {
        match &self.0 {
            wire::Shape::Random(layout) => layout,
            wire::Shape::Striped(layout) => layout,
            wire::Shape::Chunked(layout) => layout,
            wire::Shape::Parity(layout) => layout,
        }
    }
}

impl Shape {
    /// Blocks on any disks.
    pub const RANDOM: Self = Self(wire::Shape::Random(wire::Random {}));

    /// Stripes over clusters of `width` disks. A width of 0 asks for the default.
    pub const fn striped(width: u32) -> Self {
        Self(wire::Shape::Striped(wire::Striped { width }))
    }

    /// Chunks of `chunk` blocks that overlap by `overlap`. Two zeros ask for the shortest that makes the copies.
    pub const fn chunked(chunk: u32, overlap: u32) -> Self {
        Self(wire::Shape::Chunked(wire::Chunked { chunk, overlap }))
    }

    /// Groups of `data` blocks with `parity` further ones. Two zeros ask for the default.
    pub const fn parity(data: u32, parity: u32) -> Self {
        Self(wire::Shape::Parity(wire::Parity { data, parity }))
    }

    /// Reads the catalogue's form, in which a layout is known by which of its sizes are not 0.
    pub(crate) fn from_stored(stored: &records::Layout) -> Self {
        match (stored.width, stored.chunk, stored.parity_data) {
            (1.., ..) => Self::striped(stored.width),
            (0, 1.., _) => Self::chunked(stored.chunk, stored.overlap),
            (0, 0, 1..) => Self::parity(stored.parity_data, stored.parity_blocks),
            (0, 0, 0) => Self::RANDOM,
        }
    }

    /// The catalogue's form, with only the sizes filled in.
    pub(crate) fn to_stored(self) -> records::Layout {
        let none = records::Layout::default();
        match self.0 {
            wire::Shape::Random(_) => none,
            wire::Shape::Striped(wire::Striped { width }) => records::Layout { width, ..none },
            wire::Shape::Chunked(wire::Chunked { chunk, overlap }) => records::Layout { chunk, overlap, ..none },
            wire::Shape::Parity(wire::Parity { data, parity }) => {
                records::Layout { parity_data: data, parity_blocks: parity, ..none }
            }
        }
    }

    /// The room that an object with these copies takes once maintenance is done, as a multiple of its size.
    pub fn room(self, copies: f64) -> f64 {
        self.group().map_or(copies, |group| group.room())
    }

    /// This kind of layout with its sizes left at 0.
    pub fn kind(self) -> Self {
        Self(self.without_sizes())
    }

    /// How many blocks are read together.
    pub fn width(self) -> u32 {
        self.stripe_width().unwrap_or(1).max(1)
    }

    /// This shape, or only its kind if its sizes rule out `copies`. With 0, no number of copies is asked for.
    pub fn for_copies(self, copies: f64) -> Self {
        let makes_them = self.group().is_none() && self.fixed_copies().is_none_or(|it| are_same_copies(it, copies));
        if copies == 0.0 || makes_them { self } else { self.kind() }
    }

    /// A request that names only the kind of `base` inherits the sizes of `base`, if they suit the copies asked for.
    pub(crate) fn or(self, base: Self, asked_copies: f64) -> Self {
        if self == base.kind() { base.for_copies(asked_copies) } else { self }
    }
}

impl Default for Shape {
    fn default() -> Self {
        Self::RANDOM
    }
}

impl TryFrom<v1::Layout> for Shape {
    type Error = Failure;

    fn try_from(layout: v1::Layout) -> Result<Self, Failure> {
        let unknown = || Failure::invalid("this cluster knows only the layouts random, striped, chunked and parity");
        layout.shape.map(Self).ok_or_else(unknown)
    }
}

impl From<Shape> for v1::Layout {
    fn from(shape: Shape) -> Self {
        Self { shape: Some(shape.0) }
    }
}

/// All that placement needs to know of an object: its shape and its number of copies.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Policy {
    pub(crate) shape: Shape,
    /// The mean number of copies of a block, which may be fractional.
    pub(crate) copies: f64,
}

impl Policy {
    pub(crate) fn random(copies: impl Into<f64>) -> Self {
        Self { shape: Shape::RANDOM, copies: copies.into() }
    }

    /// Checks a request against the cluster, and fills in what was left at 0.
    pub(crate) fn choose(shape: Shape, copies: f64, registered_disks: usize) -> Result<Self, Failure> {
        let (shape, copies) = shape.choose(copies, registered_disks)?;
        Ok(Self { shape: Shape(shape), copies })
    }

    /// The fewest disks that an object can lie on.
    pub(crate) fn least_disks(self) -> usize {
        let group_width = self.shape.group().map_or(0, |group| group.width());
        (self.copies.ceil() as usize).max(self.shape.width() as usize).max(group_width)
    }

    /// The length of a block in the map, when an upload asks for `block_bytes`. That is the length of a whole stripe,
    /// and each fragment of a stripe is a block.
    pub(crate) fn stored_bytes(self, block_bytes: u32) -> u32 {
        match self.shape.width() {
            1 => block_bytes,
            width => block_bytes.div_ceil(width).next_multiple_of(CHUNK_BYTES),
        }
    }

    pub(crate) fn copies_of(self, block: BlockId) -> usize {
        self.shape.copies_of(block, self.copies)
    }
}

/// All that admission needs to know of one title's layout.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Arrangement {
    pub(crate) shape: Shape,
    /// How the title goes round the disks, if its streams need time slots.
    pub(crate) stripes: Option<Stripes>,
}

impl Arrangement {
    /// For a title that was laid on the ring with this fingerprint and number of disks.
    pub(crate) fn new(shape: Shape, blob: BlobId, ring: u64, ring_disks: u32) -> Self {
        Self { shape, stripes: shape.stripes(blob, ring, ring_disks) }
    }
}

/// Arrangements are equal if streams are played alike on them. Sizes affect that only through the stripes.
impl PartialEq for Arrangement {
    fn eq(&self, other: &Self) -> bool {
        (self.shape.kind(), self.stripes) == (other.shape.kind(), other.stripes)
    }
}
