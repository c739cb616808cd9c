//! Charts of what more regions gain and lose.

use super::{Disk, Goal, MAX_REGIONS, Plan, Scheme};
use crate::{
    MEGABYTE,
    plot::{Axis, Chart},
    search::spread,
};

/// The curves go at least as far as this many regions.
const REGIONS: u32 = 32;

impl Disk<'_> {
    /// Each scheme's latency against regions; and its streams if the memory is fixed, else its memory.
    pub fn charts(&self, goal: Goal) -> Vec<Chart> {
        let at = |regions| match goal {
            Goal::LeastMemory { streams, .. } | Goal::FewestRegions { streams, .. } => {
                Goal::LeastMemory { streams, regions }
            }
            Goal::MostStreams { memory_bytes, .. } => Goal::MostStreams { memory_bytes, regions },
        };
        let planned = Scheme::ALL.into_iter().filter_map(|scheme| self.plan(scheme, goal).ok());
        let last = planned.map(|plan| (2 * plan.regions).min(MAX_REGIONS)).fold(REGIONS, u32::max);
        let chart = |title: &str, y: Axis, value: fn(&Plan) -> f64| {
            Scheme::ALL.into_iter().fold(Chart::new(title, Axis::linear("Regions"), y), |chart, scheme| {
                let plans = spread(last).filter_map(|regions| self.plan(scheme, at(regions)).ok());
                chart.line(scheme.name(), plans.map(|plan| (f64::from(plan.regions), value(&plan))))
            })
        };
        let gain = match goal {
            Goal::MostStreams { .. } => chart("Streams", Axis::linear("Streams"), |plan| plan.streams.into()),
            _ => chart("Memory", Axis::linear("MB"), |plan| plan.memory_bytes / MEGABYTE),
        };
        vec![chart("Longest wait for a start", Axis::logarithmic("Seconds"), |plan| plan.latency_seconds), gain]
    }
}
