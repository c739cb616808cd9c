//! `fixed-stretch` and `bubble-up`, from Chang, Garcia-Molina and Li, "2D BubbleUp".
//!
//! Each read gets a slot that is long enough for the worst seek, and the next slot begins early only to save a
//! deadline, so a stream's reads are evenly spaced. Streams are served in order of deadline, which is the same order in every cycle, although a
//! fast stream comes round more often. Under Fixed-Stretch a stream waits for its own slot, and a start waits for a
//! slot that is free. BubbleUp fills each free slot with the next stream's read instead. That keeps the free slots at
//! the front, so a start can always take the next one.

use super::interface::{Choice, Policy, View};
use crate::{
    arm::{Arm, Waiting},
    backlog::Backlog,
    cost::CostModel,
};

/// A read or start is served ahead of its turn once it has less slack than this.
const SPARE_SECONDS: f64 = 0.5;
/// A read takes at most about this fraction of its slot on average. The rest can be given up, so it is no pressure.
const BUSY_PART_OF_SLOT: f64 = 0.8;

pub(super) struct Slots {
    /// Whether streams are served ahead of their turn.
    bubbles_up: bool,
    /// The time at which the current slot ends.
    slot_ends: f64,
}

impl Slots {
    pub(super) fn fixed_stretch() -> Self {
        Self { bubbles_up: false, slot_ends: f64::NEG_INFINITY }
    }

    pub(super) fn bubble_up() -> Self {
        Self { bubbles_up: true, ..Self::fixed_stretch() }
    }

    /// Fixed-Stretch's choice of read, or else for how long the disk is free.
    fn in_turn<'a>(view: &'a View<'_>) -> Result<&'a Waiting, Choice> {
        // A read's turn comes one window before its deadline, which is in the cycle before it is played.
        let turn = |read: &Waiting| {
            let slot = view.arm.profile.slot_seconds(read.request.bytes);
            read.request.deadline - read.window_seconds().max(2.0 * slot)
        };
        let is_pressed = view.backlog.slack_seconds() < SPARE_SECONDS;
        let overdue = view.starts.first().filter(|start| start.request.deadline <= view.now + SPARE_SECONDS);
        let stream = view.streams.iter().find(|read| is_pressed || turn(read) <= view.now);
        overdue.or(stream).or(view.starts.first()).ok_or_else(|| {
            let pressed = view.now + view.backlog.slack_seconds() - SPARE_SECONDS;
            let first_turn = view.streams.iter().map(turn).fold(pressed, f64::min);
            if first_turn.is_finite() { Choice::FreeUntil(first_turn) } else { Choice::Free }
        })
    }
}

impl Policy for Slots {
    fn choose(&mut self, view: &View<'_>) -> Choice {
        let read = match view.starts.first().or(view.near().first()) {
            Some(read) if self.bubbles_up => read,
            None if self.bubbles_up => return Choice::Free,
            _ => match Self::in_turn(view) {
                Ok(read) => read,
                Err(choice) => return choice,
            },
        };
        // If the slots that are due would not end in time, the idle time at the end of each is given up.
        let is_behind = view.backlog.slack_seconds() < 0.0;
        if is_behind {
            self.slot_ends = self.slot_ends.min(view.now);
        } else if view.now < self.slot_ends {
            return Choice::FreeUntil(self.slot_ends);
        }
        // If the driver is only a little late, the slot counts from the end of the last, so the cycle does not drift.
        let slot = view.arm.profile.slot_seconds(read.request.bytes);
        self.slot_ends = slot + if view.now - self.slot_ends < slot / 4.0 { self.slot_ends } else { view.now };
        Choice::Serve(read.request.id)
    }

    fn backlog(&self, arm: &Arm, streams: &[Waiting], now: f64) -> Backlog {
        let present_slot = (self.slot_ends - now).max(0.0);
        Backlog::new(streams, now, |read| arm.profile.slot_seconds(read.request.bytes), |_, sum| present_slot + sum)
    }

    fn pressure(&self, backlog: &Backlog) -> f64 {
        backlog.pressure() * BUSY_PART_OF_SLOT
    }

    fn extra_seconds(&self, arm: &Arm, waiting: &Waiting) -> f64 {
        arm.profile.slot_seconds(waiting.request.bytes).max(arm.detour_seconds(waiting))
    }

    fn read_ahead<'a>(&self, _arm: &Arm, far: &'a [Waiting]) -> Option<&'a Waiting> {
        far.first().filter(|_| self.bubbles_up)
    }
}
