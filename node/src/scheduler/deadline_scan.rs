//! A one-way sweep over as many of the waiting reads as their deadlines allow.
//!
//! Plain deadline order costs a random seek for each read, so a full disk that fell back to it would fall further
//! behind. The sweep therefore narrows early and by degrees: to the reads due soonest, as soon as those need half of
//! the time that they have left. The other half is what lets them be swept too, and lets starts go at once.

use super::{
    arm::{Arm, Waiting},
    outlook::Outlook,
    policy::{Choice, Policy, View},
};

/// The sweep narrows to the reads that need this fraction of their time.
const NARROWING_PRESSURE: f64 = 0.5;
/// Covers the read that would go first, a start or two, and the error of the estimates.
const GUARD_SECONDS: f64 = 0.3;
/// Reads that are late anyway are swept together with those due this soon after them.
const LATE_BAND_SECONDS: f64 = 1.0;
/// A sweep narrowed to fewer reads is a detour, after which the arm goes back to where it was.
const DETOUR_READS: usize = 4;
/// Other work may go first while the reads that gather meanwhile are fewer than this, and have this much slack.
const EASY_BACKLOG_SECONDS: f64 = 0.5;
const EASY_SLACK_SECONDS: f64 = 2.0;

#[derive(Default)]
pub(super) struct DeadlineScan {
    /// How far the sweep has come.
    cursor: f64,
}

/// How many of the reads that are due soonest may be served in any order.
fn breadth(outlook: &Outlook) -> usize {
    let steps = &outlook.0;
    if let Some(first) = steps.first().filter(|first| first.left_seconds < 0.0) {
        // The band opens as the disk falls behind, so that one late read is not made later.
        let band = (-first.left_seconds).min(LATE_BAND_SECONDS);
        return steps.partition_point(|step| step.left_seconds <= first.left_seconds + band);
    }
    let tight =
        steps.iter().position(|step| step.work_seconds / NARROWING_PRESSURE + GUARD_SECONDS > step.free_seconds);
    tight.map_or(steps.len(), |last| last + 1)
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
        if let Some(read) = follower.filter(|read| slack < 0.0 || slack > read.transfer_seconds + GUARD_SECONDS / 2.0) {
            return Choice::Serve(read.request.id);
        }
        let ahead = |read: &&Waiting| (read.request.position - self.cursor).rem_euclid(1.0);
        let next = reads.iter().min_by(|a, b| ahead(a).total_cmp(&ahead(b)));
        if let Some(next) = next.filter(|_| reads.len() >= DETOUR_READS.min(near.len())) {
            self.cursor = next.request.position;
        }
        Choice::of(next)
    }

    fn outlook(&self, arm: &Arm, streams: &[Waiting], now: f64) -> Outlook {
        let swept = |reads, transfer| transfer + reads * arm.profile.sweep_positioning_seconds(reads);
        Outlook::new(streams, now, |read| read.transfer_seconds, swept)
    }

    fn is_at_ease(&self, outlook: &Outlook) -> bool {
        outlook.work_seconds() < EASY_BACKLOG_SECONDS && outlook.slack_seconds() > EASY_SLACK_SECONDS
    }
}
