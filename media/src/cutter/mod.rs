//! Plans a title's segments while it is indexed, so that its playlists can later be made without reading it.
//!
//! A parser declares the tracks and then reports every sample, in the order of the file. The picture is cut at key frames.
//! Sound is cut at the same places in the file, rather than at the same times, so that one read serves both. Subtitles
//! are scattered through the whole file, and are small, so their text is kept.

mod clock;
mod track;

use std::{collections::BTreeMap, ops::Range};

use capstan_proto::v1::{Codec, PackageContainer, PackagePlan, PackageTrack, StoredPackage, TrackKind};
use prost::Message;

use self::{
    clock::Clock,
    track::{TrackCutter, is_too_large},
};
use crate::{
    codec::{is_described, kind_of},
    index::{MAX_DURATION_MS, MAX_TRACKS},
    plan::{self, MAX_PIECES, MAX_PLAN_BYTES, MAX_SHIFTS, MAX_SOURCE_BYTES},
    sample::{Sample, rescale},
    subtitles::{self, Cue},
};

/// The picture is cut at the first key frame after this. Players hold whole segments, so short ones start sooner and
/// need less memory. It is a little under 2 s, so that a key frame which comes a frame early is not passed over.
const PICTURE_SECONDS: f64 = 1.9;
/// The longest piece of sound: in a title with no picture, and where the picture lies elsewhere in the file.
const LONE_SOUND_SECONDS: f64 = 4.0;
const SOUND_SECONDS: f64 = 12.0;
/// The most subtitles that are converted, counted with their markup and once they have been decompressed.
const MAX_MARKUP_BYTES: usize = 256 << 20;
const MICROSECONDS: u64 = 1_000_000;
const TOO_LONG: &str = "it has too many segments";

#[derive(Default)]
pub(crate) struct Cutter {
    /// The parser fills in what it knows of the container. No package is made unless it names one.
    pub(crate) plan: PackagePlan,
    pub(crate) clock: Clock,
    tracks: Vec<TrackCutter>,
    has_picture: bool,
    picture_cuts: u64,
    pieces: usize,
    /// How often the pieces have been joined in pairs.
    thinnings: i32,
    /// Each track's cues, timed by the container's clock.
    cues: BTreeMap<u64, Vec<Cue>>,
    cue_bytes: usize,
    markup_bytes: usize,
}

impl Cutter {
    /// Declares a track. Of several pictures, only the first that can be carried is cut.
    pub(crate) fn declare(&mut self, track: PackageTrack) {
        if self.tracks.len() < MAX_TRACKS && self.tracks.iter().all(|known| known.track.id != track.id) {
            let is_picture = kind_of(&track) == TrackKind::Video;
            let is_wanted = track.codec() != Codec::Unspecified && !(is_picture && self.has_picture);
            self.has_picture |= is_picture && is_wanted;
            if is_wanted && kind_of(&track) == TrackKind::Subtitles {
                self.cues.insert(track.id, Vec::new());
            }
            self.tracks.push(TrackCutter::new(track, is_wanted));
        }
    }

    /// The track with this id, if its samples are wanted.
    pub(crate) fn track(&self, id: u64) -> Option<&PackageTrack> {
        Some(&self.tracks[self.position(id)?].track)
    }

    /// Like [`track`](Self::track), for a parser that completes the track from its first frame.
    pub(crate) fn track_mut(&mut self, id: u64) -> Option<&mut PackageTrack> {
        self.position(id).map(|at| &mut self.tracks[at].track)
    }

    fn position(&self, id: u64) -> Option<usize> {
        self.tracks.iter().position(|it| it.track.id == id && it.is_wanted).filter(|_| !self.has_failed())
    }

    /// Gives up. The reason completes a sentence about the title.
    pub(crate) fn fail(&mut self, reason: impl Into<String>) {
        if !self.has_failed() {
            self.plan.error = reason.into();
        }
    }

    pub(crate) fn has_failed(&self) -> bool {
        !self.plan.error.is_empty()
    }

