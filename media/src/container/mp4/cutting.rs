//! Reports an MP4's samples to the cutter, in about the order in which they lie in the file.

use std::ops::Range;

use bytes::Bytes;
use capstan_proto::v1::TrackKind;

use super::{
    entry::cue_text,
    movie::{Movie, MovieTrack},
};
use crate::{codec::kind_of, cutter::Cutter, input::Input, sample::Sample};

/// A longer sample of subtitles is passed over.
pub(crate) const MAX_CUE_BYTES: u64 = 64 << 10;
/// The most samples of subtitles in one fragment, which may hold a whole film.
const MAX_FRAGMENT_CUES: u64 = 1 << 17;

#[derive(Default)]
pub(super) struct Cutting {
    movie: Movie,
    /// The decode time that each track has reached.
    decode_times: Vec<i64>,
}

impl Cutting {
    /// Declares the tracks, and reports the samples of the tables that lie before the offset `end`.
    pub(super) fn begin(moov: &Bytes, end: u64, cutter: &mut Cutter) -> Self {
        let mut movie = Movie::read(moov, end).map_err(|reason| cutter.fail(reason)).unwrap_or_default();
        movie.tracks.iter().for_each(|it| cutter.declare(it.track.clone()));
        // Sound is cut where the picture has been, so in each fragment the picture must come first.
        movie.tracks.retain(|it| cutter.track(it.track.id).is_some());
        movie.tracks.sort_by_key(|it| kind_of(&it.track) != TrackKind::Video);
        let media = movie.tracks.iter().filter(|it| !is_text(it));
        let mut tables: Vec<_> = media.map(|it| (it.track.id, it.samples_from(0).peekable())).collect();
        while !cutter.has_failed()
            && let fronts = tables.iter_mut().enumerate().filter_map(|(at, (_, it))| Some((it.peek()?.data.start, at)))
            && let Some((_, first)) = fronts.min()
        {
            let (id, samples) = &mut tables[first];
            samples.next().inspect(|sample| cutter.sample(*id, sample));
        }
        drop(tables);
        Self { decode_times: movie.tracks.iter().map(|it| it.end_time).collect(), movie }
    }

    /// Reports the pictures and sound of the fragment that lies at `fragment`.
    pub(super) fn fragment(&mut self, moof: &[u8], fragment: &Range<u64>, data_offset: u64, cutter: &mut Cutter) {
        // Every sample takes at least a byte of the fragment, unless its tables lie.
        let mut left = fragment.end - fragment.start;
        for (track, decode_time) in self.movie.tracks.iter().zip(&mut self.decode_times).filter(|(it, _)| !is_text(it))
        {
            if !cutter.has_failed() {
                match self.movie.fragment_samples(track, (moof, fragment, data_offset), decode_time, &mut left) {
                    Some(samples) => samples.iter().for_each(|sample| cutter.sample(track.track.id, sample)),
                    None => cutter.fail("one of its fragments lists too many samples"),
                }
            }
        }
    }

    /// Reads a fragment's subtitles from its `mdat` box, whose body `input` has reached.
    pub(super) async fn read_text(
        &mut self,
        moof: &[u8],
        fragment: &Range<u64>,
        input: &mut Input,
        cutter: &mut Cutter,
    ) {
        // The `mdat` box may state any length, so that alone does not limit the samples.
        let (mut found, mut left) = (Vec::new(), MAX_FRAGMENT_CUES.min(fragment.end - fragment.start));
        for (track, decode_time) in self.movie.tracks.iter().zip(&mut self.decode_times).filter(|(it, _)| is_text(it)) {
            let samples = self.movie.fragment_samples(track, (moof, fragment, input.offset()), decode_time, &mut left);
            found.extend(samples.into_iter().flatten().filter(has_text).map(|sample| (&track.track, sample)));
        }
        found.sort_by_key(|(_, sample)| sample.data.start);
        for (track, Sample { time, duration_ticks, data, bytes, .. }) in found {
            input.skip_to(data.start);
            if input.offset() == data.start
                && let Some((time, text)) = time.zip(input.take(bytes).await)
            {
                let [start, end] =
                    [0, duration_ticks].map(|it| (time + i64::from(it)) as f64 / f64::from(track.timescale));
                cutter.cue(track.id, start..end, &cue_text(track.codec(), &text));
            }
        }
    }
}

fn is_text(track: &MovieTrack) -> bool {
    kind_of(&track.track) == TrackKind::Subtitles
}

/// Whether a sample of subtitles is worth reading. Those that fill the pauses have only a length, which is 0.
pub(crate) fn has_text(sample: &Sample) -> bool {
    (3..=MAX_CUE_BYTES).contains(&sample.bytes)
}
