//! Packs and unpacks a page of the map, which holds up to 256 consecutive blocks of one blob.

use capstan_proto::v1::BlockRecord;

pub(crate) use crate::stored::records::Page;

/// One block of a page.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Block<'a> {
    pub(crate) length: u32,
    pub(crate) checksum: u32,
    pub(crate) disk_ids: &'a [u32],
}

impl From<Block<'_>> for BlockRecord {
    fn from(block: Block) -> Self {
        Self { length: block.length, checksum: block.checksum, disk_ids: block.disk_ids.to_vec() }
    }
}

impl<'a> From<&'a BlockRecord> for Block<'a> {
    fn from(record: &'a BlockRecord) -> Self {
        Self { length: record.length, checksum: record.checksum, disk_ids: &record.disk_ids }
    }
}

impl Page {
    pub(super) fn pack(blocks: &[BlockRecord]) -> Self {
        let mut page = Self::default();
        let mut last_length = 0;
        for block in blocks {
            page.length_steps.push(i64::from(block.length) - last_length);
            last_length = block.length.into();
            page.checksums.push(block.checksum);
            page.copies.push(block.disk_ids.len() as u32);
            page.disk_ids.extend(&block.disk_ids);
        }
        page
    }

    /// This page with other records for its data blocks. It keeps its parity groups.
    pub(super) fn with_blocks(&self, blocks: &[BlockRecord]) -> Self {
        Self { groups: self.groups.clone(), ..Self::pack(blocks) }
    }

    /// The data blocks, and then the parity blocks of the groups that begin in this page.
    pub(crate) fn blocks_with_parity(&self) -> impl Iterator<Item = Block<'_>> {
        self.blocks().chain(self.groups.iter().flat_map(|group| &group.parity).map(Block::from))
    }

    pub(crate) fn block_count(&self) -> u32 {
        self.checksums.len() as u32
    }

    pub(crate) fn blocks(&self) -> impl Iterator<Item = Block<'_>> {
        let columns = self.length_steps.iter().zip(&self.checksums).zip(&self.copies);
        columns.scan((0, self.disk_ids.as_slice()), |(length, rest), ((step, &checksum), &copies)| {
            *length += step;
            Some(Block { length: *length as u32, checksum, disk_ids: rest.split_off(..copies as usize)? })
        })
    }
}

#[cfg(test)]
mod tests {
    use capstan_proto::limits::{DEFAULT_BLOCK_BYTES, MAX_BLOCK_BYTES, PAGE_BLOCKS};
    use prost::Message;

    use super::*;

    #[test]
    fn blocks_may_differ_in_length_and_copies() {
        let block = |length, disk_ids: &[u32]| BlockRecord { length, checksum: !length, disk_ids: disk_ids.to_vec() };
        let blocks = [block(MAX_BLOCK_BYTES, &[1]), block(1, &[u32::MAX, 2, 3]), block(70_000, &[5, 4])];
        let page = Page::decode(Page::pack(&blocks).encode_to_vec().as_slice()).unwrap();
        assert_eq!(page.blocks().map(BlockRecord::from).collect::<Vec<_>>(), blocks);
    }

    #[test]
    fn a_block_among_a_thousand_disks_takes_ten_bytes() {
        let block = |n| BlockRecord { length: DEFAULT_BLOCK_BYTES, checksum: n, disk_ids: vec![200 + n, 1000 - n] };
        let page = Page::pack(&(0..PAGE_BLOCKS).map(block).collect::<Vec<_>>());
        assert!(page.encoded_len() <= 10 * PAGE_BLOCKS as usize + 16, "{}", page.encoded_len());
    }
}
