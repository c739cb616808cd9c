//! Reads parity groups from the map.
//!
//! Each page lists the groups of its blocks, but a group may go on into another page, or into the next part of a
//! multipart object. A [`Group`] has all the members together, wherever they are recorded.

use std::collections::{BTreeMap, btree_map};

use capstan_parity::{CODE, GroupShape, data_blocks_of, first_block_of};
use capstan_proto::{
    ids::{BlobId, BlockId},
    limits::PAGE_BLOCKS,
    v1::{BlockRecord, BlockSummary, ParityGroup},
};

use super::{
    page::{Block, Page},
    records::{self, Span},
    tables::{PAGES, VERSIONS, page_row},
};
use crate::consensus::kv::{KvError, View};

/// A data block or a parity block of a group.
#[derive(Clone, Debug)]
pub(crate) struct Member {
    pub(crate) id: BlockId,
    pub(crate) record: BlockRecord,
}

impl Member {
    pub(crate) fn block(&self) -> Block<'_> {
        (&self.record).into()
    }

    pub(crate) fn summary(&self) -> BlockSummary {
        BlockSummary { name: Some(self.id.into()), length: self.record.length, checksum: self.record.checksum }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Group {
    /// The layout's shape when the group was formed. An object's last group may have fewer data blocks.
    pub(crate) shape: GroupShape,
    /// The data blocks in order, and then the parity blocks.
    pub(crate) members: Vec<Member>,
}

impl Group {
    /// The number of data blocks, which is also how many members it takes to compute the others.
    pub(crate) fn data_blocks(&self) -> usize {
        self.members.len() - self.shape.parity as usize
    }

    pub(crate) fn data(&self) -> &[Member] {
        &self.members[..self.data_blocks()]
    }

    pub(crate) fn parity(&self) -> &[Member] {
        &self.members[self.data_blocks()..]
    }

    pub(crate) fn member(&self, id: BlockId) -> Option<&Member> {
        self.members.iter().find(|member| member.id == id)
    }
}

impl records::Group {
    /// A group of these data blocks, whose parity blocks have yet to be filled in.
    pub(crate) fn of(shape: GroupShape, data: &[BlockId]) -> Self {
        let span =
            |run: &[BlockId]| Span { blob_id: run[0].blob.0, first_index: run[0].index, block_count: run.len() as u32 };
        let data = data.chunk_by(|a, b| BlockId { index: a.index + 1, ..*a } == *b).map(span).collect();
        Self { data, parity_data: shape.data, parity_blocks: shape.parity, code: CODE, parity: Vec::new() }
    }

    pub(crate) fn shape(&self) -> GroupShape {
        GroupShape { data: self.parity_data, parity: self.parity_blocks }
    }

    pub(crate) fn data_ids(&self) -> impl Iterator<Item = BlockId> {
        self.data.iter().flat_map(|span| {
            let indexes = span.first_index..span.first_index + span.block_count;
            indexes.map(|index| BlockId { blob: BlobId(span.blob_id), index })
        })
    }

    /// Whether this only marks a block that is left over, and stays in copies.
    pub(crate) fn is_lone_block(&self) -> bool {
        self.data_ids().nth(1).is_none()
    }

    pub(crate) fn parity_ids(&self) -> impl Iterator<Item = BlockId> + use<> {
        let shape = GroupShape { data: self.data_ids().count() as u32, ..self.shape() };
        let first = self.data_ids().next().filter(|_| !self.is_lone_block());
        first.into_iter().flat_map(move |first| shape.parity_ids(first))
    }

    /// The group as a reader gets it, if this record has its parity blocks.
    pub(super) fn describe(&self) -> Option<ParityGroup> {
        let first_index = self.data.first().filter(|_| !self.parity.is_empty())?.first_index;
        let data_blocks = self.data_ids().count() as u32;
        Some(ParityGroup { first_index, data_blocks, code: self.code, parity: self.parity.clone() })
    }
}

/// The first block of the page that holds a data block.
pub(crate) fn page_start(block: BlockId) -> BlockId {
    BlockId { index: block.index / PAGE_BLOCKS * PAGE_BLOCKS, ..block }
}

/// Returns the groups that have a data block in the page that begins with `first`, in order.
pub(crate) fn of_page(view: &dyn View, first: BlockId, page: &Page) -> Result<Vec<Group>, KvError> {
    let (mut groups, mut pages) = (Vec::new(), BTreeMap::new());
    let unpack = |page: Page| (page.blocks().map(BlockRecord::from).collect::<Vec<_>>(), page.groups);
    for stored in page.groups.iter().filter(|stored| !stored.is_lone_block()) {
        let (mut members, mut parity) = (Vec::new(), Vec::new());
        for (number, id) in stored.data_ids().enumerate() {
            let (blocks, listed) = match pages.entry(page_start(id)) {
                btree_map::Entry::Occupied(known) => known.into_mut(),
                btree_map::Entry::Vacant(place) if page_start(id) == first => place.insert(unpack(page.clone())),
                btree_map::Entry::Vacant(place) => {
                    place.insert(unpack(PAGES.get(view, &page_row(id.blob.0, id.index))?.unwrap_or_default()))
                }
            };
            members.extend(blocks.get((id.index % PAGE_BLOCKS) as usize).map(|it| Member { id, record: it.clone() }));
            if number == 0 {
                parity.extend(listed.iter().filter(|it| it.data == stored.data).flat_map(|it| it.parity.clone()));
            }
        }
        members.extend(stored.parity_ids().zip(parity).map(|(id, record)| Member { id, record }));
        // Pages are missing only while a version is being freed.
        if members.len() == stored.data_ids().count() + stored.parity_blocks as usize {
            groups.push(Group { shape: stored.shape(), members });
        }
    }
    Ok(groups)
}

/// Returns the data blocks that a parity block was computed from, going by its name alone.
pub(crate) fn data_of(view: &dyn View, parity: BlockId) -> Result<Vec<BlockId>, KvError> {
    let (first, title) = (first_block_of(parity), title_to_encode(view, parity.blob)?.unwrap_or(parity.blob));
    let parts = VERSIONS.get(view, title.0)?.unwrap_or_default().parts;
    let ids = parts.iter().skip_while(|part| part.blob_id != first.blob.0).flat_map(|part| {
        let blob = BlobId(part.blob_id);
        (if blob == first.blob { first.index } else { 0 }..part.block_count).map(move |index| BlockId { blob, index })
    });
    Ok(ids.take(data_blocks_of(parity)).collect())
}

/// Returns the version whose blocks are grouped together with this blob's, or `None` if they are to stay as they are.
/// That is so for an object of one block, and for a part until its upload is complete.
pub(crate) fn title_to_encode(view: &dyn View, blob: BlobId) -> Result<Option<BlobId>, KvError> {
    Ok(VERSIONS.get(view, blob.0)?.and_then(|version| match version.owner {
        Some(_) if version.is_grouped_alone => Some(blob),
        Some(owner) => Some(BlobId(owner)),
        None => (!version.is_part && version.parts.iter().any(|part| part.block_count > 1)).then_some(blob),
    }))
}
