//! Commits finished jobs to the map in batches, one batch at a time.
//!
//! A batch is proposed again and again until the catalogue shows its mark, so its fate is never in doubt. A term's
//! first batch is empty. Its mark only shuts out any batch that an earlier leader still has on its way.

use std::time::{Duration, Instant};

use super::{
    jobs::Stage,
    operations::{Action, Purpose},
    state::State,
};
use crate::catalogue::{
    command::{Change, Remap, Switch},
    records::Mark,
};

const COMMIT_INTERVAL: Duration = Duration::from_millis(200);
const BATCH_JOBS: usize = 2048;
const BATCH_REGROUPINGS: usize = 256;

#[derive(Default)]
pub(super) struct Committer {
    batch: Option<Remap>,
    is_proposing: bool,
    proposed_at: Option<Instant>,
    /// A batch of this term has taken effect, so no earlier leader can change the map.
    pub(super) is_established: bool,
    /// Objects that are ready to switch to their new layout or ring in the next batches.
    pub(super) switches: Vec<Switch>,
}

impl Committer {
    pub(super) fn is_idle(&self) -> bool {
        self.batch.is_none() && self.switches.is_empty()
    }

    pub(super) fn note_answer(&mut self) {
        self.is_proposing = false;
    }

    /// If the catalogue has the batch, ends the batch's jobs. Returns whether the map may have changed.
    pub(super) fn confirm(&mut self, state: &mut State, now: Instant) -> bool {
        let State { stored, jobs, mismatches, .. } = state;
        let Some(batch) = self.batch.take_if(|batch| batch.mark == stored.mark) else { return false };
        self.is_established = true;
        for (block, job) in jobs.by_block.extract_if(.., |_, job| job.stage == Stage::Committing) {
            // The catalogue may have refused this relocation, so both the old and the new copies are recorded as
            // unmapped. `resolve` then strikes off whichever the map names.
            let mismatch = mismatches.open(block, now);
            for disk in job.vacated().chain(job.to) {
                let is_sound = !mismatch.bad.contains(&disk);
                mismatch.add_unmapped(disk, is_sound, true, now).is_own = true;
            }
        }
        !batch.relocations.is_empty() || !batch.regroupings.is_empty()
    }

    /// Proposes the open batch again, or a new one if there is anything to record.
    pub(super) fn propose(&mut self, state: &mut State, balanced_for: u64, now: Instant) {
        if self.is_proposing || self.proposed_at.is_some_and(|at| now < at + COMMIT_INTERVAL) {
            return;
        }
        let State { inventory, stored, jobs, operations, .. } = state;
        if self.batch.is_none() {
            let ready =
                jobs.by_block.iter_mut().filter(|(_, job)| job.stage == Stage::Ready && job.regrouping.is_none());
            let relocations = ready.take(BATCH_JOBS).map(|(&block, job)| {
                job.stage = Stage::Committing;
                job.relocation(block)
            });
            let relocations: Vec<_> = relocations.collect();
            let regroupings = jobs.commit_regroupings(BATCH_REGROUPINGS);
            let gone_disk_ids = inventory.gone_disk_ids();
            let is_recorded = balanced_for == stored.balanced_for && gone_disk_ids == stored.gone_disk_ids;
            let is_empty = relocations.is_empty() && regroupings.is_empty() && self.switches.is_empty();
            if is_empty && self.is_established && is_recorded {
                return;
            }
            self.batch = Some(Remap {
                mark: Mark { sequence: operations.mark.sequence + 1, ..operations.mark },
                relocations,
                regroupings,
                copied_bytes: std::mem::take(&mut jobs.copied_bytes),
                balanced_for,
                gone_disk_ids,
                switches: self.switches.split_off(self.switches.len().saturating_sub(BATCH_JOBS)),
            });
        }
        if let Some(batch) = &self.batch {
            operations.start(Purpose::Commit, |_| Action::Commit(Box::new(Change::Remap(batch.clone()))));
            (self.is_proposing, self.proposed_at) = (true, Some(now));
        }
    }
}
