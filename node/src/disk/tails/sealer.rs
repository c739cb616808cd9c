//! Stores sealed tails as blocks. Those that are sealed at about the same time are written end to end, and share one commit.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use capstan_proto::{failure::Failure, ids::BlockId, limits::MIB, v1::Reason};
use capstan_scheduler::Class;
use futures::{StreamExt, future::join_all, stream};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use super::{
    table::TailTable,
    tail::{Stage, Tail, Urgency},
};
use crate::{
    disk::{Compactor, DiskIo},
    queue::Work,
    store::{Batch, BufferPool, Frames, Origin, Reservation, SpaceRequest, Store, Stretch, Written, stored_bytes},
    telemetry,
    threads::blocking,
};

/// How long a write that makes bytes durable for the first time may give way to streams.
pub(super) const URGENT_DEADLINE: Duration = Duration::from_millis(200);
/// The same for a block that is safe in the log, from when it was sealed. After that such blocks fall due one by one at the
/// rate below, so that a disk which viewers have filled pays its debt without stalling them.
const LOGGED_DEADLINE: Duration = Duration::from_secs(9);
const OVERDUE_BYTES_PER_SECOND: f64 = 4e6;
/// How long a hard disk gathers tails for one batch.
const UNLOGGED_GATHERING: Duration = Duration::from_millis(450);
const LOGGED_GATHERING: Duration = Duration::from_millis(1000);
const POLL_INTERVAL: Duration = Duration::from_millis(25);
const IDLE_POLL_INTERVAL: Duration = Duration::from_millis(200);
const RETRY_PAUSE: Duration = Duration::from_millis(500);
const COMPACTION_TIMEOUT: Duration = Duration::from_secs(2);
const BATCH_BYTES: u64 = 192 * MIB as u64;
const BATCH_BLOCKS: usize = 512;
/// Two runs fit in the pool of buffers.
const RUN_BYTES: u32 = 24 * MIB;

/// Stores the tails of one urgency.
pub(super) struct Sealer<'a> {
    pub(super) io: &'a DiskIo,
    pub(super) compactor: &'a Compactor,
    pub(super) table: &'a Mutex<TailTable>,
    pub(super) pool: &'a BufferPool,
    pub(super) urgency: Urgency,
}

struct Job {
    block: BlockId,
    length: u32,
    checksum: u32,
    pieces: Vec<Bytes>,
    /// When it stops giving way to streams.
    deadline: Instant,
}

type Placed = (Job, Result<Reservation, Failure>);

