//! How the waiting reads of playing streams stand against their deadlines.

use crate::{arm::Waiting, arrivals::Arrivals};

/// Reads due later than this are read-ahead, and have no claim on the disk yet.
pub(super) const HORIZON_SECONDS: f64 = 8.0;
/// Less work than this says nothing about the load, however soon it is due.
const BACKLOG_SECONDS: f64 = 0.5;
/// A backlog longer than this needs no more slack, since its sweeps would get no cheaper.
const FULL_BACKLOG_SECONDS: f64 = 3.0;

/// One read, together with all that are due before it.
#[derive(Clone, Copy)]
pub(super) struct Step {
    pub(super) work_seconds: f64,
    pub(super) left_seconds: f64,
    /// The time left, less what reads that are still to come will take of it.
    pub(super) free_seconds: f64,
}

/// A step for each read within the horizon, in order of deadline.
pub(super) struct Outlook(pub(super) Vec<Step>);

impl Outlook {
    /// `work_seconds` gives the time for a number of reads from the sum of `own_seconds` over them.
    pub(super) fn new(
        streams: &[Waiting],
        now: f64,
        own_seconds: impl Fn(&Waiting) -> f64,
        work_seconds: impl Fn(f64, f64) -> f64,
    ) -> Self {
        let near = streams.iter().take_while(|read| read.request.deadline - now <= HORIZON_SECONDS);
        let mut sum = 0.0;
        let steps = near.zip(1..).map(|(read, count)| {
            sum += own_seconds(read);
            let left_seconds = read.request.deadline - now;
            Step { work_seconds: work_seconds(f64::from(count), sum), left_seconds, free_seconds: left_seconds }
        });
        Self(steps.collect())
    }

    pub(super) fn expecting(mut self, arrivals: &Arrivals, now: f64) -> Self {
        let mut coming_seconds = arrivals.forecast(now);
        self.0.iter_mut().for_each(|step| step.free_seconds -= coming_seconds(step.left_seconds));
        self
    }

    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    pub(super) fn work_seconds(&self) -> f64 {
        self.0.last().map_or(0.0, |step| step.work_seconds)
    }

    /// The time that can go to something else before a deadline is missed.
    pub(super) fn slack_seconds(&self) -> f64 {
        self.0.iter().map(|step| step.free_seconds - step.work_seconds).fold(f64::INFINITY, f64::min)
    }

    /// The greatest fraction of the time until some deadline that a backlog needs. Above 1 it will be missed.
    pub(super) fn pressure(&self) -> f64 {
        let backlogs = self.0.iter().filter(|step| step.work_seconds >= BACKLOG_SECONDS);
        let pressure = |step: &Step| {
            let excess = (step.work_seconds - FULL_BACKLOG_SECONDS).max(0.0);
            (step.work_seconds - excess) / (step.free_seconds - excess).max(f64::EPSILON)
        };
        backlogs.map(pressure).fold(0.0, f64::max)
    }
}