    /// Reports the next sample of a track of pictures or sound.
    pub(crate) fn sample(&mut self, id: u64, sample: &Sample) {
        let Some(at) = self.position(id).filter(|&at| is_described(&self.tracks[at].track)) else { return };
        let (cutter, stretch) = (&mut self.tracks[at], 2_f64.powi(self.thinnings));
        if let Some(stamp) = sample.stamp {
            self.clock.follow(&mut cutter.shifts, stamp, cutter.track.timescale, sample.source.start);
        }
        let time = sample.time.map(|time| time + cutter.shifts.current());
        let is_picture = kind_of(&cutter.track) == TrackKind::Video;
        let begins = if is_picture {
            time.is_some_and(|time| cutter.add_picture(sample, time, PICTURE_SECONDS * stretch))
        } else {
            let most_seconds = if self.has_picture { SOUND_SECONDS } else { LONE_SOUND_SECONDS };
            cutter.add_sound(sample, time, self.picture_cuts, most_seconds * stretch)
        };
        self.picture_cuts += u64::from(begins && is_picture);
        self.pieces += usize::from(begins);
        let Some(piece) = cutter.pieces.last() else { return };
        let end_seconds = cutter.seconds(piece.times.end + 1);
        self.clock.end_seconds = Some(self.clock.end_seconds.map_or(end_seconds, |end| end.max(end_seconds)));
        if is_too_large(piece) {
            self.fail(format!("one of its segments would be over {} MiB", MAX_SOURCE_BYTES >> 20));
        } else if cutter.shifts.all.len() >= MAX_SHIFTS {
            self.fail(format!("its timestamps jump {MAX_SHIFTS} times or more"));
        } else if self.pieces >= MAX_PIECES {
            self.thin();
        }
    }

    /// Reports a subtitle, which is shown between these times by the container's clock.
    pub(crate) fn cue(&mut self, id: u64, seconds: Range<f64>, text: &[u8]) {
        let Some(at) = self.position(id) else { return };
        self.markup_bytes += text.len();
        if self.markup_bytes > MAX_MARKUP_BYTES {
            return self.leave_out(id);
        }
        let [start_ms, end_ms] =
            [seconds.start, seconds.end].map(|time| ((time + self.clock.shift_seconds) * 1000.0).round() as u64);
        let Some(cue) = Cue::from_sample(self.tracks[at].track.codec(), start_ms..end_ms, text) else { return };
        let cues = self.cues.entry(id).or_default();
        self.cue_bytes += cue.size();
        cues.push(cue);
        // The track that has taken most is left out, rather than cut every track short.
        if self.cue_bytes > subtitles::MAX_BYTES {
            let sizes = self.cues.iter().map(|(&id, cues)| (cues.iter().map(Cue::size).sum::<usize>(), id));
            self.leave_out(sizes.max().expect("a cue has just been added").1);
        }
    }

    fn leave_out(&mut self, subtitles_id: u64) {
        self.cue_bytes -= self.cues.remove(&subtitles_id).iter().flatten().map(Cue::size).sum::<usize>();
        self.tracks.retain(|cutter| cutter.track.id != subtitles_id);
    }

    fn thin(&mut self) {
        self.tracks.iter_mut().for_each(TrackCutter::thin);
        (self.thinnings, self.pieces) = (self.thinnings + 1, self.tracks.iter().map(|it| it.pieces.len()).sum());
        if self.pieces > MAX_PIECES / 4 * 3 {
            self.fail(TOO_LONG);
        }
    }

    pub(crate) fn finish(mut self) -> Option<StoredPackage> {
        if self.plan.container() == PackageContainer::Unspecified {
            return None;
        }
        self.tracks.iter_mut().for_each(TrackCutter::end_pictures);
        self.check_tracks();
        self.move_to_zero();
        let mut plan = self.encode();
        for _ in 0..2 {
            if plan.len() > MAX_PLAN_BYTES {
                self.thin();
                plan = self.encode();
            }
        }
        if plan.len() > MAX_PLAN_BYTES {
            self.tracks.clear();
            self.fail(TOO_LONG);
            plan = self.encode();
        }
        let start_ms = (self.plan.container_start_us / 1000) as u64;
        let text = |(id, cues): (u64, Vec<Cue>)| {
            let cues = subtitles::tidy(cues.into_iter().map(|cue| cue.earlier_by(start_ms)).collect());
            (id, plan::compress(subtitles::to_webvtt(&cues, None).as_bytes()))
        };
        Some(StoredPackage { format: plan::FORMAT, plan, subtitles: self.cues.into_iter().map(text).collect() })
    }

