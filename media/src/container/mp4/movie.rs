//! An MP4's tracks as a package needs them: every sample, from the tables and from fragments, with the edits applied.

use std::ops::Range;

use bytes::Bytes;
use capstan_proto::v1::{Codec, PackageTrack, TrackKind};

use super::{
    boxes::{children, find, header},
    edits::{self, Edit, MAX_EDITS},
    entry,
    fragment::{self, Defaults, Run},
    header::Header,
    table::{Place, Row, Table},
};
use crate::{
    codec::kind_of,
    index::MAX_TRACKS,
    input::Input,
    sample::{MAX_TICKS, Sample},
};

/// The most samples in all the tables, which is about five days of film.
const MAX_SAMPLES: u64 = 32 << 20;
/// The most samples that one track has in one fragment.
const MAX_FRAGMENT_SAMPLES: u64 = 1 << 18;
/// Every edit looks at every sample of its track. A sample counts once towards the limit for so many edits.
const EDITS_PER_STEP: usize = 8;
/// The place in the tables is saved once in so many samples.
const PLACE_STEP: u32 = 1024;
/// The least timescale of a picture with edits, and of one whose edits hide much. Hidden frames take a few ticks each.
const EDITED_TIMESCALE: u32 = 10_000;
const CUT_TIMESCALE: u32 = 90_000;
/// A track of still pictures with no more samples than this is a cover, or illustrates the chapters.
const MAX_STILLS: u32 = 1000;

/// The parsed `moov` box.
#[derive(Default)]
pub(crate) struct Movie {
    pub(crate) tracks: Vec<MovieTrack>,
    defaults: Vec<(u32, Defaults)>,
}

pub(crate) struct MovieTrack {
    pub(crate) track: PackageTrack,
    table: Table,
    places: Vec<Place>,
    /// The decode time at which the tables end.
    pub(super) end_time: i64,
    edits: Vec<Edit>,
    media_timescale: u32,
    /// How many of the track's ticks make one of the media's.
    fineness: u32,
    /// If the track has several entries, each one's parameter sets. They go before every key frame.
    parameter_sets: Vec<Bytes>,
}

impl Movie {
    /// Reads the tracks, and their tables as far as the samples lie before the offset `end`. The error completes a
    /// sentence about the title.
    pub(crate) fn read(moov: &Bytes, end: u64) -> Result<Self, String> {
        let is_fragmented = find(moov, &[b"mvex"]).is_some();
        let traks = || children(moov, b"trak").take(MAX_TRACKS);
        let chapters = traks().filter_map(|trak| find(trak, &[b"tref", b"chap"])).flat_map(|ids| ids.as_chunks().0);
        let chapters: Vec<_> = chapters.take(MAX_TRACKS).map(|&id| u32::from_be_bytes(id)).collect();
        // Every sample takes at least a byte of the file, unless the tables lie.
        let (mut movie, mut samples_left) = (Self::default(), MAX_SAMPLES.min(end));
        let mut played_left = samples_left;
        for (trak, header) in traks().filter_map(|trak| Some((trak, Header::read(moov, trak)?))) {
            let Header { id, kind, timescale, movie_timescale, defaults, stbl } = header;
            movie.defaults.push((id, defaults));
            let is_played = kind != TrackKind::Unspecified && !chapters.contains(&id);
            let Some((mut track, parameter_sets)) = entry::read(trak, id, kind, timescale).filter(|_| is_played) else {
                continue;
            };
            let table = Table::new(moov, stbl).unwrap_or_default();
            let is_still = matches!(&*track.codec_name, "jpeg" | "png") && table.count <= MAX_STILLS && !is_fragmented;
            if movie.track(id.into()).is_some() || (is_still && traks().count() > 1 && is_slow(&table, timescale)) {
                continue;
            }
            let edits = edits::read(trak, movie_timescale, timescale, is_fragmented);
            let edits = edits.ok_or_else(|| format!("one of its tracks has more than {MAX_EDITS} edits"))?;
            let least_timescale = match &edits[..] {
                _ if kind != TrackKind::Video => 1,
                [edit] if edit.media.start < 0 => 1,
                [edit] if edit.media.start <= (timescale / 4).into() => EDITED_TIMESCALE,
                _ => CUT_TIMESCALE,
            };
            let fineness = least_timescale.div_ceil(timescale);
            track.timescale *= fineness;
            let (places, media_timescale) = (Vec::new(), timescale);
            let mut read =
                MovieTrack { track, table, places, end_time: 0, edits, media_timescale, fineness, parameter_sets };
            if read.track.codec() != Codec::Unspecified {
                read.survey(end, &mut samples_left).ok_or("its tables list more samples than it can have")?;
                // Edits can play the same samples many times over.
                let played: usize = read.edits.iter().map(|edit| edit.samples.len()).sum();
                played_left = played_left
                    .checked_sub(played as u64)
                    .ok_or("its edit lists play more samples than it can have")?;
            }
            movie.tracks.push(read);
        }
        Ok(movie)
    }

