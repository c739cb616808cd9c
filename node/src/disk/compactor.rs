//! Makes room for the writers that find a disk's free space in pieces, one writer at a time.
//!
//! The store decides what to move (`store::compaction`), and the compactor does the I/O through the disk's queue. It is
//! a task of its own, so that a writer who gives up does not leave a move half done. It idles until a writer asks.

use std::{sync::Arc, time::Duration};

use capstan_proto::{failure::Failure, v1::Reason};
use capstan_scheduler::Class;
use tokio::{
    sync::{Mutex, mpsc, oneshot},
    time::{Instant, sleep, timeout},
};

use super::{Change, DiskIo, SPAN_BYTES, committer::Committer};
use crate::{
    queue::Work,
    store::{
        BufferPool, Compaction, Frames, Move, NoPlan, Reservation, SpaceRequest, Step, StoreError, Surveys, Written,
        stored_bytes,
    },
    telemetry,
    threads::blocking,
};

/// Moves yield to viewers, and share time with uploads and downloads. The class below this one may get no time at all,
/// and would hold up the uploads and repairs that wait for room.
const CLASS: Class = Class::Repair;
const MAX_WAITING_WRITERS: usize = 1024;
/// This is long, since a disk full of viewers moves slowly, but a client waits longer and so hears the cause.
const ROOM_TIMEOUT: Duration = Duration::from_secs(240);
/// How long to wait for the reads and writes that are in the way. A stalled client is cut off sooner than this.
const OBSTACLE_TIMEOUT: Duration = Duration::from_secs(40);
const READ_POLL_INTERVAL: Duration = Duration::from_millis(5);
const REPLAN_INTERVAL: Duration = Duration::from_millis(100);
/// This many plans are tried for one writer, since each block that turns out to be damaged ends a plan.
const MAX_PLANS: usize = 16;
/// After this long without a writer, the scratch file and the memory of a burst of work are given back.
const IDLE_TIMEOUT: Duration = Duration::from_secs(1);

type Reply = oneshot::Sender<Result<Reservation, Failure>>;

pub(crate) struct Compactor {
    requests: mpsc::Sender<(SpaceRequest, Reply)>,
    inbox: Mutex<mpsc::Receiver<(SpaceRequest, Reply)>>,
}

impl Compactor {
    pub(super) fn new() -> Self {
        let (requests, inbox) = mpsc::channel(MAX_WAITING_WRITERS);
        Self { requests, inbox: Mutex::new(inbox) }
    }

    /// Waits until blocks have been moved to make room, or it is clear that none can be made.
    pub(crate) async fn make_room(&self, need: SpaceRequest) -> Result<Reservation, Failure> {
        let (reply, room) = oneshot::channel();
        let wait = async {
            self.requests.send((need, reply)).await.ok()?;
            room.await.ok()
        };
        timeout(ROOM_TIMEOUT, wait).await.ok().flatten().unwrap_or_else(|| Err(still_making_room()))
    }

    /// Serves calls of `make_room` until the future is dropped.
    pub(super) async fn run(&self, disk: &DiskIo, committer: &Committer, evict_replicas: &(dyn Fn() + Sync)) {
        let new_burst =
            || Burst { disk, committer, evict_replicas, surveys: Surveys::default(), pool: BufferPool::default() };
        let mut inbox = self.inbox.lock().await;
        // A crash may have left the scratch file in use.
        new_burst().end().await;
        while let Some(first) = inbox.recv().await {
            let (mut burst, mut request) = (new_burst(), Some(first));
            while let Some((need, reply)) = request {
                burst.empty_scratch().await;
                let room = burst.make_room(need, || reply.is_closed()).await;
                reply.send(room).ok();
                request = timeout(IDLE_TIMEOUT, inbox.recv()).await.ok().flatten();
            }
            burst.end().await;
        }
    }
}

fn still_making_room() -> Failure {
    Failure::unavailable("the disk is still moving blocks to make room; try again")
}

/// The surveys and buffers that are kept while writers follow one another closely.
struct Burst<'a> {
    disk: &'a DiskIo,
    committer: &'a Committer,
    evict_replicas: &'a (dyn Fn() + Sync),
    surveys: Surveys,
    pool: BufferPool,
}

