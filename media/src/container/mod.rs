//! Recognises a container by its first bytes, and runs its parser.
//!
//! A parser reports packets to a [`Builder`] until the file ends or makes no more sense, and then returns `None`. What
//! it has reported stands, so a file that a crashed recorder cut short gets the index of what is there.

mod asf;
mod avi;
mod flac;
mod flv;
mod frames;
pub(crate) mod matroska;
pub(crate) mod mp4;
pub(crate) mod mpeg;
mod mpeg_ps;
pub(crate) mod mpeg_ts;
mod mxf;
mod ogg;
mod pcm;

use crate::{builder::Builder, input::Input};

/// Enough to recognise any container, even a transport stream that begins inside a packet.
const SIGNATURE_BYTES: usize = 4096;

/// What a parser found.
pub(crate) struct Parsed {
    pub(crate) container: &'static str,
    pub(crate) builder: Builder,
    /// Where the parser stopped, and so where the last packet ends.
    pub(crate) end_offset: u64,
}

pub(crate) async fn parse(mut input: Input) -> Option<Parsed> {
    let (input, mut builder) = (&mut input, Builder::default());
    let out = &mut builder;
    frames::skip_tags(input).await;
    let head = input.peek(SIGNATURE_BYTES).await;
    let head = &head[..head.len().min(SIGNATURE_BYTES)].to_vec()[..];
    let (container, _) = match (head.get(..4)?, head.get(4..8)?, head.get(8..12)?) {
        (_, b"ftyp" | b"styp" | b"moov" | b"mdat" | b"wide" | b"free" | b"skip", _) => {
            ("mp4", mp4::parse(input, out).await)
        }
        (b"\x1a\x45\xdf\xa3", ..) => ("matroska", matroska::parse(input, out).await),
        (b"RIFF", _, b"AVI ") => ("avi", avi::parse(input, out).await),
        (b"RIFF" | b"RF64" | b"BW64", _, b"WAVE") | (b"riff", ..) => ("wav", pcm::parse_wave(input, out).await),
        (b"FORM", _, b"AIFF" | b"AIFC") => ("aiff", pcm::parse_aiff(input, out).await),
        (b"caff", ..) => ("caf", pcm::parse_caf(input, out).await),
        (b".snd", ..) => ("au", pcm::parse_au(input, out).await),
        (b"fLaC", ..) => ("flac", flac::parse(input, out).await),
        (b"OggS", ..) => ("ogg", ogg::parse(input, out).await),
        (b"FLV\x01", ..) => ("flv", flv::parse(input, out).await),
        (b"\x30\x26\xb2\x75", ..) => ("asf", asf::parse(input, out).await),
        (b"\x06\x0e\x2b\x34", ..) => ("mxf", mxf::parse(input, out).await),
        (b"\0\0\x01\xba", ..) => ("mpeg-ps", mpeg_ps::parse(input, out).await),
        _ if let Some(framing) = mpeg_ts::Framing::detect(head) => {
            ("mpeg-ts", mpeg_ts::parse(input, out, framing).await)
        }
        _ => {
            let format = frames::Format::detect(head)?;
            (format.name, frames::parse(input, out, format).await)
        }
    };
    Some(Parsed { container, builder, end_offset: input.offset() })
}
