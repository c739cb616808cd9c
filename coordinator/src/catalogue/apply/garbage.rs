//! Retires and frees blobs, and keeps the garbage log: the list of freed blobs that every disk works through.

use capstan_proto::limits::{MAX_DELETE_BLOBS, PAGE_BLOCKS};

use super::{deferred::Task, machine::Machine};
use crate::{
    catalogue::{
        command::{Free, Swept},
        records::{Part, Retired},
        tables::{DEFERRED, DISKS, GARBAGE, INDEXES, RETIRED, VERSIONS},
    },
    consensus::kv::KvError,
};

impl Machine<'_> {
    pub(super) fn retire(&mut self, id: u64, retired: &Retired) {
        self.totals.retired += 1;
        RETIRED.put(self.txn, id, retired);
    }

    pub(super) fn free(&mut self, command: Free) -> Result<(), KvError> {
        for blob_id in command.upload_ids {
            if let Some(upload) = self.take_upload(blob_id)? {
                self.free_parts(blob_id, vec![upload.recorded.part(blob_id)])?;
            }
        }
        for id in command.retired_ids {
            // Skipping a version is safe, because the leader will name it again.
            if self.budget >= PAGE_BLOCKS.into()
                && !DEFERRED.has(self.txn, &Task::Uncount.row(id))?
                && let Some(retired) = RETIRED.take(self.txn, id)?
            {
                self.totals.retired -= 1;
                VERSIONS.delete(self.txn, id);
                INDEXES.delete(self.txn, id);
                self.free_parts(id, retired.parts)?;
            }
        }
        Ok(())
    }

    /// Frees blobs as far as the budget goes. The remaining blobs are retired again, marked as unreadable.
    fn free_parts(&mut self, id: u64, mut parts: Vec<Part>) -> Result<(), KvError> {
        for at in 0..parts.len() {
            let part = parts[at];
            if !self.try_spend(part.work()) {
                // Pages are removed from the end, so that the remaining pages still form a shorter blob.
                let affordable_pages = u32::try_from(self.budget / u64::from(PAGE_BLOCKS)).unwrap_or(u32::MAX);
                let kept_pages = part.block_count.div_ceil(PAGE_BLOCKS).saturating_sub(affordable_pages);
                let kept_blocks = part.block_count.min(kept_pages * PAGE_BLOCKS);
                assert!(kept_blocks == part.block_count || kept_blocks.is_multiple_of(PAGE_BLOCKS), "pages go whole");
                for index in (kept_blocks..part.block_count).step_by(PAGE_BLOCKS as usize) {
                    self.set_page(part.blob_id, index, None)?;
                }
                (parts[at].block_count, self.budget) = (kept_blocks, 0);
                self.retire(id, &Retired { parts: parts.split_off(at), was_aborted: true });
                break;
            }
            VERSIONS.delete(self.txn, part.blob_id);
            self.free_blob(part)?;
        }
        Ok(())
    }

    /// Finishes forgetting a version whose row in `RETIRED` has been deleted. The caller removes the version's pages.
    pub(super) fn forget_retired(&mut self, id: u64, retired: &Retired) {
        self.totals.retired -= 1;
        VERSIONS.delete(self.txn, id);
        INDEXES.delete(self.txn, id);
        retired.parts.iter().for_each(|part| VERSIONS.delete(self.txn, part.blob_id));
    }

    pub(super) fn unmap(&mut self, Part { blob_id, block_count }: Part) -> Result<(), KvError> {
        (0..block_count).step_by(PAGE_BLOCKS as usize).try_for_each(|index| self.set_page(blob_id, index, None))
    }

    fn free_blob(&mut self, part: Part) -> Result<(), KvError> {
        self.unmap(part)?;
        GARBAGE.put(self.txn, self.totals.garbage_end, &part.blob_id);
        self.totals.garbage_end += 1;
        Ok(())
    }

    pub(super) fn swept(&mut self, command: Swept) -> Result<(), KvError> {
        for (disk_id, position) in command.positions {
            if let Some(mut disk) = DISKS.get(self.txn, disk_id)? {
                disk.swept_to = disk.swept_to.max(position).min(self.totals.garbage_end);
                DISKS.put(self.txn, disk_id, &disk);
            }
        }
        let start = self.totals.garbage_start;
        let mut end = self.totals.garbage_end.min(start + MAX_DELETE_BLOBS as u64);
        for row in DISKS.scan_numbered(self.txn, 0) {
            end = end.min(row?.1.swept_to);
        }
        (start..end).for_each(|position| GARBAGE.delete(self.txn, position));
        self.totals.garbage_start = end;
        Ok(())
    }
}
