//! Describes Matroska's tracks for a package.

use std::borrow::Cow;

use bytes::Bytes;
use capstan_proto::v1::{Codec, PackageTrack, TrackKind};
use miniz_oxide::inflate::decompress_to_vec_zlib_with_limit;

use super::ebml::{children, find, float, integer};
use crate::{
    codec::{kind_of, mp4_box, new_track, picture, sound},
    language::stated_language,
};

pub(super) const CODEC_ID: u64 = 0x86;
const CODEC_PRIVATE: u64 = 0x63A2;
const CODEC_DELAY: u64 = 0x56AA;
const NAME: u64 = 0x536E;
const LANGUAGE: u64 = 0x22_B59C;
const LANGUAGE_TAG: u64 = 0x22_B59D;
const FLAG_DEFAULT: u64 = 0x88;
const FLAG_FORCED: u64 = 0x55AA;
const VIDEO: u64 = 0xE0;
const PIXEL_SIZE: [u64; 2] = [0xB0, 0xBA];
const DISPLAY_SIZE: [u64; 2] = [0x54B0, 0x54BA];
const COLOUR: u64 = 0x55B0;
/// The primaries, the transfer function and the matrix.
const COLOUR_CODES: [u64; 3] = [0x55BB, 0x55BA, 0x55B1];
const COLOUR_RANGE: u64 = 0x55B9;
const PROJECTION: u64 = 0x7670;
const POSE_ROLL: u64 = 0x7675;
const AUDIO: u64 = 0xE1;
const SAMPLING_FREQUENCY: u64 = 0xB5;
const CHANNELS: u64 = 0x9F;
const CONTENT_ENCODINGS: u64 = 0x6D80;
const CONTENT_ENCODING: u64 = 0x6240;
const COMPRESSION: u64 = 0x5034;
const COMPRESSION_METHOD: u64 = 0x4254;
const COMPRESSION_SETTINGS: u64 = 0x4255;

const ZLIB: u64 = 0;
const HEADER_STRIPPING: u64 = 3;
const UNKNOWN_COLOUR: u8 = 2;
const FULL_RANGE: u64 = 2;
const PICTURE_TIMESCALE: u32 = 90_000;
const MAX_STRIPPED_BYTES: usize = 256;
const MAX_NAME_CHARS: usize = 100;
const MAX_CUE_BYTES: usize = 16 << 10;

/// What is needed while the blocks of a track are read, and is not stored.
#[derive(Default)]
pub(super) struct Details {
    is_compressed: bool,
    /// WebM has a line for a cue's id and one for its settings before the text.
    has_cue_lines: bool,
    colours: [u8; 3],
    /// The boxes that go beside a picture's configuration.
    boxes: Vec<u8>,
}

pub(super) fn read(entry: &[u8], id: u64, kind: TrackKind) -> (PackageTrack, Details) {
    let text = |id| String::from_utf8_lossy(find(entry, id).unwrap_or_default()).trim_end_matches('\0').to_owned();
    let codec_id = text(CODEC_ID);
    let codec = match (kind, &*codec_id) {
        (TrackKind::Video, "V_MPEG4/ISO/AVC") => Codec::H264,
        (TrackKind::Video, "V_MPEGH/ISO/HEVC") => Codec::Hevc,
        (TrackKind::Video, "V_AV1") => Codec::Av1,
        (TrackKind::Video, "V_VP9") => Codec::Vp9,
        (TrackKind::Audio, name) if name.starts_with("A_AAC") => Codec::Aac,
        (TrackKind::Audio, "A_MPEG/L2" | "A_MPEG/L3") => Codec::MpegAudio,
        (TrackKind::Audio, "A_AC3") => Codec::Ac3,
        (TrackKind::Audio, "A_EAC3") => Codec::Eac3,
        (TrackKind::Audio, "A_OPUS") => Codec::Opus,
        (TrackKind::Audio, "A_FLAC") => Codec::Flac,
        (TrackKind::Subtitles, "S_TEXT/UTF8" | "S_TEXT/ASCII") => Codec::Subrip,
        (TrackKind::Subtitles, "S_TEXT/ASS" | "S_TEXT/SSA" | "S_ASS" | "S_SSA") => Codec::Ass,
        (TrackKind::Subtitles, "S_TEXT/WEBVTT" | "D_WEBVTT/SUBTITLES" | "D_WEBVTT/CAPTIONS") => Codec::Webvtt,
        _ => Codec::Unspecified,
    };
    let mut track = PackageTrack {
        language: stated_language(find(entry, LANGUAGE_TAG).or(find(entry, LANGUAGE)).unwrap_or(b"eng")),
        name: text(NAME).chars().take(MAX_NAME_CHARS).collect(),
        is_default: integer(entry, FLAG_DEFAULT) != Some(0),
        is_forced: integer(entry, FLAG_FORCED) == Some(1),
        delay_ns: integer(entry, CODEC_DELAY).unwrap_or(0),
        ..new_track(id, kind, codec, usual_name(&codec_id).as_bytes())
    };
    let mut details = Details { has_cue_lines: codec_id.starts_with("D_"), ..Details::default() };
    let private = find(entry, CODEC_PRIVATE).unwrap_or_default();
    let described = match kind {
        _ if read_encodings(entry, &mut track, &mut details).is_none() => Err("encrypted-"),
        TrackKind::Video => {
            read_picture(find(entry, VIDEO).unwrap_or_default(), private, &mut track, &mut details).ok_or("damaged-")
        }
        TrackKind::Audio => read_sound(find(entry, AUDIO).unwrap_or_default(), private, &mut track).ok_or("damaged-"),
        _ => Ok(()),
    };
    if let (Err(fault), true) = (described, codec != Codec::Unspecified) {
        track.set_codec(Codec::Unspecified);
        track.codec_name.insert_str(0, fault);
    }
    (track, details)
}

