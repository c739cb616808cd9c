//! The orders of service of the platter schemes: the arm goes from band to band as a title's blocks do.
//!
//! The papers give each band a fixed period, which needs every stream to have one rate and to be in step. Here the arm
//! moves on once it has served what it found in a band. As under `deadline-scan`, it passes over the reads that can
//! wait when others cannot, and leaves its round when only a few are left to choose from.

use super::{
    deadline_scan::{self, SHORT_SWEEP_SECONDS},
    interface::{Choice, Policy, View},
};
use crate::{
    arm::{Arm, Waiting},
    cost::CostModel,
    disk::DiskModel,
    outlook::Outlook,
    platter::Tour,
    request::Class,
};

/// Read-ahead that is due within this time of the earliest is served in the order of the round too.
const READ_AHEAD_SECONDS: f64 = 12.0;
/// A start stops waiting for the arm this long before its deadline.
const LAST_CALL_SECONDS: f64 = 0.3;

pub(super) struct Touring {
    tour: Tour,
    step: usize,
    /// Reads that arrive after a visit has begun wait for the next, so that no band can keep the arm.
    visit_began: f64,
    /// How far the arm has come, where bands are swept.
    cursor: f64,
}

impl Touring {
    pub(super) fn new(tour: Tour) -> Self {
        Self { tour, step: 0, visit_began: f64::NEG_INFINITY, cursor: 0.0 }
    }

    fn steps_until(&self, arm: &Arm, position: f64, joins_visit: bool) -> usize {
        let band = arm.profile.band_of(position);
        if joins_visit && band == self.tour.band_at(self.step) { 0 } else { self.tour.steps_until(self.step, band) }
    }

    fn turn_of(&self, arm: &Arm, read: &Waiting) -> f64 {
        match read.request.position {
            position if read.request.class == Class::Start => self.turn(arm, position),
            position if self.tour.scheme().sweeps_bands() => (position - self.cursor).rem_euclid(1.0),
            position => self.steps_until(arm, position, read.arrived <= self.visit_began) as f64,
        }
    }

    /// Reads with the same turn go in the order given. That of deadlines is the same order of streams at every visit.
    fn next<'a>(&self, arm: &Arm, reads: impl Iterator<Item = &'a Waiting>) -> Option<&'a Waiting> {
        reads.map(|read| (self.turn_of(arm, read), read)).min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, read)| read)
    }
}

impl Policy for Touring {
    fn choose(&mut self, view: &View<'_>) -> Choice {
        if let Some(start) = view.starts.first().filter(|it| it.request.deadline - view.now < LAST_CALL_SECONDS) {
            return Choice::Serve(start.request.id);
        }
        let near = view.near();
        let reads = &near[..deadline_scan::breadth(view.outlook)];
        if reads.len() < near.len() && view.outlook.0[reads.len() - 1].work_seconds < SHORT_SWEEP_SECONDS {
            let distance = |read: &Waiting| (read.request.position - view.arm.position).abs();
            return Choice::of(view.starts.iter().chain(reads).min_by(|a, b| distance(a).total_cmp(&distance(b))));
        }
        let next = self.next(view.arm, view.starts.iter().chain(reads));
        next.inspect(|read| self.advance(view.arm, read, view.now));
        Choice::of(next)
    }

    fn read_ahead<'a>(&self, arm: &Arm, far: &'a [Waiting]) -> Option<&'a Waiting> {
        let latest = far.first()?.request.deadline + READ_AHEAD_SECONDS;
        self.next(arm, far.iter().take_while(|read| read.request.deadline <= latest))
    }

    fn advance(&mut self, arm: &Arm, read: &Waiting, now: f64) {
        let turn = self.turn_of(arm, read);
        if turn > 0.0 && self.tour.scheme().sweeps_bands() {
            // Just past it, so that a crowd on one block cannot keep the arm.
            self.cursor = read.request.position.next_up();
            self.step = arm.profile.band_of(read.request.position);
        } else if turn > 0.0 {
            (self.step, self.visit_began) = ((self.step + turn as usize) % self.tour.steps(), now);
        }
    }

    fn outlook(&self, arm: &Arm, streams: &[Waiting], now: f64) -> Outlook {
        let toured = |reads, transfer| transfer + reads * arm.profile.tour_positioning_seconds(reads);
        Outlook::new(streams, now, |read| read.transfer_seconds, toured)
    }

    fn is_at_ease(&self, outlook: &Outlook) -> bool {
        deadline_scan::is_easy(outlook)
    }

    fn keeps_starts_waiting(&self) -> bool {
        true
    }

    /// A start in the band that the arm is in goes next.
    fn turn(&self, arm: &Arm, position: f64) -> f64 {
        match self.steps_until(arm, position, true) {
            1.. if self.tour.scheme().sweeps_bands() => (position - self.cursor).rem_euclid(1.0),
            steps => steps as f64,
        }
    }
}
