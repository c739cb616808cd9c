//! Decides from the timing of a file's reads whether it should have a lease. It is given the time, and does no I/O.
//!
//! A reader who keeps to about the title's rate, and does not mostly wait for the disks, is watching. But on busy disks a
//! viewer waits just as a copy does, and would stall before it had shown its pace. So there a reader gets a lease *on
//! trial*, and loses it if it soon jumps or stops, as a scan does, or runs far ahead, as a copy does.

use std::time::{Duration, Instant};

use capstan_client::{BitRate, internal::is_playing_pace};
use capstan_proto::limits::PIECE_BYTES;

/// The least time over which a pace is judged.
const WINDOW: Duration = Duration::from_secs(2);
/// A trial begins once this much media has been read in order. Players want more before they start, so the wait for the
/// stream's first bytes is part of their start.
const TRIAL_AFTER: Duration = Duration::from_millis(500);
/// A trial that has lasted this long survives seeks and pauses.
const TRIAL_LENGTH: Duration = Duration::from_secs(10);
/// A player reads a header or two before it plays, and each may use up a trial.
const MAX_TRIALS: u32 = 3;
/// A reader with more media than this in hand is in no need of a trial.
const NEEDY_LEAD: Duration = Duration::from_secs(4);
/// A reader that gets this far ahead of the title's clock is copying. A proven viewer may fill a much larger buffer.
const TRIAL_LEAD: Duration = Duration::from_secs(15);
const VIEWING_LEAD: Duration = Duration::from_secs(180);
/// How long a young trial outlasts the media that was read.
const TRIAL_HOLD: Duration = Duration::from_secs(2);
const RETRY_INTERVAL: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Stage {
    BestEffort,
    Trial { since: Instant },
    Viewing,
}

struct Window {
    since: Instant,
    bytes: u64,
    waited: Duration,
    jumps: u32,
}

impl Window {
    fn new(since: Instant) -> Self {
        Self { since, bytes: 0, waited: Duration::ZERO, jumps: 0 }
    }
}

pub(super) struct Pace {
    /// The title's rates, in bytes a second.
    mean: f64,
    peak: f64,
    stage: Stage,
    window: Window,
    /// When the reader would run out of what it has read, if it played all the time.
    played_until: Instant,
    trials_left: u32,
    /// After a refusal, no lease is asked for until then.
    retry_at: Instant,
}

impl Pace {
    pub(super) fn new(mean: BitRate, peak: BitRate, now: Instant) -> Self {
        let (mean, peak) = (mean.bytes_per_second(), peak.bytes_per_second());
        let (stage, window) = (Stage::BestEffort, Window::new(now));
        Self { mean, peak, stage, window, played_until: now, trials_left: MAX_TRIALS, retry_at: now }
    }

    pub(super) fn wants_lease(&self) -> bool {
        self.stage != Stage::BestEffort
    }

    /// Whether it has read for long enough to keep its lease through a seek or a pause.
    pub(super) fn is_established(&self, now: Instant) -> bool {
        match self.stage {
            Stage::BestEffort => false,
            Stage::Trial { since } => now >= since + TRIAL_LENGTH,
            Stage::Viewing => true,
        }
    }

    /// Whether so many bytes in order are more than a look at the file.
    pub(super) fn is_sustained(&self, run_bytes: u64) -> bool {
        run_bytes > PIECE_BYTES.into() && run_bytes as f64 >= self.mean * TRIAL_AFTER.as_secs_f64()
    }

    /// Judges the reads so far, as another arrives. A window ends only then, so a player that reads in bursts is judged
    /// by a burst together with the rest after it.
    pub(super) fn note_arrival(&mut self, now: Instant) {
        let elapsed = now - self.window.since;
        if elapsed < WINDOW {
            return;
        }
        let Window { bytes, waited, jumps, .. } = std::mem::replace(&mut self.window, Window::new(now));
        let is_watching = jumps <= 1 && is_playing_pace(bytes, elapsed, waited, self.mean, self.peak);
        if is_watching && self.stage != Stage::Viewing && now >= self.retry_at {
            (self.stage, self.played_until) = (Stage::Viewing, now);
        }
    }

    pub(super) fn note_jump(&mut self, now: Instant) {
        self.window.jumps += 1;
        self.played_until = now;
        if !self.is_established(now) {
            self.end_trial();
        }
    }

    pub(super) fn end_trial(&mut self) {
        self.stage = Stage::BestEffort;
    }

    pub(super) fn note_read(&mut self, bytes: u64, waited: Duration, now: Instant) {
        self.window.bytes += bytes;
        self.window.waited += waited;
        let play_time = Duration::from_secs_f64(bytes as f64 / self.peak.max(1.0));
        self.played_until = self.played_until.max(now) + play_time;
        if self.played_until - now > if self.stage == Stage::Viewing { VIEWING_LEAD } else { TRIAL_LEAD } {
            self.stage = Stage::BestEffort;
        }
    }

