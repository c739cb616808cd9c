//! The reads that playing streams have not asked for yet.
//!
//! A fast stream's reads come at short notice and go before those of slow streams that are waiting already. Without
//! allowing for them, a backlog of slow streams' reads would seem to have far more time than it has.

use crate::outlook::HORIZON_SECONDS;

const BANDS: usize = 32;
const BAND_SECONDS: f64 = HORIZON_SECONDS / BANDS as f64;
/// The recent past that the near future is taken to resemble.
const MEMORY_SECONDS: f64 = 4.0;

/// The fraction of the disk's time that has lately been asked for, by the notice given.
#[derive(Default)]
pub(super) struct Arrivals {
    loads: [f64; BANDS],
    updated: f64,
}

impl Arrivals {
    pub(super) fn note(&mut self, work_seconds: f64, notice_seconds: f64, now: f64) {
        let fading = self.fading(now);
        self.loads.iter_mut().for_each(|load| *load *= fading);
        self.updated = now;
        if let Some(load) = self.loads.get_mut((notice_seconds / BAND_SECONDS) as usize) {
            *load += work_seconds / MEMORY_SECONDS;
        }
    }

    /// Gives the work that will both arrive and fall due within a time from now. Ask for times in rising order.
    pub(super) fn forecast(&self, now: f64) -> impl FnMut(f64) -> f64 {
        let fading = self.fading(now);
        let notice = |band: usize| (band as f64 + 0.5) * BAND_SECONDS;
        let (mut band, mut load, mut not_yet_due) = (0, 0.0, 0.0);
        move |within_seconds| {
            while band < BANDS && notice(band) < within_seconds {
                // A burst is over before it could ask for more than the whole disk.
                let more = (self.loads[band] * fading).min(1.0 - load);
                (load, not_yet_due, band) = (load + more, not_yet_due + more * notice(band), band + 1);
            }
            load * within_seconds - not_yet_due
        }
    }

    fn fading(&self, now: f64) -> f64 {
        (-(now - self.updated).max(0.0) / MEMORY_SECONDS).exp()
    }
}
