//! MP4 and QuickTime, plain or fragmented (ISO/IEC 14496-12). Only the `moov` and `moof` boxes are read.

mod boxes;
mod track;

use bytes::Bytes;
use capstan_proto::v1::TrackKind;

use self::{
    boxes::{after_dates, children, find, header, number, words},
    track::Track,
};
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
    let mut is_fragmented = false;
    loop {
        let offset = input.offset();
        let Some((kind, header_bytes, body_bytes)) = header(input.peek(16).await, u64::MAX - offset) else { break };
        if !kind.iter().all(|&letter| letter >= b' ') {
            break;
        }
        input.skip(header_bytes);
        match &kind {
            b"moov" if moov.is_none() => {
                let body = input.take(body_bytes).await?;
                tracks = read_tracks(&body, out);
                is_fragmented = find(&body, &[b"mvex"]).is_some();
                moov = Some(body);
                if !is_fragmented {
                    break;
                }
            }
            b"moof" => {
                // The tables of a fragmented file describe whatever comes before its first fragment.
                match fragment.take() {
                    Some(last) => last.report(offset, &mut tracks, out),
                    None => read_tables(moov.as_ref()?, offset, &mut tracks, out),
                }
                let moof = input.take(body_bytes).await?;
                fragment = Some(Fragment { moof, offset, data_offset: input.offset() + 8 });
            }
            _ => input.skip(body_bytes),
        }
    }
    let moov = moov?;
    let (stop, size) = (input.offset(), input.size().await);
    match fragment {
        Some(last) => last.report(stop.min(size), &mut tracks, out),
        None => read_tables(&moov, size, &mut tracks, out),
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
    fn report(mut self, end: u64, tracks: &mut [Track], out: &mut Builder) {
        // A player needs the `moof` box itself before the fragment's first sample.
        let mut header = Some(self.offset..self.data_offset);
        for traf in children(&self.moof, b"traf") {
            let id = find(traf, &[b"tfhd"]).and_then(|mut tfhd| words(&mut tfhd)).map(|[_flags, id]| id);
            if let Some(track) = tracks.iter_mut().find(|track| Some(track.id) == id) {
                if let Some(header) = header.take() {
                    out.span(track.seconds()..track.seconds(), header);
                }
                track.read_fragment(traf, (self.offset, end), &mut self.data_offset, out);
            }
        }
    }
}

fn read_tracks(moov: &[u8], out: &mut Builder) -> Vec<Track> {
    let read = |trak| {
        let [ticks_per_second] = words(&mut after_dates(find(trak, &[b"mdia", b"mdhd"])?)?.1)?;
        let kind = match find(trak, &[b"mdia", b"hdlr"])?.get(8..12)? {
            b"vide" => TrackKind::Video,
            b"soun" => TrackKind::Audio,
            b"sbtl" | b"subt" | b"text" | b"clcp" => TrackKind::Subtitles,
            _ => TrackKind::Unspecified,
        };
        let (id, descriptions) = (track_id(trak)?, find(trak, &[b"mdia", b"minf", b"stbl", b"stsd"])?);
        out.track(id.into(), kind, descriptions.get(12..16).unwrap_or_default());
        let mut extends = children(find(moov, &[b"mvex"]).unwrap_or_default(), b"trex");
        let trex = extends.find_map(|mut trex| words::<6>(&mut trex).filter(|trex| trex[1] == id));
        let [_flags, _id, _description, defaults @ ..] = trex.unwrap_or_default();
        Some(Track { id, ticks_per_second: ticks_per_second.max(1).into(), defaults, ..Track::default() })
    };
    children(moov, b"trak").take(MAX_TRACKS).filter_map(read).collect()
}

fn track_id(trak: &[u8]) -> Option<u32> {
    words(&mut after_dates(find(trak, &[b"tkhd"])?)?.1).map(|[id]| id)
}

fn read_tables(moov: &[u8], size: u64, tracks: &mut [Track], out: &mut Builder) {
    for trak in children(moov, b"trak").take(MAX_TRACKS) {
        let track = tracks.iter_mut().find(|track| Some(track.id) == track_id(trak));
        if let Some((track, stbl)) = track.zip(find(trak, &[b"mdia", b"minf", b"stbl"])) {
            track.read_tables(stbl, size, out);
        }
    }
}
