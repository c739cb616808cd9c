//! Which disks a title's reads can go to.

use std::collections::BTreeMap;

use capstan_proto::ids::DiskId;

/// A title's bytes, grouped by the set of disks that hold them.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Footprint {
    /// The fractions add up to 1, unless there are no blocks.
    pub(super) sets: Vec<(Vec<DiskId>, f64)>,
    /// The length of the longest block.
    pub(super) block_bytes: u32,
    pub(super) bytes: u64,
}

impl Footprint {
    /// From each block's length and disks: all of a title's, or a fair sample.
    pub(crate) fn of(blocks: impl IntoIterator<Item = (u32, Vec<DiskId>)>) -> Self {
        let mut bytes_by_set = BTreeMap::<Vec<DiskId>, u64>::new();
        let mut block_bytes = 0;
        for (length, mut disks) in blocks {
            disks.sort_unstable();
            *bytes_by_set.entry(disks).or_default() += u64::from(length);
            block_bytes = block_bytes.max(length);
        }
        let bytes: u64 = bytes_by_set.values().sum();
        let sets = bytes_by_set.into_iter().map(|(set, held)| (set, held as f64 / bytes.max(1) as f64)).collect();
        Self { sets, block_bytes, bytes }
    }
}
