//! Makes the segments of HLS and DASH from a stored title, without encoding anything again.
//!
//! A [`Package`] is opened from the plan in the title's index, and lists every [`Track`] and [`Segment`] without any of
//! the file. To make a segment, the caller reads its [source](Segment::source) into an [`Excerpt`]. Sound is interleaved
//! with the picture, so the segments of all the tracks are grouped into *spans*, which are each read once.
//!
//! ```
//! use capstan_media::{Indexer, package::{Excerpt, Package}};
//!
//! let film = bytes::Bytes::from_static(include_bytes!("../fixtures/film.mkv"));
//! let mut indexer = Indexer::new();
//! indexer.push(film.clone());
//! let package = Package::open(indexer.finish().unwrap().package().unwrap(), film.len() as u64).unwrap();
//!
//! let source = package.tracks()[0].segments[1].source();
//! let mut excerpt = Excerpt::at(source.start);
//! excerpt.push(film.slice(source.start as usize..source.end as usize));
//! assert_eq!(&package.segment(0, 1, &excerpt, None).unwrap().concat()[4..8], b"moof");
//! ```

mod boxes;
mod excerpt;
mod remux;
#[cfg(test)]
pub(crate) mod tests;
mod track;

use std::{collections::BTreeMap, ops::Range, time::Duration};

use bytes::Bytes;
use capstan_proto::v1::{Codec, PackageContainer, PackagePlan, PackageTrack, StoredPackage, TrackKind};
use prost::Message;

use self::track::MAX_SILENT_SEGMENTS;
pub use self::{
    excerpt::Excerpt,
    track::{Segment, Track},
};
pub use crate::plan::MAX_SOURCE_BYTES;
use crate::{
    codec::{is_described, is_name_byte, kind_of},
    container::mp4::{Movie, cue_text, has_text},
    index::{MAX_DURATION_MS, MAX_TRACKS},
    language::is_well_formed,
    plan::{self, MAX_PIECES, MAX_REORDER_FRAMES, MAX_SHIFTS},
    sample::{MAX_TICKS, rescale},
    subtitles::{self, Cue},
};

/// The longest plan once it has been decompressed.
const MAX_PLAN_BYTES: usize = 4 << 20;
const MAX_TABLE_BYTES: u64 = 64 << 20;
const MAX_TEXT_BYTES: usize = 512;
/// The most samples of an MP4's track of subtitles that are looked at, counting those that fill the pauses.
const MAX_CUE_SAMPLES: usize = 1 << 18;

/// The file does not hold what its index says, so no segment can be made from that part.
#[derive(Debug, PartialEq, thiserror::Error)]
#[error("the file is damaged, or does not match its index")]
pub struct Damaged;

/// A title as segments.
#[derive(Debug)]
pub struct Package {
    /// Its tracks have no pieces.
    plan: PackagePlan,
    encoded_plan: Bytes,
    size: u64,
    end_us: u64,
    tracks: Vec<Track>,
    /// The part of the file for each segment of the first track, with all that is read together with it.
    spans: Vec<Range<u64>>,
    /// The span, the track and the number of each of the other tracks' segments that is in a span, in order.
    riders: Vec<(usize, usize, usize)>,
    subtitles: BTreeMap<u64, Bytes>,
}

/// An MP4's sample tables, which are needed for its segments but not for its playlists.
pub struct Tables(Movie);

/// Where the cues of a track of subtitles are to be found.
pub enum CueSource {
    /// [`Package::stored_cues`] has them.
    Index,
    /// They are samples of the file, which [`Package::cue_samples`] lists.
    Samples,
    /// They did not fit in the stored index, so the title must be indexed afresh.
    Missing,
}

/// A sample that holds a subtitle.
#[derive(Clone, Debug)]
pub struct CueSample {
    /// Where it lies in the file.
    pub source: Range<u64>,
    /// When it is shown, from the title's start.
    pub times_ms: Range<u64>,
    codec: Codec,
}

impl CueSample {
    /// Makes the cue from the sample's bytes.
    pub fn read(&self, bytes: &[u8]) -> Option<Cue> {
        Cue::from_sample(self.codec, self.times_ms.clone(), &cue_text(self.codec, bytes))
    }
}

