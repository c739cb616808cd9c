//! How a file's bytes are spread over its playing time.

use capstan_proto::timing::PEAK_WINDOW;

const TICKS_PER_SECOND: f64 = 20.0;
/// Later bytes are left out of the peak, which bounds the memory at 14 MB.
const MAX_TICKS: usize = 24 * 3600 * TICKS_PER_SECOND as usize;

/// What a container says of its timing.
pub(super) struct Timing {
    pub(super) duration_seconds: f64,
    /// Empty if the container has no index.
    pub(super) timeline: Timeline,
}

#[derive(Default)]
pub(super) struct Timeline {
    /// By how much the bytes in each tick exceed those in the tick before.
    steps: Vec<f64>,
}

impl Timeline {
    /// Notes that `bytes` play evenly between two times.
    pub(super) fn add(&mut self, from_seconds: f64, to_seconds: f64, bytes: u64) {
        let tick = |seconds: f64| (seconds * TICKS_PER_SECOND).round() as usize;
        let first = tick(from_seconds);
        if first >= MAX_TICKS {
            return;
        }
        let end = tick(to_seconds).max(first + 1);
        let bytes_per_tick = bytes as f64 / (end - first) as f64;
        let end = end.min(MAX_TICKS);
        if self.steps.len() <= end {
            self.steps.resize(end + 1, 0.0);
        }
        self.steps[first] += bytes_per_tick;
        self.steps[end] -= bytes_per_tick;
    }

    /// The highest mean rate over any `PEAK_WINDOW`.
    pub(super) fn peak_bits_per_second(mut self) -> u64 {
        let window_ticks = (PEAK_WINDOW.as_secs_f64() * TICKS_PER_SECOND) as usize;
        let (mut in_tick, mut so_far, mut most) = (0.0, 0.0, 0.0_f64);
        // Each step is replaced by the bytes played up to its tick.
        for tick in 0..self.steps.len() {
            in_tick += self.steps[tick];
            so_far += in_tick;
            self.steps[tick] = so_far;
            let before_window = tick.checked_sub(window_ticks).map_or(0.0, |earlier| self.steps[earlier]);
            most = most.max(so_far - before_window);
        }
        (most * 8.0 / PEAK_WINDOW.as_secs_f64()).round() as u64
    }
}
