//! The queues for work that has no firm deadline, and the shares of disk time that keep it from starving.

use std::collections::VecDeque;

use crate::{
    arm::{Arm, Waiting},
    request::Class,
};

/// The most contiguous operations that one class may have before the next class has its turn.
const LONGEST_RUN: u32 = 8;
/// How long prompt reads may overtake other best-effort work before the two alternate.
const OVERTAKEN_SECONDS: f64 = 0.25;

/// A fraction of the disk's time. After an operation that costs c, the next is owed c / fraction later.
pub(super) struct Share {
    pub(super) fraction: f64,
    last_served: f64,
    last_cost_seconds: f64,
}

impl Share {
    pub(super) fn new(fraction: f64) -> Self {
        Self { fraction, last_served: f64::NEG_INFINITY, last_cost_seconds: 0.0 }
    }

    /// For how long `waiting` has been owed its turn, or `None` if it is not owed one yet.
    pub(super) fn owed_for(&self, waiting: &Waiting, now: f64) -> Option<f64> {
        let due = (self.last_served + self.last_cost_seconds / self.fraction).max(waiting.arrived);
        (self.fraction > 0.0 && now >= due).then_some(now - due)
    }

    pub(super) fn spend(&mut self, cost_seconds: f64, now: f64) {
        (self.last_served, self.last_cost_seconds) = (now, cost_seconds);
    }
}

/// The classes that take turns, so that many downloads cannot hold up one upload. `Stream` stands for read-ahead.
const ROUND_ROBIN: [Class; 6] = [Class::Stream, Class::Prompt, Class::Write, Class::Sync, Class::Bulk, Class::Repair];

/// A queue for each class, in order of arrival.
#[derive(Default)]
pub(super) struct BestEffortQueues {
    queues: [VecDeque<Waiting>; ROUND_ROBIN.len()],
    last_queue: usize,
    /// The number of contiguous operations that have just been served.
    run: u32,
}

impl BestEffortQueues {
    /// Read-ahead waits with the streams, so its queue here is free to hold maintenance, which takes no turn.
    fn queue_of(class: Class) -> usize {
        ROUND_ROBIN.iter().position(|&turn| turn == class).unwrap_or(0)
    }

    pub(super) fn push(&mut self, waiting: Waiting) {
        assert!(!waiting.request.class.has_deadline(), "{:?} is not best effort", waiting.request);
        self.queues[Self::queue_of(waiting.request.class)].push_back(waiting);
    }

    pub(super) fn remove(&mut self, id: u64) -> Option<Waiting> {
        self.queues
            .iter_mut()
            .find_map(|queue| queue.remove(queue.iter().position(|waiting| waiting.request.id == id)?))
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Waiting> {
        self.queues.iter().flatten()
    }

    pub(super) fn oldest(&self, class: Class) -> Option<&Waiting> {
        self.queues[Self::queue_of(class)].front()
    }

    /// The request of this class that is nearest to the arm. A disk with no arm takes the oldest.
    pub(super) fn nearest(&self, class: Class, arm: &Arm) -> Option<&Waiting> {
        let distance = |waiting: &&Waiting| arm.distance_to(&waiting.request);
        let considered = if arm.profile.is_rotational() { usize::MAX } else { 1 };
        self.queues[Self::queue_of(class)].iter().take(considered).min_by(|a, b| distance(a).total_cmp(&distance(b)))
    }

    /// The oldest request of the next class that has one.
    pub(super) fn round_robin<'a>(&'a self, read_ahead: Option<&'a Waiting>) -> Option<&'a Waiting> {
        let mut turns = (1..=ROUND_ROBIN.len()).map(|step| ROUND_ROBIN[(self.last_queue + step) % ROUND_ROBIN.len()]);
        turns.find_map(|class| if class == Class::Stream { read_ahead } else { self.oldest(class) })
    }

    /// The oldest request, if prompt reads have overtaken it for too long and one of them went last.
    pub(super) fn long_overtaken(&self, now: f64) -> Option<&Waiting> {
        let classes = [Class::Write, Class::Sync, Class::Bulk, Class::Repair];
        let fronts = classes.into_iter().filter_map(|class| self.oldest(class));
        let oldest = fronts.min_by(|a, b| a.arrived.total_cmp(&b.arrived));
        oldest
            .filter(|oldest| ROUND_ROBIN[self.last_queue] == Class::Prompt && now - oldest.arrived > OVERTAKEN_SECONDS)
    }

    /// A request of the class that went last which needs no seek, unless that class has had a long enough run.
    pub(super) fn contiguous(&self, arm: &Arm) -> Option<&Waiting> {
        let queue = self.queues[self.last_queue].iter().filter(|_| self.run < LONGEST_RUN);
        queue.filter(|waiting| waiting.request.class != Class::Maintenance).find(|waiting| arm.is_at(&waiting.request))
    }

    pub(super) fn note_served(&mut self, class: Class, was_contiguous: bool) {
        self.run = if was_contiguous { self.run.saturating_add(1) } else { 0 };
        self.last_queue = Self::queue_of(class);
    }
}
