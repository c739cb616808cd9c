//! A track's segments: one for each piece of the plan, and others that fill its gaps.
//!
//! Browsers wait for ever where a track has a gap, and some move every track to the start of the title however late it
//! begins. So sound is padded with silence, and a picture that begins late is padded with its own first frame.

use std::{ops::Range, time::Duration};

use capstan_proto::{
    timing::PEAK_WINDOW,
    v1::{PackageTrack, TrackKind},
};

use super::boxes;
use crate::{
    codec::kind_of,
    plan::{MAX_SOURCE_BYTES, Piece},
    sample::rescale,
};

/// A track that starts less than this after the others is not padded, and nor is one that ends less than this before them.
const LATE_MS: u64 = 30;
const EARLY_MS: u64 = 250;
const SILENT_SEGMENT_MS: u64 = 4000;
/// The most segments of silence in a package, which is about 18 hours of them. Further gaps stay gaps.
pub(super) const MAX_SILENT_SEGMENTS: usize = 16_384;
/// Reading a piece of sound together with a piece of the first track may add this much, beyond doubling it.
const RIDING_BYTES: u64 = 2 << 20;

/// A track of pictures or sound that is carried.
#[derive(Debug)]
pub struct Track {
    /// What it is. Its pieces have been taken out.
    pub description: PackageTrack,
    /// They follow one another with no gap, and there is at least one.
    pub segments: Vec<Segment>,
}

/// One segment of a track.
#[derive(Debug)]
pub struct Segment {
    /// When it plays, in the track's ticks.
    pub times: Range<i64>,
    /// The segment of the package's first track that it is read together with. It has none if it lies elsewhere in the
    /// file, or is silence.
    pub span: Option<usize>,
    /// It comes before or after all that the track has in the file.
    pub is_padding: bool,
    pub(super) piece: Option<Piece>,
}

impl Segment {
    /// Whether it is one of the plan's pieces.
    pub(super) fn is_stored(&self) -> bool {
        self.piece.is_some() && !self.is_padding
    }

    /// The part of the file that it is made from. It is empty for silence.
    pub fn source(&self) -> Range<u64> {
        self.piece.as_ref().map_or(0..0, |piece| piece.source.clone())
    }

    /// About how long it is.
    pub fn bytes(&self) -> u64 {
        self.piece.as_ref().map_or(0, |piece| piece.bytes + 16 * u64::from(piece.samples))
    }
}

impl Track {
    /// `title_us` are the times between which the title plays. `silent_left` limits the segments of silence.
    pub(super) fn new(
        description: PackageTrack,
        pieces: Vec<Piece>,
        title_us: &Range<u64>,
        silent_left: &mut usize,
    ) -> Self {
        let ticks = |time: u64, unit: u64| rescale(time, unit, description.timescale.into());
        let (frame, is_picture) = (i64::from(description.frame_ticks), kind_of(&description) == TrackKind::Video);
        let can_be_silent = !description.silence.is_empty() && frame > 0 && !is_picture;
        let silent_ticks = (ticks(SILENT_SEGMENT_MS, 1000) / frame.max(1)).max(1) * frame;
        let mut starts = Vec::<(i64, Option<Piece>)>::new();
        let mut add_silence = |starts: &mut Vec<_>, gap: Range<i64>| {
            let count = if can_be_silent { ((gap.end - gap.start) / silent_ticks).max(1) } else { 0 };
            let Some(left) = silent_left.checked_sub(count as usize).filter(|_| count > 0) else { return false };
            starts.extend((0..count).map(|number| (gap.start + number * silent_ticks, None)));
            *silent_left = left;
            true
        };

        let (first, mut end) = (pieces[0].times.start, pieces[0].times.start);
        let lateness = first - ticks(title_us.start, 1_000_000);
        if is_picture && lateness > ticks(LATE_MS, 1000) {
            let still = Piece { times: first - lateness..first, samples: 1, bytes: 0, ..pieces[0].clone() };
            starts.push((still.times.start, Some(still)));
        } else if lateness > ticks(LATE_MS, 1000).max(frame) {
            // The silence is a whole number of frames, so that the sound begins on time.
            add_silence(&mut starts, first - lateness / frame.max(1) * frame..first);
        }
        for piece in pieces {
            if piece.times.start - end > silent_ticks {
                add_silence(&mut starts, end..piece.times.start);
            }
            end = piece.times.end;
            starts.push((piece.times.start, Some(piece)));
        }
        let (stored, earliness) = (first..=starts[starts.len() - 1].0, ticks(title_us.end, 1_000_000) - end);
        if earliness > ticks(EARLY_MS, 1000).max(frame) {
            // The last picture simply stays.
            end += match is_picture {
                true => earliness,
                false if add_silence(&mut starts, end..end + earliness) => earliness / frame * frame,
                false => 0,
            };
        }
        let ends: Vec<_> = starts.iter().skip(1).map(|(start, _)| *start).chain([end]).collect();
        let segment = |((start, piece), end)| Segment {
            times: start..end,
            span: None,
            is_padding: !stored.contains(&start),
            piece,
        };
        Self { segments: starts.into_iter().zip(ends).map(segment).collect(), description }
    }

