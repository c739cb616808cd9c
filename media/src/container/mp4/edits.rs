//! Edit lists, which say what stretches of a track's media are played, and when.
//!
//! Many players of segments ignore edit lists, so the edits are applied to the samples instead. An edit may begin after a
//! key frame. The frames before it must still be decoded, so they are kept, and squeezed into a few milliseconds.

use std::ops::Range;

use bytes::Buf;

use super::{
    boxes::{find, number, words},
    table::Row,
};
use crate::sample::{MAX_TICKS, rescale};

pub(super) const MAX_EDITS: usize = 64;
/// A second of frames that are not to be seen takes this many ticks, which keeps them apart at any frame rate.
const SQUEEZED_TICKS: u64 = 240;
/// A decoder of sound needs this much from before the start: an encoder's priming is a little shorter.
const PRIMING_MS: u64 = 50;

#[derive(Clone)]
pub(super) struct Edit {
    /// The stretch of the media, and when it begins to play.
    pub(super) media: Range<i64>,
    start: i64,
    /// Sound that ends by this time is not needed.
    pub(super) primed_from: i64,
    /// The numbers of the samples in the tables that it needs.
    pub(super) samples: Range<u32>,
}

/// Reads a track's edits, of which there is always one. Returns `None` if there are too many.
pub(super) fn read(trak: &[u8], movie_timescale: u32, timescale: u32, is_fragmented: bool) -> Option<Vec<Edit>> {
    let mut list = find(trak, &[b"edts", b"elst"]).unwrap_or_default();
    let [flags, count] = words(&mut list).unwrap_or_default();
    let is_wide = flags >> 24 == 1;
    let entries = std::iter::from_fn(|| {
        let duration = rescale(number(&mut list, is_wide)?, movie_timescale.into(), timescale.into());
        let from = list.try_get_int(if is_wide { 8 } else { 4 }).ok()?.min(MAX_TICKS);
        words::<1>(&mut list).map(|_rate| (from, duration))
    });
    let (mut edits, mut start) = (Vec::new(), 0);
    for (from, duration) in entries.take(count as usize) {
        // A negative time marks a wait. A fragmented file is written before its length is known.
        if from >= 0 && (duration > 0 || edits.is_empty()) {
            let end = if duration == 0 || is_fragmented { i64::MAX } else { from + duration };
            let priming = if edits.is_empty() { rescale(PRIMING_MS, 1000, timescale.into()) } else { 0 };
            edits.push(Edit { media: from..end, start, primed_from: from - priming, samples: 0..0 });
            if end == i64::MAX || edits.len() > MAX_EDITS {
                break;
            }
        }
        start = (start + duration).min(MAX_TICKS);
    }
    if edits.is_empty() {
        edits.push(Edit {
            media: -MAX_TICKS..i64::MAX,
            start: start - MAX_TICKS,
            primed_from: -MAX_TICKS,
            samples: 0..0,
        });
    }
    (edits.len() <= MAX_EDITS).then_some(edits)
}

impl Edit {
    /// Widens `samples` to take in a sample that is played, or moves it on to a key frame that comes before them all.
    pub(super) fn consider(&mut self, number: u32, row: &Row, is_picture: bool) {
        let (can_begin, is_played) = match is_picture {
            true => (row.is_key && row.time <= self.media.start, self.media.contains(&row.time)),
            false => (row.time <= self.primed_from, row.time < self.media.end && !self.is_unneeded_sound(row)),
        };
        if can_begin && self.samples.is_empty() {
            self.samples = number..number;
        }
        if is_played {
            self.samples.end = number + 1;
        }
    }

    pub(super) fn is_unneeded_sound(&self, row: &Row) -> bool {
        row.time + i64::from(row.duration_ticks) <= self.primed_from
    }

    /// When a time in the media is played, in ticks that are `fineness` times shorter than the media's.
    pub(super) fn play_time(&self, time: i64, fineness: u32) -> i64 {
        rescale(i128::from(time) - i128::from(self.media.start) + i128::from(self.start), 1, fineness.into())
    }

    /// Like [`play_time`](Self::play_time), for a picture that may lie outside the edit.
    pub(super) fn picture_time(&self, time: i64, fineness: u32, timescale: u32) -> i64 {
        let edge = time.clamp(self.media.start, self.media.end);
        let squeezed = rescale(time - edge, timescale.into(), SQUEEZED_TICKS);
        (self.play_time(edge, fineness) + squeezed).clamp(-MAX_TICKS, MAX_TICKS)
    }
}
