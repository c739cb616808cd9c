//! Sums up the disks' verdicts on an object's copies.

use std::{collections::BTreeSet, ops::Range, time::Duration};

/// What is wrong with the copies of one object.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Findings {
    /// The number of copies that do not match their checksum.
    pub damaged_copies: u64,
    /// The number of copies that are not on the disk that the map names.
    pub missing_copies: u64,
    /// The number of blocks that can be read, but have fewer sound copies than they should.
    pub short_blocks: u64,
    /// The byte ranges whose every copy is damaged or gone, and that no parity can give.
    pub lost: Vec<Range<u64>>,
    /// The byte ranges that have no sound copy, unless it is on a disk that could not be asked.
    pub unreadable: Vec<Range<u64>>,
    /// When each range of `lost` plays, if the object is media. Without an index this goes by the mean rate.
    pub lost_times: Vec<Range<Duration>>,
    /// Likewise for `unreadable`.
    pub unreadable_times: Vec<Range<Duration>>,
    /// The disks whose copies are damaged or missing, or could not be checked.
    pub disk_ids: BTreeSet<u32>,
}

impl Findings {
    /// Whether any copy is known to be damaged or gone, as opposed to out of reach.
    pub fn has_damage(&self) -> bool {
        self.damaged_copies + self.missing_copies > 0 || !self.lost.is_empty()
    }

    /// Whether every block has all of its copies.
    pub fn are_clean(&self) -> bool {
        !self.has_damage() && self.short_blocks == 0 && self.unreadable.is_empty()
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Verdict {
    Sound,
    Damaged,
    Missing,
    Unanswered,
}

/// The verdicts on one block's copies, by disk.
pub(super) struct Checked {
    pub(super) copies: Vec<(u32, Verdict)>,
    /// Where the block lies in its object. It is empty for a parity block.
    pub(super) bytes: Range<u64>,
}

impl Checked {
    fn count(&self, verdict: Verdict) -> usize {
        self.copies.iter().filter(|copy| copy.1 == verdict).count()
    }

    fn may_be_sound(&self) -> bool {
        self.count(Verdict::Sound) + self.count(Verdict::Unanswered) > 0
    }
}

impl Findings {
    /// Takes in blocks of which any `needed` give all the others.
    pub(super) fn add(&mut self, blocks: &[Checked], needed: usize, wanted_copies: usize) {
        let is_whole = blocks.iter().filter(|block| block.count(Verdict::Sound) > 0).count() >= needed;
        let may_be_whole = blocks.iter().filter(|block| block.may_be_sound()).count() >= needed;
        for block in blocks {
            self.damaged_copies += block.count(Verdict::Damaged) as u64;
            self.missing_copies += block.count(Verdict::Missing) as u64;
            self.disk_ids.extend(block.copies.iter().filter(|copy| copy.1 != Verdict::Sound).map(|copy| copy.0));
            let (sound, bytes) = (block.count(Verdict::Sound), block.bytes.clone());
            if sound > 0 || is_whole || bytes.is_empty() {
                self.short_blocks += u64::from(sound < wanted_copies);
                continue;
            }
            let ranges = if may_be_whole || block.may_be_sound() { &mut self.unreadable } else { &mut self.lost };
            match ranges.last_mut() {
                Some(last) if last.end == bytes.start => last.end = bytes.end,
                _ => ranges.push(bytes),
            }
        }
    }
}
