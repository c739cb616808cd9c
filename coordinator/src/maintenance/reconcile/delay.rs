//! Says why maintenance is not progressing, in words for the operator.
//!
//! An obstacle needs the operator to act, so `capstan wait` fails on it. A delay may end by itself, so it is only shown.

use std::time::Instant;

use super::{count::BlockCounts, failures::MAKE_ROOM, state::State};
use crate::plural::counted;

pub(super) const PAUSED: &str = "rebalancing is paused; run `capstan rebalance resume`";

impl State {
    /// Why the remaining work cannot be done. Call this only when nothing is being done.
    pub(super) fn obstacle(&self, counts: &BlockCounts, is_balanced: bool, frees_space: bool) -> Option<String> {
        let (is_paused, is_waiting) = (self.stored.is_paused, self.inventory.awaits_a_member());
        if !is_balanced && !is_paused && !is_waiting {
            return None;
        }
        if let Some(loss) = loss(counts) {
            Some(loss)
        } else if is_waiting {
            None
        } else if !is_balanced || is_paused && counts.restriping.objects > 0 {
            Some(PAUSED.to_owned())
        } else {
            lack_of_room(counts).filter(|_| !frees_space)
        }
    }

    /// Why nothing is being copied although work remains. No time can be estimated for that work.
    pub(super) fn stall(&self, counts: &BlockCounts, now: Instant) -> Option<String> {
        if let Some(failures) = self.jobs.failures.delay(now) {
            return Some(failures);
        }
        if counts.fixable_blocks > 0 || !self.jobs.by_block.is_empty() {
            return None;
        }
        let away = self.inventory.members().find(|disk| !disk.is_working()).map(|disk| {
            let (id, address) = (disk.id, &disk.address);
            format!(
                "waiting for disk {id} at {address} to come back; to replace its copies now, run \
                 `capstan disk drain {id}`"
            )
        });
        loss(counts).or(away).or_else(|| lack_of_room(counts))
    }

    /// Names a disk that has yet to be audited, and so may lack copies without anyone knowing.
    pub(super) fn pending_audit(&self) -> Option<String> {
        let disk = self.inventory.disks().find(|disk| disk.is_working() && !self.auditor.has_audited(disk))?;
        Some(format!("the index of disk {} has yet to be compared with the map", disk.id))
    }
}

fn loss(counts: &BlockCounts) -> Option<String> {
    let blocks = |count| counted(count, "block");
    if counts.lost_blocks > 0 {
        Some(format!("no sound copy is left of {}; `capstan verify` names the objects", blocks(counts.lost_blocks)))
    } else if counts.stranded_blocks > 0 {
        let blocks = blocks(counts.stranded_blocks);
        Some(format!("the only copies of {blocks} are on disks that do not work; bring those back, or remove them"))
    } else {
        None
    }
}

fn lack_of_room(counts: &BlockCounts) -> Option<String> {
    let blocks = counted(counts.blocked_blocks, "block");
    (counts.blocked_blocks > 0).then(|| format!("no disk can take the copies that {blocks} should have; {MAKE_ROOM}"))
}
