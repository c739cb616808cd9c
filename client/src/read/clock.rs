//! Works out when each byte of a stream is due, and counts the stalls.
//!
//! The viewer's true position is unknown, so the clock assumes the furthest that it can be: playback runs at the
//! reserved rate from the first byte, and never passes the last byte handed over. A viewer who stops reading therefore
//! needs no message to pause, and does not earn earlier deadlines by falling behind.

use std::time::Duration;

use capstan_proto::units::BitRate;
use tokio::time::Instant;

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

    pub(super) fn note_slot_wait(&mut self, wait: Duration) {
        self.stats.slot_wait = wait;
    }

    pub(super) fn has_started(&self) -> bool {
        self.stats.startup.is_some()
    }

    pub(super) fn stats(&self) -> PlayStats {
        self.stats
    }

    /// Time until the byte that lies `distance` beyond the last one handed over is played.
    pub(super) fn time_until(&self, distance: u64, now: Instant) -> Duration {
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
        let ran_dry = self.updated + self.play_time(self.buffered_bytes);
        let waited = self.waiting_since.take().filter(|_| can_stall);
        let stall = waited.map(|since| now - since.max(ran_dry)).filter(|stall| !stall.is_zero());
        if let Some(stall) = stall {
            self.stats.stalls += 1;
            self.stats.stalled += stall;
        }
        self.advance(now);
        self.buffered_bytes += bytes as f64;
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
        (self.buffered_bytes, self.updated) = (self.buffered_at(now), now);
    }

    fn buffered_at(&self, now: Instant) -> f64 {
        let rate = self.bytes_per_second.filter(|_| !self.is_paused).unwrap_or(0.0);
        (self.buffered_bytes - rate * (now - self.updated).as_secs_f64()).max(0.0)
    }

    fn play_time(&self, bytes: f64) -> Duration {
        let seconds = self.bytes_per_second.map_or(f64::INFINITY, |rate| bytes / rate);
        Duration::from_secs_f64(seconds.min(HORIZON.as_secs_f64()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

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
