//! Describes the streams of a program map for a package.

use capstan_proto::v1::{Codec, PackageTrack, TrackKind};

use crate::{
    codec::{new_track, sound},
    container::mpeg::CLOCK_HERTZ,
    language::stated_language,
};

const PRIVATE: u8 = 0x06;
const REGISTRATION: u8 = 0x05;
const LANGUAGE: u8 = 0x0A;
const AC3: u8 = 0x6A;
const ENHANCED_AC3: u8 = 0x7A;
const DTS: u8 = 0x7B;
const EXTENSION: u8 = 0x7F;

/// The track for a stream of this type and with these descriptors, or `None` if it is not pictures or sound.
pub(super) fn read(pid: u64, stream_type: u8, descriptors: &[u8]) -> Option<PackageTrack> {
    let find = |wanted: u8| {
        let mut rest = descriptors;
        let mut all = std::iter::from_fn(move || {
            let [tag, length] = *rest.split_off(..2)?.first_chunk()?;
            Some((tag, rest.split_off(..length.into())?))
        });
        all.find_map(|(tag, body)| (tag == wanted).then_some(body))
    };
    let is_private = |tag, format: &[u8]| {
        stream_type == PRIVATE && (find(tag).is_some() || find(REGISTRATION).is_some_and(|it| it.starts_with(format)))
    };
    let (kind, codec, name) = match stream_type {
        0x1B => (TrackKind::Video, Codec::H264, "h264"),
        0x24 => (TrackKind::Video, Codec::Hevc, "hevc"),
        0x01 | 0x02 => (TrackKind::Video, Codec::Unspecified, "mpeg2video"),
        0x10 => (TrackKind::Video, Codec::Unspecified, "mpeg4"),
        0xEA => (TrackKind::Video, Codec::Unspecified, "vc1"),
        0x03 | 0x04 => (TrackKind::Audio, Codec::MpegAudio, "mp3"),
        0x0F => (TrackKind::Audio, Codec::Aac, "aac"),
        0x11 => (TrackKind::Audio, Codec::Unspecified, "aac-latm"),
        0x80 => (TrackKind::Audio, Codec::Unspecified, "pcm"),
        0x81 => (TrackKind::Audio, Codec::Ac3, "ac-3"),
        0x83 => (TrackKind::Audio, Codec::Unspecified, "truehd"),
        0x84 | 0x87 => (TrackKind::Audio, Codec::Eac3, "ec-3"),
        0x82 | 0x85 | 0x86 if find(LANGUAGE).is_some() || stream_type != 0x86 => {
            (TrackKind::Audio, Codec::Unspecified, "dts")
        }
        _ if is_private(ENHANCED_AC3, b"EAC3") => (TrackKind::Audio, Codec::Eac3, "ec-3"),
        _ if is_private(AC3, b"AC-3") => (TrackKind::Audio, Codec::Ac3, "ac-3"),
        _ if is_private(DTS, b"DTS") => (TrackKind::Audio, Codec::Unspecified, "dts"),
        PRIVATE if find(REGISTRATION) == Some(b"Opus") => (TrackKind::Audio, Codec::Opus, "opus"),
        _ => return None,
    };
    let mut track = new_track(pid, kind, codec, name.as_bytes());
    track.language = stated_language(find(LANGUAGE).and_then(|body| body.get(..3)).unwrap_or_default());
    track.timescale = if kind == TrackKind::Video { CLOCK_HERTZ as u32 } else { 0 };
    if codec == Codec::Opus
        && find(EXTENSION).and_then(|body| sound::describe(&mut track, &opus_config(*body.get(1)?)?)).is_none()
    {
        track.set_codec(Codec::Unspecified);
    }
    Some(track)
}

/// The body of a `dOps` box for Opus with so many channels in their usual order.
fn opus_config(channels: u8) -> Option<Vec<u8>> {
    // A mapping is its family, the numbers of streams and of pairs among them, and then each channel's place.
    let mapping: &[u8] = match channels {
        1 | 2 => &[0],
        3 => &[1, 2, 1, 0, 2, 1],
        4 => &[1, 2, 2, 0, 1, 2, 3],
        5 => &[1, 3, 2, 0, 4, 1, 2, 3],
        6 => &[1, 4, 2, 0, 4, 1, 2, 3, 5],
        7 => &[1, 4, 3, 0, 4, 1, 2, 3, 5, 6],
        8 => &[1, 5, 3, 0, 6, 1, 2, 3, 4, 5, 7],
        _ => return None,
    };
    Some([&[0, channels, 0, 0][..], &48_000_u32.to_be_bytes(), &[0, 0], mapping].concat())
}
