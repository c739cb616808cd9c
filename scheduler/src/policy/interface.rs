//! The interface between the shared rules in `Scheduler` and each policy.

use crate::{
    arm::{Arm, Waiting},
    backlog::Backlog,
    disk::DiskModel,
};

/// The state from which a policy chooses.
pub(crate) struct View<'a> {
    pub(crate) now: f64,
    pub(crate) arm: &'a Arm,
    /// The reads of playing streams, in order of deadline. Those that `backlog` covers come first.
    pub(crate) streams: &'a [Waiting],
    pub(crate) backlog: &'a Backlog,
    /// The starts that playing streams can afford now, oldest first.
    pub(crate) starts: &'a [Waiting],
}

impl View<'_> {
    /// The stream reads that are due within the horizon.
    pub(crate) fn near(&self) -> &[Waiting] {
        &self.streams[..self.backlog.len()]
    }
}

pub(crate) enum Choice {
    /// Serve the stream read or start with this id.
    Serve(u64),
    /// No stream or start wants the disk before this time.
    FreeUntil(f64),
    /// No stream or start wants the disk. A policy may say this only if `near()` and `starts` are empty.
    Free,
}

impl Choice {
    pub(crate) fn of(waiting: Option<&Waiting>) -> Self {
        waiting.map_or(Self::Free, |waiting| Self::Serve(waiting.request.id))
    }
}

/// Orders the reads of streams and their starts.
pub(crate) trait Policy: Send {
    /// Chooses the next read. `Serve` is always obeyed, so the policy may update its state for that read.
    fn choose(&mut self, view: &View<'_>) -> Choice;

    /// Estimates the time that this policy needs for the waiting reads. By default each costs a random seek.
    fn backlog(&self, arm: &Arm, streams: &[Waiting], now: f64) -> Backlog {
        let positioning = arm.profile.random_positioning_seconds();
        Backlog::new(streams, now, |read| read.transfer_seconds + positioning, |_, sum| sum)
    }

    /// The time that streams lose if `waiting` is fitted in among them.
    fn extra_seconds(&self, arm: &Arm, waiting: &Waiting) -> f64 {
        arm.detour_seconds(waiting)
    }

    /// How hard pressed the disk is, on the scale of [`Backlog::pressure`].
    fn pressure(&self, backlog: &Backlog) -> f64 {
        backlog.pressure()
    }

    /// Whether best-effort work may go first. While it runs, more reads gather, which makes the next sweep cheaper.
    fn can_yield(&self, _backlog: &Backlog) -> bool {
        false
    }

    /// The read to serve in idle time, out of `far`, which are those beyond the horizon.
    fn read_ahead<'a>(&self, _arm: &Arm, far: &'a [Waiting]) -> Option<&'a Waiting> {
        far.first()
    }

    /// Tells the policy that the read which `read_ahead` gave is being served.
    fn advance(&mut self, _arm: &Arm, _read: &Waiting, _now: f64) {}

    /// Whether a busy disk nearly always has a start waiting for the arm. If so, other work does not wait for starts.
    fn keeps_starts_waiting(&self) -> bool {
        false
    }

    /// How long a start at `position` would wait for the arm. The scale is the policy's own, and serves only to
    /// compare.
    fn arm_wait(&self, _arm: &Arm, _position: f64) -> f64 {
        0.0
    }
}
