//! Plans one disk that plays at the mean rate of its zones rather than the slowest, after Ghandeharizadeh, Kim and
//! Shahabi, *Continuous Display of Video Objects Using Multi-Zone Disks*.
//!
//! A title's blocks go round the zones, and the arm reads a block for every stream in one zone before it moves on.
//! Zones may be merged, left out or split, which trades streams against latency, memory and space.

mod arrange;
mod curves;
mod demand;
mod library;
mod node;
mod scan;
#[cfg(test)]
mod tests;

use std::cmp::Reverse;

use self::scan::Scan;
pub use self::{
    arrange::{Blocks, Group, MAX_EXHAUSTIVE_ZONES, Search, expected_bytes_per_second},
    demand::Demand,
    library::Library,
    scan::Plan,
};
use crate::{MEGABYTE, PlanError, search};

/// The number of arrangements between two reports of progress.
const PROGRESS_STEP: u64 = 1 << 14;

/// What a search found.
#[derive(Clone, Debug)]
pub struct Found {
    /// The best arrangement for each kind of blocks that has one, the best first. Never empty.
    pub plans: Vec<Plan>,
    /// How many arrangements were looked at.
    pub arrangements: u64,
}

impl Demand<'_> {
    /// Finds the best arrangement for each of `kinds`. `progress` is told each further fraction that is done.
    pub fn plan(&self, kinds: &[Blocks], search: Search, progress: impl Fn(f64)) -> Result<Found, PlanError> {
        self.check()?;
        let candidates = search.candidates(self.drive, kinds)?;
        let (mut best, mut nearest, mut arrangements) = (vec![None::<Plan>; kinds.len()], Nearest::default(), 0);
        let total = candidates.count() as f64;
        candidates.for_each(|groups| {
            for (&blocks, best) in kinds.iter().zip(&mut best) {
                let scan = Scan::new(self, blocks, groups);
                match scan.streams_if_enough() {
                    Some(streams) if best.as_ref().is_none_or(|best| scan.beats(streams, best)) => {
                        *best = Some(scan.plan(streams));
                    }
                    None if best.is_none() => nearest.note(self, &scan),
                    _ => {}
                }
            }
            arrangements += 1;
            if arrangements % PROGRESS_STEP == 0 {
                progress(PROGRESS_STEP as f64 / total);
            }
        });
        let mut plans: Vec<_> = best.into_iter().flatten().collect();
        // Memory is compared in whole bytes, so that floating-point error breaks no tie.
        plans.sort_by_key(|plan| (Reverse(plan.streams), plan.memory_bytes.round() as u64));
        if plans.is_empty() { Err(nearest.into_error(self)) } else { Ok(Found { plans, arrangements }) }
    }

    /// The plan nearest to the demand for the whole disk at its slowest zone's rate, or `None` if that plays nothing.
    pub fn at_slowest_zone(&self) -> Option<Plan> {
        Scan::new(self, Blocks::Fixed, &arrange::whole(self.drive)).nearest_plan()
    }

    /// The plan nearest to the demand for the drive's physical zones, or `None` if that plays nothing.
    pub fn on_own_zones(&self, blocks: Blocks) -> Option<Plan> {
        Scan::new(self, blocks, &arrange::own(self.drive)).nearest_plan()
    }

    fn check(&self) -> Result<(), PlanError> {
        self.streams.map(PlanError::check_streams).transpose()?;
        self.latency_seconds.map(|seconds| PlanError::check_positive("the latency", seconds)).transpose()?;
        self.zone_seek_seconds.map(|seconds| PlanError::check_positive("the seek", seconds)).transpose()?;
        PlanError::check_positive("the bit rate", self.rate.bytes_per_second())?;
        PlanError::check_positive("the working set", self.working_set_bytes)?;
        self.library.map_or(Ok(()), |library| library.check(self.working_set_bytes))
    }
}

/// The best that any arrangement does on one part of a demand while it meets the others.
#[derive(Default)]
struct Nearest {
    streams: Option<u32>,
    latency_seconds: Option<f64>,
    usable_bytes: Option<f64>,
    /// The most streams if the limit on latency is dropped.
    streams_at_any_latency: u32,
}

impl Nearest {
    fn note(&mut self, demand: &Demand<'_>, scan: &Scan<'_>) {
        let (wanted, most) = (demand.streams.unwrap_or(1), scan.most_streams(demand.latency_seconds));
        if scan.holds_working_set() {
            let unhurried = scan.most_streams(None);
            self.streams = self.streams.max((most > 0).then_some(most));
            self.streams_at_any_latency = self.streams_at_any_latency.max(unhurried);
            if unhurried >= wanted {
                let seconds = scan.latency_seconds(wanted);
                self.latency_seconds = Some(self.latency_seconds.map_or(seconds, |least| least.min(seconds)));
            }
        } else if most >= wanted {
            self.usable_bytes = Some(self.usable_bytes.unwrap_or(0.0).max(scan.usable_bytes));
        }
    }

    fn into_error(self, demand: &Demand<'_>) -> PlanError {
        let megabytes = |bytes: f64| format!("{}MB", search::three_digits(bytes / MEGABYTE, f64::floor));
        let streams = search::streams(demand.streams.unwrap_or(1));
        let capacity = demand.drive.capacity_bytes();
        let reason = if demand.working_set_bytes > capacity {
            format!("the working set is larger than the drive's {}", megabytes(capacity))
        } else {
            let in_time = demand.latency_seconds.map(|seconds| format!(" within {seconds}s")).unwrap_or_default();
            let stored = megabytes(demand.working_set_bytes);
            format!("no arrangement holds {stored} and starts {streams} of {}{in_time}", demand.rate)
        };
        let unhurried = (self.streams_at_any_latency > 0 && self.streams.is_none() && self.latency_seconds.is_none())
            .then(|| format!("{} with a longer latency", search::streams(self.streams_at_any_latency)));
        let smaller = self.usable_bytes.map(|bytes| format!("a working set of {}", megabytes(bytes)));
        let (fewer, later) = (self.streams.map(search::streams), self.latency_seconds.map(search::latency));
        PlanError::impossible(reason, [fewer, later, smaller, unhurried])
    }
}
