//! Keeps reads in flight ahead of a consumer, and hands their bytes over in order.

use std::{
    collections::VecDeque,
    ops::Range,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use capstan_proto::{
    limits::{MAX_BLOCK_BYTES, PIECE_BYTES},
    timing::{DELIVERY_MARGIN, PREROLL, START_PATIENCE},
    v1::ReadClass,
};
use tokio::time::Instant;

use super::{
    clock::Clock,
    fetch::{Fetch, Urgency},
    window::Window,
};
use crate::{Object, PlayStats, Result, lease::Turn, meters};

/// Blocks that a download may have in flight, each likely from another disk.
const BULK_BLOCKS: u32 = 4;
const BULK_DEADLINE: Duration = Duration::from_secs(30);
/// A stream taken this far ahead of its clock is being downloaded, and gains from longer reads.
const DOWNLOAD_LEAD: Duration = Duration::from_secs(60);

/// What a pipeline's reads are owed.
pub(crate) enum Service {
    Stream(Turn),
    Prompt,
    Bulk,
}

pub(crate) struct Pipeline {
    object: Object,
    service: Service,
    /// What the consumer has yet to take.
    range: Range<u64>,
    /// The end of what has been asked for.
    requested: u64,
    fetches: VecDeque<Fetch>,
    window: Window,
    clock: Clock,
}

impl Pipeline {
    /// The object's map must be loaded. Nothing is read before the first poll.
    pub(crate) fn new(object: Object, range: Range<u64>, service: Service) -> Self {
        let (block_bytes, spare) = (object.info().block_bytes, object.held.client.shared.spare_buffer.clone());
        let (mut window, rate) = match &service {
            Service::Stream(turn) => (Window::new(2 * turn.read_bytes(), 2 * block_bytes, spare), Some(turn.rate())),
            _ => (Window::new(2 * PIECE_BYTES, (BULK_BLOCKS * block_bytes).min(2 * MAX_BLOCK_BYTES), spare), None),
        };
        if matches!(service, Service::Prompt) {
            window.grow_to(u32::try_from(2 * (range.end - range.start)).unwrap_or(u32::MAX));
        }
        let clock = Clock::new(rate, Instant::now());
        Self { object, service, requested: range.start, range, fetches: VecDeque::new(), window, clock }
    }

    /// Counts start-up time from an earlier moment.
    pub(crate) fn asked_at(mut self, asked: Instant) -> Self {
        self.clock.restart(asked);
        self
    }

    pub(crate) fn object(&self) -> &Object {
        &self.object
    }

    pub(crate) fn position(&self) -> u64 {
        self.range.start
    }

    pub(crate) fn remaining(&self) -> u64 {
        self.range.end - self.range.start
    }

    pub(crate) fn stats(&self) -> PlayStats {
        self.clock.stats()
    }

    pub(crate) fn clock(&mut self) -> &mut Clock {
        &mut self.clock
    }

    pub(crate) fn restart(&mut self, range: Range<u64>) {
        self.range = range;
        self.cancel_fetches();
        self.clock.restart(Instant::now());
    }

    /// The next bytes, at most `limit` of them.
    pub(crate) fn poll_chunk(&mut self, cx: &mut Context<'_>, limit: usize) -> Poll<Option<Result<Bytes>>> {
        if self.range.is_empty() || limit == 0 {
            return Poll::Ready(None);
        }
        let now = Instant::now();
        self.read_ahead(now);
        match self.poll_arrival(cx) {
            Poll::Ready(Ok(())) => Poll::Ready(Some(Ok(self.hand_over(limit, now)))),
            Poll::Ready(Err(error)) => {
                self.cancel_fetches();
                Poll::Ready(Some(Err(error)))
            }
            Poll::Pending => {
                self.clock.wait(now);
                if self.clock.time_until(0, now) > DOWNLOAD_LEAD {
                    self.window.starve();
                    self.read_ahead(now);
                }
                Poll::Pending
            }
        }
    }

    /// A stream begins only when its whole opening has come, since that has no firm deadline.
    fn poll_arrival(&mut self, cx: &mut Context<'_>) -> Poll<Result<()>> {
        let is_opening = matches!(self.service, Service::Stream(_)) && !self.clock.has_started();
        let awaited = if is_opening { self.fetches.len() } else { 1 };
        for fetch in self.fetches.iter_mut().take(awaited) {
            ready!(fetch.poll_ready(cx))?;
        }
        Poll::Ready(Ok(()))
    }

    fn hand_over(&mut self, limit: usize, now: Instant) -> Bytes {
        let chunk = self.fetches[0].take(limit);
        self.fetches.pop_front_if(|fetch| fetch.is_finished());
        self.range.start += chunk.len() as u64;
        self.window.consume(chunk.len());
        let is_first = !self.clock.has_started();
        if let Some(stall) = self.clock.hand_over(chunk.len(), now) {
            metrics::counter!(meters::STALLS).increment(1);
            tracing::warn!(object = %self.object.info().quoted_name(), ?stall, "a stream ran late");
        }
        if is_first && let (Service::Stream(_), Some(startup)) = (&self.service, self.clock.stats().startup) {
            metrics::histogram!(meters::STARTUP).record(startup);
        }
        self.read_ahead(now);
        chunk
    }

    fn read_ahead(&mut self, now: Instant) {
        while self.requested < self.range.end {
            let block = self.object.held.map.block_at(self.requested);
            // Reads end on multiples of their size, so that no checksummed chunk is read twice.
            let step = u64::from(self.window.read_bytes());
            let next_multiple = block.start + (self.requested - block.start + 1).next_multiple_of(step);
            let end = next_multiple.min(block.end()).min(self.range.end);
            if end - self.range.start > self.window.bytes() {
                return;
            }
            let Some(urgency) = self.urgency(self.requested - self.range.start, now) else { return };
            self.object.refresh_map_soon(self.object.held.client.shared.session.map_age());
            self.fetches.push_back(Fetch::start(self.object.clone(), self.requested..end, urgency));
            self.requested = end;
        }
    }

    /// What is owed to a read that begins `distance` beyond the consumer; `None` if it must wait
    /// for the stream's clock to start.
    fn urgency(&self, distance: u64, now: Instant) -> Option<Urgency> {
        let unleased = |class, patience| Some(Urgency { class, deadline: now + patience, lease: None });
        let lease = match &self.service {
            Service::Prompt => return unleased(ReadClass::Prompt, START_PATIENCE),
            Service::Stream(turn) => turn.lease_id().map(|id| (id, turn.rate())),
            Service::Bulk => None,
        };
        let due_in = self.clock.time_until(distance, now);
        if lease.is_none() {
            unleased(ReadClass::Bulk, BULK_DEADLINE)
        } else if self.clock.has_started() {
            Some(Urgency { class: ReadClass::Stream, deadline: now + due_in.saturating_sub(DELIVERY_MARGIN), lease })
        } else {
            (due_in < PREROLL).then_some(Urgency { class: ReadClass::Start, deadline: now + START_PATIENCE, lease })
        }
    }

    fn cancel_fetches(&mut self) {
        self.fetches.clear();
        self.requested = self.range.start;
    }
}
