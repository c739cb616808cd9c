//! Forms and dissolves parity groups. Each is one change to the map, so a block is never without its copies and without
//! its group.

use std::collections::{BTreeMap, btree_map::Entry};

use capstan_proto::{
    ids::{BlobId, BlockId},
    limits::PAGE_BLOCKS,
    v1::BlockRecord,
};

use super::machine::Machine;
use crate::{
    catalogue::{
        command::{Regrouping, Relocation},
        groups::page_start,
        page::Page,
        queries::{self, Blob},
        records::{Group, Layout},
        tables::DISKS,
    },
    consensus::kv::KvError,
};

/// A page that a regrouping changes.
struct Draft {
    layout: Layout,
    old: Page,
    blocks: Vec<BlockRecord>,
}

impl Machine<'_> {
    pub(super) fn regroup(&mut self, change: &Regrouping) -> Result<(), KvError> {
        let Some(drafts) = self.draft(change)? else { return Ok(()) };
        let Regrouping { group, dissolves, .. } = change;
        for (first, Draft { layout, old, blocks }) in drafts {
            let mut new = old.with_blocks(&blocks);
            new.groups.retain(|other| !overlap(other, group));
            if !dissolves {
                let has_first = group.data_ids().next().map(page_start) == Some(first);
                new.groups.push(if has_first { group.clone() } else { Group { parity: Vec::new(), ..group.clone() } });
                // A walk through the map relies on this order to meet the parity blocks in order of name.
                new.groups.sort_by_key(|group| group.data_ids().find(|&id| page_start(id) == first));
            }
            self.count_current(layout, [(&old, -1), (&new, 1)])?;
            self.set_page(first.blob.0, first.index, Some(&new))?;
        }
        self.totals.revision += 1;
        Ok(())
    }

    /// Returns the pages with their blocks relocated, or `None` if the change no longer applies. Nothing is written.
    fn draft(&self, change: &Regrouping) -> Result<Option<BTreeMap<BlockId, Draft>>, KvError> {
        let Regrouping { group, dissolves, relocations } = change;
        let id_of = |moved: &Relocation| BlockId { blob: BlobId(moved.blob_id), index: moved.index };
        let mut is_possible = relocations.iter().map(id_of).eq(group.data_ids())
            && (*dissolves || group.parity.len() == group.parity_ids().count());
        let moved_to =
            relocations.iter().flat_map(|it| it.new_disk_ids.iter().filter(|id| !it.old_disk_ids.contains(id)));
        for &disk_id in moved_to.chain(group.parity.iter().flat_map(|block| &block.disk_ids)) {
            is_possible &= DISKS.has(self.txn, disk_id)?;
        }
        let mut drafts = BTreeMap::new();
        for moved in relocations {
            let draft = match drafts.entry(page_start(id_of(moved))) {
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(place) => {
                    let found = (queries::blob(self.txn, moved.blob_id)?, queries::page(self.txn, id_of(moved))?);
                    let (Blob::Current(layout), Some(old)) = found else { return Ok(None) };
                    let is_wanted = layout.group() == Some(group.shape());
                    let mut present = old.groups.iter().filter(|it| overlap(it, group) && !it.is_lone_block());
                    is_possible &= match present.next() {
                        Some(present) => *dissolves && !is_wanted && present.data == group.data,
                        None => !dissolves && is_wanted,
                    };
                    place.insert(Draft { layout, blocks: old.blocks().map(Into::into).collect(), old })
                }
            };
            match draft.blocks.get_mut((moved.index % PAGE_BLOCKS) as usize) {
                Some(block) if block.disk_ids == moved.old_disk_ids && !moved.new_disk_ids.is_empty() => {
                    block.disk_ids.clone_from(&moved.new_disk_ids);
                }
                _ => is_possible = false,
            }
        }
        Ok(is_possible.then_some(drafts))
    }
}

fn overlap(a: &Group, b: &Group) -> bool {
    a.data_ids().any(|id| b.data_ids().any(|other| other == id))
}
