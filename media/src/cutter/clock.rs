//! Follows a container's clock through its wraps and jumps, so that a title's times only rise.
//!
//! The first track to jump chooses a new shift, and the others take the same one when they jump too. That keeps sound and
//! picture in step across the joins of a recording.

use crate::sample::MAX_TICKS;

/// A track's timestamps may fall this far without a jump.
const MAX_FALL_SECONDS: f64 = 0.5;

/// What all the tracks share.
#[derive(Default)]
pub(crate) struct Clock {
    /// A timestamp that is further than this beyond all the tracks is a jump, and not a gap.
    pub(crate) max_gap_seconds: f64,
    /// The period of a broadcast's clock. A file's has none.
    pub(crate) wrap_seconds: Option<f64>,
    pub(super) shift_seconds: f64,
    /// The furthest that any track has got.
    pub(super) end_seconds: Option<f64>,
}

/// One track's shifts, each with the offset from which it applies.
#[derive(Default)]
pub(super) struct Shifts {
    pub(super) all: Vec<(u64, i64)>,
    last_seconds: Option<f64>,
}

impl Shifts {
    pub(super) fn current(&self) -> i64 {
        self.all.last().map_or(0, |(_, shift)| *shift)
    }
}

impl Clock {
    /// Notes a track's next timestamp, which was found at `offset`, and changes the track's shift if it must.
    pub(super) fn follow(&mut self, shifts: &mut Shifts, stamp: i64, timescale: u32, offset: u64) {
        let ticks =
            |seconds: f64| ((seconds * f64::from(timescale)).round() as i64).clamp(-2 * MAX_TICKS, 2 * MAX_TICKS);
        let seconds = |ticks: i64| ticks as f64 / f64::from(timescale);
        let shared = ticks(self.shift_seconds);
        let shift = match (self.end_seconds, shifts.last_seconds) {
            (Some(end), last) if last.is_some() || self.wrap_seconds.is_some() => {
                let earliest = last.map_or(end - self.max_gap_seconds, |last| last - MAX_FALL_SECONDS);
                let own = if last.is_some() { shifts.current() } else { shared };
                let wrap = self.wrap_seconds.map_or(0, ticks);
                let fits = |shift: &i64| (earliest..=end + self.max_gap_seconds).contains(&seconds(stamp + shift));
                [own, own + wrap, shared, own - wrap].into_iter().find(fits).unwrap_or_else(|| {
                    self.shift_seconds = end - seconds(stamp);
                    ticks(self.shift_seconds)
                })
            }
            // A track of a file may begin at any time.
            _ => shared,
        };
        if shift != shifts.current() {
            shifts.all.push((offset, shift));
        }
        shifts.last_seconds = Some(seconds(stamp + shift));
    }
}