impl Burst<'_> {
    async fn end(mut self) {
        self.empty_scratch().await;
        if self.disk.store.has_idle_scratch()
            && let Err(failure) = self.resize_scratch(0).await
        {
            tracing::warn!(disk = ?self.disk.path, "cannot empty the scratch file: {failure}");
        }
    }

    /// Moves any block in the scratch file back. It is as safe and readable there as anywhere, so failure is only
    /// logged.
    async fn empty_scratch(&mut self) {
        let Some((source, need)) = self.disk.store.left_in_scratch().filter(|(source, _)| !source.is_damaged()) else {
            return;
        };
        let outcome = match self.make_room(need, || false).await {
            Ok(target) => self.move_all(vec![Move { source, target }]).await,
            Err(failure) => Err(failure),
        };
        if let Err(failure) = outcome {
            tracing::warn!(disk = ?self.disk.path, "block {} stays in the scratch file for now: {failure}", need.block);
        }
    }

    async fn make_room(&mut self, need: SpaceRequest, has_left: impl Fn() -> bool) -> Result<Reservation, Failure> {
        let (mut plans, mut may_use_scratch, began) = (0, true, Instant::now());
        while plans < MAX_PLANS && !has_left() {
            // A delete, or the room that was made for the last writer, may have left a hole that is long enough.
            if let Some(reservation) = self.disk.store.try_reserve_for(need) {
                return Ok(reservation);
            }
            let compaction = match self.plan(need, may_use_scratch).await {
                Ok(compaction) => compaction,
                // Only a real block waits for obstacles. A replica is optional, and is usually blocked by other
                // replicas.
                Err(NoPlan::Blocked) if need.band.is_none() && may_use_scratch => {
                    if began.elapsed() > OBSTACLE_TIMEOUT {
                        break;
                    }
                    (self.evict_replicas)();
                    sleep(REPLAN_INTERVAL).await;
                    continue;
                }
                Err(_) => return Err(StoreError::NoSpace.into()),
            };
            plans += 1;
            if compaction.scratch_bytes > 0 {
                match self.resize_scratch(compaction.scratch_bytes).await {
                    Err(failure) if failure.reason == Reason::NoSpace => {
                        may_use_scratch = false;
                        continue;
                    }
                    outcome => outcome?,
                }
            }
            if let Some(reservation) = self.carry_out(compaction, &has_left).await? {
                return Ok(reservation);
            }
        }
        Err(still_making_room())
    }

    async fn plan(&mut self, need: SpaceRequest, may_use_scratch: bool) -> Result<Compaction, NoPlan> {
        let (store, mut surveys) = (self.disk.store.clone(), std::mem::take(&mut self.surveys));
        let plan;
        (plan, self.surveys) =
            blocking(move || (store.plan_compaction(need, &mut surveys, may_use_scratch), surveys)).await;
        plan
    }

    /// Makes a plan's moves and returns the room, or `None` if the plan had to be given up.
    async fn carry_out(
        &self,
        mut compaction: Compaction,
        has_left: impl Fn() -> bool,
    ) -> Result<Option<Reservation>, Failure> {
        let mut moved_at = Instant::now();
        // A block in the scratch file goes back first, or another writer could take the place that it has left.
        while !has_left() || self.disk.store.left_in_scratch().is_some() {
            match compaction.step() {
                Step::Move(moves) => {
                    self.move_all(moves).await?;
                    moved_at = Instant::now();
                }
                Step::Wait if moved_at.elapsed() < OBSTACLE_TIMEOUT => sleep(READ_POLL_INTERVAL).await,
                Step::Wait | Step::Failed => break,
                Step::Done(reservation) => return Ok(Some(reservation)),
            }
        }
        Ok(None)
    }

    /// Copies and commits blocks. One that is damaged or deleted meanwhile is skipped, which the next step notices.
    async fn move_all(&self, moves: Vec<Move>) -> Result<(), Failure> {
        let mut copies = Vec::new();
        for one in moves {
            let length = one.source.entry.length;
            match self.copy(one).await {
                Ok(written) => copies.push((written, length)),
                Err(failure) if failure.reason == Reason::Corrupt => {
                    tracing::warn!(disk = ?self.disk.path, "cannot move a block to make room: {failure}");
                }
                Err(failure) => return Err(failure),
            }
        }
        // All the copies are submitted before any is awaited, so that they share a commit.
        let commit = |(written, length)| {
            telemetry::compacted(length);
            self.committer.submit(Change::Put(written))
        };
        let outcomes = futures::future::join_all(copies.into_iter().map(commit)).await;
        let mut failures = outcomes.into_iter().filter_map(Result::err);
        failures.find(|failure| failure.reason != Reason::Conflict).map_or(Ok(()), Err)
    }

    /// Copies one block, checking it on the way so that a bad read cannot turn a sound copy into a damaged one.
    async fn copy(&self, Move { source, target }: Move) -> Result<Written, Failure> {
        let (source, length) = (Arc::new(source), target.length());
        let mut frames = Frames::new(&self.pool, length);
        for start in (0..length).step_by(SPAN_BYTES as usize) {
            let chunks = self.disk.read(&source, start..length.min(start + SPAN_BYTES), CLASS, &self.pool).await?;
            chunks.iter().for_each(|chunk| frames.append(chunk));
        }
        let sealed = frames.seal(source.block, source.entry.checksum)?;
        let work = Work::write(CLASS, target.position(), stored_bytes(length));
        self.disk.run(work, move |_| target.write(&sealed)).await
    }

    async fn resize_scratch(&self, bytes: u64) -> Result<(), Failure> {
        self.disk.run(Work::sync(), move |store| store.resize_scratch(bytes)).await
    }
}