    pub(crate) fn track(&self, id: u64) -> Option<&MovieTrack> {
        self.tracks.iter().find(|it| it.track.id == id)
    }

    /// A track's samples in a fragment. They are decoded from `decode_time` on, unless the fragment says otherwise, and
    /// that moves past them. Each is taken from `samples_left`, and the result is `None` if that runs out.
    pub(super) fn fragment_samples(
        &self,
        track: &MovieTrack,
        (moof, fragment, mut data_offset): (&[u8], &Range<u64>, u64),
        decode_time: &mut i64,
        samples_left: &mut u64,
    ) -> Option<Vec<Sample>> {
        let (edit, state, mut samples) = (&track.edits[0], *decode_time, Vec::new());
        let (allowed, mut listed) = (MAX_FRAGMENT_SAMPLES.min(*samples_left), 0);
        for (at, traf) in children(moof, b"traf").enumerate() {
            let id = fragment::track_id(traf);
            let Some(&(id, defaults)) = self.defaults.iter().find(|(known, _)| Some(*known) == id) else { continue };
            let is_own = u64::from(id) == track.track.id;
            if let Some(stated) = fragment::decode_time(traf).filter(|_| is_own) {
                *decode_time = (stated as i64).clamp(-MAX_TICKS, MAX_TICKS);
            }
            fragment::read_runs((traf, at == 0), defaults, fragment, &mut data_offset, |run| {
                if !is_own {
                    return;
                }
                let (Run { duration_ticks, bytes, is_key, description, .. }, start) = (run, *decode_time);
                let after =
                    |count: u64| start.saturating_add_unsigned(count * u64::from(duration_ticks)).min(MAX_TICKS);
                // Samples that are empty or lie beyond the fragment only take time, so they are passed in one step.
                let stored = (fragment.end - run.offset).checked_div(bytes.into()).unwrap_or(0).min(run.count.into());
                (listed, *decode_time) = (listed + stored, after(run.count.into()));
                for number in 0..if listed <= allowed { stored } else { 0 } {
                    let (offset, decode_time) = (run.offset + number * u64::from(bytes), after(number));
                    let time = decode_time + i64::from(run.delay_ticks);
                    let row = Row { time, duration_ticks, is_key, offset, bytes, description };
                    let (sample, stamp) = (track.sample(edit, &row), Some(edit.play_time(decode_time, track.fineness)));
                    samples.extend(sample.map(|it| Sample { stamp, source: fragment.start..it.data.end, state, ..it }));
                }
            });
        }
        *samples_left = samples_left.saturating_sub(listed);
        (listed <= allowed).then_some(samples)
    }

    /// Reads `count` samples of a track from the fragments that begin where `input` is.
    pub(crate) async fn read_fragments(
        &self,
        input: &mut Input,
        track: &MovieTrack,
        decode_time: Option<i64>,
        count: usize,
    ) -> Vec<Sample> {
        let (mut samples, mut decode_time) =
            (Vec::new(), decode_time.unwrap_or(track.end_time).clamp(-MAX_TICKS, MAX_TICKS));
        while samples.len() < count
            && let Some((offset, header_bytes, body_bytes)) = find_moof(input).await
        {
            input.skip(header_bytes);
            let Some(moof) = input.take(body_bytes).await else { break };
            // As for the index, a fragment ends where the next begins, or else with its last box.
            let data_offset = input.offset() + 8;
            find_moof(input).await;
            let (fragment, mut samples_left) = (offset..input.offset(), input.offset() - offset);
            let found =
                self.fragment_samples(track, (&moof, &fragment, data_offset), &mut decode_time, &mut samples_left);
            samples.extend(found.unwrap_or_default());
        }
        samples
    }
}

