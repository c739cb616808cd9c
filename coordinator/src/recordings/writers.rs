//! What the leader has heard from each recording's writer, and which writers must be stopped. It is given the time.

use std::{
    collections::{HashMap, HashSet},
    time::{Duration, Instant},
};

use capstan_proto::{
    ids::SessionId,
    recording::IDLE_WRITER,
    timing::LEASE_LIFE,
    units::BitRate,
    v1::{OpenBlock, RecordingReport, WriterName},
};

use crate::{
    catalogue::{recordings::WriteLease, records::Layout},
    playback::WriteDemand,
};

/// A writer that has been silent for this long gives way to a new writer of its key.
const SILENT_WRITER: Duration = Duration::from_secs(3);
/// How long a writer's room is kept while the command that begins its recording may still take effect.
const BEGIN_TIME: Duration = Duration::from_secs(30);
/// A leader that has not looked at its writers for this long was frozen, and so has missed their reports too.
const LONGEST_PAUSE: Duration = Duration::from_secs(3);

#[derive(Clone)]
pub(super) struct Writer {
    /// It is 0 until the recording is known to be in the catalogue.
    pub(super) recording_id: u64,
    pub(super) demand: WriteDemand,
    /// Only a read of the catalogue that began after this can show that the recording is not there.
    settled_at: Instant,
    heard_at: Instant,
    /// When it last had a byte to send, if it has reported to this leader.
    pub(super) last_byte_at: Option<Instant>,
    pub(super) end: u64,
    pub(super) open_blocks: Vec<OpenBlock>,
    pub(super) has_short_blocks: bool,
    /// The greatest count of drains that it is known to have acknowledged in the catalogue.
    pub(super) drains: u64,
    /// When the leader decided to finish its recording.
    pub(super) stopped_at: Option<Instant>,
    /// A writer is waiting to go on with its recording.
    pub(super) is_awaited: bool,
    /// The writer that has been given its room.
    successor_id: Option<u64>,
}

impl Writer {
    fn new(recording_id: u64, demand: WriteDemand, settled_at: Instant, now: Instant) -> Self {
        Self {
            recording_id,
            demand,
            settled_at,
            heard_at: now,
            last_byte_at: None,
            end: 0,
            open_blocks: Vec::new(),
            has_short_blocks: false,
            drains: 0,
            stopped_at: None,
            is_awaited: false,
            successor_id: None,
        }
    }

    pub(super) fn idle(&self, now: Instant) -> Duration {
        now.saturating_duration_since(self.last_byte_at.unwrap_or(self.heard_at))
    }
}

/// What becomes of a new writer's claim to a key that is being recorded.
#[derive(Debug, PartialEq)]
pub(super) enum Claim {
    /// The present writer is alive.
    Refused,
    /// That is not known yet, or its recording has yet to be finished.
    Pending,
}

pub(super) struct Writers {
    by_id: HashMap<u64, Writer>,
    reloaded_at: Instant,
}

impl Writers {
    pub(super) fn new(now: Instant) -> Self {
        Self { by_id: HashMap::new(), reloaded_at: now }
    }

    pub(super) fn len(&self) -> usize {
        self.by_id.len()
    }

    pub(super) fn get(&self, writer_id: u64) -> Option<&Writer> {
        self.by_id.get(&writer_id)
    }

    pub(super) fn get_mut(&mut self, name: WriterName) -> Option<&mut Writer> {
        self.by_id.get_mut(&name.writer_id).filter(|writer| writer.recording_id == name.recording_id)
    }

    pub(super) fn demands(&self) -> impl Iterator<Item = (u64, WriteDemand)> {
        self.by_id.iter().map(|(&id, writer)| (id, writer.demand))
    }

    pub(super) fn idle_times(&self, now: Instant) -> impl Iterator<Item = Duration> {
        self.by_id.values().map(move |writer| writer.idle(now))
    }

    /// Notes a writer that has been given room, and whose recording is about to be begun.
    pub(super) fn expect(&mut self, writer_id: u64, demand: WriteDemand, now: Instant) {
        self.by_id.entry(writer_id).or_insert_with(|| Writer::new(0, demand, now + BEGIN_TIME, now));
    }

    /// Notes that the command to begin has been answered, with the recording's id if it succeeded.
    pub(super) fn settle(&mut self, writer_id: u64, recording_id: Option<u64>, now: Instant) {
        if let Some(writer) = self.by_id.get_mut(&writer_id) {
            (writer.recording_id, writer.settled_at, writer.heard_at) =
                (recording_id.unwrap_or(writer.recording_id), now, now);
        }
    }

    pub(super) fn remove(&mut self, writer_id: u64) {
        self.by_id.remove(&writer_id);
    }

