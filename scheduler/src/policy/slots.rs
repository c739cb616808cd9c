//! Fixed-Stretch and BubbleUp, from Chang, Garcia-Molina and Li's "2D BubbleUp".
//!
//! Each read gets a slot long enough for the worst seek, and the next slot does not begin early. Streams come round in
//! the order of their deadlines, which is the same in every cycle; a fast one comes round more often.

use super::interface::{Choice, Policy, View};
use crate::{
    arm::{Arm, Waiting},
    cost::CostModel,
    outlook::Outlook,
};

/// Whatever its turn, no read or start is left until less time than this is to spare.
const SPARE_SECONDS: f64 = 0.5;

pub(super) struct Slots {
    /// Serve streams before their turn, so that the free slots are the nearest ones and a start can take the next.
    bubbles_up: bool,
    slot_ends: f64,
}

impl Slots {
    pub(super) fn fixed_stretch() -> Self {
        Self { bubbles_up: false, slot_ends: f64::NEG_INFINITY }
    }

    pub(super) fn bubble_up() -> Self {
        Self { bubbles_up: true, ..Self::fixed_stretch() }
    }

    /// A stream's turn comes in the cycle before it plays the read. A start waits for a slot that is nobody's turn.
    fn in_turn<'a>(view: &'a View<'_>) -> Result<&'a Waiting, Choice> {
        let turn = |read: &Waiting| {
            let slot = view.arm.profile.slot_seconds(read.request.bytes);
            read.request.deadline - read.window_seconds().max(2.0 * slot)
        };
        let is_pressed = view.outlook.slack_seconds() < SPARE_SECONDS;
        let overdue = view.starts.first().filter(|start| start.request.deadline <= view.now + SPARE_SECONDS);
        let stream = view.streams.iter().find(|read| is_pressed || turn(read) <= view.now);
        overdue.or(stream).or(view.starts.first()).ok_or_else(|| {
            let pressed = view.now + view.outlook.slack_seconds() - SPARE_SECONDS;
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
        if view.now < self.slot_ends {
            return Choice::FreeUntil(self.slot_ends);
        }
        // A timer that fires late does not lengthen the cycle.
        let slot = view.arm.profile.slot_seconds(read.request.bytes);
        self.slot_ends = slot + if view.now - self.slot_ends < slot / 4.0 { self.slot_ends } else { view.now };
        Choice::Serve(read.request.id)
    }

    fn outlook(&self, arm: &Arm, streams: &[Waiting], now: f64) -> Outlook {
        let present_slot = (self.slot_ends - now).max(0.0);
        Outlook::new(streams, now, |read| arm.profile.slot_seconds(read.request.bytes), |_, sum| present_slot + sum)
    }

    fn extra_seconds(&self, arm: &Arm, waiting: &Waiting) -> f64 {
        arm.profile.slot_seconds(waiting.request.bytes).max(arm.detour_seconds(waiting))
    }

    fn read_ahead<'a>(&self, _arm: &Arm, far: &'a [Waiting]) -> Option<&'a Waiting> {
        far.first().filter(|_| self.bubbles_up)
    }
}
