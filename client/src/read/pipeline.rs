//! Keeps reads in flight ahead of a consumer, and hands their bytes over in order.
//!
//! Every `Reader` and `Player` is a thin wrapper around a [`Pipeline`]. It has no task of its own: each poll tops up
//! the reads in flight and takes the next chunk, so a consumer that stops polling costs the disks nothing more.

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
    buffer::ReadBuffer,
    clock::Clock,
    fetch::Fetch,
    job,
    ranges::Ranges,
    scan::Scan,
    schedule::Schedule,
    slot::SlotWait,
    unit::{ReadUnit, parts},
    urgency::Urgency,
    window::Window,
};
use crate::{PlayStats, Result, grant::LeaseUse, kept::KeptGroup, meters, version::OpenVersion};

/// The most blocks that a download may have in flight. Each is likely to be on a different disk.
const BULK_BLOCKS: u32 = 4;
const BULK_DEADLINE: Duration = Duration::from_secs(30);
/// A stream that is this far ahead of its clock is really being downloaded, and gains from longer reads.
const DOWNLOAD_LEAD: Duration = Duration::from_secs(60);

/// The class of service that a pipeline's reads get.
pub(crate) enum Service {
    /// Reads have deadlines, which a lease guarantees.
    Stream(LeaseUse),
    /// A small read, which goes ahead of other best-effort work.
    Prompt,
    /// Reads use the disk time that streams leave.
    Bulk,
}

pub(crate) struct Pipeline {
    version: Arc<OpenVersion>,
    service: Service,
    /// The bytes that the consumer has yet to take.
    ranges: Ranges,
    /// How many of those bytes have been requested from the nodes.
    requested_bytes: u64,
    /// The requested reads, in the order in which the consumer will take them.
    fetches: VecDeque<Fetch>,
    /// The size of one pair of reads. A lease may allow several pairs.
    window: Window,
    clock: Clock,
    slot: Slot,
    /// When the range is needed, if it is a segment that continues a stream. Players use a segment only once it is whole.
    segment_due: Option<Instant>,
    pub(crate) segments: Option<Segments>,
    /// The parity group of the latest read, whose blocks stay in memory for as long as this does.
    group: Option<Arc<KeptGroup>>,
}

/// Describes a consumer that makes its bytes into segments, and so needs each byte as soon as its segment's first.
pub struct Segments {
    /// The offset at which the first segment that has a byte begins.
    pub start_of: Box<dyn Fn(u64) -> u64 + Send + Sync>,
    /// The longest playing time of a segment.
    pub longest: Duration,
}

/// Whether the pipeline has its time slot. A striped stream reads nothing after a start or a seek until it has.
enum Slot {
    Wanted,
    Awaited(SlotWait),
    Held,
}

impl Pipeline {
    /// The object's map must be loaded. Nothing is read before the first poll.
    pub(crate) fn new(version: Arc<OpenVersion>, range: Range<u64>, service: Service) -> Self {
        let (block_bytes, spare) = (version.info.block_bytes, version.connection.spare_buffer.clone());
        // A stream starts with the two reads that its lease allows: one is played while the other is fetched. A
        // download starts small, in case its consumer is slow, and grows.
        let (mut window, rate) = match &service {
            Service::Stream(lease) => {
                let most_bytes = if lease.pairs() == 1 { 2 * block_bytes } else { 0 };
                (Window::new(2 * lease.read_bytes(), most_bytes, spare), Some(lease.rate()))
            }
            _ => (Window::new(2 * PIECE_BYTES, (BULK_BLOCKS * block_bytes).min(2 * MAX_BLOCK_BYTES), spare), None),
        };
        // Someone is waiting for a small range, so all of it is requested at once.
        if matches!(service, Service::Prompt) {
            window.grow_to(u32::try_from(2 * (range.end - range.start)).unwrap_or(u32::MAX));
        }
        if let Service::Stream(lease) = &service {
            lease.jump_to(range.start);
        }
        let clock = Clock::new(rate, Instant::now());
        let (ranges, fetches) = (Ranges::straight(range), VecDeque::new());
        let mut pipeline = Self {
            version,
            service,
            ranges,
            requested_bytes: 0,
            fetches,
            window,
            clock,
            slot: Slot::Wanted,
            segment_due: None,
            segments: None,
            group: None,
        };
        pipeline.clock.follow(pipeline.schedule());
        pipeline
    }