/// The name that people and browsers know a codec by, such as `vorbis`.
fn usual_name(codec_id: &str) -> String {
    match codec_id.get(2..).unwrap_or_default() {
        "MPEG4/ISO/AVC" => "h264".to_owned(),
        "MPEGH/ISO/HEVC" => "hevc".to_owned(),
        "MPEG4/ISO/ASP" | "MPEG4/ISO/SP" => "mpeg4".to_owned(),
        "MPEG2" => "mpeg2video".to_owned(),
        other => other.to_ascii_lowercase(),
    }
}

/// Returns `None` if the frames are encrypted, or compressed in a way that is not undone here.
fn read_encodings(entry: &[u8], track: &mut PackageTrack, details: &mut Details) -> Option<()> {
    let all = children(find(entry, CONTENT_ENCODINGS).unwrap_or_default()).filter(|(id, _)| *id == CONTENT_ENCODING);
    for (at, (_, encoding)) in all.enumerate() {
        let compression = find(encoding, COMPRESSION).filter(|_| at == 0)?;
        let settings = find(compression, COMPRESSION_SETTINGS).unwrap_or_default();
        match integer(compression, COMPRESSION_METHOD).unwrap_or(ZLIB) {
            HEADER_STRIPPING if settings.len() <= MAX_STRIPPED_BYTES => {
                track.stripped_header = Bytes::copy_from_slice(settings)
            }
            ZLIB if kind_of(track) == TrackKind::Subtitles => details.is_compressed = true,
            _ => return None,
        }
    }
    Some(())
}

fn read_picture(video: &[u8], private: &[u8], track: &mut PackageTrack, details: &mut Details) -> Option<()> {
    let [width, height] = PIXEL_SIZE.map(|id| u16::try_from(integer(video, id)?).ok());
    (track.width, track.height, track.timescale) = (width?.into(), height?.into(), PICTURE_TIMESCALE);
    if let [Some(across), Some(down)] = DISPLAY_SIZE.map(|id| integer(video, id)) {
        let (across, down) = (across.saturating_mul(track.height.into()), down.saturating_mul(track.width.into()));
        details.boxes = picture::set_aspect(track, across, down);
    }
    let colour = find(video, COLOUR).unwrap_or_default();
    details.colours = COLOUR_CODES.map(|id| integer(colour, id).map_or(UNKNOWN_COLOUR, |code| code as u8));
    if details.colours != [UNKNOWN_COLOUR; 3] {
        let range = u8::from(integer(colour, COLOUR_RANGE) == Some(FULL_RANGE)) << 7;
        details
            .boxes
            .extend(mp4_box(b"colr", &[b"nclx", details.colours.map(|code| [0, code]).as_flattened(), &[range]]));
    }
    if let Some(degrees) = find(video, PROJECTION).and_then(|projection| float(projection, POSE_ROLL)) {
        // The roll runs against the clock, and the matrix with it. Its numbers have 16 bits after the point, or 30.
        let [sine, cosine] = [f64::sin, f64::cos].map(|it| (it(-degrees.to_radians()) * 65536.0).round() as i32);
        let matrix = [cosine, sine, 0, -sine, cosine, 0, 0, 0, 1 << 30].map(i32::to_be_bytes);
        track.matrix = Bytes::copy_from_slice(matrix.as_flattened());
    }
    if track.codec() == Codec::Vp9 { Some(()) } else { picture::describe(track, private, &details.boxes) }
}

fn read_sound(audio: &[u8], private: &[u8], track: &mut PackageTrack) -> Option<()> {
    /// FLAC's own signature and the header of its first block.
    const FLAC_HEADER_BYTES: usize = 8;
    track.channels = integer(audio, CHANNELS).unwrap_or(1).min(255) as u32;
    track.sample_rate = float(audio, SAMPLING_FREQUENCY).unwrap_or(8000.0) as u32;
    match track.codec() {
        Codec::Aac if private.is_empty() => {
            sound::describe(track, &sound::aac_config(track.sample_rate, track.channels)?)
        }
        Codec::Aac => sound::describe(track, private),
        Codec::Opus => sound::describe(track, &sound::opus_config(private)?),
        Codec::Flac => sound::describe(track, private.get(FLAC_HEADER_BYTES..)?),
        _ => Some(()),
    }
}

impl Details {
    /// Completes a track that only its frames describe.
    pub(super) fn describe(&self, track: &mut PackageTrack, frame: &[u8]) -> Option<()> {
        match track.codec() {
            Codec::Vp9 => picture::describe(track, &picture::vp9_config(track, frame, self.colours)?, &self.boxes),
            _ => sound::describe_by_frame(track, frame),
        }
    }

    /// A block of subtitles, as a cue is made from it.
    pub(super) fn text<'a>(&self, track: &PackageTrack, block: &'a [u8]) -> Option<Cow<'a, [u8]>> {
        let text = match self.is_compressed {
            true => {
                // What could be decompressed is kept, so that the work counts towards the title's limit.
                let inflated = decompress_to_vec_zlib_with_limit(block, MAX_CUE_BYTES);
                Cow::Owned(inflated.unwrap_or_else(|error| error.output))
            }
            false => Cow::Borrowed(block),
        };
        Some(match track.codec() {
            Codec::Webvtt if self.has_cue_lines => text[memchr::memchr(b'\n', &text)? + 1..].to_vec().into(),
            Codec::Webvtt => [b"\n", &text[..]].concat().into(),
            _ => text,
        })
    }
}
