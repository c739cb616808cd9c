//! Start-up replicas, from Chang and Garcia-Molina's "Reducing Initial Latency in a Multimedia Storage System". They
//! are extra copies of each title's first blocks, its *opening*, kept where a start need not wait for the arm.
//!
//! The replicas are a cache. A read finds the block in the index first, every replica carries the block's checksums,
//! and if a replica fails in any way the block itself is read.

mod location;
mod refresh;

use std::{
    collections::{HashMap, VecDeque},
    ops::Range,
    pin::pin,
    sync::Arc,
};

use capstan_proto::{
    failure::Failure,
    ids::{BlobId, BlockId},
    timing::SIGN_OF_LIFE_INTERVAL,
    v1::{DiskState, OpeningsReport},
};
use capstan_scheduler::{
    Class,
    platter::{Openings, PlatterError, Tour},
};
use location::{Copies, Location};
use parking_lot::Mutex;
use tokio::time::sleep;

use crate::{
    disk::{Budget, DiskIo, submit_to},
    queue::{DiskQueue, DiskQueues, Work},
    store::{BufferPool, Checked, Pinned, Replica},
};

/// This many titles are remembered as lately started.
const MAX_STARTED: usize = 4096;

pub(crate) struct Replicas {
    location: Location,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    cached: HashMap<BlockId, CachedBlock>,
    /// The titles that were lately started, the latest first. These have the first claim on the budget.
    started: VecDeque<BlobId>,
    /// Whether the replicas may no longer be the ones that should be kept.
    is_stale: bool,
    /// Whether the replicas were evicted to make room since the last plan was made.
    was_evicted: bool,
    report: OpeningsReport,
}

/// The replicas of one block.
struct CachedBlock {
    /// The block's length and checksum.
    content: (u32, u32),
    copies: Copies,
}

impl Replicas {
    /// Returns `None` if the disk keeps no replicas. This blocks if they go on another disk that must be measured.
    pub(crate) fn open(
        openings: &Openings,
        is_remembered: bool,
        tour: Option<Tour>,
        queue: &DiskQueue,
        queues: &DiskQueues,
    ) -> Result<Option<Arc<Self>>, PlatterError> {
        let report = OpeningsReport { kept: openings.to_string(), building: true, ..Default::default() };
        let state = Mutex::new(State { is_stale: true, report, ..Default::default() });
        Ok(Location::open(openings, is_remembered, tour, queue, queues)?
            .map(|location| Arc::new(Self { location, state })))
    }

    pub(crate) fn report(&self) -> OpeningsReport {
        self.state.lock().report.clone()
    }

    /// Frees the space that replicas take on the disk itself.
    pub(crate) fn evict_from_disk(&self) {
        if matches!(self.location, Location::Spread { .. }) {
            let mut state = self.state.lock();
            state.cached.clear();
            (state.is_stale, state.was_evicted) = (true, true);
        }
    }

    /// Serves a viewer's read, if a replica can do so sooner than the block itself. Meanwhile `show_life` is told
    /// whether the read is at risk.
    pub(crate) async fn read(
        &self,
        disk: &DiskIo,
        block: &Pinned,
        range: &Range<u32>,
        work: Work,
        (pool, budget): (&BufferPool, &Budget),
        show_life: impl Fn(bool),
    ) -> Option<Checked> {
        let outcome = match self.find(block, work.class)? {
            Copies::InMemory(image) => {
                show_life(false);
                image.read(range).map_err(Into::into)
            }
            Copies::OnDisk(replicas) => {
                let (queue, replica) = self.soonest(disk, &replicas, range, work)?;
                let (position, bytes) = replica.transfer(range);
                let (source, wanted, pool, budget) = (replica.clone(), range.clone(), pool.clone(), budget.clone());
                let fetch =
                    move || budget.try_take(bytes).map(|memory| source.fetch(&wanted, &pool, memory)).transpose();
                let mut pending = submit_to(queue, Work { position, ..work }, fetch).ok()?;
                let mut trouble = pin!(pending.trouble());
                let fetched = loop {
                    show_life(pending.is_at_risk());
                    tokio::select! {
                        biased;
                        fetched = &mut pending => break fetched.map_err(Failure::from).and_then(|fetched| Ok(fetched?)),
                        _ = &mut trouble => return None,
                        () = sleep(SIGN_OF_LIFE_INTERVAL) => {}
                    }
                };
                fetched.transpose()?.and_then(|pages| Ok(replica.check(range, &pages)?))
            }
        };
        let mut state = self.state.lock();
        match &outcome {
            Ok(_) => state.report.reads += 1,
            Err(failure) => {
                tracing::warn!("a start-up replica of block {} is dropped: {failure}", block.block);
                state.cached.remove(&block.block);
                state.is_stale = true;
            }
        }
        outcome.ok()
    }

    /// Returns a block's replicas if this class of read may use them, and notes that a viewer has started the title.
    fn find(&self, block: &Pinned, class: Class) -> Option<Copies> {
        let BlockId { blob, index } = block.block;
        if index >= self.location.reach() || !matches!(class, Class::Start | Class::Stream | Class::Prompt) {
            return None;
        }
        let state = &mut *self.state.lock();
        let cached = state
            .cached
            .get(&block.block)
            .filter(|cached| cached.content == (block.entry.length, block.entry.checksum));
        if class != Class::Prompt {
            state.started.retain(|&other| other != blob);
            state.started.push_front(blob);
            state.started.truncate(MAX_STARTED);
            state.is_stale |= cached.is_none();
        }
        cached.map(|cached| cached.copies.clone())
    }

    /// Returns the replica to read and its queue, or `None` if the block itself should be read.
    fn soonest<'a>(
        &'a self,
        disk: &'a DiskIo,
        replicas: &'a [Arc<Replica>],
        range: &Range<u32>,
        work: Work,
    ) -> Option<(&'a DiskQueue, &'a Arc<Replica>)> {
        if let Location::Disk { queue, .. } = &self.location {
            let is_fit = queue.health().state == DiskState::Up && !queue.is_toured();
            return replicas.first().filter(|_| is_fit).map(|replica| (queue, replica));
        }
        let positions: Vec<_> = replicas.iter().map(|it| it.transfer(range).0).chain([work.position]).collect();
        Some((&disk.queue, replicas.get(disk.queue.soonest(&positions))?))
    }
}
