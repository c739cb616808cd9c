//! Measures the ages of objects so that a jump of the clock does not make them all old at once.
//!
//! The leader compares its wall clock with its monotonic one, and a new leader compares it with the last reading in the
//! catalogue. Time that nobody saw pass is a *gap*. A stop of the whole cluster cannot be told from a jump, so it is a
//! gap too. A gap counts towards an age only if it is short beside that age.

use std::time::Instant;

use crate::catalogue::lifecycle::{ClockGap, DAY_MS, ExpiryClock};

/// The two clocks may drift apart by this much between two readings.
const TOLERANCE_MS: u64 = 1000;
/// A gap counts if it is no longer than the age divided by this. So one jump expires at most that share of a recording.
const SHORT_GAP_DIVISOR: u64 = 10;
const MAX_GAPS: usize = 64;

#[derive(Clone, Default)]
pub(crate) struct Clock {
    pub(super) record: ExpiryClock,
    /// When this leader took the reading in `record`.
    read_at: Option<Instant>,
}

impl Clock {
    pub(super) fn resume(record: ExpiryClock) -> Self {
        Self { record, read_at: None }
    }

    /// Takes a reading of both clocks.
    pub(super) fn observe(&mut self, unix_ms: u64, now: Instant) {
        let ExpiryClock { unix_ms: last, gaps } = &mut self.record;
        let expected = *last + self.read_at.map_or(0, |then| now.duration_since(then).as_millis() as u64);
        if *last != 0 && unix_ms > expected + TOLERANCE_MS {
            gaps.push(ClockGap { from_unix_ms: expected, to_unix_ms: unix_ms });
        }
        // If the clock has been set back, the time ahead of it is going to be seen after all.
        gaps.retain(|gap| gap.from_unix_ms < unix_ms);
        gaps.iter_mut().for_each(|gap| gap.to_unix_ms = gap.to_unix_ms.min(unix_ms));
        if let Some(shortest) = (0..gaps.len()).min_by_key(|&at| length(&gaps[at])).filter(|_| gaps.len() > MAX_GAPS) {
            gaps.remove(shortest);
        }
        (*last, self.read_at) = (unix_ms, Some(now));
    }

    pub(super) fn unix_ms(&self) -> u64 {
        self.record.unix_ms
    }

    /// Whatever has a time before the returned one is older than `age_ms`.
    pub(super) fn cutoff(&self, age_ms: u64) -> u64 {
        let (mut at, mut left) = (self.unix_ms(), age_ms);
        for gap in self.record.gaps.iter().rev().filter(|gap| length(gap) > age_ms / SHORT_GAP_DIVISOR) {
            let seen = at.saturating_sub(gap.to_unix_ms);
            if seen >= left {
                break;
            }
            (at, left) = (gap.from_unix_ms, left - seen);
        }
        at.saturating_sub(left)
    }

    /// Like `cutoff`, for S3's days, which end at the next midnight UTC.
    pub(super) fn cutoff_in_days(&self, days: u32) -> u64 {
        self.cutoff(u64::from(days) * DAY_MS + self.unix_ms() % DAY_MS)
    }

    /// Whether a date has come. One that a long gap has skipped comes only after the clock has then run for a day.
    pub(super) fn has_reached(&self, date_unix_ms: u64) -> bool {
        let is_in_doubt = |gap: &ClockGap| {
            length(gap) > DAY_MS / SHORT_GAP_DIVISOR
                && gap.from_unix_ms < date_unix_ms
                && self.unix_ms() - gap.to_unix_ms < DAY_MS
        };
        date_unix_ms <= self.unix_ms() && !self.record.gaps.iter().any(is_in_doubt)
    }
}

fn length(gap: &ClockGap) -> u64 {
    gap.to_unix_ms - gap.from_unix_ms
}
