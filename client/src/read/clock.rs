//! Works out when each byte of a stream is due, and counts the stalls.
//!
//! The viewer's true position is unknown, so the clock assumes the furthest that it can be: playback runs at the
//! reserved rate from the first byte, and never passes the last byte handed over. A viewer who stops reading therefore
//! needs no message to pause, and does not earn earlier deadlines by falling behind. If the title has a
//! [`Schedule`], a byte that the title does not need so soon is due later.

use std::time::Duration;

use capstan_proto::units::BitRate;
use tokio::time::Instant;

use super::schedule::Schedule;

/// Deadlines are capped at this, since a disk treats all later ones alike.
const HORIZON: Duration = Duration::from_secs(600);

/// How a stream has gone so far.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct PlayStats {
    /// From asking to play, or from the last seek, to the first byte. `None` until that comes.
    pub startup: Option<Duration>,
    /// The part of that which was spent waiting for a striped object's time slot.
    pub slot_wait: Duration,
    /// Times that a byte was waited for after it was due to play.
    pub stalls: u64,
    /// Their length together.
    pub stalled: Duration,
    /// Bytes handed over.
    pub bytes: u64,
}

pub(crate) struct Clock {
    /// The stream's rate, or `None` for a best-effort read, which has no deadlines and cannot stall.
    bytes_per_second: Option<f64>,
    asked: Instant,
    /// Bytes handed over but not played, as of `updated`.
    buffered_bytes: f64,
    schedule: Option<Schedule>,
    updated: Instant,
    is_paused: bool,
    waiting_since: Option<Instant>,
    stats: PlayStats,
}

impl Clock {
    pub(super) fn new(rate: Option<BitRate>, asked: Instant) -> Self {
        Self {
            bytes_per_second: rate.map(BitRate::bytes_per_second),
            asked,
            buffered_bytes: 0.0,
            schedule: None,
            updated: asked,
            is_paused: false,
            waiting_since: None,
            stats: PlayStats::default(),
        }
    }

    /// Empties the viewer's buffer and starts timing a new start-up, as after a seek.
    pub(super) fn restart(&mut self, now: Instant) {
        (self.asked, self.updated) = (now, now);
        (self.buffered_bytes, self.waiting_since, self.stats.startup) = (0.0, None, None);
        self.stats.slot_wait = Duration::ZERO;
    }

    /// Sets the schedule for the bytes from here on. It must be set again after a seek.
    pub(super) fn follow(&mut self, schedule: Option<Schedule>) {
        self.schedule = schedule;
    }

    pub(super) fn note_slot_wait(&mut self, wait: Duration) {
        self.stats.slot_wait = wait;
    }

    pub(super) fn has_started(&self) -> bool {
        self.stats.startup.is_some()
    }

    pub(super) fn stats(&self) -> PlayStats {
        self.stats
    }

    /// Time until the byte that lies `distance` beyond the last one handed over is due.
    pub(super) fn time_until(&self, distance: u64, now: Instant) -> Duration {
        let scheduled = self.schedule.as_ref().map(|schedule| schedule.time_until(distance, self.played_by(now)));
        self.time_at_peak(distance, now).max(scheduled.unwrap_or_default().min(HORIZON))
    }

    /// Like `time_until`, if the title were to play at the reserved rate throughout.
    pub(super) fn time_at_peak(&self, distance: u64, now: Instant) -> Duration {
        self.play_time(self.buffered_at(now) + distance as f64)
    }

    /// Notes that the consumer is waiting for bytes that have not arrived.
    pub(super) fn wait(&mut self, now: Instant) {
        self.waiting_since.get_or_insert(now);
    }

    /// Notes that the consumer has taken `bytes`. Returns the length of the stall that this ends, if there was one.
    pub(super) fn hand_over(&mut self, bytes: usize, now: Instant) -> Option<Duration> {
        let can_stall = self.has_started() && !self.is_paused && self.bytes_per_second.is_some();
        // A stall is the time in which the consumer was waiting and had nothing left to play. Waiting with bytes in
        // hand is only reading ahead, and running dry without asking is a pause.
        let ran_dry = self.updated + self.time_until(0, self.updated);
        let waited = self.waiting_since.take().filter(|_| can_stall);
        let stall = waited.map(|since| now - since.max(ran_dry)).filter(|stall| !stall.is_zero());
        if let Some(stall) = stall {
            self.stats.stalls += 1;
            self.stats.stalled += stall;
        }
        self.advance(now);
        self.buffered_bytes += bytes as f64;
        self.schedule.iter_mut().for_each(|schedule| schedule.hand_over(bytes as u64));
        self.stats.bytes += bytes as u64;
        self.stats.startup.get_or_insert(now - self.asked);
        stall
    }

    pub(crate) fn pause(&mut self, now: Instant) {
        self.advance(now);
        self.is_paused = true;
    }

    pub(crate) fn resume(&mut self, now: Instant) {
        self.advance(now);
        self.is_paused = false;
        self.waiting_since = None;
    }

    fn advance(&mut self, now: Instant) {
        let played = self.played_by(now);
        self.schedule.iter_mut().for_each(|schedule| schedule.play(played));
        (self.buffered_bytes, self.updated) = (self.buffered_at(now), now);
    }

    /// For how long the viewer may have played since `updated`.
    fn played_by(&self, now: Instant) -> Duration {
        if self.is_paused { Duration::ZERO } else { now - self.updated }
    }

