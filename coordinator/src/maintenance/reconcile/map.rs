//! Reads the blocks of current versions and open uploads from the map: in order a few at a time, or one by name.
//! Parity blocks are among them.

use std::ops::ControlFlow;

use capstan_parity::{first_block_of, first_parity_at, is_parity};
use capstan_proto::{
    ids::{BlobId, BlockId, DiskId},
    limits::PAGE_BLOCKS,
    v1::BlockSummary,
};

use crate::{
    catalogue::{
        groups::{self, Group, Member},
        page::{Block, Page},
        queries::{self, Blob},
        records::{self, Layout},
    },
    consensus::kv::{KvError, View},
};

/// The most pages and blocks that a walk reads in one step. A step holds up writes to the catalogue.
const STEP_PAGES: usize = 128;
const STEP_BLOCKS: u32 = 16 * PAGE_BLOCKS;
/// The most disks that a step considers as places for copies, summed over its blocks.
const STEP_CANDIDATES: usize = 1 << 16;

pub(super) const FIRST_BLOCK: BlockId = BlockId { blob: BlobId(0), index: 0 };

/// A block as the map has it.
#[derive(Clone, Copy)]
pub(super) struct Entry<'a> {
    pub(super) id: BlockId,
    pub(super) block: Block<'a>,
    pub(super) layout: Layout,
    /// The block's upload is still open. It is repaired and drained, but is balanced and moved home only after the
    /// commit.
    pub(super) is_open: bool,
    pub(super) group: Option<&'a Group>,
    /// The version whose groups the block is to join or leave. `None` if it stays as it is, whatever its layout.
    pub(super) title: Option<BlobId>,
}

impl<'a> Entry<'a> {
    /// Another member of this block's group.
    pub(super) fn sibling(&self, member: &'a Member) -> Self {
        Self { id: member.id, block: member.block(), ..*self }
    }

    /// The block's group, unless the layout no longer has such groups.
    pub(super) fn lasting_group(&self) -> Option<&'a Group> {
        self.group.filter(|group| self.layout.group() == Some(group.shape))
    }

    /// Whether the block is to be put in a group that does not exist yet.
    pub(super) fn awaits_group(&self) -> bool {
        self.group.is_none() && self.title.is_some() && self.layout.group().is_some()
    }

    /// Whether the block counts towards the disks' shares.
    pub(super) fn is_balanced(&self) -> bool {
        !self.is_open && !self.layout.is_pinned()
    }

    pub(super) fn holders(&self) -> impl Iterator<Item = DiskId> {
        self.block.disk_ids.iter().copied().map(DiskId)
    }

    pub(super) fn is_on(&self, disk: DiskId) -> bool {
        self.block.disk_ids.contains(&disk.0)
    }

    pub(super) fn summary(&self) -> BlockSummary {
        BlockSummary { name: Some(self.id.into()), length: self.block.length, checksum: self.block.checksum }
    }
}

/// Why a walk stopped.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Walked {
    ToTheEnd,
    ForAStep,
    /// The visitor declined the block at the cursor.
    Halted,
}

/// Ends a step early when each of its blocks has many disks to choose from.
#[derive(Default)]
pub(super) struct StepBudget(usize);

impl StepBudget {
    pub(super) fn spend(&mut self, disks: usize) {
        self.0 += disks;
    }

    pub(super) fn is_spent(&self) -> bool {
        self.0 >= STEP_CANDIDATES
    }
}

/// A page of a blob that maintenance looks after, with all that its entries refer to.
struct Loaded {
    first: BlockId,
    page: Page,
    layout: Layout,
    is_open: bool,
    groups: Vec<Group>,
    title: Option<BlobId>,
}

impl Loaded {
    fn read(view: &dyn View, first: BlockId, page: Page, blob: Blob) -> Result<Option<Self>, KvError> {
        let Some(layout) = blob.layout() else { return Ok(None) };
        let (is_open, groups) = (matches!(blob, Blob::Open(_)), groups::of_page(view, first, &page)?);
        let has_parity = layout.group().is_some() || !groups.is_empty();
        let title = if has_parity && !is_open { groups::title_to_encode(view, first.blob)? } else { None };
        Ok(Some(Self { first, page, layout, is_open, groups, title }))
    }

