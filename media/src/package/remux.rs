//! Makes one segment: gets its samples out of the file's own container, times them, and lists them in a fragment.
//!
//! The result depends only on the plan and on the segment's own part of the file, so it is the same whatever was played
//! before.

use std::ops::Range;

use bytes::Bytes;
use capstan_proto::v1::{PackageContainer, PackagePlan, PackageTrack};

use super::{
    boxes::{self, Listed},
    excerpt::Excerpt,
    track::Track,
};
use crate::{
    container::{matroska, mp4::Movie, mpeg_ts},
    input::Input,
    plan::Piece,
    sample::{Sample, SoundClock},
};

/// A shorter gap in the sound is left, since it may only be the jitter of a recorder's clock.
const LEAST_GAP_MS: i64 = 50;
/// The most frames of silence in one segment.
const MAX_SILENT_FRAMES: i64 = 4096;
/// How much longer than its source a segment may be. Hostile tables could name the same bytes many times over.
const MAX_ADDED_BYTES: u64 = 8 << 20;
/// Shorter runs of bytes are copied together, since each piece of a response has a cost of its own.
const LEAST_SLICE_BYTES: usize = 4096;

/// A sample with the time at which it is decoded, and the time at which it is shown.
type Timed = (i64, i64, Sample);

/// Returns `None` if the file does not hold what the plan says.
pub(super) fn make(
    plan: &PackagePlan,
    movie: Option<&Movie>,
    track: &Track,
    number: usize,
    file: &Excerpt,
) -> Option<Vec<Bytes>> {
    let (segment, description) = (&track.segments[number], &track.description);
    let mut samples =
        segment.piece.as_ref().map_or(Some(Vec::new()), |it| demux(plan, movie, description, it, file))?;
    for sample in &mut samples {
        let shift =
            description.shift_offsets.partition_point(|&offset| offset <= sample.source.start).checked_sub(1)?;
        sample.time = sample.time.map(|time| time + description.shift_ticks[shift]);
    }
    let (timed, end) = match track.is_picture() {
        true => time_pictures(track, number, samples)?,
        false => (time_sound(description, segment.times.clone(), samples), segment.times.end),
    };

    // Times that do not rise come from damage. Each sample still gets a tick, so that players accept the rest.
    let most_bytes = segment.source().end - segment.source().start + MAX_ADDED_BYTES;
    let start = timed.first()?.0.max(0);
    let ends = timed.iter().skip(1).map(|(decode_time, ..)| *decode_time).chain([end]);
    let (mut listed, mut decode_time, mut total_bytes) = (Vec::with_capacity(timed.len()), start, 0);
    for ((_, time, sample), end) in timed.iter().zip(ends) {
        let bytes = sample.prefix.len() as u64 + (sample.data.end - sample.data.start);
        total_bytes = Some(total_bytes + bytes).filter(|&total| total <= most_bytes)?;
        let duration_ticks = (end - decode_time).clamp(1, i32::MAX.into()) as u32;
        let delay = if track.is_picture() { time - decode_time } else { 0 };
        let delay_ticks = delay.clamp(i32::MIN.into(), i32::MAX.into()) as i32;
        listed.push(Listed { duration_ticks, bytes: bytes as u32, is_key: sample.is_key, delay_ticks });
        decode_time += i64::from(duration_ticks);
    }
    // Sound is copied, so that it can wait for its request without keeping the picture's bytes in memory.
    let least_slice_bytes = if track.is_picture() { LEAST_SLICE_BYTES } else { usize::MAX };
    let mut body =
        Body { pieces: Vec::new(), copied: boxes::segment_head(number, start as u64, &listed), least_slice_bytes };
    let mut run = 0..0;
    for (.., sample) in timed {
        if !sample.prefix.is_empty() || sample.data.start != run.end {
            body.add_from(file, std::mem::replace(&mut run, sample.data.clone()))?;
            body.add(sample.prefix);
        }
        run.end = sample.data.end;
    }
    body.add_from(file, run)?;
    body.end_copy();
    Some(body.pieces)
}