    /// The title's schedule from the present position, if the stream plays at the title's own pace. A scan does not,
    /// nor does a stream whose rate somebody chose, and a striped stream must keep up with its time slot.
    fn schedule(&self) -> Option<Schedule> {
        let lease = self.lease().filter(|lease| !lease.has_time_slot() && !self.ranges.is_scan())?;
        let title = self.version.map.index.lock().clone()?;
        let is_own_rate = self.version.info.rate_source == v1::RateSource::Measured
            && lease.rate().bits_per_second() == title.index.rate().peak_bits_per_second;
        Schedule::new(title, self.position()).filter(|_| is_own_rate)
    }

    /// A new best-effort pipeline for another range of the same version. Its read-ahead starts small again.
    pub(crate) fn for_range(&self, range: Range<u64>) -> Self {
        let service = if matches!(self.service, Service::Prompt) { Service::Prompt } else { Service::Bulk };
        Self::new(self.version.clone(), range, service)
    }

    /// Counts start-up time from an earlier moment.
    pub(crate) fn asked_at(mut self, asked: Instant) -> Self {
        self.clock.restart(asked);
        self
    }

    /// Makes the range a segment that is due whole at `due`, and requests its first unit without waiting for a poll.
    pub(crate) fn begin_segment(&mut self, due: Instant) {
        self.segment_due = Some(due);
        self.request_up_to(0, Instant::now());
    }

    pub(crate) fn version(&self) -> &Arc<OpenVersion> {
        &self.version
    }

    pub(crate) fn position(&self) -> u64 {
        self.ranges.position()
    }

    pub(crate) fn remaining(&self) -> u64 {
        self.ranges.remaining()
    }

    pub(crate) fn lease(&self) -> Option<&LeaseUse> {
        if let Service::Stream(lease) = &self.service { Some(lease) } else { None }
    }

    pub(crate) fn stats(&self) -> PlayStats {
        self.clock.stats()
    }

    pub(crate) fn clock(&mut self) -> &mut Clock {
        &mut self.clock
    }

    /// Goes on from `offset` to the end of the object, or at a negative speed to its beginning.
    pub(crate) fn restart(&mut self, offset: u64, speed: i32) {
        self.ranges = if speed == 1 {
            Ranges::straight(offset..self.version.info.size)
        } else {
            let read_bytes = self.lease().map_or(self.version.info.block_bytes, LeaseUse::read_bytes);
            Ranges::scanning(Scan::new(self.version.clone(), self.read_unit(read_bytes), offset, speed))
        };
        self.slot = Slot::Wanted;
        self.cancel_fetches();
        self.clock.restart(Instant::now());
        self.clock.follow(self.schedule());
    }

    /// The next bytes, at most `limit` of them.
    pub(crate) fn poll_chunk(&mut self, cx: &mut Context<'_>, limit: usize) -> Poll<Option<Result<Bytes>>> {
        if self.ranges.remaining() == 0 || limit == 0 {
            return Poll::Ready(None);
        }
        ready!(self.poll_slot(cx));
        let now = Instant::now();
        self.read_ahead(now);
        match self.poll_arrival(cx) {
            Poll::Ready(Ok(())) => Poll::Ready(Some(Ok(self.hand_over(limit, now)))),
            Poll::Ready(Err(error)) => {
                // The reads beyond the failed one are dropped too, so that the next poll starts again from the same byte.
                self.cancel_fetches();
                Poll::Ready(Some(Err(error)))
            }
            Poll::Pending => {
                self.clock.wait(now);
                if self.clock.time_at_peak(0, now) > DOWNLOAD_LEAD {
                    self.window.grow_if_used();
                    self.read_ahead(now);
                }
                Poll::Pending
            }
        }
    }

