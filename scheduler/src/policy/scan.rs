//! `scan`: the elevator, in cycles.
//!
//! A cycle's reads are fixed when it begins, and are served in one sweep, in the opposite direction to the last. A
//! stream plays one buffer while a cycle fills the other, so the order within a cycle does not matter.

use super::interface::{Choice, Policy, View};
use crate::{arm::Waiting, cost::cycle_seconds, disk::DiskModel};

#[derive(Default)]
pub(super) struct Scan {
    /// The ids that this cycle has yet to serve, with the next one last.
    cycle: Vec<u64>,
    is_inward: bool,
}

impl Scan {
    fn begin_cycle(&mut self, view: &View<'_>) {
        assert!(self.cycle.is_empty(), "a cycle begins only when the last has ended");
        let shortest_window = view.near().iter().map(Waiting::window_seconds).fold(f64::INFINITY, f64::min);
        let length = cycle_seconds(shortest_window);
        // The cycle is filled first with the reads that cannot wait until the next one ends, then with starts, and then
        // with the reads that are due soonest.
        let pressing =
            view.backlog.0.iter().rposition(|prefix| prefix.left_seconds < prefix.work_seconds.max(length) + length);
        let (pressing, others) = view.near().split_at(pressing.map_or(0, |last| last + 1));
        // A cycle must end by its first deadline, unless that has been missed already.
        let first_deadline = view.backlog.0.first().map_or(length, |prefix| prefix.left_seconds);
        let limit = if first_deadline > 0.0 { length.min(first_deadline) } else { length };
        let (mut reads, mut transfer): (Vec<&Waiting>, f64) = (Vec::new(), 0.0);
        for read in pressing.iter().chain(view.starts).chain(others) {
            transfer += read.transfer_seconds;
            let count = reads.len() as f64 + 1.0;
            let end = transfer + count * view.arm.profile.sweep_positioning_seconds(count);
            if !reads.is_empty() && end > limit {
                break;
            }
            reads.push(read);
        }
        reads.sort_by(|a, b| a.request.position.total_cmp(&b.request.position));
        self.is_inward ^= !reads.is_empty();
        if self.is_inward {
            reads.reverse();
        }
        self.cycle = reads.iter().map(|read| read.request.id).collect();
    }
}

impl Policy for Scan {
    fn choose(&mut self, view: &View<'_>) -> Choice {
        // Drop the reads that were cancelled, and the starts that the streams can no longer afford.
        self.cycle.retain(|&id| view.near().iter().chain(view.starts).any(|read| read.request.id == id));
        if self.cycle.is_empty() {
            self.begin_cycle(view);
        }
        self.cycle.pop().map_or(Choice::Free, Choice::Serve)
    }
}
