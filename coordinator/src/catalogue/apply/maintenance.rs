//! Applies the commands of maintenance: moving copies, pausing balancing, and draining and removing disks.

use capstan_parity::{first_block_of, is_parity};
use capstan_proto::{
    failure::Failure,
    ids::{BlobId, BlockId},
    limits::PAGE_BLOCKS,
    v1::BlockRecord,
    v1::Reason,
};

use super::machine::{Machine, Outcome};
use crate::{
    catalogue::{
        command::{DrainDisks, Relocation, Remap, RemoveDisks},
        errors::no_such_disk,
        groups::page_start,
        page::Page,
        queries::{self, Blob},
        records::MaintenanceState,
        tables::{DISKS, MAINTENANCE, NODES, PAGES, REMOVED, USAGE, page_row},
    },
    consensus::kv::KvError,
};

impl Machine<'_> {
    pub(super) fn remap(&mut self, command: Remap) -> Result<(), KvError> {
        let Remap { mark, relocations, copied_bytes, balanced_for, gone_disk_ids, switches, regroupings } = command;
        let old = queries::maintenance_state(self.txn)?;
        if mark <= old.mark || mark.generation != self.totals.generation {
            return Ok(());
        }
        let moved_bytes = old.moved_bytes + copied_bytes;
        MAINTENANCE.put(self.txn, "", &MaintenanceState { mark, moved_bytes, balanced_for, gone_disk_ids, ..old });
        let page_of = |moved: &Relocation| page_start(first_block_of(block_of(moved)));
        relocations.chunk_by(|a, b| page_of(a) == page_of(b)).try_for_each(|in_page| self.relocate(in_page))?;
        regroupings.iter().try_for_each(|change| self.regroup(change))?;
        self.switch(switches)
    }

    fn relocate(&mut self, in_page: &[Relocation]) -> Result<(), KvError> {
        let BlockId { blob: BlobId(blob_id), index } = first_block_of(block_of(&in_page[0]));
        let blob = queries::blob(self.txn, blob_id)?;
        let Some(layout) = blob.layout() else { return Ok(()) };
        let Some(old) = PAGES.get(self.txn, &page_row(blob_id, index))? else { return Ok(()) };
        let mut blocks: Vec<BlockRecord> = old.blocks().map(Into::into).collect();
        let mut groups = old.groups.clone();
        for moved @ Relocation { old_disk_ids, new_disk_ids, .. } in in_page {
            let mut is_possible = !new_disk_ids.is_empty();
            for &disk_id in new_disk_ids.iter().filter(|disk_id| !old_disk_ids.contains(disk_id)) {
                is_possible &= DISKS.has(self.txn, disk_id)?;
            }
            let id = block_of(moved);
            let block = if is_parity(id) {
                let mut parity = groups.iter_mut().flat_map(|group| group.parity_ids().zip(&mut group.parity));
                parity.find(|(other, _)| *other == id).map(|(_, block)| block)
            } else {
                blocks.get_mut((id.index % PAGE_BLOCKS) as usize)
            };
            match block {
                Some(block) if is_possible && block.disk_ids == *old_disk_ids => {
                    block.disk_ids.clone_from(new_disk_ids);
                }
                _ => {}
            }
        }
        let new = Page { groups, ..Page::pack(&blocks) };
        if let Blob::Open(_) = blob {
            // An upload's blocks start to count as current at its commit, wherever they are by then.
            self.totals.upload_revision += 1;
        } else {
            self.totals.revision += 1;
            self.count_current(layout, [(&old, -1), (&new, 1)])?;
        }
        self.set_page(blob_id, index, Some(&new))
    }

    pub(super) fn pause_rebalance(&mut self, is_paused: bool) -> Result<(), KvError> {
        let state = MaintenanceState { is_paused, ..queries::maintenance_state(self.txn)? };
        MAINTENANCE.put(self.txn, "", &state);
        Ok(())
    }

    pub(super) fn drain_disks(&mut self, DrainDisks { disk_ids, cancel }: DrainDisks) -> Outcome<()> {
        let mut disks = Vec::new();
        for disk_id in disk_ids {
            disks.push((disk_id, DISKS.get(self.txn, disk_id)?.ok_or_else(|| no_such_disk(disk_id))?));
        }
        self.totals.drains += 1;
        for (disk_id, mut disk) in disks {
            disk.drain = (!cancel).then(|| disk.drain.unwrap_or(self.totals.drains));
            DISKS.put(self.txn, disk_id, &disk);
        }
        Ok(())
    }

    pub(super) fn remove_disks(&mut self, RemoveDisks { empty_disk_ids, dead_disk_ids }: RemoveDisks) -> Outcome<()> {
        for &disk_id in &empty_disk_ids {
            if USAGE.get(self.txn, disk_id)?.is_some_and(|usage| usage.blocks > 0) {
                let message = format!("disk {disk_id} still holds copies; see `capstan disk ls`");
                return Err(Failure::new(Reason::Conflict, message).into());
            }
        }
        for disk_id in empty_disk_ids.into_iter().chain(dead_disk_ids) {
            if let Some(disk) = DISKS.take(self.txn, disk_id)? {
                REMOVED.put(self.txn, disk_id, &());
                self.take_disk_from(disk.node_id)?;
                if !NODES.has(self.txn, disk.node_id)? {
                    self.revoke_credentials(disk.node_id)?;
                }
            }
        }
        Ok(())
    }
}

fn block_of(moved: &Relocation) -> BlockId {
    BlockId { blob: BlobId(moved.blob_id), index: moved.index }
}
