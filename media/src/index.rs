//! The finished index, the questions that it answers, and its stored form.

use std::time::Duration;

use capstan_proto::{
    limits::MAX_BITS_PER_SECOND,
    v1::{MediaRate, Points, StoredPackage, TitleIndex, Track},
};

use crate::plan;

const FORMAT: u32 = 1;
pub(crate) const MAX_TRACKS: usize = 64;
pub(crate) const MAX_NAME_BYTES: usize = 32;
pub(crate) const MAX_SCHEDULE_POINTS: usize = 4096;
pub(crate) const MAX_KEY_FRAMES: usize = 8192;
/// A longer duration comes from damage.
pub(crate) const MAX_DURATION_MS: u64 = 366 * 24 * 3600 * 1000;
/// No valid index is longer than this when encoded.
pub const MAX_ENCODED_BYTES: usize = 1536 * 1024;

// A time takes at most 5 bytes, and an offset 10.
const _: () = assert!(
    (MAX_SCHEDULE_POINTS + MAX_KEY_FRAMES) * 15 + MAX_TRACKS * 64 + 256 + plan::MAX_STORED_BYTES < MAX_ENCODED_BYTES
);

/// A place in a title.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Point {
    /// The playing time from the start.
    pub time_ms: u64,
    /// The offset in the file.
    pub offset: u64,
}

/// How a title plays. `TitleIndex` in `index.proto` describes the fields.
#[derive(Clone, Debug, PartialEq)]
pub struct Index {
    pub(crate) container: String,
    pub(crate) rate: MediaRate,
    pub(crate) tracks: Vec<Track>,
    /// Never empty. Neither its times nor its offsets ever fall, and the same holds for `key_frames`.
    pub(crate) schedule: Vec<Point>,
    pub(crate) key_frames: Vec<Point>,
    pub(crate) is_estimate: bool,
    pub(crate) package: Option<StoredPackage>,
}

impl Index {
    /// The kind of file, such as `mp4`.
    pub fn container(&self) -> &str {
        &self.container
    }

    /// The mean rate, the peak rate and the duration.
    pub fn rate(&self) -> MediaRate {
        self.rate
    }

    /// How long the title plays.
    pub fn duration(&self) -> Duration {
        Duration::from_millis(self.rate.duration_ms)
    }

    /// The title's streams of pictures, sound and text.
    pub fn tracks(&self) -> &[Track] {
        &self.tracks
    }

    /// Whether only the start of the file was read, so that a full pass would give a better index.
    pub fn is_estimate(&self) -> bool {
        self.is_estimate
    }

    /// How to make segments from the title, if its container allows that. An index that has been stored may have lost
    /// some of the subtitles.
    pub fn package(&self) -> Option<&StoredPackage> {
        self.package.as_ref()
    }

    /// The playing time by which the byte at `offset` is needed. It errs on the early side, usually by under a second.
    pub fn time_at(&self, offset: u64) -> Duration {
        let next = self.schedule.partition_point(|point| point.offset <= offset);
        Duration::from_millis(self.interpolate(next, offset, |point| (point.offset, point.time_ms)))
    }

    /// The offset up to which a player needs the file in order to play until `time`.
    pub fn offset_at(&self, time: Duration) -> u64 {
        let time_ms = time.as_millis().try_into().unwrap_or(u64::MAX);
        let next = self.schedule.partition_point(|point| point.time_ms <= time_ms);
        self.interpolate(next, time_ms, |point| (point.time_ms, point.offset))
    }

    /// The places at which a decoder can start. There are none if the container does not mark them.
    pub fn key_frames(&self) -> &[Point] {
        &self.key_frames
    }

    /// The last key frame at or before `time`.
    pub fn key_frame_before(&self, time: Duration) -> Option<Point> {
        let next = self.key_frames.partition_point(|point| Duration::from_millis(point.time_ms) <= time);
        next.checked_sub(1).map(|last| self.key_frames[last])
    }

    /// The offset from which to play in order to see `time`, which must be within the title. It is that of the key
    /// frame at or before `time`, if key frames are known there.
    pub fn start_offset(&self, time: Duration) -> u64 {
        match (self.key_frame_before(time), self.key_frames.last()) {
            // An estimate has no key frames for the part that was not read.
            (Some(found), Some(&last)) if self.is_estimate && found == last => self.offset_at(time),
            (Some(found), _) => found.offset,
            (None, Some(_)) => 0,
            (None, None) => self.offset_at(time),
        }
    }

