//! Keeps reads in flight ahead of a consumer, and hands their bytes over in order.

use std::{
    collections::VecDeque,
    ops::Range,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use capstan_proto::{
    limits::{MAX_BLOCK_BYTES, PIECE_BYTES},
    timing::{DELIVERY_MARGIN, PREROLL, START_TIMEOUT},
    v1::{self, ReadClass},
};
use tokio::time::Instant;

use super::{
    clock::Clock,
    course::Course,
    delivery::Delivery,
    fetch::Fetch,
    grain::{Grain, parts},
    job::{self, Urgency},
    scan::Scan,
    slot::SlotWait,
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
    course: Course,
    /// How much of that has been asked for.
    requested_bytes: u64,
    fetches: VecDeque<Fetch>,
    /// Of one pair of reads. A lease may allow several.
    window: Window,
    clock: Clock,
    slot: Slot,
}

/// A start or seek reads nothing until it has its time slot.
enum Slot {
    Wanted,
    Awaited(SlotWait),
    Held,
}

impl Pipeline {
    /// The object's map must be loaded. Nothing is read before the first poll.
    pub(crate) fn new(object: Object, range: Range<u64>, service: Service) -> Self {
        let (block_bytes, spare) = (object.info().block_bytes, object.held.client.shared.spare_buffer.clone());
        let (mut window, rate) = match &service {
            Service::Stream(turn) => {
                let most_bytes = if turn.pairs() == 1 { 2 * block_bytes } else { 0 };
                (Window::new(2 * turn.read_bytes(), most_bytes, spare), Some(turn.rate()))
            }
            _ => (Window::new(2 * PIECE_BYTES, (BULK_BLOCKS * block_bytes).min(2 * MAX_BLOCK_BYTES), spare), None),
        };
        if matches!(service, Service::Prompt) {
            window.grow_to(u32::try_from(2 * (range.end - range.start)).unwrap_or(u32::MAX));
        }
        if let Service::Stream(turn) = &service {
            turn.jump_to(range.start);
        }
        let clock = Clock::new(rate, Instant::now());
        let (course, fetches) = (Course::straight(range), VecDeque::new());
        Self { object, service, course, requested_bytes: 0, fetches, window, clock, slot: Slot::Wanted }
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
        self.course.position()
    }

    pub(crate) fn remaining(&self) -> u64 {
        self.course.remaining()
    }

    pub(crate) fn turn(&self) -> Option<&Turn> {
        if let Service::Stream(turn) = &self.service { Some(turn) } else { None }
    }

    pub(crate) fn stats(&self) -> PlayStats {
        self.clock.stats()
    }

    pub(crate) fn clock(&mut self) -> &mut Clock {
        &mut self.clock
    }

    /// Goes on from `offset` to the end of the object, or at a negative speed to its beginning.
    pub(crate) fn restart(&mut self, offset: u64, speed: i32) {
        self.course = if speed == 1 {
            Course::straight(offset..self.object.info().size)
        } else {
            let read_bytes = self.turn().map_or(self.object.info().block_bytes, Turn::read_bytes);
            Course::scanning(Scan::new(self.object.clone(), self.grain(read_bytes), offset, speed))
        };
        self.slot = Slot::Wanted;
        self.cancel_fetches();
        self.clock.restart(Instant::now());
    }

    /// The next bytes, at most `limit` of them.
    pub(crate) fn poll_chunk(&mut self, cx: &mut Context<'_>, limit: usize) -> Poll<Option<Result<Bytes>>> {
        if self.course.remaining() == 0 || limit == 0 {
            return Poll::Ready(None);
        }
        ready!(self.poll_slot(cx));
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

    fn poll_slot(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if matches!(self.slot, Slot::Wanted) {
            let worst = self.turn().map_or(Duration::ZERO, Turn::worst_slot_wait);
            self.slot = match self.place(self.position(), Duration::ZERO).filter(|_| !worst.is_zero()) {
                Some(place) => Slot::Awaited(SlotWait::start(self.object.held.client.clone(), place, worst)),
                None => Slot::Held,
            };
        }
        if let Slot::Awaited(wait) = &mut self.slot {
            self.clock.note_slot_wait(ready!(wait.poll(cx)));
            self.slot = Slot::Held;
        }
        Poll::Ready(())
    }

    /// `None` unless this is a striped stream that has its lease.
    fn place(&self, offset: u64, due_in: Duration) -> Option<v1::Place> {
        let lease_id = self.turn().filter(|turn| turn.is_striped())?.lease_id()?.0;
        let block = self.object.held.map.block_at(offset).id.index;
        Some(v1::Place { lease_id, block, due_ms: due_in.as_millis() as u32, opening: false })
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
        let mut chunk = self.fetches[0].take(limit);
        // The chunks of a read from this process are slices of one buffer.
        let is_pinning = self.object.held.client.shared.nodes.has_local() && self.fetches[0].is_at_tail_of_long_read();
        if is_pinning && self.turn().is_some() {
            chunk = Bytes::copy_from_slice(&chunk);
        }
        self.fetches.pop_front_if(|fetch| fetch.is_finished());
        self.course.advance(chunk.len() as u64);
        self.turn().inspect(|turn| turn.advance_to(self.position()));
        self.requested_bytes -= chunk.len() as u64;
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
        let (read_bytes, most_bytes) = match self.turn() {
            // No buffers are reserved for it.
            Some(turn) if !turn.is_covered() => (PIECE_BYTES, 2 * u64::from(PIECE_BYTES)),
            turn => (self.window.read_bytes(), self.window.bytes() * turn.map_or(1, Turn::pairs)),
        };
        let (grain, held) = (self.grain(read_bytes), &self.object.held);
        while let Some(Range { start, end }) = self.course.beyond(self.requested_bytes) {
            let (distance, end) = (self.requested_bytes, end.min(grain.unit_at(&held.map, start, held.info.size).end));
            if distance > 0 && distance + (end - start) > most_bytes {
                return;
            }
            let Some(urgency) = self.urgency(distance, now) else { return };
            self.object.refresh_map_soon(held.client.shared.session.map_age());
            if let Some(place) = self.place(start, self.clock.time_until(distance, now)) {
                held.client.shared.router.tell(place);
            }
            for (_, mut range) in parts(&held.map, start..end) {
                while !range.is_empty() {
                    let fetch = fetch(&self.object, range.clone(), urgency);
                    range.start = fetch.end();
                    self.fetches.push_back(fetch);
                }
            }
            self.requested_bytes += end - start;
        }
    }

    fn grain(&self, read_bytes: u32) -> Grain {
        Grain { read_bytes, width: self.turn().map_or(1, Turn::width) }
    }

    /// What is owed to a read that begins `distance` beyond the consumer; `None` if it must wait
    /// for the stream's clock to start.
    fn urgency(&self, distance: u64, now: Instant) -> Option<Urgency> {
        let lease = self.turn().and_then(|turn| Some((turn.lease_id()?, turn.lane_rate())));
        let due_in = self.clock.time_until(distance, now);
        let (class, time_left) = match self.service {
            Service::Prompt => (ReadClass::Prompt, START_TIMEOUT),
            _ if lease.is_none() => (ReadClass::Bulk, BULK_DEADLINE),
            _ if self.clock.has_started() => (ReadClass::Stream, due_in.saturating_sub(DELIVERY_MARGIN)),
            _ if due_in < PREROLL => (ReadClass::Start, START_TIMEOUT),
            _ => return None,
        };
        let is_matched = lease.is_some() && self.turn().is_some_and(Turn::is_matched);
        Some(Urgency { class, deadline: now + time_left, lease, is_matched, is_scan: self.course.is_scan() })
    }

    fn cancel_fetches(&mut self) {
        self.fetches.clear();
        self.requested_bytes = 0;
    }
}

/// Begins on `range`, which lies in one block. The cache may give only the first part of it.
fn fetch(object: &Object, range: Range<u64>, urgency: Urgency) -> Fetch {
    let start = |delivery| job::start(object.clone(), delivery, urgency);
    if let Some(cache) = &object.held.client.shared.cache {
        return cache.fetch(object.info().version, range, urgency, start);
    }
    let delivery = Delivery::new(range.clone(), false);
    Fetch::new(delivery.clone(), range, Some(Arc::new(start(delivery))))
}
