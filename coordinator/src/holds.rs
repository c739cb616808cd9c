//! Tracks the versions and uploads that clients are still using, so that maintenance does not free their blocks.
//!
//! Clients renew their holds with their sessions. Holds are not stored: a new leader learns them from those renewals.

use std::{collections::HashMap, time::Instant};

use capstan_proto::{ids::BlobId, timing::HOLD_LIFE};

/// The most ids that are tracked one by one. Past this many, everything counts as held.
const MAX_HOLDS: usize = 1 << 20;

/// When each version and upload was last known to be in use.
#[derive(Debug)]
pub(crate) struct Holds {
    touched_at: HashMap<BlobId, Instant>,
    all_touched_at: Instant,
    pruned_at: Instant,
}

impl Holds {
    /// Begins with everything held, since an earlier leader may have promised anything.
    pub(crate) fn new(now: Instant) -> Self {
        Self { touched_at: HashMap::new(), all_touched_at: now, pruned_at: now }
    }

    /// Keeps these versions and uploads for `HOLD_LIFE` more.
    pub(crate) fn touch(&mut self, ids: impl IntoIterator<Item = BlobId>, now: Instant) {
        for id in ids {
            if self.touched_at.len() >= MAX_HOLDS {
                self.touch_all(now);
            }
            self.touched_at.insert(id, now);
        }
    }

    /// Keeps everything for `HOLD_LIFE` more.
    pub(crate) fn touch_all(&mut self, now: Instant) {
        *self = Self::new(now);
    }

    pub(crate) fn is_held(&self, id: BlobId, now: Instant) -> bool {
        now < self.all_touched_at + HOLD_LIFE || self.touched_at.get(&id).is_some_and(|&at| now < at + HOLD_LIFE)
    }

    /// Frees the memory of holds that have lapsed. Cheap to call often.
    pub(crate) fn forget_lapsed(&mut self, now: Instant) {
        if now >= self.pruned_at + HOLD_LIFE / 4 {
            self.touched_at.retain(|_, &mut at| now < at + HOLD_LIFE);
            self.pruned_at = now;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hold_lasts_from_the_later_of_the_election_and_the_last_touch() {
        let start = Instant::now();
        let mut holds = Holds::new(start);
        holds.touch([BlobId(1)], start + HOLD_LIFE / 2);
        assert!(holds.is_held(BlobId(2), start + HOLD_LIFE / 2));
        holds.forget_lapsed(start + HOLD_LIFE);
        assert!(holds.is_held(BlobId(1), start + HOLD_LIFE) && !holds.is_held(BlobId(2), start + HOLD_LIFE));
        assert!(!holds.is_held(BlobId(1), start + HOLD_LIFE * 3 / 2));
    }

    #[test]
    fn too_many_holds_keep_everything_instead_of_dropping_some() {
        let start = Instant::now();
        let mut holds = Holds::new(start);
        holds.touch((0..=MAX_HOLDS as u64).map(BlobId), start + HOLD_LIFE);
        assert!(holds.touched_at.len() < MAX_HOLDS && holds.is_held(BlobId(0), start + HOLD_LIFE));
    }
}