impl Package {
    /// Opens the package of a file of `size` bytes. Returns `None` if it has another format or breaks a limit. Any client
    /// can store an index, so nothing in it is taken on trust.
    pub fn open(stored: &StoredPackage, size: u64) -> Option<Self> {
        let encoded = plan::decompress(&stored.plan, MAX_PLAN_BYTES).filter(|_| stored.format == plan::FORMAT)?;
        let mut plan = has_few_fields(&encoded).then(|| PackagePlan::decode(&encoded[..]).ok())??;
        let is_valid = plan.tracks.iter().all(is_valid_track)
            && plan.error.len() <= MAX_TEXT_BYTES
            && !plan.error.contains(char::is_control)
            && plan.start_us / 1000 <= MAX_DURATION_MS
            && plan.packet_bytes <= 204
            && plan.moov_bytes <= MAX_TABLE_BYTES
            && plan.moov_offset.checked_add(plan.moov_bytes)? <= size;
        let (mut cut, mut end_us, mut pieces_left) = (Vec::new(), plan.start_us, is_valid.then_some(MAX_PIECES)?);
        for track in &mut plan.tracks {
            let Some(columns) = track.pieces.take() else { continue };
            let pieces = plan::from_columns(&columns, size).filter(|_| is_described(track))?;
            pieces_left = pieces_left.checked_sub(pieces.len())?;
            let end = pieces.iter().map(|piece| piece.times.end).max()?;
            end_us = end_us.max(rescale(end, track.timescale.into(), 1_000_000) as u64);
            cut.push((track.clone(), pieces));
        }
        if end_us / 1000 > MAX_DURATION_MS || cut.is_empty() == plan.error.is_empty() {
            return None;
        }
        cut.sort_by_key(|(track, _)| kind_of(track) != TrackKind::Video);
        let starts_us =
            cut.iter().map(|(track, pieces)| rescale(pieces[0].times.start, track.timescale.into(), 1_000_000));
        let (title_us, mut silent_left) = (starts_us.min().unwrap_or(0) as u64..end_us, MAX_SILENT_SEGMENTS);
        let mut tracks: Vec<_> =
            cut.into_iter().map(|(it, pieces)| Track::new(it, pieces, &title_us, &mut silent_left)).collect();

        let (mut spans, mut riders) = (Vec::new(), Vec::new());
        if let Some((first, others)) = tracks.split_first_mut() {
            spans = first.segments.iter().map(|it| if it.is_stored() { it.source() } else { 0..0 }).collect();
            first.segments.iter_mut().enumerate().for_each(|(number, it)| it.span = it.is_stored().then_some(number));
            for (track, at) in others.iter_mut().zip(1..) {
                track.ride_on(first, &mut spans);
                riders
                    .extend(track.segments.iter().enumerate().filter_map(|(number, it)| Some((it.span?, at, number))));
            }
        }
        riders.sort_unstable();
        let (encoded_plan, subtitles) = (stored.plan.clone(), stored.subtitles.clone());
        Some(Self { plan, encoded_plan, size, end_us, tracks, spans, riders, subtitles })
    }

    /// Why the title cannot be packaged, as the end of a sentence about it. If so, it has no [`tracks`](Self::tracks).
    pub fn error(&self) -> Option<&str> {
        Some(&*self.plan.error).filter(|error| !error.is_empty())
    }

    /// Bytes that differ between any two packages of a file whose segments differ.
    pub fn identity(&self) -> &[u8] {
        &self.encoded_plan
    }

    /// About how much memory it takes.
    pub fn size(&self) -> usize {
        let segments: usize = self.tracks.iter().map(|track| track.segments.len()).sum();
        let text: usize = self.subtitles.values().map(Bytes::len).sum();
        segments * (size_of::<Segment>() + 24) + 2 * self.plan.encoded_len() + self.encoded_plan.len() + text
    }

    /// The kind of file.
    pub fn container(&self) -> PackageContainer {
        self.plan.container()
    }

    /// Every track of one kind in the file, whether or not it is carried.
    pub fn described(&self, kind: TrackKind) -> impl Iterator<Item = &PackageTrack> {
        self.plan.tracks.iter().filter(move |track| kind_of(track) == kind)
    }

    /// The tracks that have segments. The picture comes first.
    pub fn tracks(&self) -> &[Track] {
        &self.tracks
    }

    /// The time in the segments at which the title starts.
    pub fn start(&self) -> Duration {
        Duration::from_micros(self.plan.start_us)
    }

    /// How long the title plays.
    pub fn duration(&self) -> Duration {
        Duration::from_micros(self.end_us - self.plan.start_us)
    }

    /// The part of the file to read for each span. A span has the number of its segment in the first track.
    pub fn spans(&self) -> &[Range<u64>] {
        &self.spans
    }