    /// Takes in the catalogue's leases as they were at `read_at` or later, and stops the writers that have fallen silent.
    pub(super) fn reload(
        &mut self,
        leases: &[(u64, WriteLease)],
        copies: impl Fn(Layout) -> usize,
        read_at: Instant,
        now: Instant,
    ) {
        let was_frozen = now > std::mem::replace(&mut self.reloaded_at, now) + LONGEST_PAUSE;
        let listed: HashSet<_> = leases.iter().map(|(_, lease)| lease.writer_id).collect();
        self.by_id.retain(|id, writer| listed.contains(id) || writer.settled_at >= read_at);
        for &(recording_id, lease) in leases {
            let (rate, copies) = (BitRate::from_bits_per_second(lease.bits_per_second), copies(lease.layout));
            let demand = WriteDemand { copies, rate, session: SessionId(0) };
            let writer =
                self.by_id.entry(lease.writer_id).or_insert_with(|| Writer::new(recording_id, demand, now, now));
            (writer.recording_id, writer.demand.copies) = (recording_id, copies);
            if was_frozen {
                writer.heard_at = now;
            }
            if lease.is_stopped || now >= writer.heard_at + LEASE_LIFE {
                writer.stopped_at.get_or_insert(now);
            }
        }
    }

    pub(super) fn hear(&mut self, session: SessionId, report: &RecordingReport, now: Instant) {
        let Some(writer) = self.get_mut(report.writer.unwrap_or_default()) else { return };
        (writer.heard_at, writer.demand.session) = (now, session);
        writer.last_byte_at = now.checked_sub(Duration::from_millis(report.idle_ms));
        (writer.end, writer.has_short_blocks) = (writer.end.max(report.end), report.has_short_blocks);
        writer.open_blocks.clone_from(&report.open_blocks);
        if report.is_abandoned {
            writer.stopped_at.get_or_insert(now);
        }
    }

    /// Judges a claim that was made at `since`, and stops the present writer if that must give way. `is_own` says that the
    /// claim is the present writer's.
    pub(super) fn claim(&mut self, name: WriterName, is_own: bool, since: Instant, now: Instant) -> Claim {
        let was_frozen = now > self.reloaded_at + LONGEST_PAUSE;
        let Some(writer) = self.get_mut(name).filter(|_| !was_frozen) else { return Claim::Pending };
        let is_idle = writer.last_byte_at.is_some_and(|at| writer.heard_at >= at + IDLE_WRITER);
        if is_own
            || writer.stopped_at.is_some()
            || now >= writer.heard_at + SILENT_WRITER
            || (is_idle && writer.heard_at > since)
        {
            writer.stopped_at.get_or_insert(now);
            writer.is_awaited = true;
        } else if writer.heard_at > since {
            return Claim::Refused;
        }
        Claim::Pending
    }

    /// Whether a new recording may have this writer's room. Only one may, and not while this writer still shares the room
    /// with the one before it.
    pub(super) fn hand_over(&mut self, name: WriterName, successor_id: u64, demand: WriteDemand) -> bool {
        let is_shared = self.by_id.values().any(|writer| writer.successor_id == Some(name.writer_id));
        let fits = |writer: &&mut Writer| demand.rate <= writer.demand.rate && demand.copies <= writer.demand.copies;
        !is_shared
            && self
                .get_mut(name)
                .filter(fits)
                .is_some_and(|writer| *writer.successor_id.get_or_insert(successor_id) == successor_id)
    }

    pub(super) fn stopped(&self) -> Vec<(u64, Writer)> {
        let stopped = self.by_id.iter().filter(|(_, writer)| writer.stopped_at.is_some());
        stopped.map(|(&id, writer)| (id, writer.clone())).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NAME: WriterName = WriterName { recording_id: 1, writer_id: 2 };
    const SECOND: Duration = Duration::from_secs(1);

    fn reload(writers: &mut Writers, now: Instant) {
        writers.reload(&[(1, WriteLease { writer_id: 2, ..WriteLease::default() })], |_| 1, now, now);
    }

    /// Lets `seconds` pass, in each of which the writer reports having been idle for `idle_ms`, or is silent.
    fn run(writers: &mut Writers, now: &mut Instant, seconds: u32, idle_ms: Option<u64>) {
        for _ in 0..seconds {
            *now += SECOND;
            reload(writers, *now);
            let report = |idle_ms| RecordingReport { writer: Some(NAME), idle_ms, ..RecordingReport::default() };
            idle_ms.inspect(|&idle_ms| writers.hear(SessionId(1), &report(idle_ms), *now));
        }
    }

    #[test]
    fn a_claim_stops_only_a_writer_that_is_silent_or_has_long_been_idle() {
        for (idle_ms, is_stopped) in [(Some(0), false), (Some(9000), false), (Some(10_000), true), (None, true)] {
            let mut now = Instant::now() + 60 * SECOND;
            let (mut writers, since) = (Writers::new(now), now);
            reload(&mut writers, now);
            assert_eq!((writers.claim(NAME, false, since, now), writers.stopped().len()), (Claim::Pending, 0));
            run(&mut writers, &mut now, 3, idle_ms);
            assert_eq!(writers.claim(NAME, false, since, now) == Claim::Pending, is_stopped, "{idle_ms:?}");
            assert_eq!(writers.stopped().len(), usize::from(is_stopped));
        }
    }

    #[test]
    fn a_leader_that_was_frozen_does_not_blame_the_writers() {
        let mut now = Instant::now();
        let mut writers = Writers::new(now);
        run(&mut writers, &mut now, 2, Some(0));
        now += 60 * SECOND;
        run(&mut writers, &mut now, 8, None);
        assert!(writers.stopped().is_empty());
        run(&mut writers, &mut now, 1, None);
        assert_eq!(writers.stopped().len(), 1);
    }
}
