//! MP4 and QuickTime, plain or fragmented (ISO/IEC 14496-12). Only the `moov` and `moof` boxes are read, and the
//! subtitles of fragments.
//!
//! `track` reports bytes against time for any codec. `movie` gives the single samples of those that can be packaged.

mod boxes;
mod cutting;
mod edits;
mod entry;
mod fragment;
mod header;
mod movie;
mod table;
mod track;

use bytes::Bytes;
use capstan_proto::v1::PackageContainer;

use self::{
    boxes::{after_dates, children, find, header, number, words},
    cutting::Cutting,
    header::Header,
    track::{MAX_GAP_SECONDS, Track},
};
pub(crate) use self::{cutting::has_text, entry::cue_text, movie::Movie};
use crate::{builder::Builder, index::MAX_TRACKS, input::Input};

/// The last fragment. Its samples are reported once it is known that the file holds them.
struct Fragment {
    moof: Bytes,
    offset: u64,
    /// Where the body of the `mdat` box after it begins.
    data_offset: u64,
}

pub(super) async fn parse(input: &mut Input, out: &mut Builder) -> Option<()> {
    let (mut moov, mut tracks, mut fragment) = (None::<Bytes>, Vec::new(), None::<Fragment>);
    let (mut is_fragmented, mut cutting) = (false, Cutting::default());
    out.cutter.plan.set_container(PackageContainer::Mp4);
    out.cutter.clock.max_gap_seconds = MAX_GAP_SECONDS;
    loop {
        let offset = input.offset();
        let Some((kind, header_bytes, body_bytes)) = header(input.peek(16).await, u64::MAX - offset) else { break };
        if !kind.iter().all(|&letter| letter >= b' ') {
            break;
        }
        input.skip(header_bytes);
        let end = offset + header_bytes + body_bytes;
        match (&kind, &fragment) {
            (b"moov", _) if moov.is_none() => {
                let body = input.take(body_bytes).await?;
                (out.cutter.plan.moov_offset, out.cutter.plan.moov_bytes) = (offset + header_bytes, body_bytes);
                tracks = read_tracks(&body, out);
                is_fragmented = find(&body, &[b"mvex"]).is_some();
                moov = Some(body);
                if !is_fragmented {
                    break;
                }
            }
            (b"moof", _) => {
                // The tables of a fragmented file describe whatever comes before its first fragment.
                match fragment.take() {
                    Some(last) => last.report(offset, &mut tracks, &mut cutting, out),
                    None => {
                        out.cutter.plan.fragments_offset = offset;
                        cutting = read_tables(moov.as_ref()?, offset, &mut tracks, out);
                    }
                }
                let moof = input.take(body_bytes).await?;
                fragment = Some(Fragment { moof, offset, data_offset: input.offset() + 8 });
            }
            (b"mdat", Some(last)) if offset < last.data_offset => {
                cutting.read_text(&last.moof, &(last.offset..end), input, &mut out.cutter).await;
            }
            _ => {}
        }
        input.skip_to(end);
    }
    let moov = moov?;
    let (stop, size) = (input.offset(), input.size().await);
    match fragment {
        Some(last) => last.report(stop.min(size), &mut tracks, &mut cutting, out),
        None => drop(read_tables(&moov, size, &mut tracks, out)),
    }
    if !is_fragmented {
        // An edit list can make the movie shorter than its tracks.
        let (is_wide, mut mvhd) = after_dates(find(&moov, &[b"mvhd"])?)?;
        let [ticks_per_second] = words(&mut mvhd)?;
        out.stated_seconds = Some(number(&mut mvhd, is_wide)? as f64 / f64::from(ticks_per_second));
    }
    None
}

impl Fragment {
    fn report(mut self, end: u64, tracks: &mut [Track], cutting: &mut Cutting, out: &mut Builder) {
        let extent = self.offset..end;
        cutting.fragment(&self.moof, &extent, self.data_offset, &mut out.cutter);
        // A player needs the `moof` box itself before the fragment's first sample.
        let mut header = Some(self.offset..self.data_offset);
        for (at, traf) in children(&self.moof, b"traf").enumerate() {
            let id = fragment::track_id(traf);
            if let Some(track) = tracks.iter_mut().find(|track| Some(track.id) == id) {
                if let Some(header) = header.take() {
                    out.span(track.seconds()..track.seconds(), header);
                }
                track.read_fragment((traf, at == 0), &extent, &mut self.data_offset, out);
            }
        }
    }
}

fn headers(moov: &[u8]) -> impl Iterator<Item = Header<'_>> {
    children(moov, b"trak").take(MAX_TRACKS).filter_map(|trak| Header::read(moov, trak))
}

fn read_tracks(moov: &[u8], out: &mut Builder) -> Vec<Track> {
    let read = |Header { id, kind, timescale, defaults, stbl, .. }| {
        out.track(id.into(), kind, find(stbl, &[b"stsd"])?.get(12..16).unwrap_or_default());
        Some(Track { id, ticks_per_second: timescale.into(), defaults, ..Track::default() })
    };
    headers(moov).filter_map(read).collect()
}

fn read_tables(moov: &Bytes, size: u64, tracks: &mut [Track], out: &mut Builder) -> Cutting {
    for Header { id, stbl, .. } in headers(moov) {
        tracks.iter_mut().find(|track| track.id == id).and_then(|track| track.read_tables(stbl, size, out));
    }
    Cutting::begin(moov, size, &mut out.cutter)
}
