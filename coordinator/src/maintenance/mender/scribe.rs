//! Commits finished jobs to the map in batches, one batch at a time.
//!
//! A batch is proposed again and again until the catalogue shows its mark, so its fate is never in doubt. A term's
//! first batch is empty, and only shuts out whatever earlier leaders may still have on its way.

use std::time::{Duration, Instant};

use capstan_proto::ids::DiskId;

use super::{
    cases::Cases,
    jobs::{Jobs, Stage},
    orders::{Action, Orders, Purpose},
};
use crate::catalogue::{
    command::{Change, Relocation, Remap, Switch},
    records::{MaintenanceState, Mark},
};

const COMMIT_INTERVAL: Duration = Duration::from_millis(200);
const BATCH_JOBS: usize = 2048;

#[derive(Default)]
pub(super) struct Scribe {
    batch: Option<Remap>,
    is_proposing: bool,
    proposed_at: Option<Instant>,
    /// A batch of this term has taken effect, so nobody else changes the map.
    pub(super) is_established: bool,
    /// For the next batches.
    pub(super) switches: Vec<Switch>,
}

impl Scribe {
    pub(super) fn is_idle(&self) -> bool {
        self.batch.is_none() && self.switches.is_empty()
    }

    pub(super) fn note_answer(&mut self) {
        self.is_proposing = false;
    }

    /// Ends the batch's jobs if the catalogue has it, and says whether the map may have changed.
    pub(super) fn confirm(&mut self, recorded: Mark, jobs: &mut Jobs, cases: &mut Cases, now: Instant) -> bool {
        let Some(batch) = self.batch.take_if(|batch| batch.mark == recorded) else { return false };
        self.is_established = true;
        for (block, job) in jobs.by_block.extract_if(.., |_, job| job.stage == Stage::Committing) {
            // Whichever of these the map turns out to name is struck off at the review.
            let case = cases.open(block, now);
            for disk in job.vacated().chain(job.to) {
                let is_sound = !case.flawed.contains(&disk);
                case.add_spare(disk, is_sound, true, now).is_own = true;
            }
        }
        !batch.relocations.is_empty()
    }

    /// `wanted` is the record as it should be, apart from the jobs.
    pub(super) fn propose(
        &mut self,
        wanted: &MaintenanceState,
        stored: &MaintenanceState,
        jobs: &mut Jobs,
        orders: &mut Orders,
        now: Instant,
    ) {
        if self.is_proposing || self.proposed_at.is_some_and(|at| now < at + COMMIT_INTERVAL) {
            return;
        }
        if self.batch.is_none() {
            let ids = |disks: &[DiskId]| disks.iter().map(|disk| disk.0).collect();
            let ready = jobs.by_block.iter_mut().filter(|(_, job)| job.stage == Stage::Ready).take(BATCH_JOBS);
            let relocations = ready.map(|(block, job)| {
                job.stage = Stage::Committing;
                let (old_disk_ids, new_disk_ids) = (ids(&job.old), ids(&job.new));
                Relocation { blob_id: block.blob.0, index: block.index, old_disk_ids, new_disk_ids }
            });
            let relocations: Vec<_> = relocations.collect();
            if relocations.is_empty() && self.switches.is_empty() && self.is_established && wanted == stored {
                return;
            }
            self.batch = Some(Remap {
                mark: Mark { sequence: orders.mark.sequence + 1, ..orders.mark },
                relocations,
                copied_bytes: std::mem::take(&mut jobs.copied_bytes),
                balanced_for: wanted.balanced_for,
                gone_disk_ids: wanted.gone_disk_ids.clone(),
                switches: self.switches.split_off(self.switches.len().saturating_sub(BATCH_JOBS)),
            });
        }
        if let Some(batch) = &self.batch {
            orders.give(Purpose::Commit, |_| Action::Commit(Change::Remap(batch.clone())));
            (self.is_proposing, self.proposed_at) = (true, Some(now));
        }
    }
}
