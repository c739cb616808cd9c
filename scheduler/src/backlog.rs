//! Compares the work of the waiting stream reads with their deadlines.
//!
//! This is the feasibility test of earliest-deadline-first scheduling. With the reads in order of deadline, all can be
//! served in time if every prefix of the list needs less time than is left until its last deadline.

use crate::arm::Waiting;

/// A read that is due later than this is read-ahead, and has no claim on the disk yet.
pub(super) const HORIZON_SECONDS: f64 = 8.0;
/// A prefix with less work than this says nothing about the load, however soon it is due.
const BACKLOG_SECONDS: f64 = 0.5;
/// Work beyond this needs no more slack, since longer sweeps would be no cheaper.
const FULL_BACKLOG_SECONDS: f64 = 3.0;

/// One read, together with all the reads that are due before it.
#[derive(Clone, Copy)]
pub(super) struct Prefix {
    /// The time that the policy needs to serve them all.
    pub(super) work_seconds: f64,
    /// The time until the last one's deadline.
    pub(super) left_seconds: f64,
    /// `left_seconds`, less the time that reads which have not arrived yet will take.
    pub(super) free_seconds: f64,
}

/// One prefix for each read within the horizon, in order of deadline.
pub(super) struct Backlog(pub(super) Vec<Prefix>);

impl Backlog {
    /// `work_seconds` gives the time for a prefix, from its number of reads and the sum of `own_seconds` over them.
    pub(super) fn new(
        streams: &[Waiting],
        now: f64,
        own_seconds: impl Fn(&Waiting) -> f64,
        work_seconds: impl Fn(f64, f64) -> f64,
    ) -> Self {
        let near = streams.iter().take_while(|read| read.request.deadline - now <= HORIZON_SECONDS);
        let mut sum = 0.0;
        let prefixes = near.zip(1..).map(|(read, count)| {
            sum += own_seconds(read);
            let left_seconds = read.request.deadline - now;
            Prefix { work_seconds: work_seconds(f64::from(count), sum), left_seconds, free_seconds: left_seconds }
        });
        Self(prefixes.collect())
    }

    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    pub(super) fn work_seconds(&self) -> f64 {
        self.0.last().map_or(0.0, |prefix| prefix.work_seconds)
    }

    /// The time that can go to other work before some deadline is missed.
    pub(super) fn slack_seconds(&self) -> f64 {
        self.0.iter().map(|prefix| prefix.free_seconds - prefix.work_seconds).fold(f64::INFINITY, f64::min)
    }

    /// The greatest fraction of its free time that any prefix needs. Above 1, a deadline will be missed.
    pub(super) fn pressure(&self) -> f64 {
        let backlogs = self.0.iter().filter(|prefix| prefix.work_seconds >= BACKLOG_SECONDS);
        let pressure = |prefix: &Prefix| {
            let excess = (prefix.work_seconds - FULL_BACKLOG_SECONDS).max(0.0);
            (prefix.work_seconds - excess) / (prefix.free_seconds - excess).max(f64::EPSILON)
        };
        backlogs.map(pressure).fold(0.0, f64::max)
    }
}
