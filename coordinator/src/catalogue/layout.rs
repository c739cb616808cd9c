//! Methods on the stored `Layout` record, which say what shape an object has and how many copies each block needs.
//!
//! The record holds only numbers. The rules that give them meaning are in `crate::layout`.

use capstan_parity::GroupShape;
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
        let is_default = is_default && shape.fixed_copies().is_none();
        Self { copies, is_default, ..shape.to_stored() }
    }

    pub(crate) fn shape(self) -> Shape {
        Shape::from_stored(&self)
    }

    pub(crate) fn group(self) -> Option<GroupShape> {
        self.shape().group()
    }

    /// See [`Shape::room`].
    pub(crate) fn room(self) -> f64 {
        self.shape().room(self.copies)
    }

    /// Whether the layout dictates the disks of each block. Such blocks take no part in balancing.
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

    /// Returns the policy that the object must meet with this many disks. If nobody chose its number of copies, that
    /// number rises to the cluster's default as disks are added.
    pub(crate) fn required(self, registered_disks: usize) -> Policy {
        let least = if self.is_default { default_copies(registered_disks) } else { 1 };
        Policy { shape: self.shape(), copies: self.copies.max(least.into()) }
    }

    /// Returns the number of copies that a block must have, and then that number with the extra copies for popularity.
    pub(crate) fn copies_of(self, block: BlockId, registered_disks: usize) -> (usize, usize) {
        let required = self.required(registered_disks).copies_of(block);
        (required, self.with_extra(required, registered_disks))
    }

    /// Returns the number of copies below which a block counts as short of copies now.
    ///
    /// With a mean such as 1.25, the shape decides which blocks have the additional copy. Until the blocks have been
    /// moved into a new shape (`ring` is 0 meanwhile), only the whole part of the mean is required.
    pub(crate) fn minimum_copies(self, block: BlockId, registered_disks: usize) -> usize {
        let required = self.required(registered_disks);
        if self.is_pinned() && self.ring == 0 { required.copies as usize } else { required.copies_of(block) }
    }

    /// Splits the mean number of copies into the whole numbers on either side, each with its fraction of the blocks.
    /// For example, 1.25 gives `[(1, 0.75), (2, 0.25)]`. Extra copies for popularity are added to both numbers.
    pub(crate) fn copy_fractions(self, registered_disks: usize) -> [(usize, f64); 2] {
        let copies = self.required(registered_disks).copies;
        [(copies.floor(), 1.0 - copies.fract()), (copies.ceil(), copies.fract())]
            .map(|(copies, part)| (self.with_extra(copies as usize, registered_disks), part))
    }

    fn with_extra(self, copies: usize, registered_disks: usize) -> usize {
        (copies + self.extra_copies as usize).min(registered_disks.min(MAX_COPIES as usize)).max(copies)
    }

    /// Returns the layout without its ring, and the key of the row in which the catalogue counts such layouts' usage.
    /// Layouts that differ only in their ring need the same space, so they form one *class*.
    pub(super) fn usage_class(self) -> (Self, u64) {
        let class = Self { ring: 0, ring_disks: 0, copyset_seed: 0, ..self };
        let is_plain = self.shape() == Shape::RANDOM && self.extra_copies == 0 && self.copies.fract() == 0.0;
        let row = match is_plain {
            true => (self.copies as u64) << 1 | u64::from(self.is_default),
            false => fingerprint(class.encode_to_vec()) | 1 << 63,
        };
        (class, row)
    }
}
