//! Decides how much of a stopped recording can be saved, from what the disks say that they have. It does no I/O.

use std::collections::BTreeMap;

use capstan_proto::{
    ids::{BlobId, BlockId, DiskId},
    v1::TailCopy,
};

use crate::catalogue::recordings::WriteLease;

/// The copies that the disks have of each block.
pub(super) type Copies = BTreeMap<BlockId, Vec<(DiskId, TailCopy)>>;

/// Returns the blocks that follow on from `next` with no byte missing, each as its longest copy and the disks that have that.
pub(super) fn salvage(mut next: BlockId, lease: &WriteLease, copies: &Copies) -> Vec<(TailCopy, Vec<DiskId>)> {
    let mut blocks = Vec::new();
    while lease.recoverable_blocks.is_none_or(|most| blocks.len() < most as usize) {
        // A writer that did not hear in time that its blob could end went on in the same one.
        if (next.blob.0, next.index) == (lease.blob_id, lease.blob_end)
            && lease.next_blob_id != 0
            && !copies.contains_key(&next)
        {
            next = BlockId { blob: BlobId(lease.next_blob_id), index: 0 };
        }
        let found = copies.get(&next).map_or(&[][..], Vec::as_slice);
        let Some(&(_, best)) = found.iter().max_by_key(|(_, copy)| (copy.length, copy.is_whole)) else { break };
        let same = found.iter().filter(|(_, copy)| (copy.length, copy.checksum) == (best.length, best.checksum));
        let mut disks: Vec<_> = same.map(|&(disk, _)| disk).collect();
        // A disk lists a block twice just after storing it.
        disks.dedup();
        blocks.push((best, disks));
        if !best.is_whole {
            break;
        }
        next.index += 1;
    }
    blocks
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each copy is a blob, an index, a disk, a length, and whether it is whole. Returns the lengths and the disks.
    fn saved(lease: WriteLease, found: &[(u64, u32, u32, u32, bool)]) -> Vec<(u32, Vec<u32>)> {
        let mut copies = Copies::new();
        for &(blob, index, disk, length, is_whole) in found {
            let block = BlockId { blob: BlobId(blob), index };
            copies
                .entry(block)
                .or_default()
                .push((DiskId(disk), TailCopy { block: Some(block.into()), length, checksum: 0, is_whole }));
        }
        let blocks = salvage(BlockId { blob: BlobId(1), index: 0 }, &WriteLease { blob_id: 1, ..lease }, &copies);
        blocks.into_iter().map(|(copy, disks)| (copy.length, disks.iter().map(|disk| disk.0).collect())).collect()
    }

    #[test]
    fn nothing_is_joined_to_a_block_that_lacks_its_end() {
        let found =
            [(1, 0, 1, 9, true), (1, 0, 2, 9, false), (1, 1, 1, 4, false), (1, 1, 2, 5, false), (1, 2, 3, 2, false)];
        assert_eq!(saved(WriteLease::default(), &found), [(9, vec![1, 2]), (5, vec![2])]);
        // An earlier leader has had the second block stored, so it now looks whole.
        let found = [(1, 0, 1, 9, true), (1, 1, 2, 5, true), (1, 2, 3, 2, false)];
        assert_eq!(saved(WriteLease { recoverable_blocks: Some(2), ..WriteLease::default() }, &found).len(), 2);
    }

    #[test]
    fn the_next_blob_follows_only_at_the_agreed_end() {
        let lease = WriteLease { next_blob_id: 2, blob_end: 2, ..WriteLease::default() };
        let (first, second, later) = ((1, 0, 1, 9, true), (1, 1, 1, 8, true), (2, 0, 1, 7, false));
        assert_eq!(saved(lease, &[first, second, later]).len(), 3);
        assert_eq!(saved(lease, &[first, later]).len(), 1);
        assert_eq!(saved(lease, &[first, second, (1, 2, 1, 6, false)])[2].0, 6);
    }
}
