//! Which disks a title's reads can go to.

use std::collections::{BTreeMap, BTreeSet};

use capstan_proto::ids::DiskId;

use crate::placement::Stripes;

/// What a title's layout means for the way that it is played.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Arrangement {
    #[default]
    Random,
    Striped(Stripes),
    Chunked,
}

/// A title's bytes, grouped by the set of disks that hold them.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Footprint {
    /// The fractions add up to 1, unless there are no blocks.
    pub(super) sets: Vec<(Vec<DiskId>, f64)>,
    /// Each disk of the sets, once.
    pub(super) disks: Vec<DiskId>,
    pub(super) arrangement: Arrangement,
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
        let disks = bytes_by_set.keys().flatten().copied().collect::<BTreeSet<_>>().into_iter().collect();
        let sets = bytes_by_set.into_iter().map(|(set, held)| (set, held as f64 / bytes.max(1) as f64)).collect();
        Self { sets, disks, arrangement: Arrangement::Random, block_bytes, bytes }
    }

    pub(crate) fn arranged(self, arrangement: Arrangement) -> Self {
        Self { arrangement, ..self }
    }
}
