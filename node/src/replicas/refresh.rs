//! Compares the replicas that a disk has with those that it should have, and makes or drops the difference.

use std::{
    collections::{HashMap, HashSet},
    iter,
    sync::Arc,
    time::Duration,
};

use capstan_proto::{
    failure::Failure,
    ids::{BlobId, BlockId},
};
use tokio::time::{Instant, sleep};

use super::{CachedBlock, Replicas, State, location::Copies};
use crate::{
    disk::{Capacity, Compactor, DiskIo},
    store::stored_bytes,
    threads::blocking,
};

const TICK: Duration = Duration::from_millis(500);
const FAILURE_PAUSE: Duration = Duration::from_secs(10);
/// A plan is followed for this long, and then made afresh.
const PLAN_LIFE: Duration = Duration::from_secs(5);
/// This many titles are considered, besides those that were lately started.
const MAX_TITLES: usize = 16_384;

/// A block, with its length and checksum.
type Wanted = (BlockId, (u32, u32));

impl Replicas {
    /// Keeps the replicas in step with the disk's blocks, until the future is dropped.
    pub(crate) async fn keep_fresh(self: &Arc<Self>, disk: &DiskIo, capacity: &Capacity, compactor: &Compactor) {
        let (mut seen, mut used_bytes) = (None, 0);
        loop {
            let used_before = std::mem::replace(&mut used_bytes, disk.store.used_bytes());
            if used_bytes < used_before {
                self.forget_incomplete();
            }
            let changes = Some((disk.store.changes(), capacity.bytes()));
            let is_stale = std::mem::take(&mut self.state.lock().is_stale);
            if std::mem::replace(&mut seen, changes) != changes || is_stale {
                let (this, io, capacity_bytes) = (self.clone(), disk.clone(), capacity.bytes());
                let plan = blocking(move || this.plan(&io, capacity_bytes)).await;
                if let Err(failure) = self.apply_plan(disk, compactor, plan).await {
                    tracing::warn!("cannot make a start-up replica: {failure}");
                    self.state.lock().is_stale = true;
                    sleep(FAILURE_PAUSE).await;
                }
            }
            sleep(TICK).await;
        }
    }

    /// Forgets the blocks whose replicas did not all find room, so that they are tried again.
    fn forget_incomplete(&self) {
        let state = &mut *self.state.lock();
        state.cached.retain(|&block, cached| match &cached.copies {
            Copies::InMemory(_) => true,
            Copies::OnDisk(replicas) => replicas.len() == self.location.count(block),
        });
        state.is_stale = true;
    }

    /// Chooses the blocks to replicate: whole openings as far as the budget goes, lately started titles first.
    fn plan(&self, disk: &DiskIo, capacity_bytes: u64) -> Vec<Wanted> {
        self.state.lock().was_evicted = false;
        let (budget_bytes, reach) = (self.location.budget_bytes(disk, capacity_bytes), self.location.reach());
        let started = {
            let mut state = self.state.lock();
            state.report.budget_bytes = budget_bytes;
            state.started.clone()
        };
        let first_from =
            |blob| Some(disk.store.list_from(BlockId { blob: BlobId(blob), index: 0 }, false, 1).pop()?.block.blob);
        let stored = iter::successors(first_from(0), |blob| first_from(blob.0.checked_add(1)?)).take(MAX_TITLES);
        let (mut plan, mut seen, mut left_bytes) = (Vec::new(), HashSet::new(), budget_bytes);
        for blob in started.into_iter().chain(stored).filter(|&blob| seen.insert(blob)) {
            let mut opening = disk.store.list_from(BlockId { blob, index: 0 }, false, reach as usize);
            opening.retain(|it| it.block.blob == blob && it.block.index < reach);
            let bytes = opening
                .iter()
                .map(|it| self.location.count(it.block) as u64 * u64::from(stored_bytes(it.entry.length)));
            if let Some(left) = left_bytes.checked_sub(bytes.sum()) {
                left_bytes = left;
                plan.extend(opening.iter().map(|it| (it.block, (it.entry.length, it.entry.checksum))));
            }
        }
        plan
    }

    async fn apply_plan(&self, disk: &DiskIo, compactor: &Compactor, mut plan: Vec<Wanted>) -> Result<(), Failure> {
        {
            let (wanted, mut state) = (plan.iter().copied().collect::<HashMap<_, _>>(), self.state.lock());
            state.cached.retain(|block, cached| wanted.get(block) == Some(&cached.content));
            plan.retain(|(block, _)| !state.cached.contains_key(block));
            state.count(!plan.is_empty());
        }
        let began = Instant::now();
        for (block, _) in plan {
            if began.elapsed() > PLAN_LIFE || self.state.lock().was_evicted {
                self.state.lock().is_stale = true;
                return Ok(());
            }
            let Some(original) = disk.store.pin(block).filter(|original| !original.is_damaged()) else { continue };
            let content = (original.entry.length, original.entry.checksum);
            let copies = self.location.copy(disk, compactor, original).await?;
            self.state.lock().cached.insert(block, CachedBlock { content, copies });
        }
        self.state.lock().count(false);
        Ok(())
    }
}

impl State {
    fn count(&mut self, is_building: bool) {
        let (mut titles, mut bytes) = (HashSet::new(), 0);
        for (block, CachedBlock { content: (length, _), copies }) in &self.cached {
            let count = if let Copies::OnDisk(replicas) = copies { replicas.len() as u64 } else { 1 };
            titles.extend((count > 0).then_some(block.blob));
            bytes += count * u64::from(stored_bytes(*length));
        }
        (self.report.titles, self.report.bytes, self.report.building) = (titles.len() as u32, bytes, is_building);
    }
}
