//! Makes a restored or recovered catalogue safe to use, although it may have missed the latest changes.

use super::machine::Machine;
use crate::{
    catalogue::{
        records::{Disk, Node, Totals},
        tables::{DISKS, GARBAGE, NODES, RETIRED, TOTALS, UPLOADS},
    },
    consensus::kv::{KvError, Txn},
};

/// The number of rows that one step deletes from each table.
const STEP_ROWS: usize = 256;
/// A renewal skips at least this many disk ids, whatever the clock says, as the lost history may have used some.
const DISK_ID_GAP: u32 = 10_000;
/// After a renewal, disk ids continue from at least the number of seconds since this time, 2026-01-01.
const DISK_ID_EPOCH_SECONDS: u64 = 1_767_225_600;
/// A clock that is far ahead must not use up the ids.
const LAST_TIMED_DISK_ID: u64 = 3 << 30;

/// The start of a new generation of the catalogue. Only disk ids could be given out twice, since all other ids are
/// random.
#[derive(Clone, Copy)]
pub(crate) struct Renewal {
    generation: u64,
    last_disk_id: u32,
}

impl Renewal {
    /// Plans a renewal. `known_generation` is the latest generation that any reachable machine reported. The clock
    /// covers the machines that could not be asked, and gives two restores of one backup different generations.
    pub(crate) fn after(totals: Totals, known_generation: u64, unix_ms: u64) -> Self {
        let generation = totals.generation.max(known_generation).saturating_add(1).max(unix_ms);
        let seconds = (generation / 1000).saturating_sub(DISK_ID_EPOCH_SECONDS).min(LAST_TIMED_DISK_ID) as u32;
        Self { generation, last_disk_id: seconds.max(totals.last_disk_id.saturating_add(DISK_ID_GAP)) }
    }

    /// Does a bounded part of the work, and returns whether there is more.
    pub(crate) fn step(self, txn: &mut dyn Txn) -> Result<bool, KvError> {
        let totals = TOTALS.get(txn, "")?.unwrap_or_default();
        let Self { generation, last_disk_id } = self;
        let mut machine = Machine::new(txn, Totals { generation, last_disk_id, ..totals }, 0);
        let has_more =
            machine.give_up_multiparts(STEP_ROWS)? || machine.resume_deletes()? || machine.forget_pending_deletes()?;
        if !has_more {
            machine.reset_registry()?;
        }
        TOTALS.put(machine.txn, "", &machine.totals);
        Ok(has_more)
    }
}

impl Machine<'_> {
    /// Forgets some of the uploads, retired versions and garbage, and returns whether there were any.
    ///
    /// An upload may have been committed in the history that was lost, and a surviving log may end in a `Free` that
    /// never took effect. So nothing that was due to be deleted is deleted. It stays on the disks until an operator
    /// decides.
    fn forget_pending_deletes(&mut self) -> Result<bool, KvError> {
        // A recording's blobs stay, since the next leader finishes it with what the disks have.
        let uploads =
            UPLOADS.scan_numbered(self.txn, 0).filter(|row| !row.as_ref().is_ok_and(|row| row.1.recording_id != 0));
        let uploads = uploads.take(STEP_ROWS).collect::<Result<Vec<_>, _>>()?;
        let retired = RETIRED.scan_numbered(self.txn, 0).take(STEP_ROWS).collect::<Result<Vec<_>, _>>()?;
        let garbage = self.totals.garbage_start..self.totals.garbage_end;
        let has_work = !(uploads.is_empty() && retired.is_empty() && garbage.is_empty());
        for (blob_id, upload) in uploads {
            UPLOADS.delete(self.txn, blob_id);
            self.unmap(upload.recorded.part(blob_id))?;
        }
        for (id, retired) in retired {
            RETIRED.delete(self.txn, id);
            self.forget_retired(id, &retired);
            retired.parts.into_iter().try_for_each(|part| self.unmap(part))?;
        }
        for position in garbage.take(STEP_ROWS) {
            GARBAGE.delete(self.txn, position);
            self.totals.garbage_start += 1;
        }
        Ok(has_work)
    }

    fn reset_registry(&mut self) -> Result<(), KvError> {
        for (id, disk) in DISKS.scan_numbered(self.txn, 0).collect::<Result<Vec<_>, _>>()? {
            DISKS.put(self.txn, id, &Disk { swept_to: self.totals.garbage_end, ..disk });
        }
        for (id, node) in NODES.scan_numbered(self.txn, 0).collect::<Result<Vec<_>, _>>()? {
            NODES.put(self.txn, id, &Node { must_register: true, ..node });
        }
        Ok(())
    }
}