    fn buffered_at(&self, now: Instant) -> f64 {
        (self.buffered_bytes - self.bytes_per_second.unwrap_or(0.0) * self.played_by(now).as_secs_f64()).max(0.0)
    }

    fn play_time(&self, bytes: f64) -> Duration {
        let seconds = self.bytes_per_second.map_or(f64::INFINITY, |rate| bytes / rate);
        Duration::from_secs_f64(seconds.min(HORIZON.as_secs_f64()))
    }
}

#[cfg(test)]
mod tests {
    use capstan_media::Index;
    use capstan_proto::v1::{self, Points};

    use super::*;
    use crate::map::TitleIndex;

    const MEGABYTE: usize = 1_000_000;

    /// A stream of a megabyte a second, given two of them one second after it was asked for.
    fn started() -> (Clock, impl Fn(u64) -> Instant) {
        let zero = Instant::now();
        let at = move |seconds| zero + Duration::from_secs(seconds);
        let mut clock = Clock::new(Some(BitRate::from_bits_per_second(8_000_000)), at(0));
        clock.wait(at(0));
        assert_eq!(clock.hand_over(2 * MEGABYTE, at(1)), None, "starting is not stalling");
        (clock, at)
    }

    #[test]
    fn a_byte_is_due_at_the_start_plus_its_offset_over_the_rate() {
        let (clock, at) = started();
        assert_eq!(clock.stats().startup, Some(Duration::from_secs(1)));
        assert_eq!(clock.time_until(4_000_000, at(1)), Duration::from_secs(6));
        assert_eq!(clock.time_until(4_000_000, at(2)), Duration::from_secs(5));
    }

    #[test]
    fn only_waiting_past_the_due_time_is_a_stall() {
        let (mut clock, at) = started();
        clock.wait(at(1));
        assert_eq!(clock.hand_over(MEGABYTE, at(2)), None);
        clock.wait(at(2));
        assert_eq!(clock.hand_over(MEGABYTE, at(7)), Some(Duration::from_secs(3)));
        assert_eq!((clock.stats().stalls, clock.stats().stalled), (1, Duration::from_secs(3)));
    }

    #[test]
    fn a_viewer_who_stops_reading_neither_stalls_nor_earns_early_deadlines() {
        let (mut clock, at) = started();
        assert_eq!(clock.hand_over(MEGABYTE, at(1000)), None);
        assert_eq!(clock.time_until(4_000_000, at(1000)), Duration::from_secs(5));
    }

    /// A minute at 100 kB/s, then 4 MB in one second, and then another such minute. Its peak is about 1.1 MB/s.
    fn bursty(key_frame_ms: u64) -> std::sync::Arc<TitleIndex> {
        let points =
            |times: &[u64], offsets: &[u64]| Some(Points { time_steps_ms: times.into(), offset_steps: offsets.into() });
        let message = v1::TitleIndex {
            format: 1,
            duration_ms: 121_000,
            mean_bits_per_second: 1_000_000,
            peak_bits_per_second: 8_600_000,
            schedule: points(&[0, 60_000, 1000, 60_000], &[0, 6_000_000, 4_000_000, 6_000_000]),
            key_frames: points(&[0, key_frame_ms], &[0, 6_000_000]),
            ..Default::default()
        };
        TitleIndex::new(Index::from_message(&message, 16_000_000).unwrap())
    }

    #[test]
    fn a_variable_rate_is_due_before_it_plays_and_never_faster_than_its_peak() {
        const STEP: u64 = 100_000;
        for start in [0, 3_000_000, 5_000_000] {
            let (title, zero) = (bursty(60_000), Instant::now());
            let mut clock = Clock::new(Some(BitRate::from_bits_per_second(8_600_000)), zero);
            clock.follow(Schedule::new(title.clone(), start));
            // The disk delivers every piece at the last moment, with one more on its way.
            let mut now = zero;
            for offset in (start..16_000_000).step_by(STEP as usize) {
                let next_due = now + clock.time_until(STEP, now);
                assert!(next_due - now >= Duration::from_secs_f64(STEP as f64 * 8.0 / 8.6e6));
                clock.wait(now);
                assert_eq!(clock.hand_over(STEP as usize, now), None);
                let plays = title.index.time_at(offset) - title.index.time_at(start);
                assert!(now - zero <= plays, "from {start}, byte {offset} came at {:?}", now - zero);
                now += clock.time_until(0, now);
            }
            let length = title.index.duration() - title.index.time_at(start);
            assert!(now - zero > length - Duration::from_secs(7), "the quiet scenes were read at the peak rate");
        }
    }

    #[test]
    fn a_title_whose_key_frames_contradict_its_schedule_gets_none() {
        assert!(Schedule::new(bursty(61_000), 0).is_some() && Schedule::new(bursty(90_000), 0).is_none());
    }

    #[test]
    fn a_pause_keeps_the_buffer_and_a_seek_empties_it() {
        let (mut clock, at) = started();
        clock.pause(at(2));
        clock.resume(at(50));
        assert_eq!(clock.time_until(0, at(50)), Duration::from_secs(1));
        clock.restart(at(50));
        clock.wait(at(50));
        assert_eq!(clock.hand_over(MEGABYTE, at(53)), None);
        assert_eq!(clock.stats().startup, Some(Duration::from_secs(3)));
        assert_eq!(clock.time_until(0, at(53)), Duration::from_secs(1));
    }
}