    fn poll_slot(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if matches!(self.slot, Slot::Wanted) {
            let worst = self.lease().map_or(Duration::ZERO, LeaseUse::worst_slot_wait);
            self.slot = match self.place(self.position(), Duration::ZERO).filter(|_| !worst.is_zero()) {
                Some(place) => Slot::Awaited(SlotWait::start(self.version.connection.clone(), place, worst)),
                None => Slot::Held,
            };
        }
        if let Slot::Awaited(wait) = &mut self.slot {
            self.clock.note_slot_wait(ready!(wait.poll(cx)));
            self.slot = Slot::Held;
        }
        Poll::Ready(())
    }

    /// Describes to the leader where a striped stream is. Returns `None` for any other read, or if a newer player has
    /// the lease.
    fn place(&self, offset: u64, due_in: Duration) -> Option<v1::Place> {
        let lease_id = self.lease().filter(|lease| lease.has_time_slot())?.lease_id()?.0;
        let block = self.version.map.block_at(offset).id.index;
        Some(v1::Place { lease_id, block, due_ms: due_in.as_millis() as u32, opening: false })
    }

    /// Waits for the next chunk. A stream begins only when all its opening reads have begun to arrive, since those have
    /// no firm deadline, and a late one would stall a clock that was already running.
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
        // The chunks of a read from a node in this process are slices of one buffer. The last few are copied, so that
        // they do not keep that buffer alive beside the next read, which would exceed the stream's memory.
        let is_pinning = self.version.connection.nodes.has_local() && self.fetches[0].is_at_tail_of_long_read();
        if is_pinning && self.lease().is_some() {
            chunk = Bytes::copy_from_slice(&chunk);
        }
        self.fetches.pop_front_if(|fetch| fetch.is_finished());
        self.ranges.advance(chunk.len() as u64);
        self.lease().inspect(|lease| lease.advance_to(self.position()));
        self.requested_bytes -= chunk.len() as u64;
        // Taking bytes makes room in the window, which the call at the end of this function fills again.
        self.window.consume(chunk.len());
        let is_first = !self.clock.has_started();
        if let Some(stall) = self.clock.hand_over(chunk.len(), now) {
            metrics::counter!(meters::STALLS).increment(1);
            tracing::warn!(object = %self.version.info.quoted_name(), ?stall, "a stream ran late");
        }
        if is_first
            && self.segment_due.is_none()
            && let (Service::Stream(_), Some(startup)) = (&self.service, self.clock.stats().startup)
        {
            metrics::histogram!(meters::STARTUP).record(startup);
        }
        self.read_ahead(now);
        chunk
    }

    /// Requests further units until the window is full.
    fn read_ahead(&mut self, now: Instant) {
        self.request_up_to(u64::MAX, now);
    }

    fn request_up_to(&mut self, limit_bytes: u64, now: Instant) {
        let (read_bytes, most_bytes) = match self.lease() {
            // A follower that has left its group has no memory reserved for it, so it reads in small pieces.
            Some(lease) if !lease.is_covered() => (PIECE_BYTES, 2 * u64::from(PIECE_BYTES)),
            // A small range is one read wherever it begins, since a full disk has few turns for such reads.
            None if matches!(self.service, Service::Prompt) && self.remaining() <= self.window.bytes() => {
                (MAX_BLOCK_BYTES, self.window.bytes())
            }
            lease => (self.window.read_bytes(), self.window.bytes() * lease.map_or(1, LeaseUse::pairs)),
        };
        let (read_unit, version) = (self.read_unit(read_bytes), &self.version);
        while let Some(Range { start, end }) = self.ranges.beyond(self.requested_bytes) {
            let (distance, end) =
                (self.requested_bytes, end.min(read_unit.unit_at(&version.map, start, version.info.size).end));
            // The first unit is always requested, even if it is larger than the window, or nothing would ever arrive.
            if distance > 0 && distance + (end - start) > most_bytes.min(limit_bytes) {
                return;
            }
            let Some(urgency) = self.urgency(start, distance, now) else { return };
            self.version.keep_map_fresh_at(start);
            if let Some(place) = self.place(start, self.clock.time_until(distance, now)) {
                version.connection.router.tell(place);
            }
            // A stripe spans several blocks, and the cache may have only the start of a block's part. So one unit can
            // take several fetches.
            for (block, mut range) in parts(&version.map, start..end) {
                self.group = block.group.map(|group| version.map.kept.get(group.first));
                self.lease().zip(self.group.as_ref()).inspect(|(lease, group)| lease.enter(group));
                while !range.is_empty() {
                    let fetch = fetch(&self.version, range.clone(), urgency);
                    range.start = fetch.end();
                    self.fetches.push_back(fetch);
                }
            }
            self.requested_bytes += end - start;
        }
    }

    fn read_unit(&self, read_bytes: u32) -> ReadUnit {
        ReadUnit { read_bytes, width: self.lease().map_or(1, LeaseUse::width) }
    }

    /// The class and deadline of a read that begins at `offset`, `distance` bytes beyond the consumer. Returns `None`
    /// if the read must wait for the stream's clock to start.
    fn urgency(&self, offset: u64, distance: u64, now: Instant) -> Option<Urgency> {
        let lease = self.lease().and_then(|lease| Some((lease.lease_id()?, lease.lane_rate())));
        let due_in = self.clock.time_until(distance, now);
        let segment_due_in = self.segments.as_ref().map_or(due_in, |Segments { start_of, longest }| {
            let to_start = distance.checked_sub(offset.saturating_sub(start_of(offset)));
            let start_due_in = to_start.map(|distance| self.clock.time_until(distance, now));
            start_due_in.unwrap_or_default().max(due_in.saturating_sub(*longest))
        });
        // Players begin with more than one segment. Without the second in the opening, its read would be due so soon
        // that a few newcomers would saturate a disk.
        let opening = PREROLL + self.segments.as_ref().map_or(Duration::ZERO, |segments| segments.longest);
        let (class, time_left) = match self.service {
            Service::Prompt => (ReadClass::Prompt, START_TIMEOUT),
            // This is a download, or a stream whose lease does not cover it at present.
            _ if lease.is_none() => (ReadClass::Bulk, BULK_DEADLINE),
            // A segment's later reads still get the notice that admission assumes, as they would in any stream.
            _ if let Some(due) = self.segment_due => {
                (ReadClass::Stream, (due - now).max(due_in).saturating_sub(DELIVERY_MARGIN))
            }
            _ if self.clock.has_started() => {
                // Segments never leave a read less time than a start's later reads have.
                let needed_in = segment_due_in.max(due_in.min(PREROLL));
                (ReadClass::Stream, needed_in.saturating_sub(DELIVERY_MARGIN))
            }
            // Until the first byte is handed over, no deadline can be worked out. Only the opening is read, at the
            // priority of a start.
            _ if segment_due_in < opening => (ReadClass::Start, START_TIMEOUT),
            _ => return None,
        };
        let is_matched = lease.is_some() && self.lease().is_some_and(LeaseUse::is_matched);
        Some(Urgency { class, deadline: now + time_left, lease, is_matched, is_scan: self.ranges.is_scan() })
    }

    fn cancel_fetches(&mut self) {
        self.fetches.clear();
        self.requested_bytes = 0;
    }
}

/// Starts a read of `range`, which lies in one block. If a cache has only the first part, the fetch ends early.
fn fetch(version: &Arc<OpenVersion>, range: Range<u64>, urgency: Urgency) -> Fetch {
    let mut start = |buffer| job::start(version.clone(), buffer, urgency);
    if let Some(cache) = &version.connection.cache {
        return cache.fetch(version.info.version, range, urgency, &mut start);
    }
    let buffer = ReadBuffer::new(range.clone(), false);
    Fetch::new(buffer.clone(), range, Some(Arc::new(start(buffer))))
}