impl Sealer<'_> {
    /// Runs until the future is dropped.
    pub(super) async fn run(self) {
        loop {
            if self.table.lock().iter().next().is_none() {
                sleep(IDLE_POLL_INTERVAL).await;
                continue;
            }
            let jobs = self.take_due(Instant::now());
            let pause = match jobs.is_empty() {
                true => POLL_INTERVAL,
                false if self.store(jobs).await => continue,
                false => RETRY_PAUSE,
            };
            sleep(pause).await;
        }
    }

    /// Takes the oldest sealed tails, if the first has waited long enough for others.
    fn take_due(&self, now: Instant) -> Vec<Job> {
        let gathering = match self.urgency {
            Urgency::Unlogged if self.io.queue.profile().is_rotational() => UNLOGGED_GATHERING,
            Urgency::Logged if self.io.queue.profile().is_rotational() => LOGGED_GATHERING,
            _ => Duration::ZERO,
        };
        let waiting_since = |tail: &Tail| match tail.stage {
            Stage::Sealed(_) if tail.urgency() != self.urgency => None,
            // Its first byte has been waiting to become durable since then.
            Stage::Sealed(_) if self.urgency == Urgency::Unlogged => Some(tail.opened_at),
            Stage::Sealed(at) => Some(at),
            _ => None,
        };
        let mut table = self.table.lock();
        let mut waiting: Vec<_> =
            table.iter().filter_map(|(block, tail)| Some((waiting_since(tail)?, block))).collect();
        waiting.sort_unstable();
        if waiting.first().is_none_or(|&(since, _)| now < since + gathering) {
            return Vec::new();
        }
        let (mut jobs, mut bytes) = (Vec::new(), 0);
        for (_, block) in waiting.into_iter().take(BATCH_BLOCKS) {
            if let Some(tail) = table.get_mut(block).filter(|_| bytes < BATCH_BYTES)
                && let Stage::Sealed(at) = tail.stage
            {
                (tail.stage, bytes) = (Stage::Storing(at), bytes + u64::from(tail.length));
                let deadline = match self.urgency {
                    Urgency::Logged => {
                        let after = jobs.last().map_or(now, |job: &Job| job.deadline).max(at + LOGGED_DEADLINE);
                        after + Duration::from_secs_f64(f64::from(tail.length) / OVERDUE_BYTES_PER_SECOND)
                    }
                    _ => now + URGENT_DEADLINE,
                };
                let (length, checksum, pieces) = (tail.length, tail.checksum, tail.pieces.clone());
                jobs.push(Job { block, length, checksum, pieces, deadline });
            }
        }
        jobs
    }

    fn work(&self, deadline: Instant, position: f64, bytes: u32) -> Work {
        match self.urgency {
            Urgency::Unlogged | Urgency::Logged => Work::record(deadline.into_std(), position, bytes),
            Urgency::Excess if bytes == 0 => Work::sync(),
            Urgency::Excess => Work::best_effort(Class::Write, position, bytes),
        }
    }

    /// Returns whether every job succeeded.
    async fn store(&self, jobs: Vec<Job>) -> bool {
        let deadline = jobs[0].deadline;
        let blocks: Vec<_> = jobs.iter().map(|job| job.block).collect();
        let mut run_bytes: u64 = jobs.iter().map(|job| u64::from(stored_bytes(job.length))).sum();
        let (mut writes, mut position, mut refusal) = (Vec::new(), 0.0, None);
        for job in jobs {
            // Once the disk is full, the rest of the batch does not wait to find that out.
            let reservation = match refusal.clone() {
                Some(failure) => Err(failure),
                None => self.reserve(&job, run_bytes).await.inspect_err(|it| refusal = Some(it.clone())),
            };
            run_bytes -= u64::from(stored_bytes(job.length));
            position = reservation.as_ref().map_or(position, Reservation::position);
            writes.push((job, reservation));
        }
        let written = self.write(writes).await;
        let (mut batch, mut outcomes) = (Batch::default(), Vec::new());
        for put in written {
            outcomes.push(put.map(|put| batch.puts.push(put)));
        }
        telemetry::committed();
        let committed =
            self.io.run(self.work(deadline, position, 0), move |store: &Arc<Store>| store.commit(&batch)).await;
        let mut committed = committed.map(Vec::into_iter);
        for outcome in outcomes.iter_mut().filter(|outcome| outcome.is_ok()) {
            *outcome = match &mut committed {
                Ok(each) => each.next().expect("each put has an outcome").map_err(Failure::from),
                Err(failure) => Err(failure.clone()),
            };
        }
        let (mut table, is_complete) = (self.table.lock(), outcomes.iter().all(Result::is_ok));
        if is_complete {
            table.budget.position = Some(position);
        }
        for (block, outcome) in blocks.into_iter().zip(outcomes) {
            if let Some(tail) = table.get_mut(block)
                && let Stage::Storing(at) = tail.stage
            {
                tail.stage = if outcome.is_ok() { Stage::Stored(Instant::now()) } else { Stage::Sealed(at) };
                tail.failure = outcome.err();
                tail.notify();
            }
        }
        is_complete
    }

    /// Lays out one run of blocks while the disk takes the one before, so that the disk is not left to wait or to seek.
    async fn write(&self, jobs: Vec<Placed>) -> Vec<Result<Written, Failure>> {
        let (mut runs, mut room) = (Vec::<Vec<Placed>>::new(), 0);
        for placed in jobs {
            if room < placed.0.length {
                runs.push(Vec::new());
                room = RUN_BYTES;
            }
            room -= placed.0.length;
            runs.last_mut().expect("a sealed tail is not empty").push(placed);
        }
        let turn = tokio::sync::Mutex::new(());
        let writes: Vec<_> = runs.into_iter().map(|run| self.write_run(run, &turn)).collect();
        stream::iter(writes).buffered(2).concat().await
    }

    async fn write_run(&self, jobs: Vec<Placed>, turn: &tokio::sync::Mutex<()>) -> Vec<Result<Written, Failure>> {
        let pool = self.pool.clone();
        let lay_out = move || {
            let (mut ready, mut outcomes) = (Vec::new(), Vec::new());
            for (job, reservation) in jobs {
                outcomes.push(reservation.and_then(|reservation| {
                    let mut frames = Frames::new(&pool, job.length);
                    job.pieces.iter().for_each(|piece| frames.append(piece));
                    ready.push((reservation, frames.seal(job.block, job.checksum)?));
                    Ok((job.block, job.deadline))
                }));
            }
            (Stretch::join(ready, &pool), outcomes)
        };
        let turn = turn.lock().await;
        let (stretches, outcomes) = blocking(lay_out).await;
        drop(turn);
        let (deadlines, mut writes): (Vec<_>, _) = (outcomes.iter().flatten().map(|it| it.1).collect(), Vec::new());
        let mut first = 0;
        for stretch in stretches {
            let ((position, bytes), count) = (stretch.transfer(), stretch.blocks());
            let write = self.io.run(self.work(deadlines[first], position, bytes), move |_| stretch.write());
            first += count;
            writes.push(async move {
                match write.await {
                    Ok(written) => written.into_iter().map(Ok).collect::<Vec<_>>(),
                    Err(failure) => (0..count).map(|_| Err(failure.clone())).collect(),
                }
            });
        }
        let mut written = join_all(writes).await.into_iter().flatten();
        let finish = |outcome: Result<(BlockId, Instant), Failure>| {
            let (block, _) = outcome?;
            let put = written.next().expect("each block that was laid out has an outcome")?;
            // A deletion of the blob that came before the reservation would not have revoked it.
            let is_wanted = self.table.lock().get(block).is_some();
            is_wanted.then_some(put).ok_or_else(|| Failure::new(Reason::Conflict, "the tail has been dropped"))
        };
        outcomes.into_iter().map(finish).collect()
    }

    async fn reserve(&self, job: &Job, run_bytes: u64) -> Result<Reservation, Failure> {
        let (&Job { block, length, .. }, origin) = (job, Origin::Recording(run_bytes));
        if let Some(reservation) = self.io.store.try_reserve(block, length, origin) {
            return Ok(reservation);
        }
        match self.io.run(self.work(Instant::now(), 0.0, 0), move |store| store.reserve(block, length, origin)).await {
            // An unlogged tail cannot wait for blocks to be moved. Once it has failed here, it is logged.
            Err(failure) if failure.reason == Reason::NoSpace && self.urgency != Urgency::Unlogged => {
                let request = SpaceRequest { block, length, origin, band: None };
                timeout(COMPACTION_TIMEOUT, self.compactor.make_room(request)).await.unwrap_or(Err(failure))
            }
            outcome => outcome,
        }
    }
}
