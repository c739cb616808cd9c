//! What the disks have listed and an audit has yet to compare, merged in order of block.

use std::{
    cmp::Ordering,
    collections::{BinaryHeap, binary_heap::PeekMut},
};

use capstan_proto::{
    ids::{BlobId, BlockId, DiskId},
    v1::ListedBlock,
};

/// A page is kept in pieces, so that its memory goes as it is used.
const PIECE_COPIES: usize = 512;

/// Small, since a thousand disks list four million at a time.
#[derive(Clone, Copy)]
struct Listing {
    blob: BlobId,
    index: u32,
    length: u32,
    checksum: u32,
    is_damaged: bool,
}

impl Listing {
    fn id(&self) -> BlockId {
        BlockId { blob: self.blob, index: self.index }
    }
}

/// A copy as its disk listed it.
pub(super) struct Held {
    pub(super) block: BlockId,
    pub(super) disk: DiskId,
    /// Its length and checksum, unless it is known to be damaged.
    pub(super) content: Option<(u32, u32)>,
}

struct Piece {
    first: (BlockId, DiskId),
    /// The last comes first. Never empty.
    copies: Vec<Listing>,
}

impl Ord for Piece {
    fn cmp(&self, other: &Self) -> Ordering {
        other.first.cmp(&self.first)
    }
}

impl PartialOrd for Piece {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Piece {
    fn eq(&self, other: &Self) -> bool {
        self.first == other.first
    }
}

impl Eq for Piece {}

#[derive(Default)]
pub(super) struct Listed(BinaryHeap<Piece>);

impl Listed {
    /// Takes in a page, and returns the block from which little of it is left.
    pub(super) fn add(&mut self, disk: DiskId, page: &[ListedBlock]) -> Option<BlockId> {
        let listing = |listed: &ListedBlock| {
            let summary = listed.block?;
            let BlockId { blob, index } = summary.name?.into();
            Some(Listing {
                blob,
                index,
                length: summary.length,
                checksum: summary.checksum,
                is_damaged: listed.damaged,
            })
        };
        let mut copies: Vec<_> = page.iter().filter_map(listing).collect();
        copies.sort_unstable_by_key(Listing::id);
        for piece in copies.chunks(PIECE_COPIES) {
            self.0.push(Piece { first: (piece[0].id(), disk), copies: piece.iter().rev().copied().collect() });
        }
        copies.get(copies.len() - copies.len().div_ceil(8)).map(Listing::id)
    }

    /// Takes out the first copy, if its block is one that `is_due`.
    pub(super) fn pop_if(&mut self, is_due: impl FnOnce(BlockId) -> bool) -> Option<Held> {
        let mut piece = self.0.peek_mut().filter(|piece| is_due(piece.first.0))?;
        let ((block, disk), copy) = (piece.first, piece.copies.pop()?);
        match piece.copies.last().map(Listing::id) {
            Some(next) => piece.first.0 = next,
            None => drop(PeekMut::pop(piece)),
        }
        Some(Held { block, disk, content: (!copy.is_damaged).then_some((copy.length, copy.checksum)) })
    }
}

#[cfg(test)]
mod tests {
    use capstan_proto::v1::BlockSummary;

    use super::*;

    #[test]
    fn pages_of_several_pieces_come_out_merged() {
        let id = |index| BlockId { blob: BlobId(7), index };
        let copy = |index: u32| ListedBlock {
            block: Some(BlockSummary { name: Some(id(index).into()), length: index, checksum: !index }),
            damaged: index == 6,
        };
        let mut listed = Listed::default();
        let mut add = |every| listed.add(DiskId(every), &(0..1600).map(|n| copy(n * every)).collect::<Vec<_>>());
        assert_eq!([add(3), add(2)], [Some(id(4200)), Some(id(2800))]);
        assert_eq!(listed.add(DiskId(9), &[]), None);
        let popped = std::iter::from_fn(|| listed.pop_if(|block| block < id(3000)));
        let expected = (0..3000).flat_map(|n| [2, 3].into_iter().filter(move |d| n % d == 0).map(move |d| (n, d)));
        let expected = expected.map(|(n, disk)| (id(n), DiskId(disk), (n != 6).then_some((n, !n))));
        assert!(popped.map(|held| (held.block, held.disk, held.content)).eq(expected));
    }
}
