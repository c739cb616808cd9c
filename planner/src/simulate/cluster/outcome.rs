//! The results of a simulated run, and their charts.

use super::Scenario;
use crate::{
    plot::{Axis, Chart},
    simulate::Histogram,
};

/// What came of a run.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Outcome {
    /// Requests for a title that were let in.
    pub admitted: u64,
    /// Requests for a title that were refused.
    pub refused: u64,
    /// The message of the first refusal.
    pub first_refusal: Option<String>,
    /// The most viewers who held a lease at once.
    pub most_watching: u32,
    /// Admitted viewers who stalled at least once.
    pub stalled: u64,
    /// The number of stalls.
    pub stalls: u64,
    /// The total time of the stalls.
    pub stall_seconds: f64,
    /// Admitted viewers who came to a block with no copy left.
    pub failed: u64,
    /// Jumps within a title.
    pub seeks: u64,
    /// The seconds that each start and seek took.
    pub startups: Histogram,
    /// Viewers' reads that disks served.
    pub reads: u64,
    /// Reads that ended after their deadlines. A stream has a margin, so a late read need not stall it.
    pub late_reads: u64,
    /// The mean fraction of the time for which a working disk was busy, once every viewer had arrived.
    pub mean_busy: f64,
    /// The same fraction for the busiest disk.
    pub most_busy: f64,
    /// What repair and rebalancing wrote.
    pub copied_bytes: u64,
    /// The titles that repair and rebalancing had not finished at the end, or could not fully repair.
    pub unfinished_titles: usize,
    /// Samples over the length of the run.
    pub timeline: Vec<Sample>,
}

/// One moment of a run.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sample {
    /// The time since the run began.
    pub seconds: f64,
    /// Viewers who hold a lease.
    pub watching: u32,
    /// Stalls so far.
    pub stalls: u64,
    /// The fraction of the working disks' time that was used since the last sample.
    pub busy: f64,
}

/// Charts one run over time, or several runs against the number of viewers offered.
pub fn charts(scenarios: &[Scenario], outcomes: &[Outcome]) -> Vec<Chart> {
    if let [outcome] = outcomes {
        let chart = |title, y| Chart::new(title, Axis::linear("Time, s"), Axis::linear(y));
        let line = |y: fn(&Sample) -> f64| outcome.timeline.iter().map(move |it| (it.seconds, y(it)));
        return vec![
            chart("Viewers", "Count")
                .line("watching", line(|it| it.watching.into()))
                .line("stalls so far", line(|it| it.stalls as f64)),
            chart("Disks", "Busy, %").line("mean", line(|it| it.busy * 100.0)),
        ];
    }
    let chart = |title, y| Chart::new(title, Axis::linear("Viewers offered"), Axis::linear(y));
    let line =
        |y: fn(&Outcome) -> f64| scenarios.iter().zip(outcomes).map(move |(x, it)| (x.audience.viewers.into(), y(it)));
    vec![
        chart("Viewers", "Count")
            .line("most at once", line(|it| it.most_watching.into()))
            .line("stalled", line(|it| it.stalled as f64)),
        chart("Start-up", "Seconds")
            .line("median", line(|it| it.startups.bound(0.5)))
            .line("99th percentile", line(|it| it.startups.bound(0.01))),
        chart("Disks", "Busy, %")
            .line("mean", line(|it| it.mean_busy * 100.0))
            .line("busiest", line(|it| it.most_busy * 100.0)),
    ]
}
