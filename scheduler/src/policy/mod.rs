//! The policies, which order the reads of playing streams and their starts. The crate's documentation compares them.

mod deadline_scan;
mod fifo;
mod interface;
mod scan;
mod slots;
mod touring;

use capstan_proto::v1;

use self::{deadline_scan::DeadlineScan, fifo::Fifo, scan::Scan, slots::Slots, touring::Touring};
use crate::{arm::Arm, platter::Tour};

pub(crate) use self::interface::{Choice, Policy, View};

/// The policy of a solid-state disk. With no arm to move, only deadlines matter.
struct EarliestDeadline;

impl Policy for EarliestDeadline {
    fn choose(&mut self, view: &View<'_>) -> Choice {
        Choice::of(view.starts.first().or(view.near().first()))
    }
}

/// Chooses the policy. The kind of disk and its platter scheme take precedence over the operator's `method`.
pub(crate) fn for_disk(method: v1::Scheduler, arm: &Arm) -> Box<dyn Policy> {
    if let Some(tour) = Tour::of(&arm.profile).filter(|_| arm.profile.is_rotational()) {
        return Box::new(Touring::new(tour));
    }
    match method {
        _ if !arm.profile.is_rotational() => Box::new(EarliestDeadline),
        v1::Scheduler::DeadlineScan | v1::Scheduler::Unspecified => Box::new(DeadlineScan::default()),
        v1::Scheduler::FixedStretch => Box::new(Slots::fixed_stretch()),
        v1::Scheduler::BubbleUp => Box::new(Slots::bubble_up()),
        v1::Scheduler::Scan => Box::new(Scan::default()),
        v1::Scheduler::Fifo => Box::new(Fifo),
    }
}
