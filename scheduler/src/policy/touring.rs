//! The policy of every platter scheme with bands: the arm follows the same tour of the bands as a title's blocks.
//!
//! The papers give each band a fixed period, which requires all streams to have one rate and to be in step. Here the
//! arm moves on as soon as it has served the reads that it found in a band. As under `deadline-scan`, it skips the
//! reads that can wait when others cannot, and it leaves the tour when only a few reads are left to choose from.

use super::{
    deadline_scan,
    interface::{Choice, Policy, View},
};
use crate::{
    arm::{Arm, Waiting},
    backlog::Backlog,
    cost::CostModel,
    disk::DiskModel,
    platter::Tour,
    request::Class,
};

/// Read-ahead that is due within this time of the earliest is also served in the order of the tour.
const READ_AHEAD_SECONDS: f64 = 12.0;
/// A start stops waiting for the arm this long before its deadline.
const START_MARGIN_SECONDS: f64 = 0.3;

pub(super) struct Touring {
    tour: Tour,
    step: usize,
    /// When the arm entered its band. Reads that arrive later wait for the next visit, so that no band can hold the
    /// arm.
    visit_began: f64,
    /// The position that the arm has reached, under a scheme that sweeps its bands.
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

    /// How far along the tour `read` lies: in steps, or as a fraction of the disk if the scheme sweeps its bands.
    fn wait_of(&self, arm: &Arm, read: &Waiting) -> f64 {
        match read.request.position {
            position if read.request.class == Class::Start => self.arm_wait(arm, position),
            position if self.tour.scheme().sweeps_bands() => (position - self.cursor).rem_euclid(1.0),
            position => self.steps_until(arm, position, read.arrived <= self.visit_began) as f64,
        }
    }

    /// The read that the tour reaches first. A tie goes to the earlier deadline, which serves the streams in the same
    /// order at every visit.
    fn next<'a>(&self, arm: &Arm, reads: impl Iterator<Item = &'a Waiting>) -> Option<&'a Waiting> {
        reads.map(|read| (self.wait_of(arm, read), read)).min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, read)| read)
    }
}

impl Policy for Touring {
    fn choose(&mut self, view: &View<'_>) -> Choice {
        if let Some(start) = view.starts.first().filter(|it| it.request.deadline - view.now < START_MARGIN_SECONDS) {
            return Choice::Serve(start.request.id);
        }
        let (reads, is_short) = deadline_scan::candidates(view);
        if is_short {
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
        let wait = self.wait_of(arm, read);
        if wait > 0.0 && self.tour.scheme().sweeps_bands() {
            // The cursor goes just past the read, so that many viewers of one block cannot hold the arm.
            self.cursor = read.request.position.next_up();
            self.step = arm.profile.band_of(read.request.position);
        } else if wait > 0.0 {
            (self.step, self.visit_began) = ((self.step + wait as usize) % self.tour.steps(), now);
        }
    }

    fn backlog(&self, arm: &Arm, streams: &[Waiting], now: f64) -> Backlog {
        let toured = |reads, transfer| transfer + reads * arm.profile.tour_positioning_seconds(reads);
        Backlog::new(streams, now, |read| read.transfer_seconds, toured)
    }

    fn can_yield(&self, backlog: &Backlog) -> bool {
        deadline_scan::is_light(backlog)
    }

    fn keeps_starts_waiting(&self) -> bool {
        true
    }

    /// A start in the band that the arm is in goes next.
    fn arm_wait(&self, arm: &Arm, position: f64) -> f64 {
        match self.steps_until(arm, position, true) {
            1.. if self.tour.scheme().sweeps_bands() => (position - self.cursor).rem_euclid(1.0),
            steps => steps as f64,
        }
    }
}
