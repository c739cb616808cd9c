//! Cuts a transport stream into the segments of live HLS, each of which is a range of its bytes.
//!
//! Whether a key frame begins a segment depends only on its own time and on that of the key frame before. So segmenters
//! that begin at different places agree from their second segment on, and a gateway can go on from a writer's list.

use std::{ops::Range, time::Duration};

use bytes::Bytes;

use super::{
    muxer::CLOCK_HERTZ,
    walker::{FrameStart, Walker},
};

/// A segment begins at the first key frame in each interval of this length on the stream's clock.
const INTERVAL_TICKS: i64 = 2 * CLOCK_HERTZ;
/// It also begins at any that comes this long after the last, so that jitter cannot join two groups of pictures.
const LONG_GROUP_TICKS: i64 = INTERVAL_TICKS / 20 * 19;

/// A part of a recording that plays by itself.
#[derive(Clone, Debug, PartialEq)]
pub struct Segment {
    /// Its bytes in the recording.
    pub range: Range<u64>,
    /// The program tables to send before those bytes, if they do not begin with their own.
    pub tables: Bytes,
    /// How long it plays.
    pub duration: Duration,
    /// Whether its timestamps do not go on from those of the segment before.
    pub is_after_break: bool,
}

impl Segment {
    /// How many bytes are sent for it.
    pub fn length(&self) -> u64 {
        self.tables.len() as u64 + self.range.end - self.range.start
    }
}

/// Finds the segments of a transport stream, in one pass.
pub(super) struct Segmenter {
    walker: Walker,
    cuts: Cuts,
}

#[derive(Default)]
struct Cuts {
    /// The segment that is under way. Its range ends where its latest frame begins.
    open: Option<Segment>,
    /// The time from its first frame to its latest, and from the frame before that to the latest.
    open_ticks: i64,
    step_ticks: i64,
    key_ticks: i64,
    /// Where the last segment ends, or 0.
    previous_end: u64,
    /// Its first segment may have begun at a key frame at which a segmenter that had seen more would not have cut.
    is_guessing: bool,
}

impl Segmenter {
    /// A segmenter whose first byte is at `offset`. Unless that is 0, it leaves out the first segment that it finds.
    pub(super) fn at(offset: u64) -> Self {
        Self { walker: Walker::at(offset, &[]), cuts: Cuts { is_guessing: offset > 0, ..Cuts::default() } }
    }

    /// A segmenter that finds all the segments after `last`. Its first byte is the first of `last`.
    pub(super) fn after(last: &Segment) -> Self {
        Self { walker: Walker::at(last.range.start, &last.tables), cuts: Cuts { is_guessing: true, ..Cuts::default() } }
    }

    /// The offset of the next byte to be pushed.
    pub(super) fn position(&self) -> u64 {
        self.walker.end()
    }

    /// Takes the next bytes, and returns the segments that they complete.
    pub(super) fn push(&mut self, bytes: &[u8]) -> Vec<Segment> {
        let mut segments = Vec::new();
        self.walker.push(bytes, |frame| segments.extend(self.cuts.note(frame)));
        segments
    }

    /// The last segment, if the stream ends here.
    pub(super) fn last(&self) -> Option<Segment> {
        let Cuts { open, open_ticks, step_ticks, is_guessing, .. } = &self.cuts;
        let open = open.clone().filter(|_| !is_guessing)?;
        // The last frame is taken to be as long as the one before.
        let duration = duration(open_ticks + step_ticks.abs());
        Some(Segment { range: open.range.start..self.position(), duration, ..open })
    }
}

impl Cuts {
    fn note(&mut self, frame: FrameStart) -> Option<Segment> {
        let mut closed = None;
        match (&mut self.open, frame.step_ticks) {
            (Some(open), Some(step)) => {
                (open.range.end, self.open_ticks, self.step_ticks) = (frame.offset, self.open_ticks + step, step);
                let is_in_next_interval = frame.ticks / INTERVAL_TICKS != self.key_ticks / INTERVAL_TICKS;
                if frame.is_key && (is_in_next_interval || frame.ticks - self.key_ticks >= LONG_GROUP_TICKS) {
                    closed = self.close();
                }
            }
            // The latest frame is left out, since a writer that died may have sent only a part of it.
            (Some(_), None) => closed = self.close(),
            (None, _) => {}
        }
        if frame.is_key {
            self.key_ticks = frame.ticks;
            self.open.get_or_insert_with(|| Segment {
                range: frame.offset..frame.offset,
                tables: frame.tables,
                duration: Duration::ZERO,
                is_after_break: self.previous_end > 0
                    && (frame.step_ticks.is_none() || self.previous_end < frame.offset),
            });
        }
        closed
    }

    fn close(&mut self) -> Option<Segment> {
        let duration = duration(std::mem::take(&mut self.open_ticks));
        let open = self.open.take().filter(|open| !open.range.is_empty())?;
        self.previous_end = open.range.end;
        (!std::mem::take(&mut self.is_guessing)).then_some(Segment { duration, ..open })
    }
}

/// A playlist states whole milliseconds, and players divide by them.
fn duration(ticks: i64) -> Duration {
    Duration::from_millis(((ticks * 1000 + CLOCK_HERTZ / 2) / CLOCK_HERTZ).max(1) as u64)
}
