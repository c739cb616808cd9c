//! Gathers what a parser reports, in the same terms for every container, and makes the index from it.

use std::ops::Range;

use capstan_proto::{
    limits::MAX_BITS_PER_SECOND,
    v1::{MediaRate, Track, TrackKind},
};

use crate::{
    cutter::Cutter,
    index::{Index, MAX_DURATION_MS, MAX_KEY_FRAMES, MAX_NAME_BYTES, MAX_SCHEDULE_POINTS, MAX_TRACKS, Point},
    timeline::Timeline,
};

const MAX_SECONDS: f64 = MAX_DURATION_MS as f64 / 1000.0;
/// Anything shorter is a still picture.
const MIN_SECONDS: f64 = 0.05;
/// A track's timestamps go back a little, for reordered frames. Going back further than this is a restart of its clock.
const MAX_REORDER_SECONDS: f64 = 2.0;
/// A last packet with no stated duration lasts as long as the one before it, up to this.
const MAX_GUESSED_SECONDS: f64 = 1.0;
const MIN_KEY_FRAME_GAP_MS: u64 = 1000;

/// One packet of a container that interleaves its tracks and stamps their packets.
#[derive(Clone, Copy, Default)]
pub(crate) struct Packet {
    pub(crate) track_id: u64,
    /// Where the packet begins. It is taken to reach to the next, and so bears the container's overhead.
    pub(crate) offset: u64,
    /// The timestamp, by the container's own clock.
    pub(crate) seconds: f64,
    /// How long the packet plays, or 0 if the container does not say.
    pub(crate) duration_seconds: f64,
    /// For a key frame, the offset from which a demuxer must read to get it.
    pub(crate) key_offset: Option<u64>,
}

/// Turns one track's timestamps into times from the start of the title.
struct Clock {
    shift_seconds: f64,
    latest_seconds: f64,
    step_seconds: f64,
}

#[derive(Default)]
pub(crate) struct Builder {
    tracks: Vec<(Track, Option<Clock>)>,
    /// A timestamp that leaps further ahead than this is a jump of the clock, not a silence. `None` believes all.
    pub(crate) max_gap_seconds: Option<f64>,
    /// Replaces the duration that the packets show, if it is shorter.
    pub(crate) stated_seconds: Option<f64>,
    /// The shift of the first clock, which the other tracks share.
    shift_seconds: Option<f64>,
    /// The last packet's offset and times. Its length is known when the next packet begins.
    open_packet: Option<(u64, Range<f64>)>,
    timeline: Timeline,
    /// The part of the file that holds the packets.
    extent: Option<Range<u64>>,
    end_seconds: f64,
    key_frames: Vec<Point>,
    /// How often `key_frames` has been thinned by half.
    thinnings: u32,
    /// The parsers of the containers that can be packaged report every sample to this too.
    pub(crate) cutter: Cutter,
}

impl Builder {
    /// Declares a track. Packets of any other are counted with the packet before them.
    pub(crate) fn track(&mut self, id: u64, kind: TrackKind, codec: &[u8]) {
        if self.tracks.len() < MAX_TRACKS && self.kind_of(id).is_none() {
            let letters = codec.iter().filter(|byte| byte.is_ascii_graphic()).take(MAX_NAME_BYTES);
            let codec = letters.map(|&byte| char::from(byte)).collect();
            self.tracks.push((Track { id, kind: kind.into(), codec }, None));
        }
    }

    pub(crate) fn kind_of(&self, id: u64) -> Option<TrackKind> {
        self.tracks.iter().find(|(track, _)| track.id == id).map(|(track, _)| track.kind())
    }

    /// Reports the next packet in the file.
    pub(crate) fn packet(&mut self, packet: Packet) {
        let Some(seconds) = self.title_seconds(&packet) else { return };
        // Several packets may share one unit of the container, which is then needed for the first of them.
        if self.open_packet.as_ref().is_none_or(|(offset, _)| *offset != packet.offset) {
            self.end_packet(packet.offset);
            self.open_packet = Some((packet.offset, seconds..seconds + packet.duration_seconds));
        }
        if let Some(offset) = packet.key_offset {
            self.key_frame(packet.track_id, seconds, offset);
        }
    }

    /// Reports that the last packet ends at `offset`, and that what follows is not played.
    pub(crate) fn end_packet(&mut self, offset: u64) {
        if let Some((start, seconds)) = self.open_packet.take() {
            self.span(seconds, start..offset.max(start));
        }
    }

    /// Reports bytes that play over these times from the start of the title, for a container with sample tables.
    pub(crate) fn span(&mut self, seconds: Range<f64>, bytes: Range<u64>) {
        if !bytes.is_empty() && 0.0 <= seconds.start && seconds.start <= seconds.end && seconds.end <= MAX_SECONDS {
            self.timeline.add(seconds.start, seconds.end, bytes.end - bytes.start);
            self.end_seconds = self.end_seconds.max(seconds.end);
            let extent = self.extent.get_or_insert(bytes.clone());
            *extent = extent.start.min(bytes.start)..extent.end.max(bytes.end);
        }
    }

    /// Reports a key frame. Only those of the first video track are kept, or else those of the first track.
    pub(crate) fn key_frame(&mut self, track_id: u64, seconds: f64, offset: u64) {
        let point = Point { time_ms: (seconds * 1000.0).round() as u64, offset };
        let gap_ms = MIN_KEY_FRAME_GAP_MS << self.thinnings;
        let follows = |last: &Point| point.time_ms >= last.time_ms.saturating_add(gap_ms) && offset > last.offset;
        if point.time_ms > MAX_DURATION_MS || !self.key_frames.last().is_none_or(follows) {
            return;
        }
        let video = self.tracks.iter().find(|(track, _)| track.kind() == TrackKind::Video);
        if video.or(self.tracks.first()).is_some_and(|(track, _)| track.id == track_id) {
            if self.key_frames.len() == MAX_KEY_FRAMES {
                self.key_frames = self.key_frames.iter().copied().step_by(2).collect();
                self.thinnings += 1;
            }
            self.key_frames.push(point);
        }
    }

