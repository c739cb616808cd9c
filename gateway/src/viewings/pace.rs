//! Tells from the pace at which a copy is read whether somebody is watching it.

use std::time::{Duration, Instant};

use capstan_client::internal::is_playing_pace;

/// The times over which a pace is judged. The short one finds a steady player soon. The long one finds a player that
/// fills its buffer in bursts, which is too fast or too slow in any short time.
pub(super) const SHORT_WINDOW: Duration = Duration::from_secs(4);
const LONG_WINDOW: Duration = Duration::from_secs(30);
/// No player keeps up this multiple of the peak for long.
const DOWNLOAD: f64 = 4.0;

#[derive(Debug, PartialEq)]
pub(super) enum Verdict {
    Watched,
    Downloaded,
}

/// A title's rates, in bytes a second.
#[derive(Clone, Copy)]
pub(super) struct Rates {
    pub(super) mean: f64,
    pub(super) peak: f64,
}

/// How a copy has been read lately.
pub(super) struct Pace {
    windows: [Window; 2],
    /// When it was last sent any bytes.
    pub(super) sent_at: Instant,
}

struct Window {
    length: Duration,
    since: Instant,
    sent_bytes: u64,
    /// The time for which it has waited for the disks.
    waited: Duration,
}

impl Window {
    fn new(length: Duration, since: Instant) -> Self {
        Self { length, since, sent_bytes: 0, waited: Duration::ZERO }
    }
}

impl Pace {
    pub(super) fn new(now: Instant) -> Self {
        Self { windows: [SHORT_WINDOW, LONG_WINDOW].map(|length| Window::new(length, now)), sent_at: now }
    }

    pub(super) fn note_sent(&mut self, bytes: u64, waited: Duration, now: Instant) {
        self.sent_at = now;
        for window in &mut self.windows {
            (window.sent_bytes, window.waited) = (window.sent_bytes + bytes, window.waited + waited);
        }
    }

    /// Judges the windows that have ended, and begins them again. `has_left` says that the reader has hung up.
    pub(super) fn judge(&mut self, rates: Rates, has_left: bool, now: Instant) -> Option<Verdict> {
        let mut verdict = None;
        for window in self.windows.iter_mut().filter(|window| now >= window.since + window.length) {
            let ended = std::mem::replace(window, Window::new(window.length, now));
            let elapsed = now - ended.since;
            let bytes_per_second = ended.sent_bytes as f64 / elapsed.as_secs_f64();
            let is_at_rate = is_playing_pace(ended.sent_bytes, elapsed, ended.waited, rates.mean, rates.peak);
            // A scan may read as much as a player would, but at once, and then it leaves. A player may hang up between bursts.
            let goes_on = now < self.sent_at + elapsed / 2 && (!has_left || ended.length == LONG_WINDOW);
            if bytes_per_second > rates.peak * DOWNLOAD {
                verdict = verdict.or(Some(Verdict::Downloaded));
            } else if is_at_rate && goes_on {
                verdict = Some(Verdict::Watched);
            }
        }
        verdict
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The first verdict in a minute, and its second. In each second `reader` gives the seconds of film that are sent.
    fn first_verdict(reader: impl Fn(u64) -> u64, waited: Duration, has_left: bool) -> Option<(u64, Verdict)> {
        let (start, rates) = (Instant::now(), Rates { mean: 1000.0, peak: 1000.0 });
        let mut pace = Pace::new(start);
        (1..=60).find_map(|second| {
            let now = start + Duration::from_secs(second);
            if reader(second) > 0 {
                pace.note_sent(1000 * reader(second), waited, now);
            }
            Some((second, pace.judge(rates, has_left, now)?))
        })
    }

    #[test]
    fn steady_and_bursting_players_are_watching() {
        assert_eq!(first_verdict(|_| 1, Duration::ZERO, false), Some((4, Verdict::Watched)));
        let bursts = |second| if second % 12 == 1 { 12 } else { 0 };
        assert_eq!(first_verdict(bursts, Duration::ZERO, true), Some((30, Verdict::Watched)));
    }

    #[test]
    fn scans_and_downloads_are_not() {
        assert_eq!(first_verdict(|_| 9, Duration::ZERO, false), Some((4, Verdict::Downloaded)));
        assert_eq!(first_verdict(|_| 1, Duration::from_millis(900), false), None, "the disks set its pace");
        assert_eq!(first_verdict(|second| if second == 1 { 4 } else { 0 }, Duration::ZERO, false), None);
        assert_eq!(first_verdict(|second| u64::from(second <= 3), Duration::ZERO, true), None);
    }
}
