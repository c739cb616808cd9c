//! The blocks for which the disks differ from the map. Soft state: a new leader's audit finds them again.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use capstan_proto::{
    ids::{BlockId, DiskId},
    timing::MOVE_GRACE,
};

/// An audit opens no further case for a spare copy once there are this many, and none for a flaw at twice as many.
/// At three times as many no new work is planned.
const CASES: usize = if cfg!(test) { 1 << 10 } else { 1 << 17 };
const FIRST_RETRY: Duration = Duration::from_millis(500);
const LAST_RETRY: Duration = Duration::from_secs(60);

/// A copy that is on a disk, or may be, although the map does not put it there.
#[derive(Clone, Copy)]
pub(super) struct Spare {
    pub(super) disk: DiskId,
    pub(super) is_sound: bool,
    /// This leader ordered it, so it may go even if the catalogue has forgotten its blob.
    pub(super) is_own: bool,
    /// Until then a reader with an older map may ask for it.
    pub(super) due: Instant,
}

#[derive(Default)]
pub(super) struct Case {
    /// Disks whose copy is damaged or missing.
    pub(super) flawed: Vec<DiskId>,
    pub(super) spares: Vec<Spare>,
    /// The last attempt found no copy to make another from.
    pub(super) is_hopeless: bool,
    /// A census has yet to learn of a change.
    pub(super) has_news: bool,
    /// Orders to drop that have not been answered.
    pub(super) drops: u32,
    pub(super) failures: u32,
    pub(super) retry_at: Option<Instant>,
    review_at: Option<Instant>,
}

impl Case {
    /// Whether the block must be left alone for now.
    pub(super) fn is_resting(&self, now: Instant) -> bool {
        self.drops > 0 || self.retry_at.is_some_and(|at| now < at)
    }

    /// Whether a spare copy is about to go.
    pub(super) fn is_freeing(&self, now: Instant) -> bool {
        self.drops > 0 || self.spares.iter().any(|spare| now < spare.due + MOVE_GRACE / 4)
    }

    pub(super) fn flag(&mut self, disk: DiskId) {
        if !self.flawed.contains(&disk) {
            self.flawed.push(disk);
            self.has_news = true;
        }
    }

    /// Records a spare copy. One that is known already begins its grace anew only if `has_just_left` the map.
    pub(super) fn add_spare(&mut self, disk: DiskId, is_sound: bool, has_just_left: bool, now: Instant) -> &mut Spare {
        let at = self.spares.iter().position(|spare| spare.disk == disk).unwrap_or_else(|| {
            self.spares.push(Spare { disk, is_sound, is_own: false, due: now + MOVE_GRACE });
            self.spares.len() - 1
        });
        let spare = &mut self.spares[at];
        if has_just_left {
            (spare.is_sound, spare.due) = (is_sound, now + MOVE_GRACE);
        }
        spare
    }

    pub(super) fn note_failure(&mut self, now: Instant) {
        self.retry_at = Some(now + (FIRST_RETRY * (1 << self.failures.min(8))).min(LAST_RETRY));
        self.failures += 1;
    }
}

#[derive(Default)]
pub(super) struct Cases {
    by_block: BTreeMap<BlockId, Case>,
    /// Has every case once.
    agenda: BTreeSet<(Instant, BlockId)>,
    /// Rises whenever a census would count differently.
    pub(super) revision: u64,
}

impl Cases {
    pub(super) fn get(&self, block: BlockId) -> Option<&Case> {
        self.by_block.get(&block)
    }

    pub(super) fn iter(&self) -> impl ExactSizeIterator<Item = &Case> {
        self.by_block.values()
    }

    /// A block's case, which will be reviewed at `review_at` if not sooner.
    pub(super) fn open(&mut self, block: BlockId, review_at: Instant) -> &mut Case {
        let case = self.by_block.entry(block).or_default();
        if case.review_at.is_none_or(|at| review_at < at) {
            if let Some(old) = case.review_at.replace(review_at) {
                self.agenda.remove(&(old, block));
            }
            self.agenda.insert((review_at, block));
        }
        case
    }

    pub(super) fn is_due(&self, now: Instant) -> bool {
        self.agenda.first().is_some_and(|&(at, _)| at <= now)
    }

    /// Takes out a case that is due for review.
    pub(super) fn take_due(&mut self, now: Instant) -> Option<(BlockId, Case)> {
        let (_, block) = self.is_due(now).then(|| self.agenda.pop_first())??;
        self.by_block.remove_entry(&block)
    }

    pub(super) fn put_back(&mut self, block: BlockId, case: Case, review_at: Instant) {
        self.by_block.insert(block, Case { review_at: None, ..case });
        self.open(block, review_at);
    }

    /// Ends the rest of blocks that could not be copied, since the disks have changed.
    pub(super) fn retry_all(&mut self, now: Instant) {
        let failed = self.by_block.iter().filter(|(_, case)| case.retry_at.is_some());
        for block in failed.map(|(&block, _)| block).collect::<Vec<_>>() {
            self.open(block, now).retry_at = None;
        }
    }

    pub(super) fn admits_spare(&self, block: BlockId) -> bool {
        self.by_block.len() < CASES || self.by_block.contains_key(&block)
    }

    pub(super) fn is_full_of_flaws(&self) -> bool {
        self.by_block.len() >= 2 * CASES
    }

    pub(super) fn admits_flaw(&self, block: BlockId) -> bool {
        !self.is_full_of_flaws() || self.by_block.contains_key(&block)
    }

    pub(super) fn admits_work(&self) -> bool {
        self.by_block.len() < 3 * CASES
    }
}
