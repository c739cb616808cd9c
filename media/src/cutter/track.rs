//! Cuts one track into pieces, as its samples pass.

use std::ops::Range;

use capstan_proto::v1::PackageTrack;

use super::clock::Shifts;
use crate::{
    plan::{MAX_PIECE_SAMPLES, MAX_REORDER_FRAMES, MAX_SOURCE_BYTES, Piece},
    sample::{Sample, SoundClock},
};

/// A piece that has grown to this is cut at the next key frame, however briefly it plays. Two that are joined stay within it.
const LARGE_BYTES: u64 = 64 << 20;
/// A sample that lies this far from its piece begins another, so that the bytes between need not be read.
const FAR_BYTES: u64 = 16 << 20;
/// Sound is not cut into shorter pieces, unless it has a gap.
const LEAST_SOUND_SECONDS: f64 = 0.5;
const GAP_SECONDS: f64 = 1.0;
/// How long a picture is taken to last if nothing says.
const FRAMES_PER_SECOND: u32 = 25;

#[derive(Default)]
pub(super) struct TrackCutter {
    pub(super) track: PackageTrack,
    pub(super) is_wanted: bool,
    /// The last piece is still growing.
    pub(super) pieces: Vec<Piece>,
    pub(super) shifts: Shifts,
    /// Where the last sample's source starts, and how many samples before it had the same.
    shared_source: Option<(u64, u32)>,
    sound_clock: Option<SoundClock>,
    /// The picture's count of cuts when the growing piece of sound began.
    picture_cuts: u64,
    /// When each picture of the growing piece is shown, in the order of decoding, and the latest of those times.
    times: Vec<i64>,
    latest: i64,
    /// When the last picture of the piece before is shown, and the least distance between its last few.
    tail: Option<(i64, i64)>,
}

impl TrackCutter {
    pub(super) fn new(track: PackageTrack, is_wanted: bool) -> Self {
        Self { track, is_wanted, ..Self::default() }
    }

    pub(super) fn seconds(&self, ticks: i64) -> f64 {
        ticks as f64 / f64::from(self.track.timescale)
    }

    /// Adds a picture that is shown at `time`. Returns whether it began a piece.
    pub(super) fn add_picture(&mut self, sample: &Sample, time: i64, least_seconds: f64) -> bool {
        let skipped_samples = self.count_in_source(sample);
        let begins = match self.pieces.last() {
            None if !sample.is_key => return false,
            None => true,
            // The pieces of one fragment would each have to read it from its start.
            Some(piece) if sample.source.start == piece.source.start => false,
            Some(piece) => {
                let is_due =
                    self.seconds(time - piece.times.start) >= least_seconds || length(&piece.source) >= LARGE_BYTES;
                // A title with no more key frames is cut between other frames, rather than not be played at all.
                let is_wanted = (sample.is_key && is_due) || is_full(piece);
                (is_wanted && time > self.latest) || (sample.is_key && is_far(piece, sample))
            }
        };
        if begins {
            self.end_pictures();
            self.begin(sample, time, skipped_samples);
        }
        self.latest = if begins { time } else { self.latest.max(time) };
        self.times.push(time);
        self.grow(sample, time..time + i64::from(sample.duration_ticks));
        begins
    }

    /// Adds a frame of sound. It begins a piece if the picture has been cut meanwhile, so that the two pieces lie in the
    /// same part of the file, or else after `most_seconds`. Returns whether it did.
    pub(super) fn add_sound(
        &mut self,
        sample: &Sample,
        time: Option<i64>,
        picture_cuts: u64,
        most_seconds: f64,
    ) -> bool {
        let skipped_samples = self.count_in_source(sample);
        self.sound_clock = self.sound_clock.take().or_else(|| Some(SoundClock::new(&self.track, time?)));
        let Some(clock) = &mut self.sound_clock else { return false };
        let times = clock.place(time, sample.duration_ticks);
        let begins = self.pieces.last().is_none_or(|piece| {
            let seconds = self.seconds(times.start - piece.times.start);
            let is_due = seconds >= most_seconds
                || (seconds >= LEAST_SOUND_SECONDS && (picture_cuts != self.picture_cuts || is_far(piece, sample)))
                || self.seconds(times.start - piece.times.end) > GAP_SECONDS;
            skipped_samples == 0 && (is_due || is_full(piece))
        });
        if begins {
            self.picture_cuts = picture_cuts;
            self.begin(sample, times.start, skipped_samples);
        }
        self.grow(sample, times);
        begins
    }

