//! What sets one scheduler apart from another.

use crate::{
    arm::{Arm, Waiting},
    disk::DiskModel,
    outlook::Outlook,
};

/// What a policy decides from.
pub(crate) struct View<'a> {
    pub(crate) now: f64,
    pub(crate) arm: &'a Arm,
    /// Playing streams' reads by deadline. Those that `outlook` covers come first.
    pub(crate) streams: &'a [Waiting],
    pub(crate) outlook: &'a Outlook,
    /// The starts that playing streams can afford now, oldest first.
    pub(crate) starts: &'a [Waiting],
}

impl View<'_> {
    /// The reads within the horizon.
    pub(crate) fn near(&self) -> &[Waiting] {
        &self.streams[..self.outlook.len()]
    }
}

pub(crate) enum Choice {
    /// The request with this id.
    Serve(u64),
    /// No stream or start wants the disk before this time.
    FreeUntil(f64),
    /// The disk is left to other work.
    Free,
}

impl Choice {
    pub(crate) fn of(waiting: Option<&Waiting>) -> Self {
        waiting.map_or(Self::Free, |waiting| Self::Serve(waiting.request.id))
    }
}

/// Orders the reads of streams and their starts.
pub(crate) trait Policy: Send {
    /// Only a `Serve` is binding.
    fn choose(&mut self, view: &View<'_>) -> Choice;

    /// The time that this policy needs for the waiting reads.
    fn outlook(&self, arm: &Arm, streams: &[Waiting], now: f64) -> Outlook {
        let positioning = arm.profile.random_positioning_seconds();
        Outlook::new(streams, now, |read| read.transfer_seconds + positioning, |_, sum| sum)
    }

    /// The time that streams lose if `waiting` is fitted in among them.
    fn extra_seconds(&self, arm: &Arm, waiting: &Waiting) -> f64 {
        arm.detour_seconds(waiting)
    }

    /// How hard pressed the disk is; see `Outlook::pressure`.
    fn pressure(&self, outlook: &Outlook) -> f64 {
        outlook.pressure()
    }

    /// Whether streams are better served by waiting a little while other work uses the disk.
    fn is_at_ease(&self, _outlook: &Outlook) -> bool {
        false
    }

    /// Which of the reads beyond the horizon may be served whenever the disk is free.
    fn read_ahead<'a>(&self, _arm: &Arm, far: &'a [Waiting]) -> Option<&'a Waiting> {
        far.first()
    }

    /// The arm goes to the read that `read_ahead` gave.
    fn advance(&mut self, _arm: &Arm, _read: &Waiting, _now: f64) {}

    /// Whether a busy disk nearly always has a start waiting for its turn, which other work then cannot wait for.
    fn keeps_starts_waiting(&self) -> bool {
        false
    }

    /// How soon a start at `position` would have its turn, on any scale.
    fn turn(&self, _arm: &Arm, _position: f64) -> f64 {
        0.0
    }
}
