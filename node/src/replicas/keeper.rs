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

use super::{Copies, Held, Replicas, State};
use crate::{disk::Disk, node::blocking, store::stored_bytes};

const TICK: Duration = Duration::from_millis(500);
const FAILURE_PAUSE: Duration = Duration::from_secs(10);
/// A plan is followed for this long, and then made afresh.
const PLAN_LIFE: Duration = Duration::from_secs(5);
/// The titles that are considered, besides those lately started.
const MAX_TITLES: usize = 16_384;

/// A block, with its length and checksum.
type Wanted = (BlockId, (u32, u32));

impl Disk {
    /// Keeps the disk's start-up replicas, if it has any, until it is dropped.
    pub(crate) async fn keep_replicas(self: &Arc<Self>) {
        let Some(replicas) = &self.platter.replicas else { return };
        let (mut seen, mut used_bytes) = (None, 0);
        loop {
            let used_before = std::mem::replace(&mut used_bytes, self.store.used_bytes());
            if used_bytes < used_before {
                replicas.forget_incomplete();
            }
            let changes = Some((self.store.changes(), self.capacity_bytes()));
            let is_stale = std::mem::take(&mut replicas.state.lock().is_stale);
            if std::mem::replace(&mut seen, changes) != changes || is_stale {
                let disk = self.clone();
                let plan = blocking(move || disk.platter.replicas.as_ref().map(|it| it.plan(&disk))).await;
                if let Err(failure) = replicas.follow(self, plan.unwrap_or_default()).await {
                    tracing::warn!("cannot make a start-up replica: {failure}");
                    replicas.state.lock().is_stale = true;
                    sleep(FAILURE_PAUSE).await;
                }
            }
            sleep(TICK).await;
        }
    }
}

impl Replicas {
    /// Has the replicas that found no room tried again.
    fn forget_incomplete(&self) {
        let state = &mut *self.state.lock();
        state.held.retain(|&block, held| match &held.copies {
            Copies::InMemory(_) => true,
            Copies::OnDisk(replicas) => replicas.len() == self.shelf.count(block),
        });
        state.is_stale = true;
    }

    /// Whole openings, as far as the budget goes.
    fn plan(&self, disk: &Disk) -> Vec<Wanted> {
        self.state.lock().has_given_way = false;
        let (budget_bytes, reach) = (self.shelf.budget_bytes(disk), self.shelf.reach());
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
            let bytes =
                opening.iter().map(|it| self.shelf.count(it.block) as u64 * u64::from(stored_bytes(it.entry.length)));
            if let Some(left) = left_bytes.checked_sub(bytes.sum()) {
                left_bytes = left;
                plan.extend(opening.iter().map(|it| (it.block, (it.entry.length, it.entry.checksum))));
            }
        }
        plan
    }

    async fn follow(&self, disk: &Disk, mut plan: Vec<Wanted>) -> Result<(), Failure> {
        {
            let (wanted, mut state) = (plan.iter().copied().collect::<HashMap<_, _>>(), self.state.lock());
            state.held.retain(|block, held| wanted.get(block) == Some(&held.content));
            plan.retain(|(block, _)| !state.held.contains_key(block));
            state.count(!plan.is_empty());
        }
        let began = Instant::now();
        for (block, _) in plan {
            if began.elapsed() > PLAN_LIFE || self.state.lock().has_given_way {
                self.state.lock().is_stale = true;
                return Ok(());
            }
            let Some(original) = disk.store.pin(block).filter(|original| !original.is_damaged()) else { continue };
            let content = (original.entry.length, original.entry.checksum);
            let copies = self.shelf.copy(disk, original).await?;
            self.state.lock().held.insert(block, Held { content, copies });
        }
        self.state.lock().count(false);
        Ok(())
    }
}

impl State {
    fn count(&mut self, is_building: bool) {
        let (mut titles, mut bytes) = (HashSet::new(), 0);
        for (block, Held { content: (length, _), copies }) in &self.held {
            let count = if let Copies::OnDisk(replicas) = copies { replicas.len() as u64 } else { 1 };
            titles.extend((count > 0).then_some(block.blob));
            bytes += count * u64::from(stored_bytes(*length));
        }
        (self.report.titles, self.report.bytes, self.report.building) = (titles.len() as u32, bytes, is_building);
    }
}
