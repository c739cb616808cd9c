//! Reads the blocks of current versions and open uploads from the map: in order a few at a time, or one by name.

use std::ops::ControlFlow;

use capstan_proto::{
    ids::{BlobId, BlockId, DiskId},
    limits::PAGE_BLOCKS,
    v1::BlockSummary,
};

use crate::{
    catalogue::{
        page::{Block, Page},
        queries::{self, Blob},
        records::Layout,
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
}

impl<'a> Entry<'a> {
    /// `None` if maintenance leaves the blob alone.
    fn of(id: BlockId, block: Block<'a>, blob: Blob) -> Option<Self> {
        Some(Self { id, block, layout: blob.layout()?, is_open: matches!(blob, Blob::Open(_)) })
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

/// Visits blocks from `cursor` on, and leaves the cursor at the first block that has not been dealt with.
pub(super) fn walk(
    view: &dyn View,
    cursor: &mut BlockId,
    mut visit: impl FnMut(Entry) -> ControlFlow<()>,
) -> Result<Walked, KvError> {
    let (start, mut blocks) = (*cursor, 0);
    for (pages, row) in queries::all_pages(view, start).enumerate() {
        let (first, page) = row?;
        if pages == STEP_PAGES || blocks >= STEP_BLOCKS {
            *cursor = first;
            return Ok(Walked::ForAStep);
        }
        let blob = queries::blob(view, first.blob.0)?;
        if blob.layout().is_none() {
            continue;
        }
        blocks += page.block_count();
        for (block, index) in page.blocks().zip(first.index..) {
            let id = BlockId { index, ..first };
            if id >= start && Entry::of(id, block, blob).is_some_and(|entry| visit(entry).is_break()) {
                *cursor = id;
                return Ok(Walked::Halted);
            }
        }
    }
    Ok(Walked::ToTheEnd)
}

pub(super) enum Found<'a> {
    Current(Entry<'a>),
    /// The blob is known, but the block is not current. Its copies stay or go with the blob.
    Unmanaged,
    Unknown,
}

/// Finds blocks in one view of the catalogue. It keeps the last page, so that neighbours share the cost of reading it.
#[derive(Default)]
pub(super) struct Finder {
    last: Option<((BlobId, u32), Blob, Option<Page>)>,
}

impl Finder {
    pub(super) fn find(&mut self, view: &dyn View, id: BlockId) -> Result<Found<'_>, KvError> {
        let key = (id.blob, id.index / PAGE_BLOCKS);
        let (_, blob, page) = match self.last.take() {
            Some(last) if last.0 == key => self.last.insert(last),
            _ => self.last.insert((key, queries::blob(view, id.blob.0)?, queries::page(view, id)?)),
        };
        let block = page.as_ref().and_then(|page| page.blocks().nth((id.index % PAGE_BLOCKS) as usize));
        Ok(match (*blob, block.and_then(|block| Entry::of(id, block, *blob))) {
            (_, Some(entry)) => Found::Current(entry),
            (Blob::Unknown, _) => Found::Unknown,
            _ => Found::Unmanaged,
        })
    }
}
