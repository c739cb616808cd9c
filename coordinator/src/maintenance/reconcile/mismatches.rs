//! The blocks for which the disks differ from the map: a mapped copy is bad, or a disk has a copy that is not mapped.
//!
//! `audit` and `jobs` record mismatches, and `resolve` clears them. They are not stored, as a new leader's audit finds
//! them again.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use capstan_proto::{
    ids::{BlockId, DiskId},
    timing::MOVE_GRACE,
};

/// Bounds the memory. With this many mismatches an audit records no more unmapped copies, and with twice as many no
/// more bad ones. With three times as many, no new work is planned.
const MISMATCH_LIMIT: usize = if cfg!(test) { 1 << 10 } else { 1 << 17 };
const FIRST_RETRY: Duration = Duration::from_millis(500);
const LAST_RETRY: Duration = Duration::from_secs(60);

/// A copy that is on a disk, or may be, although the map does not put it there.
#[derive(Clone, Copy)]
pub(super) struct Unmapped {
    pub(super) disk: DiskId,
    pub(super) is_sound: bool,
    /// This leader had the copy made or moved, so it may be dropped even if the catalogue has forgotten its blob.
    pub(super) is_own: bool,
    /// When the copy may be dropped. Until then a reader with an older map may ask for it.
    pub(super) due: Instant,
}

#[derive(Default)]
pub(super) struct Mismatch {
    /// The disks whose copy is damaged or missing.
    pub(super) bad: Vec<DiskId>,
    pub(super) unmapped: Vec<Unmapped>,
    /// The last attempt at a repair found no sound copy to read.
    pub(super) has_no_source: bool,
    /// The mismatch has changed in a way that calls for a new count.
    pub(super) has_uncounted_change: bool,
    /// How many operations to drop a copy have yet to be answered.
    pub(super) drops: u32,
    pub(super) failures: u32,
    pub(super) retry_at: Option<Instant>,
    check_at: Option<Instant>,
}

impl Mismatch {
    /// Whether the block must be left alone for now.
    pub(super) fn is_on_hold(&self, now: Instant) -> bool {
        self.drops > 0 || self.retry_at.is_some_and(|at| now < at)
    }

    /// Whether an unmapped copy is about to be dropped.
    pub(super) fn is_freeing(&self, now: Instant) -> bool {
        self.drops > 0 || self.unmapped.iter().any(|copy| now < copy.due + MOVE_GRACE / 4)
    }

    pub(super) fn mark_bad(&mut self, disk: DiskId) {
        if !self.bad.contains(&disk) {
            self.bad.push(disk);
            self.has_uncounted_change = true;
        }
    }

    /// Records an unmapped copy. If it is known already, its grace period begins again only if it `has_just_left` the
    /// map.
    pub(super) fn add_unmapped(
        &mut self,
        disk: DiskId,
        is_sound: bool,
        has_just_left: bool,
        now: Instant,
    ) -> &mut Unmapped {
        let at = self.unmapped.iter().position(|copy| copy.disk == disk).unwrap_or_else(|| {
            self.unmapped.push(Unmapped { disk, is_sound, is_own: false, due: now + MOVE_GRACE });
            self.unmapped.len() - 1
        });
        let copy = &mut self.unmapped[at];
        if has_just_left {
            (copy.is_sound, copy.due) = (is_sound, now + MOVE_GRACE);
        }
        copy
    }

    pub(super) fn note_failure(&mut self, now: Instant) {
        self.retry_at = Some(now + (FIRST_RETRY * (1 << self.failures.min(8))).min(LAST_RETRY));
        self.failures += 1;
    }
}

#[derive(Default)]
pub(super) struct Mismatches {
    by_block: BTreeMap<BlockId, Mismatch>,
    /// Has each mismatch exactly once.
    by_check_time: BTreeSet<(Instant, BlockId)>,
    /// Rises whenever a count would come out differently.
    pub(super) revision: u64,
}

impl Mismatches {
    pub(super) fn get(&self, block: BlockId) -> Option<&Mismatch> {
        self.by_block.get(&block)
    }

    pub(super) fn iter(&self) -> impl ExactSizeIterator<Item = &Mismatch> {
        self.by_block.values()
    }

    /// Finds or creates a block's mismatch, and has it checked at `check_at` or sooner.
    pub(super) fn open(&mut self, block: BlockId, check_at: Instant) -> &mut Mismatch {
        let mismatch = self.by_block.entry(block).or_default();
        if mismatch.check_at.is_none_or(|at| check_at < at) {
            if let Some(old) = mismatch.check_at.replace(check_at) {
                self.by_check_time.remove(&(old, block));
            }
            self.by_check_time.insert((check_at, block));
        }
        mismatch
    }

    pub(super) fn is_due(&self, now: Instant) -> bool {
        self.by_check_time.first().is_some_and(|&(at, _)| at <= now)
    }

    /// Takes out a mismatch that is due to be checked.
    pub(super) fn take_due(&mut self, now: Instant) -> Option<(BlockId, Mismatch)> {
        let (_, block) = self.is_due(now).then(|| self.by_check_time.pop_first())??;
        self.by_block.remove_entry(&block)
    }

    pub(super) fn put_back(&mut self, block: BlockId, mismatch: Mismatch, check_at: Instant) {
        self.by_block.insert(block, Mismatch { check_at: None, ..mismatch });
        self.open(block, check_at);
    }

    /// Lets the blocks that could not be copied be tried again at once, because the disks have changed.
    pub(super) fn retry_all(&mut self, now: Instant) {
        let failed = self.by_block.iter().filter(|(_, mismatch)| mismatch.retry_at.is_some());
        for block in failed.map(|(&block, _)| block).collect::<Vec<_>>() {
            self.open(block, now).retry_at = None;
        }
    }

    pub(super) fn admits_unmapped(&self, block: BlockId) -> bool {
        self.by_block.len() < MISMATCH_LIMIT || self.by_block.contains_key(&block)
    }

    pub(super) fn is_full_of_bad(&self) -> bool {
        self.by_block.len() >= 2 * MISMATCH_LIMIT
    }

    pub(super) fn admits_bad(&self, block: BlockId) -> bool {
        !self.is_full_of_bad() || self.by_block.contains_key(&block)
    }

    pub(super) fn admits_work(&self) -> bool {
        self.by_block.len() < 3 * MISMATCH_LIMIT
    }
}
