//! An object's layout as the catalogue stores it.

use capstan_proto::{
    ids::{BlobId, BlockId},
    limits::MAX_COPIES,
};
use prost::Message;

use crate::{
    fingerprint::fingerprint,
    layout::{Arrangement, Policy, Shape, default_copies},
    stored::records::Layout,
};

impl Layout {
    pub(crate) fn new(Policy { shape, copies }: Policy, is_default: bool) -> Self {
        let (width, chunk, overlap) = shape.to_stored();
        let is_default = is_default && shape.fixed_copies().is_none();
        Self { copies, is_default, width, chunk, overlap, ..Self::default() }
    }

    pub(crate) fn shape(self) -> Shape {
        Shape::from_stored(self.width, self.chunk, self.overlap)
    }

    /// Whether the blocks belong on particular disks, and so take no part in balancing.
    pub(crate) fn is_pinned(self) -> bool {
        self.shape().is_pinned()
    }

    /// Records that the blocks lie on the ring with this fingerprint and number of disks.
    pub(crate) fn on_ring(self, ring: u64, disks: usize) -> Self {
        if self.is_pinned() { Self { ring, ring_disks: disks as u32, ..self } } else { self }
    }

    pub(crate) fn arrangement(self, blob: BlobId) -> Arrangement {
        Arrangement::new(self.shape(), blob, self.ring, self.ring_disks)
    }

    pub(crate) fn policy(self) -> Policy {
        Policy { shape: self.shape(), copies: self.copies }
    }

    /// The policy that the object must meet in a cluster of so many disks. A default number of copies grows with the
    /// cluster.
    pub(crate) fn required(self, registered_disks: usize) -> Policy {
        let least = if self.is_default { default_copies(registered_disks) } else { 1 };
        Policy { shape: self.shape(), copies: self.copies.max(least.into()) }
    }

    /// The copies that a block must have, and those that it should have for its popularity too.
    pub(crate) fn copies_of(self, block: BlockId, registered_disks: usize) -> (usize, usize) {
        let required = self.required(registered_disks).copies_of(block);
        (required, self.with_extra(required, registered_disks))
    }

    /// The copies without which a block is short. A new shape gives a fraction of a copy to other blocks, which are
    /// not short of it until the shape is in force.
    pub(crate) fn required_now(self, block: BlockId, registered_disks: usize) -> usize {
        let required = self.required(registered_disks);
        if self.is_pinned() && self.ring == 0 { required.copies as usize } else { required.copies_of(block) }
    }

    /// The two whole numbers of copies that blocks may want, each with the fraction of the blocks that wants it.
    pub(crate) fn mix(self, registered_disks: usize) -> [(usize, f64); 2] {
        let copies = self.required(registered_disks).copies;
        [(copies.floor(), 1.0 - copies.fract()), (copies.ceil(), copies.fract())]
            .map(|(copies, part)| (self.with_extra(copies as usize, registered_disks), part))
    }

    fn with_extra(self, copies: usize, registered_disks: usize) -> usize {
        (copies + self.extra_copies as usize).min(registered_disks.min(MAX_COPIES as usize)).max(copies)
    }

    /// The layout's class and the key of its row. Layouts that maintenance need not tell apart have the same class.
    pub(super) fn class(self) -> (Self, u64) {
        let class = Self { ring: 0, ring_disks: 0, ..self };
        let is_plain = !self.is_pinned() && self.extra_copies == 0 && self.copies.fract() == 0.0;
        let row = match is_plain {
            true => (self.copies as u64) << 1 | u64::from(self.is_default),
            false => fingerprint(class.encode_to_vec()) | 1 << 63,
        };
        (class, row)
    }
}
