//! Forecasts the reads that playing streams have not asked for yet.
//!
//! A fast stream's reads come at short notice, and go before those of slow streams that are already waiting. Without
//! this forecast, a backlog of slow streams' reads would seem to have far more time than it has.

use crate::backlog::{Backlog, HORIZON_SECONDS};

const BINS: usize = 32;
const BIN_SECONDS: f64 = HORIZON_SECONDS / BINS as f64;
/// The time constant over which past arrivals are forgotten.
const MEMORY_SECONDS: f64 = 4.0;

/// A histogram of recent load, as a fraction of the disk's time, by *notice*: the time from a read's arrival to its
/// deadline.
#[derive(Default)]
pub(super) struct Arrivals {
    loads: [f64; BINS],
    updated: f64,
}

impl Arrivals {
    /// Records a read's arrival. A read whose notice is beyond the horizon is not counted.
    pub(super) fn note(&mut self, work_seconds: f64, notice_seconds: f64, now: f64) {
        let decay = self.decay(now);
        self.loads.iter_mut().for_each(|load| *load *= decay);
        self.updated = now;
        if let Some(load) = self.loads.get_mut((notice_seconds / BIN_SECONDS) as usize) {
            *load += work_seconds / MEMORY_SECONDS;
        }
    }

    /// Takes from the free time of each prefix the work that will both arrive and fall due before its deadline.
    pub(super) fn deduct_from(&self, backlog: &mut Backlog, now: f64) {
        // Reads that give `notice` and load the disk by `load` add `load × (t - notice)` of work that is due within t.
        // The prefixes are in order of deadline, so running sums over the bins serve them all in one pass.
        let decay = self.decay(now);
        let notice = |bin: usize| (bin as f64 + 0.5) * BIN_SECONDS;
        let (mut bin, mut load, mut not_yet_due) = (0, 0.0, 0.0);
        for prefix in &mut backlog.0 {
            while bin < BINS && notice(bin) < prefix.left_seconds {
                // The load is capped at the whole disk, since a burst that asks for more cannot last.
                let more = (self.loads[bin] * decay).min(1.0 - load);
                (load, not_yet_due, bin) = (load + more, not_yet_due + more * notice(bin), bin + 1);
            }
            prefix.free_seconds -= load * prefix.left_seconds - not_yet_due;
        }
    }

    fn decay(&self, now: f64) -> f64 {
        (-(now - self.updated).max(0.0) / MEMORY_SECONDS).exp()
    }
}