    /// By how much [`time_at`](Self::time_at) may overstate the time between two offsets, judging by the key frames. It
    /// is large if the tracks are badly interleaved. Returns `None` if there is no telling.
    pub fn timing_error(&self) -> Option<Duration> {
        if self.is_estimate || (self.key_frames.len() < 2 && self.tracks.len() > 1) {
            return None;
        }
        let errors = self.key_frames.iter().map(|it| self.time_at(it.offset).as_millis() as i64 - it.time_ms as i64);
        let (least, most) = errors.fold((0, 0), |(least, most), error| (error.min(least), error.max(most)));
        Some(Duration::from_millis(most.abs_diff(least)))
    }

    /// The value at `x` on the line that ends at the schedule's point `next`. `axes` gives a point's x and y.
    fn interpolate(&self, next: usize, x: u64, axes: fn(&Point) -> (u64, u64)) -> u64 {
        let (x0, y0) = axes(&self.schedule[next.saturating_sub(1)]);
        match self.schedule.get(next).filter(|_| next > 0).map(axes) {
            Some((x1, y1)) => y0 + (u128::from(y1 - y0) * u128::from(x - x0) / u128::from(x1 - x0)) as u64,
            None => y0,
        }
    }

    /// The form in which an index is sent and stored.
    pub fn to_message(&self) -> TitleIndex {
        let MediaRate { mean_bits_per_second, peak_bits_per_second, duration_ms } = self.rate;
        TitleIndex {
            format: FORMAT,
            container: self.container.clone(),
            duration_ms,
            mean_bits_per_second,
            peak_bits_per_second,
            tracks: self.tracks.clone(),
            schedule: Some(to_steps(&self.schedule)),
            key_frames: Some(to_steps(&self.key_frames)),
            estimated: self.is_estimate,
            package: self.package.as_ref().map(plan::cut_to_size),
        }
    }

    /// Reads the index of an object of `size` bytes. Returns `None` if it has a later format or breaks a limit.
    pub fn from_message(message: &TitleIndex, size: u64) -> Option<Self> {
        let &TitleIndex { mean_bits_per_second, peak_bits_per_second, duration_ms, .. } = message;
        let is_name = |name: &str| name.len() <= MAX_NAME_BYTES && name.bytes().all(|byte| byte.is_ascii_graphic());
        let last = Point { time_ms: duration_ms, offset: size };
        let index = Self {
            container: message.container.clone(),
            rate: MediaRate { mean_bits_per_second, peak_bits_per_second, duration_ms },
            tracks: message.tracks.clone(),
            schedule: from_steps(message.schedule.as_ref()?, MAX_SCHEDULE_POINTS, last)?,
            key_frames: from_steps(message.key_frames.as_ref()?, MAX_KEY_FRAMES, last)?,
            is_estimate: message.estimated,
            package: message.package.clone(),
        };
        let is_valid = message.format == FORMAT
            && (1..=MAX_DURATION_MS).contains(&duration_ms)
            && (1..=peak_bits_per_second).contains(&mean_bits_per_second)
            && peak_bits_per_second <= MAX_BITS_PER_SECOND
            && !index.schedule.is_empty()
            && index.tracks.len() <= MAX_TRACKS
            && index.tracks.iter().all(|track| is_name(&track.codec))
            && index.package.as_ref().is_none_or(plan::fits)
            && is_name(&index.container);
        is_valid.then_some(index)
    }
}

fn to_steps(points: &[Point]) -> Points {
    let before = std::iter::once(Point::default()).chain(points.iter().copied());
    let steps = points.iter().zip(before).map(|(to, from)| (to.time_ms - from.time_ms, to.offset - from.offset));
    let (time_steps_ms, offset_steps) = steps.unzip();
    Points { time_steps_ms, offset_steps }
}

fn from_steps(steps: &Points, most: usize, last: Point) -> Option<Vec<Point>> {
    if steps.time_steps_ms.len() != steps.offset_steps.len() || steps.offset_steps.len() > most {
        return None;
    }
    let mut at = Point::default();
    let step = |(&time_ms, &offset): (&u64, &u64)| {
        at = Point { time_ms: at.time_ms.checked_add(time_ms)?, offset: at.offset.checked_add(offset)? };
        (at.time_ms <= last.time_ms && at.offset <= last.offset).then_some(at)
    };
    steps.time_steps_ms.iter().zip(&steps.offset_steps).map(step).collect()
}