    /// Recordings are cut and joined, and broadcast clocks wrap. Wherever a track's clock jumps, the track is taken to
    /// go on from where it was, as players take it.
    fn title_seconds(&mut self, packet: &Packet) -> Option<f64> {
        let &Packet { track_id, seconds: stamp_seconds, .. } = packet;
        let has_video = self.tracks.iter().any(|(track, _)| track.kind() == TrackKind::Video);
        let (track, clock) = self.tracks.iter_mut().find(|(track, _)| track.id == track_id)?;
        let shift_seconds = *self.shift_seconds.get_or_insert(-Some(stamp_seconds).filter(|it| it.is_finite())?);
        let is_new = clock.is_none();
        // In a broadcast a new track begins now, whatever its clock says. In a file it may begin at the start, and only
        // be stored after the other tracks.
        let latest_seconds = if self.max_gap_seconds.is_some() { self.end_seconds } else { 0.0 };
        let clock = clock.get_or_insert(Clock { shift_seconds, latest_seconds, step_seconds: 0.0 });
        let step = stamp_seconds + clock.shift_seconds - clock.latest_seconds;
        if !(-MAX_REORDER_SECONDS..=self.max_gap_seconds.unwrap_or(MAX_SECONDS)).contains(&step) {
            clock.shift_seconds = clock.latest_seconds + clock.step_seconds - stamp_seconds;
        } else if step > 0.0 && !is_new {
            clock.step_seconds = step.min(MAX_GUESSED_SECONDS);
        }
        let seconds = (stamp_seconds + clock.shift_seconds).max(0.0);
        clock.latest_seconds = if is_new { seconds } else { clock.latest_seconds.max(seconds) };
        if track.kind() != TrackKind::Subtitles && seconds <= MAX_SECONDS {
            // A picture lasts as long as the one before. Sound is bundled, and its last bundle may be much shorter.
            let needs_guess = packet.duration_seconds == 0.0 && (track.kind() == TrackKind::Video || !has_video);
            let guessed_seconds = if needs_guess { clock.step_seconds } else { 0.0 };
            self.end_seconds = self.end_seconds.max(seconds + guessed_seconds);
        }
        Some(seconds)
    }

    /// Makes the index of a file of `size` bytes, of which `read_to` were read, and whose packets end by `end_offset`.
    pub(crate) fn finish(mut self, container: &str, end_offset: u64, read_to: u64, size: u64) -> Option<Index> {
        self.end_packet(end_offset);
        let extent = self.extent.map(|extent| extent.start..extent.end.min(size)).filter(|it| !it.is_empty())?;
        let stated_seconds = self.stated_seconds.filter(|&seconds| seconds > 0.0);
        let read_seconds = stated_seconds.map_or(self.end_seconds, |stated| stated.min(self.end_seconds));
        let is_estimate = read_to < size;
        let unread_bytes = if is_estimate { size - extent.end } else { 0 };
        let seconds = read_seconds * (1.0 + unread_bytes as f64 / (extent.end - extent.start) as f64);
        let mean = (size as f64 * 8.0 / seconds).round() as u64;
        if !(MIN_SECONDS..=MAX_SECONDS).contains(&seconds) || !(1..=MAX_BITS_PER_SECOND).contains(&mean) {
            return None;
        }
        let duration_ms = (seconds * 1000.0).round() as u64;
        let peak = (self.timeline.peak_bits_per_second().round() as u64).clamp(mean, MAX_BITS_PER_SECOND);

        // The timeline counts only packets, so its totals are stretched over whatever else lies between them.
        let curve = self.timeline.curve(MAX_SCHEDULE_POINTS - 1);
        let stretch = (extent.end - extent.start) as f64 / curve[curve.len() - 1].1;
        let point = |(seconds, bytes): (f64, f64)| Point {
            time_ms: ((seconds.min(read_seconds) * 1000.0) as u64).min(duration_ms),
            offset: extent.start.saturating_add((bytes * stretch).round() as u64).min(extent.end),
        };
        let unread = is_estimate.then_some(Point { time_ms: duration_ms, offset: size });
        self.key_frames.retain(|point| point.time_ms <= duration_ms && point.offset < size);
        Some(Index {
            container: container.to_owned(),
            rate: MediaRate { mean_bits_per_second: mean, peak_bits_per_second: peak, duration_ms },
            tracks: self.tracks.into_iter().map(|(track, _)| track).collect(),
            schedule: curve.into_iter().map(point).chain(unread).collect(),
            key_frames: self.key_frames,
            is_estimate,
            package: self.cutter.finish(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_track_that_is_stored_after_another_plays_beside_it() {
        let mut builder = Builder::default();
        for track_id in 0..2 {
            builder.track(track_id, TrackKind::Audio, b"");
            for second in 0..60 {
                let (offset, seconds) = ((track_id * 60 + second) * 1000, second as f64);
                builder.packet(Packet { track_id, offset, seconds, duration_seconds: 1.0, key_offset: None });
            }
        }
        let rate = builder.finish("avi", 120_000, 120_000, 120_000).unwrap().rate();
        assert_eq!((rate.duration_ms, rate.peak_bits_per_second), (60_000, 16_000));
    }
}