/// Skips boxes up to the next `moof`, and returns its offset and the lengths of its header and its body.
async fn find_moof(input: &mut Input) -> Option<(u64, u64, u64)> {
    loop {
        let offset = input.offset();
        let (kind, header_bytes, body_bytes) = header(input.peek(16).await, u64::MAX - offset)?;
        if &kind == b"moof" {
            return Some((offset, header_bytes, body_bytes));
        }
        input.skip(header_bytes + body_bytes);
    }
}

/// Whether a track has less than one sample a second.
fn is_slow(table: &Table, timescale: u32) -> bool {
    table.count <= 1 || table.next(&mut Place::default()).is_none_or(|row| row.duration_ticks > timescale)
}

impl MovieTrack {
    /// Walks the tables once, to save places in them and to find the samples of each edit.
    fn survey(&mut self, end: u64, samples_left: &mut u64) -> Option<()> {
        let (mut place, is_picture) = (Place::default(), kind_of(&self.track) == TrackKind::Video);
        loop {
            let before = place;
            let is_stored = |row: &Row| row.offset.saturating_add(row.bytes.into()) <= end;
            let Some(row) = self.table.next(&mut place).filter(is_stored) else { return Some(()) };
            if before.number.is_multiple_of(PLACE_STEP) {
                self.places.push(before);
            }
            self.edits.iter_mut().for_each(|edit| edit.consider(before.number, &row, is_picture));
            let steps = self.edits.len().div_ceil(EDITS_PER_STEP) as u64;
            (self.end_time, *samples_left) = (place.decode_time, samples_left.checked_sub(steps)?);
        }
    }

    /// The samples in the tables, from the one that has this `state`, or from the first if that is 0.
    pub(crate) fn samples_from(&self, state: i64) -> impl Iterator<Item = Sample> {
        let (first_edit, first_number) = ((state >> 32) as usize, state as u32);
        self.edits.iter().enumerate().skip(first_edit).flat_map(move |(at, edit)| {
            let first = edit.samples.start.max(if at == first_edit { first_number } else { 0 });
            let mut place = self.places.get((first / PLACE_STEP) as usize).copied();
            let rows = std::iter::from_fn(move || {
                let place = place.as_mut().filter(|place| place.number < edit.samples.end)?;
                Some((place.number, self.table.next(place)?))
            });
            rows.filter(move |(number, _)| *number >= first).filter_map(move |(number, row)| {
                Some(Sample { state: (at as i64) << 32 | i64::from(number), ..self.sample(edit, &row)? })
            })
        })
    }

    /// Returns `None` for a sample that is empty or is not needed.
    fn sample(&self, edit: &Edit, row: &Row) -> Option<Sample> {
        let is_picture = kind_of(&self.track) == TrackKind::Video;
        if row.bytes == 0 || (!is_picture && edit.is_unneeded_sound(row)) {
            return None;
        }
        let (time, duration_ticks) = match is_picture {
            true if !edit.media.contains(&row.time) => {
                (edit.picture_time(row.time, self.fineness, self.media_timescale), 1)
            }
            _ => (edit.play_time(row.time, self.fineness), row.duration_ticks.saturating_mul(self.fineness)),
        };
        let sets = self.parameter_sets.get((row.description as usize).wrapping_sub(1)).filter(|_| row.is_key);
        let (prefix, data) =
            (sets.cloned().unwrap_or_default(), row.offset..row.offset.saturating_add(row.bytes.into()));
        let (is_key, bytes) = (row.is_key || !is_picture, prefix.len() as u64 + u64::from(row.bytes));
        Some(Sample {
            time: Some(time),
            duration_ticks,
            is_key,
            source: data.clone(),
            data,
            prefix,
            bytes,
            ..Sample::default()
        })
    }
}