    /// Begins a trial for a reader on busy disks, if it is due one.
    pub(super) fn begin_trial(&mut self, run_bytes: u64, now: Instant) -> bool {
        let is_due = self.stage == Stage::BestEffort
            && self.trials_left > 0
            && self.is_sustained(run_bytes)
            && self.played_until < now + NEEDY_LEAD
            && now >= self.retry_at;
        if is_due {
            (self.stage, self.trials_left) = (Stage::Trial { since: now }, self.trials_left - 1);
        }
        is_due
    }

    /// Notes that there was no room. A trial that never had its lease does not count.
    pub(super) fn note_refusal(&mut self, now: Instant) {
        self.trials_left += u32::from(matches!(self.stage, Stage::Trial { .. }));
        (self.stage, self.retry_at) = (Stage::BestEffort, now + RETRY_INTERVAL);
    }

    /// Gives up the lease of a reader that has been quiet for longer than `hold` after its media ran out.
    pub(super) fn expire(&mut self, now: Instant, hold: Duration) {
        // What counts is how long it had been reading when it stopped.
        let is_established = self.is_established(self.played_until);
        let hold = if is_established { hold.max(TRIAL_HOLD) } else { TRIAL_HOLD };
        if self.wants_lease() && now > self.played_until + hold {
            self.stage = Stage::BestEffort;
            self.trials_left = if is_established { MAX_TRIALS } else { self.trials_left };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MEGABYTE: u64 = 1_000_000;
    const HOLD: Duration = Duration::from_secs(120);

    /// A reader of a title that plays a megabyte a second.
    struct Reader {
        pace: Pace,
        now: Instant,
    }

    impl Reader {
        fn new() -> Self {
            let (rate, now) = (BitRate::from_bits_per_second(8 * MEGABYTE), Instant::now());
            Self { pace: Pace::new(rate, rate, now), now }
        }

        /// Reads a megabyte so many times, with a wait for each and a rest after it. Returns whether it wants a lease.
        fn read(&mut self, times: u32, wait_ms: u64, rest_ms: u64) -> bool {
            for _ in 0..times {
                self.pace.note_arrival(self.now);
                self.now += Duration::from_millis(wait_ms);
                self.pace.note_read(MEGABYTE, Duration::from_millis(wait_ms), self.now);
                self.rest(rest_ms);
            }
            self.pace.wants_lease()
        }

        fn rest(&mut self, ms: u64) -> bool {
            self.now += Duration::from_millis(ms);
            self.pace.expire(self.now, HOLD);
            self.pace.wants_lease()
        }
    }

    #[test]
    fn only_a_reader_at_the_titles_pace_is_a_viewer() {
        assert!(Reader::new().read(4, 10, 990));
        assert!(!Reader::new().read(1000, 10, 0), "a fast copy");
        assert!(!Reader::new().read(100, 1000, 0), "a copy that the disks hold back");
        assert!(!Reader::new().read(100, 10, 5000), "a trickle");
        let mut bursty = Reader::new();
        assert!(!bursty.read(30, 10, 0) && !bursty.rest(30_000) && bursty.read(1, 10, 0));
    }

    #[test]
    fn a_viewer_keeps_its_lease_through_a_seek_and_a_pause_but_not_a_copy_or_an_absence() {
        let mut viewer = Reader::new();
        viewer.read(4, 10, 990);
        viewer.pace.note_jump(viewer.now);
        assert!(viewer.read(150, 10, 0) && viewer.rest(200_000));
        assert!(!viewer.rest(100_000));
        assert!(viewer.read(5, 10, 990) && !viewer.read(200, 10, 0));
    }

    #[test]
    fn a_trial_lasts_only_for_a_reader_that_goes_on_at_about_the_rate() {
        let on_trial = || {
            let mut reader = Reader::new();
            assert!(!reader.pace.begin_trial(100_000, reader.now) && reader.pace.begin_trial(MEGABYTE, reader.now));
            reader
        };
        let mut viewer = on_trial();
        assert!(viewer.read(60, 1000, 0) && viewer.rest(60_000));
        let mut copy = on_trial();
        assert!(!copy.read(20, 100, 0) && !copy.pace.begin_trial(20 * MEGABYTE, copy.now));
        assert!(!on_trial().read(1, 10, 4000), "a reader that stopped");

        let mut scan = on_trial();
        let granted = (0..10).filter(|_| {
            scan.pace.note_jump(scan.now);
            scan.pace.begin_trial(MEGABYTE, scan.now)
        });
        assert_eq!(granted.count(), 2);
    }
}
