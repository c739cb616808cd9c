//! One frame of a track, in the same terms for every container, and the clock that times frames of sound.

use std::ops::Range;

use bytes::Bytes;
use capstan_proto::v1::{Codec, PackageTrack};

/// Timestamps are held within this, so that sums of a few cannot overflow.
pub(crate) const MAX_TICKS: i64 = 1 << 59;

/// A frame as its container gives it. Times are in the track's ticks, by the container's own clock.
#[derive(Clone, Default)]
pub(crate) struct Sample {
    /// When it is shown, or `None` for sound that follows on from the frame before.
    pub(crate) time: Option<i64>,
    /// A time that falls only if the container's clock jumps, such as the decode time.
    pub(crate) stamp: Option<i64>,
    /// How long it plays, or 0 if the container does not say.
    pub(crate) duration_ticks: u32,
    pub(crate) is_key: bool,
    /// The part of the file from which a demuxer can get it. Samples may share a start.
    pub(crate) source: Range<u64>,
    /// What that demuxer must know. `Pieces` in `package.proto` says what it is for each container.
    pub(crate) state: i64,
    /// The frame is `prefix`, followed by this part of the file.
    pub(crate) data: Range<u64>,
    pub(crate) prefix: Bytes,
    /// The frame's size. While a title is indexed, `prefix` may be left empty.
    pub(crate) bytes: u64,
}

/// Converts a number of ticks from one timescale to another, rounding down.
pub(crate) fn rescale(ticks: impl Into<i128>, from: u64, to: u64) -> i64 {
    let scaled = ticks.into().saturating_mul(to.into()).div_euclid(from.max(1).into());
    scaled.clamp((-MAX_TICKS).into(), MAX_TICKS.into()) as i64
}

/// Makes each frame of sound begin exactly where the last ended, although containers round their timestamps.
pub(crate) struct SoundClock {
    last: i64,
    next: i64,
    /// A timestamp that is further than this from where the sound has got to is believed.
    tolerance_ticks: i64,
    /// How long every frame plays, if the codec fixes that.
    frame_ticks: Option<u32>,
}

impl SoundClock {
    pub(crate) fn new(track: &PackageTrack, start: i64) -> Self {
        let frame_ticks = Some(track.frame_ticks).filter(|&ticks| ticks > 0 && track.codec() == Codec::Aac);
        Self { last: start - 1, next: start, tolerance_ticks: (track.timescale / 100).into(), frame_ticks }
    }

    /// The times between which the next frame plays.
    pub(crate) fn place(&mut self, stated: Option<i64>, duration_ticks: u32) -> Range<i64> {
        let is_believed = |stated: &i64| (stated - self.next).abs() > self.tolerance_ticks;
        self.last = stated.filter(is_believed).map_or(self.next, |stated| stated.max(self.last + 1));
        // An MP4 can show a gap in the sound only by stretching the frame before it.
        let unstretched = self.frame_ticks.filter(|&ticks| duration_ticks / 2 > ticks);
        self.next = self.last + i64::from(unstretched.unwrap_or(duration_ticks).max(1));
        self.last..self.next
    }
}