    fn count_in_source(&mut self, sample: &Sample) -> u32 {
        let same = self.shared_source.filter(|(start, _)| *start == sample.source.start);
        self.shared_source.insert((sample.source.start, same.map_or(0, |(_, count)| count + 1))).1
    }

    fn begin(&mut self, sample: &Sample, time: i64, skipped_samples: u32) {
        let (source, state) = (sample.source.clone(), sample.state);
        self.pieces.push(Piece { times: time..time, source, state, skipped_samples, ..Piece::default() });
    }

    fn grow(&mut self, sample: &Sample, times: Range<i64>) {
        let added = Piece { times, samples: 1, bytes: sample.bytes, source: sample.source.clone(), ..Piece::default() };
        join(self.pieces.last_mut().expect("a piece has begun"), &added);
    }

    /// Works out what the growing piece of pictures needs for its decode times, which not every container states.
    pub(super) fn end_pictures(&mut self) {
        let Some(piece) = self.pieces.last_mut().filter(|_| !self.times.is_empty()) else { return };
        let mut sorted = self.times.clone();
        sorted.sort_unstable();
        let delay = |(at, time): (usize, i64)| (at + 1).saturating_sub(sorted.partition_point(|&other| other <= time));
        let most_delay = self.times.drain(..).enumerate().map(delay).max().unwrap_or(0) as u32;
        self.track.reorder_frames = self.track.reorder_frames.max(most_delay).min(MAX_REORDER_FRAMES);

        // A piece's first frames are decoded while the last few of the piece before are shown, and at their pace.
        let gaps = || sorted.windows(2).rev().take(MAX_REORDER_FRAMES as usize).map(|pair| pair[1] - pair[0]);
        let step_before = self.tail.map(|(last, step)| step.min(sorted[0] - last));
        let step = gaps().min().or(step_before).unwrap_or((self.track.timescale / FRAMES_PER_SECOND).into());
        // The title's first frames set their own pace, so that those which an edit hides stay short.
        let first_step = sorted.windows(2).take(MAX_REORDER_FRAMES as usize).map(|pair| pair[1] - pair[0]).min();
        piece.step_ticks = step_before.or(first_step).unwrap_or(step).clamp(1, u32::MAX.into()) as u32;
        if piece.times.end == self.latest {
            piece.times.end += gaps().next().unwrap_or(step).max(1);
        }
        self.tail = Some((self.latest, step));
    }

    /// Joins the finished pieces in pairs, where that leaves them small enough.
    pub(super) fn thin(&mut self) {
        let (growing, mut is_single) = (self.pieces.pop(), false);
        self.pieces.dedup_by(|next, piece| {
            let mut joined = piece.clone();
            join(&mut joined, next);
            let joins = is_single && length(&joined.source) <= LARGE_BYTES && !is_full(&joined);
            if joins {
                *piece = joined;
            }
            is_single = !joins;
            joins
        });
        self.pieces.extend(growing);
    }
}

pub(super) fn is_too_large(piece: &Piece) -> bool {
    length(&piece.source).max(piece.bytes) > MAX_SOURCE_BYTES || piece.samples > MAX_PIECE_SAMPLES
}

fn is_full(piece: &Piece) -> bool {
    length(&piece.source) >= MAX_SOURCE_BYTES / 2 || piece.samples >= MAX_PIECE_SAMPLES / 2
}

fn is_far(piece: &Piece, sample: &Sample) -> bool {
    let near = piece.source.start.saturating_sub(FAR_BYTES)..piece.source.end.saturating_add(FAR_BYTES);
    !near.contains(&sample.source.start)
}

fn join(piece: &mut Piece, next: &Piece) {
    piece.times = piece.times.start.min(next.times.start)..piece.times.end.max(next.times.end);
    piece.source = piece.source.start.min(next.source.start)..piece.source.end.max(next.source.end);
    (piece.samples, piece.bytes) = (piece.samples + next.samples, piece.bytes + next.bytes);
}

fn length(range: &Range<u64>) -> u64 {
    range.end - range.start
}
