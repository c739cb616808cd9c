//! Summarises where a title's blocks are, which is all that admission needs to know of the block map.

use std::collections::{BTreeMap, BTreeSet};

use capstan_proto::ids::DiskId;

use crate::{
    catalogue::groups::{Group, Member},
    layout::Arrangement,
};

/// Where the members of a parity group are.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct GroupFootprint {
    /// The disks of each data block in order, with its fraction of the title.
    pub(super) data: Vec<(Vec<DiskId>, f64)>,
    pub(super) parity: Vec<Vec<DiskId>>,
}

/// A title's bytes, grouped by the set of disks that hold them.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Footprint {
    /// Each set of disks that has blocks in no parity group, with its fraction of the title.
    pub(super) sets: Vec<(Vec<DiskId>, f64)>,
    /// With the fractions of `sets`, theirs add up to 1, unless there are no blocks.
    pub(super) groups: Vec<GroupFootprint>,
    /// Every disk that is in any of the sets or groups, in order of id.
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
        Self::with_groups(blocks, &[])
    }

    /// Like `of`, for a title in which only `blocks` are in no group.
    pub(crate) fn with_groups(blocks: impl IntoIterator<Item = (u32, Vec<DiskId>)>, groups: &[Group]) -> Self {
        let mut bytes_by_set = BTreeMap::<Vec<DiskId>, u64>::new();
        let mut lengths: Vec<_> = groups.iter().flat_map(Group::data).map(|member| member.record.length).collect();
        for (length, mut disks) in blocks {
            disks.sort_unstable();
            *bytes_by_set.entry(disks).or_default() += u64::from(length);
            lengths.push(length);
        }
        let (bytes, block_bytes) =
            (lengths.iter().copied().map(u64::from).sum::<u64>(), lengths.iter().copied().fold(0, u32::max));
        let mean_bytes =
            lengths.split_last().and_then(|(&last, rest)| (bytes - u64::from(last)).checked_div(rest.len() as u64));
        let uneven_block_bytes = mean_bytes.map(|mean| mean as u32).filter(|&mean| mean < block_bytes);
        let holders = |member: &Member| member.record.disk_ids.iter().copied().map(DiskId).collect::<Vec<_>>();
        let mut disks: BTreeSet<_> = bytes_by_set.keys().flatten().copied().collect();
        disks.extend(groups.iter().flat_map(|group| &group.members).flat_map(holders));
        let fraction = |held: u64| held as f64 / bytes.max(1) as f64;
        let groups = groups.iter().map(|group| GroupFootprint {
            data: group.data().iter().map(|member| (holders(member), fraction(member.record.length.into()))).collect(),
            parity: group.parity().iter().map(holders).collect(),
        });
        Self {
            sets: bytes_by_set.into_iter().map(|(set, held)| (set, fraction(held))).collect(),
            groups: groups.collect(),
            disks: disks.into_iter().collect(),
            arrangement: Arrangement::default(),
            block_bytes,
            uneven_block_bytes,
            bytes,
        }
    }

    /// About how much work it is to price the title, counted in sets of disks.
    pub(super) fn size(&self) -> usize {
        self.sets.len() + self.groups.iter().map(|group| group.data.len() + group.parity.len()).sum::<usize>()
    }

    /// The most data blocks in any parity group that the title has or is about to have, or 0.
    pub(super) fn group_blocks(&self) -> u32 {
        let coming = self.arrangement.shape.group().map_or(0, |shape| shape.data);
        self.groups.iter().map(|group| group.data.len() as u32).fold(coming, u32::max)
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
