//! A one-way sweep over as many of the waiting reads as their deadlines allow.
//!
//! Plain deadline order costs a random seek for each read, so a full disk that fell back to it would fall further
//! behind. The sweep therefore narrows early and by degrees: to the reads due soonest, as soon as those need about
//! half of the time that they have left. The rest is what lets them be swept too, and lets starts go at once.

use super::interface::{Choice, Policy, View};
use crate::{
    arm::{Arm, Waiting},
    disk::DiskModel,
    outlook::{Outlook, Step},
};

/// The sweep narrows to the reads that need this fraction of their time.
const NARROWING_PRESSURE: f64 = 0.45;
/// Covers the read that would go first, a start or two, and the error of the estimates.
const GUARD_SECONDS: f64 = 0.35;
/// Above this pressure the disk is falling behind. It then keeps a band of deadlines to choose from, though a read may
/// be late by that much, and widens the band as it gets later.
const BEHIND_PRESSURE: f64 = 0.85;
const LEAST_BAND_SECONDS: f64 = 0.3;
const MOST_BAND_SECONDS: f64 = 1.0;
/// With less work than this to choose from, the way back costs a sweep too much, and the nearest read goes next.
pub(super) const SHORT_SWEEP_SECONDS: f64 = 1.2;
/// The slack that is kept when a read goes out of turn because it needs no seek.
const FOLLOWING_SLACK_SECONDS: f64 = 0.7;
/// Other work may go first while the reads that gather meanwhile are fewer than this, and have this much slack.
const EASY_BACKLOG_SECONDS: f64 = 0.5;
const EASY_SLACK_SECONDS: f64 = 2.0;

#[derive(Default)]
pub(super) struct DeadlineScan {
    /// How far the sweep has come.
    cursor: f64,
}

/// How many of the reads that are due soonest may be served in any order.
pub(super) fn breadth(outlook: &Outlook) -> usize {
    let steps = &outlook.0;
    let is_tight = |step: &Step| step.work_seconds / NARROWING_PRESSURE + GUARD_SECONDS > step.free_seconds;
    let narrowed = steps.iter().position(is_tight).map_or(steps.len(), |last| last + 1);
    let Some(first) = steps.first().filter(|_| outlook.pressure() > BEHIND_PRESSURE) else { return narrowed };
    let band = (LEAST_BAND_SECONDS - first.left_seconds).clamp(LEAST_BAND_SECONDS, MOST_BAND_SECONDS);
    narrowed.max(steps.partition_point(|step| step.left_seconds <= first.left_seconds + band))
}

pub(super) fn is_easy(outlook: &Outlook) -> bool {
    outlook.work_seconds() < EASY_BACKLOG_SECONDS && outlook.slack_seconds() > EASY_SLACK_SECONDS
}

impl Policy for DeadlineScan {
    fn choose(&mut self, view: &View<'_>) -> Choice {
        if let Some(start) = view.starts.first() {
            return Choice::Serve(start.request.id);
        }
        let near = view.near();
        let reads = &near[..breadth(view.outlook)];
        // A read that follows on needs no seek, which is worth some slack, and is how a disk that is behind catches up.
        let slack = view.outlook.slack_seconds();
        let follower = near.iter().find(|read| view.arm.is_at(&read.request));
        if let Some(read) =
            follower.filter(|read| slack < 0.0 || slack > read.transfer_seconds + FOLLOWING_SLACK_SECONDS)
        {
            return Choice::Serve(read.request.id);
        }
        let is_short = reads.len() < near.len() && view.outlook.0[reads.len() - 1].work_seconds < SHORT_SWEEP_SECONDS;
        let distance = |read: &Waiting| match read.request.position {
            position if is_short => (position - view.arm.position).abs(),
            position => (position - self.cursor).rem_euclid(1.0),
        };
        let next = reads.iter().min_by(|a, b| distance(a).total_cmp(&distance(b)));
        self.cursor = next.map_or(self.cursor, |next| next.request.position);
        Choice::of(next)
    }

    fn outlook(&self, arm: &Arm, streams: &[Waiting], now: f64) -> Outlook {
        let swept = |reads, transfer| transfer + reads * arm.profile.sweep_positioning_seconds(reads);
        Outlook::new(streams, now, |read| read.transfer_seconds, swept)
    }

    fn is_at_ease(&self, outlook: &Outlook) -> bool {
        is_easy(outlook)
    }
}
