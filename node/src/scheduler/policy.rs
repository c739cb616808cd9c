//! What sets one scheduler apart from another.

use capstan_proto::v1;

use super::{
    arm::{Arm, Waiting},
    deadline_scan::DeadlineScan,
    fifo::Fifo,
    outlook::Outlook,
    scan::Scan,
    slots::Slots,
    touring::Touring,
};

/// What a policy decides from.
pub(super) struct View<'a> {
    pub(super) now: f64,
    pub(super) arm: &'a Arm,
    /// Playing streams' reads by deadline. Those that `outlook` covers come first.
    pub(super) streams: &'a [Waiting],
    pub(super) outlook: &'a Outlook,
    /// The starts that playing streams can afford now, oldest first.
    pub(super) starts: &'a [Waiting],
}

impl View<'_> {
    /// The reads within the horizon.
    pub(super) fn near(&self) -> &[Waiting] {
        &self.streams[..self.outlook.len()]
    }
}

pub(super) enum Choice {
    /// The request with this id.
    Serve(u64),
    /// No stream or start wants the disk before this time.
    FreeUntil(f64),
    /// The disk is left to other work.
    Free,
}

impl Choice {
    pub(super) fn of(waiting: Option<&Waiting>) -> Self {
        waiting.map_or(Self::Free, |waiting| Self::Serve(waiting.request.id))
    }
}

/// Orders the reads of streams and their starts.
pub(super) trait Policy: Send {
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

/// With no arm to move, only deadlines matter.
struct EarliestDeadline;

impl Policy for EarliestDeadline {
    fn choose(&mut self, view: &View<'_>) -> Choice {
        Choice::of(view.starts.first().or(view.near().first()))
    }
}

pub(super) fn for_disk(method: v1::Scheduler, arm: &Arm) -> Box<dyn Policy> {
    if let Some(tour) = arm.profile.tour().filter(|_| arm.profile.is_rotational()) {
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