    /// The track and the number of each segment in a span, besides the first track's.
    pub fn riders(&self, span: usize) -> impl Iterator<Item = (usize, usize)> {
        let from_first = self.riders[self.riders.partition_point(|rider| rider.0 < span)..].iter();
        from_first.take_while(move |rider| rider.0 == span).map(|&(_, track, number)| (track, number))
    }

    /// The part of the file from which to [make its tables](Self::tables), if it needs any.
    pub fn tables_source(&self) -> Option<Range<u64>> {
        let PackagePlan { moov_offset, moov_bytes, .. } = self.plan;
        (self.container() == PackageContainer::Mp4).then_some(moov_offset..moov_offset + moov_bytes)
    }

    /// Parses the bytes of [`tables_source`](Self::tables_source). The tables keep them, and add little.
    pub fn tables(&self, bytes: &Bytes) -> Result<Tables, Damaged> {
        let end = Some(self.plan.fragments_offset).filter(|&offset| offset > 0).unwrap_or(self.size);
        Movie::read(bytes, end).map(Tables).map_err(|_| Damaged)
    }

    /// Makes a segment that exists, from an excerpt that holds its source. A picture's bytes are slices of the excerpt
    /// where they can be. Sound never keeps any of it.
    pub fn segment(
        &self,
        track: usize,
        number: usize,
        file: &Excerpt,
        tables: Option<&Tables>,
    ) -> Result<Vec<Bytes>, Damaged> {
        remux::make(&self.plan, tables.map(|tables| &tables.0), &self.tracks[track], number, file).ok_or(Damaged)
    }

    /// The tracks of subtitles that are text.
    pub fn subtitles(&self) -> impl Iterator<Item = &PackageTrack> {
        self.described(TrackKind::Subtitles).filter(|track| track.codec() != Codec::Unspecified)
    }

    /// Where to find the cues of the subtitles with this id.
    pub fn cue_source(&self, id: u64) -> CueSource {
        match self.container() {
            PackageContainer::Mp4 if self.plan.fragments_offset == 0 => CueSource::Samples,
            _ if self.subtitles.contains_key(&id) => CueSource::Index,
            _ => CueSource::Missing,
        }
    }

    /// The cues that the index holds for a track, timed from the title's start.
    pub fn stored_cues(&self, id: u64) -> Vec<Cue> {
        let text = self.subtitles.get(&id).and_then(|text| plan::decompress(text, subtitles::MAX_BYTES));
        subtitles::parse(&String::from_utf8_lossy(&text.unwrap_or_default()))
    }

    /// The samples that hold a track's cues.
    pub fn cue_samples<'a>(&self, id: u64, tables: &'a Tables) -> impl Iterator<Item = CueSample> + use<'a> {
        let start_ms = self.plan.container_start_us / 1000;
        tables.0.track(id).into_iter().flat_map(move |it| {
            let ms = move |ticks: i64| (rescale(ticks, it.track.timescale.into(), 1000) - start_ms).max(0) as u64;
            it.samples_from(0).take(MAX_CUE_SAMPLES).filter(has_text).filter_map(move |sample| {
                let times_ms = ms(sample.time?)..ms(sample.time? + i64::from(sample.duration_ticks));
                Some(CueSample { source: sample.data, times_ms, codec: it.track.codec() })
            })
        })
    }
}

/// Whether a plan has so few tracks that it is safe to decode. An empty one takes two bytes, and hundreds once decoded.
fn has_few_fields(mut encoded: &[u8]) -> bool {
    use prost::encoding::{DecodeContext, decode_key, skip_field};
    let mut skip = || {
        decode_key(&mut encoded).and_then(|(tag, kind)| skip_field(kind, tag, &mut encoded, DecodeContext::default()))
    };
    (0..MAX_TRACKS + 16).any(|_| skip().is_err())
}

fn is_valid_track(track: &PackageTrack) -> bool {
    track.codec_name.len().max(track.name.len()) <= MAX_TEXT_BYTES
        && track.codec_name.bytes().all(is_name_byte)
        && (track.language.is_empty() || is_well_formed(&track.language))
        && track.sample_entry.len() <= 32 << 10
        && track.silence.len() <= 2 << 10
        && track.stripped_header.len() <= MAX_TEXT_BYTES
        && track.reorder_frames <= MAX_REORDER_FRAMES
        && track.shift_offsets.len() == track.shift_ticks.len()
        && track.shift_ticks.len() <= MAX_SHIFTS + 1
        && track.shift_ticks.iter().all(|shift| (-4 * MAX_TICKS..4 * MAX_TICKS).contains(shift))
}
