//! What came of a run, and its curves.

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
    /// Those that were not.
    pub refused: u64,
    /// What the first of those was told.
    pub first_refusal: Option<String>,
    /// The most who held a lease at once.
    pub most_watching: u32,
    /// Admitted viewers who stalled at least once.
    pub stalled: u64,
    /// Their stalls.
    pub stalls: u64,
    /// The time of those together.
    pub stall_seconds: f64,
    /// Admitted viewers who came to a block with no copy left.
    pub failed: u64,
    /// Jumps within a title.
    pub seeks: u64,
    /// The seconds that each start and seek took.
    pub startups: Histogram,
    /// Viewers' reads that disks served.
    pub reads: u64,
    /// Those that ended after their deadlines, which a stream has a margin for.
    pub late_reads: u64,
    /// The fraction of the time after the first crowd's arrival for which a working disk was busy, on average.
    pub mean_busy: f64,
    /// The same for the busiest.
    pub most_busy: f64,
    /// What repair and rebalancing wrote.
    pub copied_bytes: u64,
    /// The titles that they had not finished with at the end, or could not make whole.
    pub unfinished_titles: usize,
    /// The course of the run.
    pub timeline: Vec<Sample>,
}

/// One moment of a run.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sample {
    /// From the beginning.
    pub seconds: f64,
    /// Viewers who hold a lease.
    pub watching: u32,
    /// Stalls so far.
    pub stalls: u64,
    /// The fraction of the working disks' time that was used since the last sample.
    pub busy: f64,
}

/// The course of one run, or of several how each figure goes with the viewers who were offered.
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
