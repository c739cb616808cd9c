//! How much slower than measured a disk has lately been.

/// Operations are judged in batches, which evens out the turning of the platter.
const BATCH_SECONDS: f64 = 1.0;
const BATCH_OPERATIONS: u32 = 64;
/// A batch this much slower than believed is news, not noise.
const NEWS_RATIO: f64 = 1.1;
/// How far the belief moves towards a batch that is news, and towards any other.
const QUICK_GAIN: f64 = 0.4;
const SLOW_GAIN: f64 = 0.05;

/// Believes "slower" within seconds and "faster" within a minute of service.
pub(super) struct Factor {
    least: f64,
    most: f64,
    /// The present belief, then the two before it.
    values: [f64; 3],
    batch: Batch,
}

#[derive(Default)]
struct Batch {
    seconds: f64,
    expected_seconds: f64,
    operations: u32,
}

impl Factor {
    pub(super) fn within(least: f64, most: f64) -> Self {
        Self { least, most, values: [1.0; 3], batch: Batch::default() }
    }

    pub(super) fn value(&self) -> f64 {
        self.values[0]
    }

    pub(super) fn observe(&mut self, seconds: f64, expected_seconds: f64) {
        let batch = &mut self.batch;
        batch.seconds += seconds.min(self.most * expected_seconds);
        batch.expected_seconds += expected_seconds;
        batch.operations += 1;
        if (batch.seconds < BATCH_SECONDS && batch.operations < BATCH_OPERATIONS) || batch.expected_seconds <= 0.0 {
            return;
        }
        let (ratio, [value, previous, _]) = (batch.seconds / batch.expected_seconds, self.values);
        let gain = if ratio > NEWS_RATIO * value { QUICK_GAIN } else { SLOW_GAIN };
        self.values = [(value + gain * (ratio - value)).clamp(self.least, self.most), value, previous];
        self.batch = Batch::default();
    }

    pub(super) fn forget_recent(&mut self) {
        (self.values, self.batch) = ([self.values[2]; 3], Batch::default());
    }
}
