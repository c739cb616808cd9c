//! Merges pages of several disks' indexes in order of block, so that an audit can compare them with the map.

use std::{
    cmp::Reverse,
    collections::{BinaryHeap, binary_heap::PeekMut},
};

use capstan_proto::{
    ids::{BlobId, BlockId, DiskId},
    v1::{BlockSummary, ListedBlock},
};

/// A page is kept in pieces of this many copies, so that its memory is freed as it is used.
const PIECE_COPIES: usize = 512;

/// A listed copy in compact form, because a thousand disks list four million copies at a time.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct PackedCopy {
    blob: BlobId,
    index: u32,
    length: u32,
    checksum: u32,
    is_damaged: bool,
}

impl PackedCopy {
    fn id(&self) -> BlockId {
        BlockId { blob: self.blob, index: self.index }
    }
}

/// A copy as its disk listed it.
pub(super) struct IndexedCopy {
    pub(super) block: BlockId,
    pub(super) disk: DiskId,
    /// The copy's length and checksum, unless it is known to be damaged.
    pub(super) content: Option<(u32, u32)>,
}

/// Pieces compare by their first copy, reversed so that the heap yields the earliest.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Piece {
    first: Reverse<(BlockId, DiskId)>,
    /// In reverse order, so that the first can be popped. Never empty.
    copies: Vec<PackedCopy>,
}

#[derive(Default)]
pub(super) struct IndexMerge(BinaryHeap<Piece>);

impl IndexMerge {
    /// Takes in a page. Returns the block at which only an eighth of the page will be left.
    pub(super) fn add(&mut self, disk: DiskId, page: &[ListedBlock]) -> Option<BlockId> {
        let pack = |listed: &ListedBlock| {
            let BlockSummary { name, length, checksum } = listed.block?;
            let BlockId { blob, index } = name?.into();
            Some(PackedCopy { blob, index, length, checksum, is_damaged: listed.damaged })
        };
        let mut copies: Vec<_> = page.iter().filter_map(pack).collect();
        copies.sort_unstable_by_key(PackedCopy::id);
        for piece in copies.chunks(PIECE_COPIES) {
            self.0.push(Piece { first: Reverse((piece[0].id(), disk)), copies: piece.iter().rev().copied().collect() });
        }
        copies.get(copies.len() - copies.len().div_ceil(8)).map(PackedCopy::id)
    }

    /// Takes out the earliest copy, if `is_due` accepts its block.
    pub(super) fn pop_if(&mut self, is_due: impl FnOnce(BlockId) -> bool) -> Option<IndexedCopy> {
        let mut piece = self.0.peek_mut().filter(|piece| is_due(piece.first.0.0))?;
        let ((block, disk), copy) = (piece.first.0, piece.copies.pop()?);
        match piece.copies.last().map(PackedCopy::id) {
            Some(next) => piece.first = Reverse((next, disk)),
            None => drop(PeekMut::pop(piece)),
        }
        Some(IndexedCopy { block, disk, content: (!copy.is_damaged).then_some((copy.length, copy.checksum)) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pages_of_several_pieces_come_out_merged() {
        let id = |index| BlockId { blob: BlobId(7), index };
        let copy = |index: u32| ListedBlock {
            block: Some(BlockSummary { name: Some(id(index).into()), length: index, checksum: !index }),
            damaged: index == 6,
        };
        let mut merge = IndexMerge::default();
        let mut add = |every| merge.add(DiskId(every), &(0..1600).map(|n| copy(n * every)).collect::<Vec<_>>());
        assert_eq!([add(3), add(2)], [Some(id(4200)), Some(id(2800))]);
        assert_eq!(merge.add(DiskId(9), &[]), None);
        let popped = std::iter::from_fn(|| merge.pop_if(|block| block < id(3000)));
        let expected = (0..3000).flat_map(|n| [2, 3].into_iter().filter(move |d| n % d == 0).map(move |d| (n, d)));
        let expected = expected.map(|(n, disk)| (id(n), DiskId(disk), (n != 6).then_some((n, !n))));
        assert!(popped.map(|copy| (copy.block, copy.disk, copy.content)).eq(expected));
    }
}
