//! Estimates how much slower than its measurement a disk has lately been.

/// Operations are judged in batches, which evens out the turning of the platter.
const BATCH_SECONDS: f64 = 1.0;
const BATCH_OPERATIONS: u32 = 64;
/// Three batches in a row that are this much slower than the estimate are a real slowdown. Fewer are noise: the
/// estimate rises more quickly than it falls, so following them would hold it at the peaks of the noise.
const SLOWDOWN_RATIO: f64 = 1.1;
/// How far the estimate moves towards a real slowdown, and towards any other batch.
const QUICK_GAIN: f64 = 0.6;
const SLOW_GAIN: f64 = 0.05;
/// For this many batches the estimate falls as quickly as it rises, since a busy host may have slowed the measurement.
const FIRST_BATCHES: u32 = 30;

/// The ratio of actual to expected service time. It rises within seconds. Once service has confirmed the measurement, it
/// falls only over about a minute of service.
pub(super) struct Factor {
    least: f64,
    most: f64,
    /// The present estimate, followed by the two before it.
    values: [f64; 3],
    /// The ratios of the last two batches.
    ratios: [f64; 2],
    batch: Batch,
    batches: u32,
}

#[derive(Default)]
struct Batch {
    seconds: f64,
    expected_seconds: f64,
    operations: u32,
}

impl Factor {
    pub(super) fn within(least: f64, most: f64) -> Self {
        Self { least, most, values: [1.0; 3], ratios: [1.0; 2], batch: Batch::default(), batches: 0 }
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
        let (least, most) =
            (self.ratios.into_iter().fold(ratio, f64::min), self.ratios.into_iter().fold(ratio, f64::max));
        let change = if least > SLOWDOWN_RATIO * value {
            QUICK_GAIN * (least - value)
        } else if self.batches < FIRST_BATCHES && most < value {
            QUICK_GAIN * (most - value)
        } else {
            SLOW_GAIN * (ratio - value)
        };
        self.batches = self.batches.saturating_add(1);
        self.values = [(value + change).clamp(self.least, self.most), value, previous];
        (self.ratios, self.batch) = ([ratio, self.ratios[0]], Batch::default());
    }

    pub(super) fn forget_recent(&mut self) {
        (self.values, self.ratios, self.batch) = ([self.values[2]; 3], [1.0; 2], Batch::default());
    }
}
