//! What the `moov` box says of every track, whatever it carries.

use capstan_proto::v1::TrackKind;

use super::{
    boxes::{after_dates, children, find, words},
    fragment::Defaults,
};

pub(super) struct Header<'a> {
    pub(super) id: u32,
    pub(super) kind: TrackKind,
    /// The ticks in a second of the track's media, and of the movie's edit lists.
    pub(super) timescale: u32,
    pub(super) movie_timescale: u32,
    pub(super) defaults: Defaults,
    /// The body of the box that holds the sample tables.
    pub(super) stbl: &'a [u8],
}

impl<'a> Header<'a> {
    pub(super) fn read(moov: &[u8], trak: &'a [u8]) -> Option<Self> {
        let first_word = |body: Option<&[u8]>| words(&mut after_dates(body?)?.1).map(|[word]| word);
        let id = first_word(find(trak, &[b"tkhd"]))?;
        let kind = match find(trak, &[b"mdia", b"hdlr"])?.get(8..12)? {
            b"vide" => TrackKind::Video,
            b"soun" => TrackKind::Audio,
            b"sbtl" | b"subt" | b"text" | b"clcp" => TrackKind::Subtitles,
            _ => TrackKind::Unspecified,
        };
        let mut extends = children(find(moov, &[b"mvex"]).unwrap_or_default(), b"trex");
        let trex = extends.find_map(|mut trex| words::<6>(&mut trex).filter(|trex| trex[1] == id));
        let [_flags, _id, defaults @ ..] = trex.unwrap_or_default();
        let timescale = first_word(find(trak, &[b"mdia", b"mdhd"]))?.max(1);
        let movie_timescale = first_word(find(moov, &[b"mvhd"])).unwrap_or(timescale);
        Some(Self { id, kind, timescale, movie_timescale, defaults, stbl: find(trak, &[b"mdia", b"minf", b"stbl"])? })
    }
}
