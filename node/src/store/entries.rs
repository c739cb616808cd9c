//! A sorted map from block id to `Entry`, which takes little more memory than the 32 bytes of each pair.
//!
//! A plain `BTreeMap` takes about twice that, because its nodes are small and a third to a half empty.

use std::{
    collections::BTreeMap,
    ops::{Index, Range, RangeFrom},
};

use capstan_proto::ids::{BlobId, BlockId};

use super::stored_bytes;

const LEAF_ENTRIES: usize = if cfg!(test) { 4 } else { 128 };
/// A leaf grows by this many entries at a time, since doubling would waste memory.
const GROWTH: usize = LEAF_ENTRIES.div_ceil(8);
const LAST_BLOCK: BlockId = BlockId { blob: BlobId(u64::MAX), index: u32::MAX };
pub(crate) const FIRST_BLOCK: BlockId = BlockId { blob: BlobId(0), index: 0 };

/// Where a stored block lies, and its length and checksum.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Entry {
    pub(super) address: u64,
    pub(crate) length: u32,
    pub(crate) checksum: u32,
}

impl Entry {
    pub(super) fn extent(self) -> Range<u64> {
        self.address..self.address + u64::from(stored_bytes(self.length))
    }
}

type Leaf = Vec<(BlockId, Entry)>;

#[derive(Default)]
pub(super) struct Entries {
    /// Sorted runs of entries, each keyed by the highest id that it may hold. No leaf is empty.
    leaves: BTreeMap<BlockId, Leaf>,
    len: usize,
}

fn search(leaf: &Leaf, block: BlockId) -> Result<usize, usize> {
    leaf.binary_search_by_key(&block, |&(name, _)| name)
}

impl Entries {
    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn get(&self, block: &BlockId) -> Option<&Entry> {
        let (_, leaf) = self.leaves.range(block..).next()?;
        Some(&leaf[search(leaf, *block).ok()?].1)
    }

    pub(super) fn values(&self) -> impl Iterator<Item = &Entry> {
        self.leaves.values().flatten().map(|(_, entry)| entry)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (&BlockId, &Entry)> {
        self.leaves.values().flatten().map(|(block, entry)| (block, entry))
    }

    pub(super) fn range(&self, RangeFrom { start }: RangeFrom<BlockId>) -> impl Iterator<Item = (&BlockId, &Entry)> {
        let leaves = self.leaves.range(start..).map(|(_, leaf)| leaf);
        let rest = leaves.flat_map(move |leaf| &leaf[leaf.partition_point(|&(name, _)| name < start)..]);
        rest.map(|(block, entry)| (block, entry))
    }

    /// Inserts an entry, and returns the one that it replaces.
    pub(super) fn insert(&mut self, block: BlockId, entry: Entry) -> Option<Entry> {
        let leaf = match self.leaves.range_mut(block..).next() {
            Some((_, leaf)) => leaf,
            None => self.leaves.entry(LAST_BLOCK).or_default(),
        };
        let place = match search(leaf, block) {
            Ok(place) => return Some(std::mem::replace(&mut leaf[place].1, entry)),
            Err(place) => place,
        };
        if leaf.len() == leaf.capacity() {
            leaf.reserve_exact(GROWTH);
        }
        leaf.insert(place, (block, entry));
        self.len += 1;
        if leaf.len() >= LEAF_ENTRIES {
            let lower: Leaf = leaf.drain(..LEAF_ENTRIES / 2).collect();
            leaf.shrink_to_fit();
            self.leaves.insert(lower[lower.len() - 1].0, lower);
        }
        None
    }

    pub(super) fn remove(&mut self, block: &BlockId) -> Option<Entry> {
        let (&bound, leaf) = self.leaves.range_mut(block..).next()?;
        let (_, entry) = leaf.remove(search(leaf, *block).ok()?);
        self.len -= 1;
        if leaf.is_empty() {
            self.leaves.remove(&bound);
        } else if leaf.capacity() > leaf.len() + 2 * GROWTH {
            leaf.shrink_to_fit();
        }
        Some(entry)
    }
}

impl Index<&BlockId> for Entries {
    type Output = Entry;

    fn index(&self, block: &BlockId) -> &Entry {
        self.get(block).expect("the block is stored")
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn they_match_a_map(steps in prop::collection::vec((0..4_u64, 0..10_u32, any::<Option<u32>>()), 0..200)) {
            let (mut entries, mut model) = (Entries::default(), BTreeMap::new());
            for (blob, index, checksum) in steps {
                let block = BlockId { blob: BlobId(u64::MAX - blob), index: u32::MAX - index };
                prop_assert_eq!(entries.get(&block), model.get(&block));
                match checksum.map(|checksum| Entry { checksum, ..Entry::default() }) {
                    Some(entry) => prop_assert_eq!(entries.insert(block, entry), model.insert(block, entry)),
                    None => prop_assert_eq!(entries.remove(&block), model.remove(&block)),
                }
                prop_assert!(entries.range(block..).eq(model.range(block..)));
                prop_assert!(entries.len() == model.len() && entries.values().eq(model.values()));
            }
        }
    }
}