    fn entry<'a>(&'a self, id: BlockId, block: Block<'a>, group: Option<&'a Group>) -> Entry<'a> {
        let is_lone = |it: &records::Group| it.is_lone_block() && it.data_ids().eq([id]);
        let is_left_over = group.is_none() && self.title.is_some() && self.page.groups.iter().any(is_lone);
        Entry {
            id,
            block,
            layout: self.layout,
            is_open: self.is_open,
            group,
            title: self.title.filter(|_| !is_left_over),
        }
    }

    /// The page's data blocks from the one at `skip` on.
    fn data(&self, skip: usize) -> impl Iterator<Item = Entry<'_>> {
        self.page.blocks().zip(self.first.index..).skip(skip).map(|(block, index)| {
            let id = BlockId { index, ..self.first };
            self.entry(id, block, self.groups.iter().find(|group| group.member(id).is_some()))
        })
    }

    /// The parity blocks of the groups that begin in this page.
    fn parity(&self) -> impl Iterator<Item = Entry<'_>> {
        let own = self.groups.iter().filter(|group| groups::page_start(group.members[0].id) == self.first);
        own.flat_map(move |group| group.parity().iter().map(move |it| self.entry(it.id, it.block(), Some(group))))
    }
}

/// Visits blocks from `cursor` on, and leaves the cursor at the first block that has not been dealt with.
///
/// A blob's parity blocks sort after all its data, so the pages of a blob that has groups are read twice.
pub(super) fn walk(
    view: &dyn View,
    cursor: &mut BlockId,
    mut visit: impl FnMut(Entry) -> ControlFlow<()>,
) -> Result<Walked, KvError> {
    let (mut start, mut pages, mut blocks) = (*cursor, 0, 0);
    loop {
        let is_second_reading = is_parity(start);
        // The blob after whose last page the reading changes. If the walk begins within one, any page may have groups.
        let mut last_blob = (start.index > 0).then_some(start.blob);
        for row in queries::all_pages(view, first_block_of(start)) {
            let (first, page) = row?;
            if last_blob.is_some_and(|blob| blob != first.blob) {
                break;
            }
            if pages >= STEP_PAGES || blocks >= STEP_BLOCKS {
                *cursor = start.max(if is_second_reading { first_parity_at(first) } else { first });
                return Ok(Walked::ForAStep);
            }
            pages += 1;
            if is_second_reading && page.groups.is_empty() {
                continue;
            }
            let Some(loaded) = Loaded::read(view, first, page, queries::blob(view, first.blob.0)?)? else { continue };
            blocks += loaded.page.block_count();
            last_blob = last_blob.or((!loaded.groups.is_empty()).then_some(first.blob));
            let declines = |entry: &Entry| entry.id >= start && visit(*entry).is_break();
            let declined =
                if is_second_reading { loaded.parity().find(declines) } else { loaded.data(0).find(declines) };
            if let Some(entry) = declined {
                *cursor = entry.id;
                return Ok(Walked::Halted);
            }
        }
        start = match last_blob {
            Some(blob) if !is_second_reading => first_parity_at(BlockId { blob, index: 0 }),
            Some(BlobId(id)) if id < u64::MAX => BlockId { blob: BlobId(id + 1), index: 0 },
            _ => return Ok(Walked::ToTheEnd),
        };
    }
}

pub(super) enum Found<'a> {
    Current(Entry<'a>),
    /// The blob is current, but has no such parity block: the group has been dissolved, or was never committed.
    StrayParity,
    /// The blob is known, but the block is not current. Its copies stay or go with the blob.
    Unmanaged,
    Unknown,
}

/// Finds blocks in one view of the catalogue. It keeps the last page, so that neighbours share the cost of reading it.
#[derive(Default)]
pub(super) struct Finder {
    last: Option<(BlockId, Blob, Option<Loaded>)>,
}

impl Finder {
    pub(super) fn find(&mut self, view: &dyn View, id: BlockId) -> Result<Found<'_>, KvError> {
        let first = groups::page_start(first_block_of(id));
        let (_, blob, loaded) = match self.last.take() {
            Some(last) if last.0 == first => self.last.insert(last),
            _ => {
                let blob = queries::blob(view, id.blob.0)?;
                let loaded = queries::page(view, first)?.map(|page| Loaded::read(view, first, page, blob));
                self.last.insert((first, blob, loaded.transpose()?.flatten()))
            }
        };
        let entry = loaded.as_ref().and_then(|loaded| match is_parity(id) {
            true => loaded.parity().find(|entry| entry.id == id),
            false => loaded.data((id.index - first.index) as usize).next(),
        });
        Ok(match (*blob, entry) {
            (_, Some(entry)) => Found::Current(entry),
            (Blob::Current(_), _) if is_parity(id) => Found::StrayParity,
            (Blob::Unknown, _) => Found::Unknown,
            _ => Found::Unmanaged,
        })
    }
}
