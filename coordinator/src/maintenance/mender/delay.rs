//! Why maintenance is not getting on, in words for the operator.
//!
//! An obstacle needs the operator, so `wait` fails on it. A delay may end by itself, so it is only shown.

use std::time::{Duration, Instant};

use capstan_proto::{failure::Failure, ids::DiskId, v1::Reason};

use super::{Mender, census::Census};
use crate::plural::counted;

/// Longer than the longest pause before a copy is tried again.
pub(super) const TROUBLE_LIFE: Duration = Duration::from_secs(70);
/// So many failures in a row are a delay. If the nodes refuse for this long, that is an obstacle.
const FAILURES_TO_DELAY: u32 = 4;
const FAILING_TIME: Duration = Duration::from_secs(20);

pub(super) const MAKE_ROOM: &str = "add a disk or a node, delete objects, or lower their copies";
pub(super) const PAUSED: &str = "rebalancing is paused; run `capstan rebalance resume`";

/// The copies that have failed since one last succeeded.
#[derive(Default)]
pub(super) struct Failures(Option<Streak>);

struct Streak {
    first_at: Instant,
    last_at: Instant,
    count: u32,
    /// Of the last.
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
        self.0.as_ref().filter(|streak| now < streak.last_at + TROUBLE_LIFE)
    }

    fn delay(&self, now: Instant) -> Option<String> {
        let Streak { disk, failure, .. } = self.recent(now).filter(|streak| streak.count >= FAILURES_TO_DELAY)?;
        let advice = if failure.reason == Reason::NoSpace { MAKE_ROOM } else { "see `capstan doctor`" };
        Some(format!("every copy fails, the last to disk {disk} with \"{failure}\"; {advice}"))
    }

    /// A disk that is only busy or out of reach is no obstacle, and nor is a full one while space is being freed.
    pub(super) fn obstacle(&self, frees_space: bool, now: Instant) -> Option<String> {
        let streak = self.recent(now).filter(|streak| streak.last_at >= streak.first_at + FAILING_TIME)?;
        match streak.failure.reason {
            Reason::Unavailable | Reason::DiskSlow => None,
            Reason::NoSpace if frees_space => None,
            _ => self.delay(now),
        }
    }
}

impl Mender {
    /// Why the rest cannot be done, given that nothing is being done.
    pub(super) fn obstacle(&self, census: &Census, is_balanced: bool, frees_space: bool) -> Option<String> {
        let (is_paused, is_waiting) = (self.upkeep.is_paused, self.terrain.awaits_a_member());
        if !is_balanced && !is_paused && !is_waiting {
            return None;
        }
        if let Some(loss) = loss(census) {
            Some(loss)
        } else if is_waiting {
            None
        } else if !is_balanced || is_paused && census.restriping.objects > 0 {
            Some(PAUSED.to_owned())
        } else {
            lack_of_room(census).filter(|_| !frees_space)
        }
    }

    /// Why nothing is being copied although work is left. No time can be given for that work.
    pub(super) fn standstill(&self, census: &Census, now: Instant) -> Option<String> {
        if let Some(failures) = self.jobs.failures.delay(now) {
            return Some(failures);
        }
        if census.treatable_blocks > 0 || !self.jobs.by_block.is_empty() {
            return None;
        }
        let away = self.terrain.members().find(|disk| !disk.is_working()).map(|disk| {
            let (id, address) = (disk.id, &disk.address);
            format!(
                "waiting for disk {id} at {address} to come back; to replace its copies now, run \
                 `capstan disk drain {id}`"
            )
        });
        loss(census).or(away).or_else(|| lack_of_room(census))
    }

    /// Until then a disk may lack copies that nobody has missed.
    pub(super) fn pending_audit(&self) -> Option<String> {
        let disk = self.terrain.disks().find(|disk| disk.is_working() && !self.auditor.has_audited(disk))?;
        Some(format!("the index of disk {} has yet to be compared with the map", disk.id))
    }
}

fn loss(census: &Census) -> Option<String> {
    let blocks = |count| counted(count, "block");
    if census.lost_blocks > 0 {
        Some(format!("no sound copy is left of {}; `capstan verify` names the objects", blocks(census.lost_blocks)))
    } else if census.stranded_blocks > 0 {
        let blocks = blocks(census.stranded_blocks);
        Some(format!("the only copies of {blocks} are on disks that do not work; bring those back, or remove them"))
    } else {
        None
    }
}

fn lack_of_room(census: &Census) -> Option<String> {
    let blocks = counted(census.blocked_blocks, "block");
    (census.blocked_blocks > 0).then(|| format!("no disk can take the copies that {blocks} should have; {MAKE_ROOM}"))
}
