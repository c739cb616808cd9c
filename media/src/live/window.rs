//! The latest segments of a recording, with their numbers: what a live playlist lists.
//!
//! A segment's number counts all those before it, so it cannot be found without reading the whole recording. The writer sees
//! every byte anyway. It keeps a window and passes it on in encoded form, and a gateway that decodes one need only read on from
//! its last segment.

use std::{collections::VecDeque, ops::Range, time::Duration};

use bytes::Bytes;
use prost::Message;

use super::segmenter::{Segment, Segmenter};

/// Raise it with any change to where segments are cut.
const FORMAT: u32 = 1;
/// That is an hour, with a key frame every 2 s.
const MAX_SEGMENTS: usize = 1800;

/// Where a segment stands among all of its recording's.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Sequence {
    /// How many segments come before it.
    pub segments: u64,
    /// How many of those come after a break.
    pub breaks: u64,
}

/// The latest segments of a recording. Its offsets count from the first byte that was ever recorded.
pub struct Window {
    origin: u64,
    first: Sequence,
    segments: VecDeque<Segment>,
    segmenter: Segmenter,
}

#[derive(Message)]
struct Encoded {
    #[prost(uint32, tag = "1")]
    format: u32,
    #[prost(uint64, tag = "2")]
    origin: u64,
    #[prost(uint64, tag = "3")]
    earlier_segments: u64,
    #[prost(uint64, tag = "4")]
    earlier_breaks: u64,
    #[prost(message, repeated, tag = "5")]
    segments: Vec<EncodedSegment>,
}

#[derive(Message)]
struct EncodedSegment {
    /// The bytes between the segment before, or the first byte, and this one.
    #[prost(uint64, tag = "1")]
    skipped_bytes: u64,
    #[prost(uint64, tag = "2")]
    bytes: u64,
    #[prost(uint32, tag = "3")]
    duration_ms: u32,
    #[prost(bool, tag = "4")]
    is_after_break: bool,
    /// Absent if it needs none, and empty if they are the last that were stated.
    #[prost(bytes = "bytes", optional, tag = "5")]
    tables: Option<Bytes>,
}

impl Window {
    /// An empty window, whose first byte is at `origin`.
    pub fn new(origin: u64) -> Self {
        Self { origin, first: Sequence::default(), segments: VecDeque::new(), segmenter: Segmenter::at(origin) }
    }

    /// Where the segments began to be counted. Windows with the same origin give a segment the same number.
    pub fn origin(&self) -> u64 {
        self.origin
    }

    /// The offset of the next byte to be pushed.
    pub fn position(&self) -> u64 {
        self.segmenter.position()
    }

    /// Forgets the segments that reach past `end`. A writer lists bytes that it has yet to store, and may die before it does.
    pub fn truncate(&mut self, end: u64) {
        if self.segments.back().is_some_and(|last| last.range.end > end) {
            self.segments.retain(|segment| segment.range.end <= end);
            self.segmenter = self.segments.back().map_or_else(|| Segmenter::at(self.origin), Segmenter::after);
        }
    }

    /// Takes the next bytes of the recording.
    pub fn push(&mut self, bytes: &[u8]) {
        self.segments.extend(self.segmenter.push(bytes));
        while self.segments.len() > MAX_SEGMENTS {
            self.first.pass(&self.segments.pop_front().expect("there are too many"));
        }
    }

    /// The segments that begin at or after `offset`, and the place of the first. If the recording `has_ended`, they include
    /// the one that was under way.
    pub fn segments_from(&self, offset: u64, has_ended: bool) -> (Sequence, Vec<Segment>) {
        let (mut first, passed) = (self.first, self.segments.partition_point(|it| it.range.start < offset));
        self.segments.range(..passed).for_each(|segment| first.pass(segment));
        let last = self.segmenter.last().filter(|last| has_ended && last.range.start >= offset);
        (first, self.segments.range(passed..).cloned().chain(last).collect())
    }

    /// The segment that has exactly these bytes, which may be the one that is under way.
    pub fn segment(&self, range: &Range<u64>) -> Option<Segment> {
        let at = self.segments.partition_point(|it| it.range.start < range.start);
        self.segments.get(at).cloned().or_else(|| self.segmenter.last()).filter(|it| it.range == *range)
    }

    /// How many whole segments it has.
    pub fn len(&self) -> usize {
        self.segments.len()
    }

    /// Whether it has no segment yet.
    pub fn is_empty(&self) -> bool {
        self.segments.is_empty()
    }

    /// Encodes as many of the latest segments as fit in `most_bytes`.
    pub fn encode(&self, most_bytes: usize) -> Bytes {
        let mut count = self.segments.len();
        loop {
            let bytes = self.encode_last(count);
            if bytes.len() <= most_bytes || count == 0 {
                return bytes.into();
            }
            count /= 2;
        }
    }

    fn encode_last(&self, count: usize) -> Vec<u8> {
        let oldest = self.segments.get(self.segments.len() - count);
        let (first, segments) = self.segments_from(oldest.map_or(u64::MAX, |it| it.range.start), false);
        let (mut end, mut stated) = (0, Bytes::new());
        let encode = |Segment { range, tables, duration, is_after_break }| EncodedSegment {
            skipped_bytes: range.start.saturating_sub(std::mem::replace(&mut end, range.end)),
            bytes: range.end - range.start,
            duration_ms: duration.as_millis().try_into().unwrap_or(u32::MAX),
            is_after_break,
            tables: (!tables.is_empty())
                .then(|| if std::mem::replace(&mut stated, tables.clone()) == tables { Bytes::new() } else { tables }),
        };
        let segments = segments.into_iter().map(encode).collect();
        let (earlier_segments, earlier_breaks) = (first.segments, first.breaks);
        Encoded { format: FORMAT, origin: self.origin, earlier_segments, earlier_breaks, segments }.encode_to_vec()
    }

    /// Returns `None` if the bytes are damaged, or of another format. The next byte to be pushed is the first of the last
    /// segment.
    pub fn decode(bytes: Bytes) -> Option<Self> {
        let Encoded { format, origin, earlier_segments, earlier_breaks, segments } = Encoded::decode(bytes).ok()?;
        let is_plausible = |number: u64| number < 1 << 62;
        let are_plausible = [origin, earlier_segments, earlier_breaks].into_iter().all(is_plausible);
        if format != FORMAT || segments.len() > MAX_SEGMENTS || !are_plausible {
            return None;
        }
        let (mut end, mut stated) = (0_u64, Bytes::new());
        let decode = |it: EncodedSegment| {
            let start = end.checked_add(it.skipped_bytes)?;
            end = start.checked_add(it.bytes).filter(|&end| end > start && is_plausible(end))?;
            stated = it.tables.clone().filter(|tables| !tables.is_empty()).unwrap_or_else(|| stated.clone());
            let tables = it.tables.map_or_else(Bytes::new, |_| stated.clone());
            let duration = Duration::from_millis(it.duration_ms.into());
            Some(Segment { range: start..end, tables, duration, is_after_break: it.is_after_break })
        };
        let segments: VecDeque<_> = segments.into_iter().map(decode).collect::<Option<_>>()?;
        let segmenter = segments.back().map_or_else(|| Segmenter::at(origin), Segmenter::after);
        Some(Self {
            origin,
            first: Sequence { segments: earlier_segments, breaks: earlier_breaks },
            segments,
            segmenter,
        })
    }
}

impl Sequence {
    fn pass(&mut self, segment: &Segment) {
        (self.segments, self.breaks) = (self.segments + 1, self.breaks + u64::from(segment.is_after_break));
    }
}
