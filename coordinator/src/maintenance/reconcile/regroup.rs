//! Keeps the jobs of a parity group that is being formed or dissolved together: all go into the map at once, or none.

use std::{sync::Arc, time::Instant};

use capstan_proto::{ids::BlockId, v1::BlockRecord};

use super::{
    jobs::{Job, Jobs, Regrouping, Stage},
    mismatches::Mismatches,
};
use crate::catalogue::{command, records};

impl Regrouping {
    fn members(&self) -> impl Iterator<Item = BlockId> {
        self.group.data_ids().chain(self.group.parity_ids())
    }
}

impl Jobs {
    fn member_job(&self, regrouping: &Arc<Regrouping>, block: BlockId) -> Option<&Job> {
        self.get(block).filter(|job| job.regrouping.as_ref().is_some_and(|own| Arc::ptr_eq(own, regrouping)))
    }

    /// Gives up the jobs whose regrouping has lost another of its jobs. A copy in flight is first allowed to end.
    pub(super) fn abandon_broken_regroupings(&mut self, mismatches: &mut Mismatches, now: Instant) {
        let is_broken = |job: &Job| {
            matches!(job.stage, Stage::Queued | Stage::Ready)
                && job.regrouping.as_ref().is_some_and(|it| it.members().any(|id| self.member_job(it, id).is_none()))
        };
        let broken: Vec<_> = self.by_block.iter().filter(|(_, job)| is_broken(job)).map(|(&block, _)| block).collect();
        for block in broken {
            if let Some(Job { stage: Stage::Ready, to: Some(to), .. }) = self.by_block.remove(&block) {
                mismatches.open(block, now).add_unmapped(to, true, false, now).is_own = true;
            }
            self.abandoned += 1;
        }
    }

    /// Returns the commands for up to `limit` regroupings whose jobs are all ready, and marks those as committing.
    pub(super) fn commit_regroupings(&mut self, limit: usize) -> Vec<command::Regrouping> {
        let is_ready = |regrouping: &&Arc<Regrouping>| {
            regrouping.members().all(|id| self.member_job(regrouping, id).is_some_and(|job| job.stage == Stage::Ready))
        };
        let by_first_job = self.by_block.iter().filter_map(|(&block, job)| {
            job.regrouping.as_ref().filter(|regrouping| regrouping.members().next() == Some(block))
        });
        let ready: Vec<_> = by_first_job.filter(is_ready).take(limit).cloned().collect();
        ready.iter().map(|regrouping| self.commit_regrouping(regrouping)).collect()
    }

    fn commit_regrouping(&mut self, regrouping: &Regrouping) -> command::Regrouping {
        let Regrouping { group, dissolves } = regrouping;
        for block in regrouping.members() {
            self.by_block.entry(block).and_modify(|job| job.stage = Stage::Committing);
        }
        let relocations = group.data_ids().map(|block| self.by_block[&block].relocation(block)).collect();
        let parity = group.parity_ids().filter(|_| !dissolves).map(|block| {
            let Job { block: summary, new, .. } = &self.by_block[&block];
            let disk_ids = new.iter().map(|disk| disk.0).collect();
            BlockRecord { length: summary.length, checksum: summary.checksum, disk_ids }
        });
        let group = records::Group { parity: parity.collect(), ..group.clone() };
        command::Regrouping { group, dissolves: *dissolves, relocations }
    }
}
