//! Summarises where a title's blocks are, which is all that admission needs to know of the block map.

use std::collections::{BTreeMap, BTreeSet};

use capstan_proto::ids::DiskId;

use crate::layout::Arrangement;

/// A title's bytes, grouped by the set of disks that hold them.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Footprint {
    /// Each set of disks, with its fraction of the title. The fractions add up to 1, unless there are no blocks.
    pub(super) sets: Vec<(Vec<DiskId>, f64)>,
    /// Every disk that is in any of the sets, in order of id.
    pub(super) disks: Vec<DiskId>,
    pub(super) arrangement: Arrangement,
    /// The length of the longest block.
    pub(super) block_bytes: u32,
    /// The mean length of the blocks before the last, if they were cut unevenly: for a VARB disk, or in parts.
    pub(super) uneven_block_bytes: Option<u32>,
    pub(super) bytes: u64,
}

impl Footprint {
    /// Builds a footprint from the length and disks of each block: all of a title's blocks, or a fair sample.
    pub(crate) fn of(blocks: impl IntoIterator<Item = (u32, Vec<DiskId>)>) -> Self {
        let mut bytes_by_set = BTreeMap::<Vec<DiskId>, u64>::new();
        let (mut block_bytes, mut count, mut last_bytes) = (0, 0_u64, 0);
        for (length, mut disks) in blocks {
            disks.sort_unstable();
            *bytes_by_set.entry(disks).or_default() += u64::from(length);
            (block_bytes, count, last_bytes) = (block_bytes.max(length), count + 1, length);
        }
        let bytes: u64 = bytes_by_set.values().sum();
        let mean_bytes = (bytes - u64::from(last_bytes)).checked_div(count.saturating_sub(1));
        let uneven_block_bytes = mean_bytes.map(|mean| mean as u32).filter(|&mean| mean < block_bytes);
        let disks = bytes_by_set.keys().flatten().copied().collect::<BTreeSet<_>>().into_iter().collect();
        let sets = bytes_by_set.into_iter().map(|(set, held)| (set, held as f64 / bytes.max(1) as f64)).collect();
        Self { sets, disks, arrangement: Arrangement::default(), block_bytes, uneven_block_bytes, bytes }
    }

    pub(crate) fn arranged(self, arrangement: Arrangement) -> Self {
        Self { arrangement, ..self }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_short_last_block_does_not_make_a_title_uneven() {
        let mean = |lengths: &[u32]| Footprint::of(lengths.iter().map(|&it| (it, vec![DiskId(1)]))).uneven_block_bytes;
        assert_eq!([mean(&[]), mean(&[3]), mean(&[8, 8, 1]), mean(&[8, 6, 4, 1])], [None, None, None, Some(6)]);
    }
}