fn demux(
    plan: &PackagePlan,
    movie: Option<&Movie>,
    track: &PackageTrack,
    piece: &Piece,
    file: &Excerpt,
) -> Option<Vec<Sample>> {
    let (source, wanted) = (&piece.source, piece.samples as usize);
    let (mut skipped, mut samples) = (piece.skipped_samples as usize, Vec::new());
    match plan.container() {
        PackageContainer::Mp4 => {
            let (movie, fragments) = (movie?, Some(plan.fragments_offset).filter(|&offset| offset > 0));
            let (track, is_in_tables) = (movie.track(track.id)?, fragments.is_none_or(|offset| source.start < offset));
            if is_in_tables {
                (skipped, samples) = (0, track.samples_from(piece.state).take(wanted).collect());
            }
            if samples.len() < wanted {
                let (pieces, count) =
                    (file.slices(source.start.max(fragments?)..source.end)?, skipped + wanted - samples.len());
                let decode_time = (!is_in_tables).then_some(piece.state);
                samples.extend(Input::parse(pieces, async |input| {
                    movie.read_fragments(input, track, decode_time, count).await
                }));
            }
        }
        PackageContainer::MpegTs => {
            let (stride, state) = (plan.packet_bytes as usize, piece.state as usize);
            samples = Input::parse(file.slices(source.clone())?, async |input| {
                mpeg_ts::read_samples(input, track, stride, state, wanted).await
            });
        }
        _ => {
            let (tick_ns, state, count) = (plan.tick_ns, piece.state as u64, skipped + wanted);
            samples = Input::parse(file.slices(source.clone())?, async |input| {
                matroska::read_samples(input, track, tick_ns, (state, source.end), count).await
            });
        }
    }
    let samples: Vec<_> = samples.into_iter().skip(skipped).take(wanted).collect();
    (samples.len() == wanted).then_some(samples)
}

/// Gives pictures decode times, since Matroska has none and edits spoil an MP4's. As in an encoder, a frame is decoded when
/// the frame that comes so many places earlier is shown. Also returns the time at which the next segment is decoded.
fn time_pictures(track: &Track, number: usize, mut samples: Vec<Sample>) -> Option<(Vec<Timed>, i64)> {
    let (segment, delay) = (&track.segments[number], track.description.reorder_frames as usize);
    if segment.is_padding {
        samples[0].time = Some(segment.times.start);
    }
    let (start, step_ticks) = (track.decode_time(segment), i64::from(segment.piece.as_ref()?.step_ticks));
    let mut shown = samples.iter().map(|sample| sample.time).collect::<Option<Vec<_>>>()?;
    shown.sort_unstable();
    let decode_time = |at: usize| at.checked_sub(delay).map_or(start + at as i64 * step_ticks, |at| shown[at]);
    let end = match track.segments.get(number + 1) {
        Some(next) => track.decode_time(next),
        None => decode_time(shown.len() - 1) + segment.times.end - shown[shown.len() - 1],
    };
    let timed = samples.into_iter().enumerate().map(|(at, sample)| Some((decode_time(at), sample.time?, sample)));
    Some((timed.collect::<Option<_>>()?, end))
}

/// Times sound as the cutter did, and fills its gaps with silence up to the end of the segment.
fn time_sound(track: &PackageTrack, times: Range<i64>, samples: Vec<Sample>) -> Vec<Timed> {
    let (frame_ticks, mut silent_left) = (i64::from(track.frame_ticks), MAX_SILENT_FRAMES);
    let (is_all_silent, least_gap) = (samples.is_empty(), LEAST_GAP_MS * i64::from(track.timescale) / 1000);
    let mut fill = |timed: &mut Vec<Timed>, gap: Range<i64>| {
        if !track.silence.is_empty() && frame_ticks > 0 && (gap.end - gap.start >= least_gap || is_all_silent) {
            let count = ((gap.end - gap.start) / frame_ticks).min(silent_left);
            let silence = Sample { is_key: true, prefix: track.silence.clone(), ..Sample::default() };
            timed.extend((0..count).map(|at| (gap.start + at * frame_ticks, 0, silence.clone())));
            silent_left -= count;
        }
    };
    let (mut clock, mut timed, mut end) = (SoundClock::new(track, times.start), Vec::new(), times.start);
    for (at, sample) in samples.into_iter().enumerate() {
        let placed = clock.place(sample.time.filter(|_| at > 0), sample.duration_ticks);
        fill(&mut timed, end..placed.start);
        timed.push((placed.start, 0, sample));
        end = placed.end;
    }
    fill(&mut timed, end..times.end);
    timed
}

/// A segment's bytes, as slices of what was read and as copies of what lies between them.
struct Body {
    pieces: Vec<Bytes>,
    copied: Vec<u8>,
    least_slice_bytes: usize,
}

impl Body {
    fn add(&mut self, bytes: Bytes) {
        if bytes.len() < self.least_slice_bytes {
            self.copied.extend_from_slice(&bytes);
        } else {
            self.end_copy();
            self.pieces.push(bytes);
        }
    }

    fn add_from(&mut self, file: &Excerpt, range: Range<u64>) -> Option<()> {
        if !range.is_empty() {
            file.slices(range)?.into_iter().for_each(|(_, slice)| self.add(slice));
        }
        Some(())
    }

    fn end_copy(&mut self) {
        if !self.copied.is_empty() {
            self.pieces.push(std::mem::take(&mut self.copied).into_boxed_slice().into());
        }
    }
}
