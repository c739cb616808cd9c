//! Playing a stream.

use std::{fmt, ops::Range, sync::Arc, time::Duration};

use bytes::Bytes;
use capstan_proto::{limits::SMALL_OBJECT_BYTES, units::BitRate};
use tokio::time::Instant;

use crate::{
    Error, ObjectInfo, PlayStats, Result,
    grant::{Grant, LeaseUse},
    read::{Pipeline, Segments, Service, impl_stream_and_async_read},
    version::OpenVersion,
};

/// The fastest scan, in either direction.
const MAX_SPEED: u32 = 64;

/// How to play. The default starts at the first byte, and fails at once if the cluster is full.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct PlayOptions {
    offset: Option<u64>,
    speed: Option<i32>,
    wait: Duration,
    bit_rate: Option<BitRate>,
}

impl PlayOptions {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// Starts at this byte. [`Object::start_offset`](crate::Object::start_offset) finds the one for a time.
    pub fn start_at(self, offset: u64) -> Self {
        Self { offset: Some(offset), ..self }
    }

    /// Starts in fast forward or rewind: see [`Player::set_speed`]. A rewind starts at the end
    /// unless it is given an offset.
    pub fn speed(self, speed: i32) -> Self {
        Self { speed: Some(speed), ..self }
    }

    /// If the cluster is full, stands in line for up to this long.
    pub fn wait(self, wait: Duration) -> Self {
        Self { wait, ..self }
    }

    /// Reserves this rate in place of the object's own peak, as for playing at double speed.
    pub fn bit_rate(self, rate: BitRate) -> Self {
        Self { bit_rate: Some(rate), ..self }
    }
}

/// A stream whose bytes arrive before they are due, at the rate that was reserved for it.
///
/// Take it chunk by chunk, as a [`Stream`](futures::Stream) or as an
/// [`AsyncRead`](tokio::io::AsyncRead). The caller sets the pace: taking bytes faster than they
/// play uses spare disk time, and taking none costs none. It holds what its lease allows, which is
/// normally two blocks. After an error, reading again tries again from the same byte.
pub struct Player {
    pipeline: Pipeline,
    speed: i32,
}

impl Player {
    pub(crate) async fn start(version: &Arc<OpenVersion>, options: PlayOptions) -> Result<Self> {
        let asked = Instant::now();
        let speed = check_speed(options.speed.unwrap_or(1))?;
        let range = version.resolve(options.offset.unwrap_or(if speed < 0 { version.info.size } else { 0 })..)?;
        let lease = match options.bit_rate.or(version.info.peak_bit_rate) {
            Some(rate) => Some(Grant::admit(version, rate, options.wait).await?.begin_use()),
            None => version.load_map().await.map(|()| None)?,
        };
        // Even a small object needs its index here, since `seek_to_time` cannot wait for it.
        if version.info.size <= SMALL_OBJECT_BYTES {
            version.try_load_index().await;
        }
        let mut player = Self::new(version.clone(), range, lease, asked);
        player.set_speed(speed)?;
        Ok(Self { pipeline: player.pipeline.asked_at(asked), speed })
    }

    pub(crate) fn new(version: Arc<OpenVersion>, range: Range<u64>, lease: Option<LeaseUse>, asked: Instant) -> Self {
        let service = lease.map_or(Service::Bulk, Service::Stream);
        Self { pipeline: Pipeline::new(version, range, service).asked_at(asked), speed: 1 }
    }

    pub(crate) fn begin_segment(&mut self, due: Instant) {
        self.pipeline.begin_segment(due);
    }

    pub(crate) fn set_segments(&mut self, segments: Segments) {
        self.pipeline.segments = Some(segments);
    }

    /// The version being played.
    pub fn info(&self) -> &ObjectInfo {
        &self.pipeline.version().info
    }

    /// The offset of the next byte. The bytes of one chunk, or one read, follow on from it at any speed.
    pub fn position(&self) -> u64 {
        self.pipeline.position()
    }

    /// The next bytes, or `None` at the end. Nothing is lost if the future is dropped.
    pub async fn chunk(&mut self) -> Result<Option<Bytes>> {
        futures::TryStreamExt::try_next(self).await
    }

    /// Goes on from `offset` to the end of the object, under the same lease and at the same speed.
    pub fn seek(&mut self, offset: u64) -> Result<()> {
        let range = self.pipeline.version().resolve(offset..)?;
        self.pipeline.restart(range.start, self.speed);
        Ok(())
    }

    /// Goes on from the present position in fast forward (2 to 64), rewind (-1 to -64) or normal play (1).
    ///
    /// A scan plays one piece of every `speed`, each about a block long, and ends at the end or
    /// the beginning of the object. Bytes come at the usual rate, under the same lease and the same
    /// promise, and [`position`](Self::position) shows the jumps. A change is served like a seek.
    pub fn set_speed(&mut self, speed: i32) -> Result<()> {
        if check_speed(speed)? != self.speed {
            self.speed = speed;
            self.pipeline.restart(self.position(), speed);
        }
        Ok(())
    }

    /// 1 in normal play.
    pub fn speed(&self) -> i32 {
        self.speed
    }

    /// The longest that a start, a seek or a change of speed waits for a time slot, before its
    /// first reads. Zero unless the object is striped.
    pub fn worst_slot_wait(&self) -> Duration {
        self.pipeline.lease().map_or(Duration::ZERO, LeaseUse::worst_slot_wait)
    }

    /// Seeks to the key frame at or before `time`. See [`Object::start_offset`](crate::Object::start_offset).
    pub fn seek_to_time(&mut self, time: Duration) -> Result<()> {
        self.seek(self.pipeline.version().start_offset(time)?)
    }

    /// Stops the stream's clock and keeps the lease. The caller may go on filling its own buffer.
    pub fn pause(&mut self) {
        self.pipeline.clock().pause(Instant::now());
    }

    /// Starts the clock again.
    pub fn resume(&mut self) {
        self.pipeline.clock().resume(Instant::now());
    }

    /// Start-up time and stalls so far.
    pub fn stats(&self) -> PlayStats {
        self.pipeline.stats()
    }
}

fn check_speed(speed: i32) -> Result<i32> {
    if (1..=MAX_SPEED).contains(&speed.unsigned_abs()) {
        return Ok(speed);
    }
    let advice = format!("use 1 to {MAX_SPEED}, or -1 to -{MAX_SPEED} to rewind");
    Err(Error::Invalid(format!("cannot play at speed {speed}: {advice}")))
}

impl_stream_and_async_read!(Player);

impl fmt::Debug for Player {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Player").field("key", &self.info().key).field("position", &self.position()).finish()
    }
}
