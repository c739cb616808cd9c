//! The work that has no firm deadline, and the shares that keep it from starving.

use std::collections::VecDeque;

use crate::{
    arm::{Arm, Waiting},
    request::Class,
};

/// Operations that may follow on from each other before the next kind of work has its turn.
const LONGEST_RUN: u32 = 8;
const OVERTAKEN_SECONDS: f64 = 0.25;

/// A fraction of the disk's time.
pub(super) struct Share {
    pub(super) fraction: f64,
    last_served: f64,
    last_cost_seconds: f64,
}

impl Share {
    pub(super) fn new(fraction: f64) -> Self {
        Self { fraction, last_served: f64::NEG_INFINITY, last_cost_seconds: 0.0 }
    }

    /// For how long the share has been owed to `waiting`, if it is.
    pub(super) fn owed_for(&self, waiting: &Waiting, now: f64) -> Option<f64> {
        let due = (self.last_served + self.last_cost_seconds / self.fraction).max(waiting.arrived);
        (self.fraction > 0.0 && now >= due).then_some(now - due)
    }

    pub(super) fn spend(&mut self, cost_seconds: f64, now: f64) {
        (self.last_served, self.last_cost_seconds) = (now, cost_seconds);
    }
}

/// The kinds of work that take turns, so that many downloads cannot hold up one upload. `Stream` is read-ahead.
const TURNS: [Class; 6] = [Class::Stream, Class::Prompt, Class::Write, Class::Sync, Class::Bulk, Class::Repair];

/// Each kind in order of arrival.
#[derive(Default)]
pub(super) struct Spare {
    lanes: [VecDeque<Waiting>; TURNS.len()],
    last_turn: usize,
    run: u32,
}

impl Spare {
    fn lane_of(class: Class) -> usize {
        TURNS.iter().position(|&turn| turn == class).unwrap_or(0)
    }

    /// Maintenance waits in the lane of read-ahead, which has no use for it.
    pub(super) fn push(&mut self, waiting: Waiting) {
        self.lanes[Self::lane_of(waiting.request.class)].push_back(waiting);
    }

    pub(super) fn remove(&mut self, id: u64) -> Option<Waiting> {
        self.lanes.iter_mut().find_map(|lane| lane.remove(lane.iter().position(|waiting| waiting.request.id == id)?))
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Waiting> {
        self.lanes.iter().flatten()
    }

    pub(super) fn oldest(&self, class: Class) -> Option<&Waiting> {
        self.lanes[Self::lane_of(class)].front()
    }

    /// The oldest of the kind whose turn it is.
    pub(super) fn in_turn<'a>(&'a self, read_ahead: Option<&'a Waiting>) -> Option<&'a Waiting> {
        let mut turns = (1..=TURNS.len()).map(|step| TURNS[(self.last_turn + step) % TURNS.len()]);
        turns.find_map(|class| if class == Class::Stream { read_ahead } else { self.oldest(class) })
    }

    /// Work that prompt reads have overtaken for long enough, so that it now alternates with them.
    pub(super) fn long_overtaken(&self, now: f64) -> Option<&Waiting> {
        let classes = [Class::Write, Class::Sync, Class::Bulk, Class::Repair];
        let fronts = classes.into_iter().filter_map(|class| self.oldest(class));
        let oldest = fronts.min_by(|a, b| a.arrived.total_cmp(&b.arrived));
        oldest.filter(|oldest| TURNS[self.last_turn] == Class::Prompt && now - oldest.arrived > OVERTAKEN_SECONDS)
    }

    /// An operation of the last kind served that needs no seek.
    pub(super) fn following_on(&self, arm: &Arm) -> Option<&Waiting> {
        let lane = self.lanes[self.last_turn].iter().filter(|_| self.run < LONGEST_RUN);
        lane.filter(|waiting| waiting.request.class != Class::Maintenance).find(|waiting| arm.is_at(&waiting.request))
    }

    pub(super) fn note_served(&mut self, class: Class, followed_on: bool) {
        self.run = if followed_on { self.run.saturating_add(1) } else { 0 };
        self.last_turn = Self::lane_of(class);
    }
}
