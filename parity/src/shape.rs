//! The sizes that a group may have, and the names of its parity blocks.
//!
//! A parity block belongs to the blob of its group's first block, so it is read under the same permit and freed with
//! that blob. Its index says which group it is from and how that was cut, so a name always stands for the same bytes.

use std::fmt;

use capstan_proto::{failure::Failure, ids::BlockId, limits::MAX_OBJECT_BLOCKS};

const MAX_DATA_BLOCKS: u32 = 16;
const MAX_PARITY_BLOCKS: u32 = 4;
/// The most members of a group.
pub const MAX_GROUP_WIDTH: usize = (MAX_DATA_BLOCKS + MAX_PARITY_BLOCKS) as usize;
/// Parity blocks have this index or a higher one, so they sort after all the data blocks of their blob.
pub const FIRST_PARITY_INDEX: u32 = 1 << 31;
/// The low bits of a parity block's index, which hold its group's shape and its own number.
const SHAPE_BITS: u32 = 8;
const _: () = assert!(MAX_OBJECT_BLOCKS << SHAPE_BITS <= FIRST_PARITY_INDEX);

/// How many data blocks and parity blocks a group has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct GroupShape {
    /// Any this many members give all the others.
    pub data: u32,
    /// This many members may be lost.
    pub parity: u32,
}

impl GroupShape {
    /// Checks numbers that come from outside.
    pub fn new(data: u32, parity: u32) -> Result<Self, Failure> {
        if (2..=MAX_DATA_BLOCKS).contains(&data) && (1..=MAX_PARITY_BLOCKS).contains(&parity) {
            return Ok(Self { data, parity });
        }
        Err(Failure::invalid(format!(
            "there is no parity {data}+{parity}: a group has 2 to {MAX_DATA_BLOCKS} data blocks and 1 to \
             {MAX_PARITY_BLOCKS} parity blocks"
        )))
    }

    /// The number of members, each of which needs a disk of its own.
    pub fn width(self) -> usize {
        (self.data + self.parity) as usize
    }

    /// The room that a group takes, as a multiple of its data.
    pub fn room(self) -> f64 {
        self.width() as f64 / f64::from(self.data)
    }

    /// The names of the parity blocks of the group that begins with `first`.
    pub fn parity_ids(self, first: BlockId) -> impl Iterator<Item = BlockId> {
        let base = first_parity_at(first).index | (self.data - 1) << 4 | (self.parity - 1) << 2;
        (0..self.parity).map(move |number| BlockId { index: base | number, ..first })
    }
}

impl fmt::Display for GroupShape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}+{}", self.data, self.parity)
    }
}

/// Whether a name is that of a parity block.
pub fn is_parity(block: BlockId) -> bool {
    block.index >= FIRST_PARITY_INDEX
}

/// The least name that a parity block can have if its group begins with `first` or later.
pub fn first_parity_at(first: BlockId) -> BlockId {
    BlockId { index: FIRST_PARITY_INDEX | first.index << SHAPE_BITS, ..first }
}

/// The first block of a parity block's group. A data block is returned as it is.
pub fn first_block_of(block: BlockId) -> BlockId {
    match block.index.checked_sub(FIRST_PARITY_INDEX) {
        Some(index) => BlockId { index: index >> SHAPE_BITS, ..block },
        None => block,
    }
}

/// How many data blocks a parity block was computed from.
pub fn data_blocks_of(parity: BlockId) -> usize {
    (parity.index >> 4 & 0xf) as usize + 1
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use capstan_proto::ids::BlobId;

    use super::*;

    #[test]
    fn names_are_fixed_and_no_two_groups_share_one() {
        let block = |index| BlockId { blob: BlobId(7), index };
        let ids: Vec<_> = GroupShape::new(4, 2).unwrap().parity_ids(block(12)).collect();
        assert_eq!(ids, [block(0x8000_0c34), block(0x8000_0c35)]);
        let mut seen = BTreeSet::new();
        for first in [0, 1, MAX_OBJECT_BLOCKS - 1].map(block) {
            for shape in (0..20).flat_map(|data| (0..6).filter_map(move |parity| GroupShape::new(data, parity).ok())) {
                assert!(
                    shape.parity_ids(first).all(|id| is_parity(id) && first_block_of(id) == first && seen.insert(id))
                );
            }
        }
        assert_eq!(seen.len(), 3 * 15 * 10);
    }
}