    /// Has each segment read together with the segment of the first track in which it begins, if it ends near by too.
    pub(super) fn ride_on(&mut self, first: &Self, spans: &mut [Range<u64>]) {
        let stored: Vec<_> = first.segments.iter().enumerate().filter(|(_, it)| it.is_stored()).collect();
        for segment in self.segments.iter_mut().filter(|it| it.is_stored()) {
            let own = segment.source();
            let (number, host) = stored[stored.partition_point(|(_, it)| it.source().start <= own.start).max(1) - 1];
            let both = spans[number].start.min(own.start)..spans[number].end.max(own.end);
            let most = 2 * (host.source().end - host.source().start).max(own.end - own.start) + RIDING_BYTES;
            if both.end - both.start <= most.min(MAX_SOURCE_BYTES) {
                (spans[number], segment.span) = (both, Some(number));
            }
        }
    }

    /// Whether it is pictures, as opposed to sound.
    pub fn is_picture(&self) -> bool {
        kind_of(&self.description) == TrackKind::Video
    }

    /// The header that a player needs before any segment.
    pub fn header(&self) -> Vec<u8> {
        boxes::header(&self.description)
    }

    /// A time in the track's ticks, in microseconds.
    pub fn microseconds(&self, ticks: i64) -> u64 {
        rescale(ticks, self.description.timescale.into(), 1_000_000).max(0) as u64
    }

    /// When a segment's first frame is decoded, in the track's ticks.
    pub fn decode_time(&self, segment: &Segment) -> i64 {
        let step_ticks = segment.piece.as_ref().map_or(0, |piece| piece.step_ticks);
        segment.times.start - i64::from(self.description.reorder_frames) * i64::from(step_ticks)
    }

    /// The segments, with or without the padding, and the number of the first.
    pub fn listed(&self, has_padding: bool) -> (usize, &[Segment]) {
        let is_left_out = |segment: &&Segment| segment.is_padding && !has_padding;
        let before = self.segments.iter().take_while(is_left_out).count();
        (
            before,
            &self.segments[before..self.segments.len() - self.segments.iter().rev().take_while(is_left_out).count()],
        )
    }

    /// How long a segment plays.
    pub fn duration(&self, segment: &Segment) -> Duration {
        Duration::from_micros(self.microseconds(segment.times.end - segment.times.start))
    }

    /// The highest rate of any segment, and the mean rate, in bits a second. A short segment counts as a longer one.
    pub fn bit_rates(&self) -> (u64, u64) {
        let rate = |bytes: u64, time: Duration| (8.0 * bytes as f64 / time.max(PEAK_WINDOW / 4).as_secs_f64()) as u64;
        let each = self.segments.iter().map(|segment| (segment.bytes(), self.duration(segment)));
        let (bytes, time) =
            each.clone().fold((0, Duration::ZERO), |sum, it| (sum.0 + it.0, sum.1.saturating_add(it.1)));
        (each.map(|(bytes, time)| rate(bytes, time)).max().unwrap_or(0).max(1), rate(bytes, time).max(1))
    }

    /// The mean number of samples in a second.
    pub fn frame_rate(&self) -> f64 {
        let pieces = || self.segments.iter().filter(|it| it.is_stored()).filter_map(|it| it.piece.as_ref());
        let samples: u64 = pieces().map(|piece| u64::from(piece.samples)).sum();
        let ticks =
            pieces().next_back().zip(pieces().next()).map_or(1, |(last, first)| last.times.end - first.times.start);
        samples as f64 * f64::from(self.description.timescale) / ticks as f64
    }
}
