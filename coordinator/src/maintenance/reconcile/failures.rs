//! Remembers a run of failed copies, so that `capstan status` and `capstan wait` can say why nothing is moving.

use std::time::{Duration, Instant};

use capstan_proto::{failure::Failure, ids::DiskId, v1::Reason};

/// How long a failure is reported. This is longer than the longest pause before a copy is tried again.
pub(super) const FAILURE_MEMORY: Duration = Duration::from_secs(70);
/// So many failures in a row are a delay. If the nodes go on refusing for `FAILING_TIME`, that is an obstacle.
const FAILURES_TO_DELAY: u32 = 4;
const FAILING_TIME: Duration = Duration::from_secs(20);

pub(super) const MAKE_ROOM: &str = "add a disk or a node, delete objects, or lower their copies";

/// The copies that have failed since one last succeeded.
#[derive(Default)]
pub(super) struct Failures(Option<Streak>);

struct Streak {
    first_at: Instant,
    last_at: Instant,
    count: u32,
    /// The destination and the error of the latest failure.
    disk: DiskId,
    failure: Failure,
}

impl Failures {
    pub(super) fn note(&mut self, disk: DiskId, failure: Failure, now: Instant) {
        let (first_at, count) = self.recent(now).map_or((now, 0), |streak| (streak.first_at, streak.count));
        self.0 = Some(Streak { first_at, last_at: now, count: count.saturating_add(1), disk, failure });
    }

    pub(super) fn note_freed_space(&mut self) {
        self.0.take_if(|streak| streak.failure.reason == Reason::NoSpace);
    }

    fn recent(&self, now: Instant) -> Option<&Streak> {
        self.0.as_ref().filter(|streak| now < streak.last_at + FAILURE_MEMORY)
    }

    pub(super) fn delay(&self, now: Instant) -> Option<String> {
        let Streak { disk, failure, .. } = self.recent(now).filter(|streak| streak.count >= FAILURES_TO_DELAY)?;
        let advice = if failure.reason == Reason::NoSpace { MAKE_ROOM } else { "see `capstan doctor`" };
        Some(format!("every copy fails, the last to disk {disk} with \"{failure}\"; {advice}"))
    }

    /// A disk that is only busy or unreachable is no obstacle. Nor is a full disk while space is being freed.
    pub(super) fn obstacle(&self, frees_space: bool, now: Instant) -> Option<String> {
        let streak = self.recent(now).filter(|streak| streak.last_at >= streak.first_at + FAILING_TIME)?;
        match streak.failure.reason {
            Reason::Unavailable | Reason::DiskSlow => None,
            Reason::NoSpace if frees_space => None,
            _ => self.delay(now),
        }
    }
}
