//! How a file's bytes are spread over its playing time, summed over its tracks.

use capstan_proto::timing::PEAK_WINDOW;

const FINEST_TICK_SECONDS: f64 = 1.0 / 16.0;
/// This bounds the memory at 2 MiB. Past four and a half hours the ticks grow longer instead.
const MAX_TICKS: usize = 1 << 18;
/// How far the simplified curve may stray from the true one, unless that would take too many points.
const TOLERANCE_SECONDS: f64 = 0.25;

pub(crate) struct Timeline {
    tick_seconds: f64,
    /// By how much the bytes in each tick exceed those in the tick before. Keeping differences lets a long span be
    /// added by changing two numbers.
    steps: Vec<f64>,
}

impl Default for Timeline {
    fn default() -> Self {
        Self { tick_seconds: FINEST_TICK_SECONDS, steps: Vec::new() }
    }
}

impl Timeline {
    /// Notes that `bytes` play evenly between two times, which must be finite and not negative.
    pub(crate) fn add(&mut self, from_seconds: f64, to_seconds: f64, bytes: u64) {
        assert!(0.0 <= from_seconds && from_seconds <= to_seconds && to_seconds.is_finite());
        while to_seconds / self.tick_seconds >= (MAX_TICKS - 2) as f64 {
            self.double_ticks();
        }
        let first = (from_seconds / self.tick_seconds) as usize;
        let end = ((to_seconds / self.tick_seconds) as usize).max(first + 1);
        if self.steps.len() <= end {
            self.steps.resize(end + 1, 0.0);
        }
        let bytes_per_tick = bytes as f64 / (end - first) as f64;
        self.steps[first] += bytes_per_tick;
        self.steps[end] -= bytes_per_tick;
    }

    fn double_ticks(&mut self) {
        let bytes: Vec<_> = self.bytes_in_each_tick().collect();
        let merged = bytes.chunks(2).map(|pair| pair.iter().sum()).chain([0.0]);
        self.steps = merged.scan(0.0, |before, bytes: f64| Some(bytes - std::mem::replace(before, bytes))).collect();
        self.tick_seconds *= 2.0;
    }

    fn bytes_in_each_tick(&self) -> impl Iterator<Item = f64> {
        running_sums(self.steps.iter().copied())
    }

    /// The bytes that have played by the start of each tick. Whole bytes hide the rounding errors of the differences.
    fn totals(&self) -> Vec<f64> {
        let bytes = [0.0].into_iter().chain(self.bytes_in_each_tick().map(|bytes| bytes.max(0.0)));
        running_sums(bytes).map(f64::round).collect()
    }

    /// The highest mean rate over any `PEAK_WINDOW`.
    pub(crate) fn peak_bits_per_second(&self) -> f64 {
        let (totals, window_ticks) = (self.totals(), (PEAK_WINDOW.as_secs_f64() / self.tick_seconds).ceil());
        let in_window = |end: usize| totals[end] - totals[end.saturating_sub(window_ticks as usize)];
        (0..totals.len()).map(in_window).fold(0.0, f64::max) * 8.0 / (window_ticks * self.tick_seconds)
    }

    /// At most `most` pairs of a time and the bytes needed by then. Lines between them are never later than the truth.
    pub(crate) fn curve(&self, most: usize) -> Vec<(f64, f64)> {
        let totals = self.totals();
        let mut tolerance_ticks = (TOLERANCE_SECONDS / self.tick_seconds).max(1.0);
        loop {
            let corners = simplify(&totals, tolerance_ticks);
            if corners.len() <= most {
                // The lines may be late by the tolerance, and a packet may lie anywhere in its tick.
                let point = |tick: usize| ((tick as f64 - tolerance_ticks - 1.0) * self.tick_seconds, totals[tick]);
                return from_time_zero(corners.into_iter().map(point).collect());
            }
            tolerance_ticks *= 1.5;
        }
    }
}

/// Cuts off the start of a curve that begins before time 0.
fn from_time_zero(mut curve: Vec<(f64, f64)>) -> Vec<(f64, f64)> {
    let last_early = curve.partition_point(|&(seconds, _)| seconds <= 0.0) - 1;
    let (seconds, bytes) = curve[last_early];
    let rate = curve.get(last_early + 1).map_or(0.0, |next| (next.1 - bytes) / (next.0 - seconds));
    curve[last_early] = (0.0, bytes - seconds * rate);
    curve.split_off(last_early)
}

fn running_sums(numbers: impl Iterator<Item = f64>) -> impl Iterator<Item = f64> {
    numbers.scan(0.0, |sum, number| {
        *sum += number;
        Some(*sum)
    })
}

/// Picks ticks such that straight lines between them pass every tick's total within `tolerance` ticks of its time.
fn simplify(totals: &[f64], tolerance: f64) -> Vec<usize> {
    // This is the "swinging door" method. Each point since the last corner narrows the range of slopes that a line from
    // that corner may have. When a point falls outside the range, the point before it becomes the next corner.
    let (mut corners, mut slopes) = (vec![0], (f64::MIN, f64::INFINITY));
    let mut tick = 1;
    while tick < totals.len() {
        let corner = corners[corners.len() - 1];
        // A stretch with no bytes has an infinite slope, which the comparisons handle like any other.
        let (ticks, bytes) = ((tick - corner) as f64, totals[tick] - totals[corner]);
        if (slopes.0..=slopes.1).contains(&(ticks / bytes)) {
            slopes = (slopes.0.max((ticks - tolerance) / bytes), slopes.1.min((ticks + tolerance) / bytes));
            tick += 1;
        } else {
            corners.push(tick - 1);
            slopes = (f64::MIN, f64::INFINITY);
        }
    }
    corners.push(totals.len() - 1);
    corners
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_peak_sums_tracks_over_the_busiest_window_however_long_the_title() {
        for length_seconds in [100, 100_000] {
            let mut timeline = Timeline::default();
            timeline.add(50.0, 52.0, 8000);
            timeline.add(53.0, 53.0, 4000);
            timeline.add(70.0, 71.0, 9000);
            timeline.add(0.0, length_seconds as f64, 1000 * length_seconds);
            assert_eq!(timeline.peak_bits_per_second(), f64::from((4000 + 8000 + 4000) * 8 / 4));
            assert!(timeline.steps.len() <= MAX_TICKS);
        }
    }

    #[test]
    fn a_steady_rate_takes_few_points_and_a_ragged_one_no_more_than_allowed() {
        let mut timeline = Timeline::default();
        timeline.add(0.0, 7200.0, 7_200_000_000);
        assert!(timeline.curve(100).len() <= 3);
        (0..720).for_each(|burst| timeline.add(f64::from(burst * 10), f64::from(burst * 10 + 1), 50_000_000));
        assert!(timeline.curve(4096).len() > 1400 && timeline.curve(100).len() <= 100);
    }
}