    /// Fails if there is nothing to play. A film is not offered as its sound alone, since nobody wants that.
    fn check_tracks(&mut self) {
        let of_kind = |kind| self.tracks.iter().filter(move |it| kind_of(&it.track) == kind);
        let is_cut = |kind| of_kind(kind).any(|it| !it.pieces.is_empty());
        let reason = match (of_kind(TrackKind::Video).next(), of_kind(TrackKind::Audio).next()) {
            _ if is_cut(TrackKind::Video) => return,
            (Some(picture), _) if !self.has_picture => {
                format!("its picture is {}, and only H.264, HEVC, AV1 and VP9 are carried", picture.track.codec_name)
            }
            _ if is_cut(TrackKind::Audio) && !self.has_picture => return,
            (Some(picture), _) => {
                format!("its picture, {}, has no key frame that can be read", picture.track.codec_name)
            }
            (_, Some(sound)) if !sound.is_wanted => {
                let carried = "AAC, MP3, AC-3, E-AC-3, Opus and FLAC";
                format!("its sound is {}, and only {carried} are carried", sound.track.codec_name)
            }
            _ => "it has no picture or sound that can be read".to_owned(),
        };
        self.fail(reason);
    }

    /// Shifts all the tracks alike, so that the first frame to be decoded is at time 0. Edit lists could leave the times
    /// as they are, but many players ignore those.
    fn move_to_zero(&mut self) {
        let cut = || self.tracks.iter().filter_map(|it| Some((&it.track, it.pieces.first()?)));
        let us = |track: &PackageTrack, ticks: i64| rescale(ticks, track.timescale.into(), MICROSECONDS);
        let shown_us = cut().map(|(track, first)| us(track, first.times.start)).min().unwrap_or(0);
        // A picture that starts late is padded, and so it too may be decoded this long before anything is shown.
        let delays =
            cut().map(|(track, first)| -us(track, -i64::from(track.reorder_frames) * i64::from(first.step_ticks)));
        let decoded_us = shown_us - delays.max().unwrap_or(0);
        self.plan.container_start_us = shown_us.max(0);
        self.plan.start_us = self.plan.container_start_us.abs_diff(decoded_us);
        let mut is_sane = self.plan.start_us / 1000 <= MAX_DURATION_MS;
        for cutter in self.tracks.iter_mut().filter(|it| !it.pieces.is_empty()) {
            let timescale = u64::from(cutter.track.timescale);
            let (shift, mut earliest) = (-rescale(decoded_us, MICROSECONDS, timescale), 0);
            for piece in &mut cutter.pieces {
                let start = (piece.times.start + shift).max(earliest);
                (piece.times, earliest) = (start..(piece.times.end + shift).max(start + 1), start + 1);
                is_sane &= rescale(piece.times.end, timescale, 1000) <= MAX_DURATION_MS as i64;
            }
            let shifts = [(0, 0)].into_iter().chain(cutter.shifts.all.drain(..));
            (cutter.track.shift_offsets, cutter.track.shift_ticks) = shifts.map(|(at, own)| (at, own + shift)).unzip();
        }
        if !is_sane {
            // A plan that breaks a limit could not be opened, even to read its error.
            self.plan.start_us = 0;
            for track in self.tracks.iter_mut().map(|cutter| &mut cutter.track) {
                (track.shift_offsets, track.shift_ticks) = Default::default();
            }
            self.fail("its timestamps make no sense");
        }
    }

    fn encode(&self) -> bytes::Bytes {
        let track = |cutter: &TrackCutter| {
            let pieces = (!cutter.pieces.is_empty() && !self.has_failed()).then(|| plan::to_columns(&cutter.pieces));
            PackageTrack { pieces, ..cutter.track.clone() }
        };
        let plan = PackagePlan { tracks: self.tracks.iter().map(track).collect(), ..self.plan.clone() };
        plan::compress(&plan.encode_to_vec())
    }
}
