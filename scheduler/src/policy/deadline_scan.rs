//! `deadline-scan`, the default: a one-way sweep over as many of the waiting reads as their deadlines allow.
//!
//! Plain deadline order costs a random seek for each read, so a fully loaded disk that fell back to it would fall
//! further behind. The sweep therefore narrows early and gradually. As soon as the reads that are due soonest need
//! about half of the time that they have left, it serves only those. The other half lets them be swept too, and lets
//! starts go at once.

use super::interface::{Choice, Policy, View};
use crate::{
    arm::{Arm, Waiting},
    backlog::{Backlog, Prefix},
    disk::DiskModel,
};

/// The sweep narrows to a prefix of the backlog once that prefix needs this fraction of its free time.
const NARROWING_PRESSURE: f64 = 0.45;
/// The margin for the read that would go first, for a start or two, and for errors in the estimates.
const GUARD_SECONDS: f64 = 0.35;
/// Above this pressure the disk is falling behind, and short seeks matter more than exact deadline order.
const BEHIND_PRESSURE: f64 = 0.85;
/// A disk that is behind chooses among the reads that are due within this range of the first.
const LEAST_RANGE_SECONDS: f64 = 0.3;
const MOST_RANGE_SECONDS: f64 = 1.0;
/// With less work than this to choose from, a sweep's return seek costs too much, so the nearest read goes next.
const SHORT_SWEEP_SECONDS: f64 = 1.2;
/// The slack that must remain when a read goes out of order because it needs no seek.
const CONTIGUOUS_SLACK_SECONDS: f64 = 0.7;
/// A backlog is light, and lets other work go first, if it has less work and more slack than these.
const LIGHT_BACKLOG_SECONDS: f64 = 0.5;
const LIGHT_SLACK_SECONDS: f64 = 2.0;

#[derive(Default)]
pub(super) struct DeadlineScan {
    /// The position that the sweep has reached.
    cursor: f64,
}

/// The reads that may be served in any order, and whether they are so few that the nearest should go next.
pub(super) fn candidates<'a>(view: &'a View<'_>) -> (&'a [Waiting], bool) {
    let (near, prefixes) = (view.near(), &view.backlog.0);
    // The first tight prefix must be finished before any read with a later deadline is served.
    let is_tight = |prefix: &Prefix| prefix.work_seconds / NARROWING_PRESSURE + GUARD_SECONDS > prefix.free_seconds;
    let mut count = prefixes.iter().position(is_tight).map_or(prefixes.len(), |last| last + 1);
    // On a disk that is behind, that prefix would be a single read, and every read would cost a random seek. So keep a
    // range of deadlines to choose from, which widens as the first read gets later.
    if let Some(first) = prefixes.first().filter(|_| view.backlog.pressure() > BEHIND_PRESSURE) {
        let range = (LEAST_RANGE_SECONDS - first.left_seconds).clamp(LEAST_RANGE_SECONDS, MOST_RANGE_SECONDS);
        count = count.max(prefixes.partition_point(|prefix| prefix.left_seconds <= first.left_seconds + range));
    }
    assert!(count > 0 || near.is_empty(), "the read that is due first must be a candidate");
    (&near[..count], count < near.len() && prefixes[count - 1].work_seconds < SHORT_SWEEP_SECONDS)
}

pub(super) fn is_light(backlog: &Backlog) -> bool {
    backlog.work_seconds() < LIGHT_BACKLOG_SECONDS && backlog.slack_seconds() > LIGHT_SLACK_SECONDS
}

impl Policy for DeadlineScan {
    fn choose(&mut self, view: &View<'_>) -> Choice {
        if let Some(start) = view.starts.first() {
            return Choice::Serve(start.request.id);
        }
        let (reads, is_short) = candidates(view);
        // A contiguous read needs no seek. That is worth some slack, and it is how a disk that is behind catches up.
        let slack = view.backlog.slack_seconds();
        let contiguous = view.near().iter().find(|read| view.arm.is_at(&read.request));
        if let Some(read) =
            contiguous.filter(|read| slack < 0.0 || slack > read.transfer_seconds + CONTIGUOUS_SLACK_SECONDS)
        {
            return Choice::Serve(read.request.id);
        }
        // The remainder makes positions behind the cursor the furthest away, so the sweep wraps round to the rim.
        let distance = |read: &Waiting| match read.request.position {
            position if is_short => (position - view.arm.position).abs(),
            position => (position - self.cursor).rem_euclid(1.0),
        };
        let next = reads.iter().min_by(|a, b| distance(a).total_cmp(&distance(b)));
        self.cursor = next.map_or(self.cursor, |next| next.request.position);
        Choice::of(next)
    }

    fn backlog(&self, arm: &Arm, streams: &[Waiting], now: f64) -> Backlog {
        let swept = |reads, transfer| transfer + reads * arm.profile.sweep_positioning_seconds(reads);
        Backlog::new(streams, now, |read| read.transfer_seconds, swept)
    }

    fn can_yield(&self, backlog: &Backlog) -> bool {
        is_light(backlog)
    }
}
