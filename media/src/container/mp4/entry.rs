//! Describes an MP4's tracks for a package, from their sample entries.
//!
//! An entry is made anew rather than copied, since QuickTime's have layouts and boxes that browsers refuse.

use bytes::Bytes;
use capstan_proto::v1::{Codec, PackageTrack, TrackKind};

use super::boxes::{Kind, after_dates, boxes, find};
use crate::{
    codec::{
        mp4_box, nal, new_track, picture,
        sound::{self, AAC_OBJECT, MPEG1_OBJECT, MPEG2_OBJECT},
    },
    fields::{big_endian, bits},
    language::stated_language,
};

/// The fixed fields of a visual entry, which come before its boxes.
const VISUAL_BYTES: usize = 78;
/// The boxes that say how to show a picture: its cropping, its light levels, and Dolby Vision.
const KEPT_BOXES: [&Kind; 5] = [b"clap", b"mdcv", b"clli", b"dvcC", b"dvvC"];
const MAX_DESCRIPTIONS: usize = 64;
const MAX_SET_BYTES: usize = 4096;
const MAX_NAME_CHARS: usize = 100;

/// Describes a track, and returns the parameter sets of each of its entries if it has several.
pub(super) fn read(trak: &[u8], id: u32, kind: TrackKind, timescale: u32) -> Option<(PackageTrack, Vec<Bytes>)> {
    let entries =
        || boxes(find(trak, &[b"mdia", b"minf", b"stbl", b"stsd"]).and_then(|it| it.get(8..)).unwrap_or_default());
    let (name, entry) = entries().next()?;
    let mut track = PackageTrack { timescale, ..new_track(id.into(), kind, Codec::Unspecified, usual_name(&name)) };
    let described = match (kind, &name) {
        (TrackKind::Video, _) => read_picture(&name, entry, &mut track),
        (TrackKind::Audio, _) => read_sound(&name, entry, &mut track),
        (_, b"tx3g" | b"text") => Some(Codec::TimedText),
        (_, b"wvtt") => Some(Codec::Webvtt),
        _ => None,
    };
    track.set_codec(described.unwrap_or_default());

    let tkhd = find(trak, &[b"tkhd"])?;
    track.is_default = tkhd.get(3)? & 1 == 1;
    if let Some(matrix) = tkhd.len().checked_sub(44).filter(|_| kind == TrackKind::Video) {
        track.matrix = Bytes::copy_from_slice(&tkhd[matrix..][..36]);
    }
    let (is_wide, mdhd) = after_dates(find(trak, &[b"mdia", b"mdhd"])?)?;
    // Three letters of five bits each. QuickTime's own numbers are all below 1,024, and 0 is its default.
    let letters = [1, 6, 11].map(|at| bits(mdhd, if is_wide { 96 } else { 64 } + at, 5).unwrap_or(0) as u8 + 0x60);
    track.language = stated_language(find(trak, &[b"mdia", b"elng"]).and_then(|it| it.get(4..)).unwrap_or(&letters));
    let title = String::from_utf8_lossy(find(trak, &[b"udta", b"name"]).unwrap_or_default());
    track.name = title.trim_matches('\0').chars().take(MAX_NAME_CHARS).collect();

    let sets = entries().take(MAX_DESCRIPTIONS).map(|(_, entry)| {
        let sets = picture_config(track.codec(), entry).and_then(|config| nal::parameter_sets(track.codec(), config));
        sets.filter(|sets| sets.len() <= MAX_SET_BYTES).unwrap_or_default().into()
    });
    let sets = if entries().nth(1).is_some() { sets.collect() } else { Vec::new() };
    Some((track, sets))
}

fn usual_name(name: &Kind) -> &[u8] {
    match name {
        b"avc1" | b"avc3" | b"hvc1" | b"hev1" | b"av01" | b"vp09" => b"damaged",
        b"encv" | b"enca" | b"drmi" | b"drms" => b"encrypted",
        b"mp4v" => b"mpeg4",
        b"m2v1" | b"mp2v" => b"mpeg2video",
        b"apch" | b"apcn" | b"apcs" | b"apco" | b"ap4h" | b"ap4x" => b"prores",
        b"sowt" | b"twos" | b"lpcm" | b"ipcm" | b"in24" | b"in32" | b"fl32" | b"raw " => b"pcm",
        b"dtsc" | b"dtsh" | b"dtsl" | b"dtse" => b"dts",
        other => other,
    }
}

fn picture_config(codec: Codec, entry: &[u8]) -> Option<&[u8]> {
    let kind = match codec {
        Codec::H264 => b"avcC",
        Codec::Hevc => b"hvcC",
        Codec::Av1 => b"av1C",
        _ => b"vpcC",
    };
    find(entry.get(VISUAL_BYTES..)?, &[kind])
}

fn read_picture(name: &Kind, entry: &[u8], track: &mut PackageTrack) -> Option<Codec> {
    (track.width, track.height) = (big_endian(entry, 24, 2)? as u32, big_endian(entry, 26, 2)? as u32);
    let codec = match name {
        b"avc1" | b"avc3" => Codec::H264,
        b"hvc1" | b"hev1" | b"dvh1" | b"dvhe" => Codec::Hevc,
        b"av01" => Codec::Av1,
        b"vp09" => Codec::Vp9,
        b"mp4v" if matches!(stream_config(find(entry.get(VISUAL_BYTES..)?, &[b"esds"])?)?.0, 0x60..=0x65) => {
            "mpeg2video".clone_into(&mut track.codec_name);
            return None;
        }
        _ => return None,
    };
    let mut kept = Vec::new();
    for (kind, body) in boxes(entry.get(VISUAL_BYTES..)?) {
        kept.extend(match (&kind, body.split_first_chunk()) {
            (b"pasp", _) => picture::set_aspect(track, big_endian(body, 0, 4)?, big_endian(body, 4, 4)?),
            (b"colr", Some((b"nclx", _))) => mp4_box(&kind, &[body]),
            // QuickTime's form lacks only the flag for full range.
            (b"colr", Some((b"nclc", codes))) => mp4_box(&kind, &[b"nclx", codes, &[0]]),
            _ if KEPT_BOXES.contains(&&kind) => mp4_box(&kind, &[body]),
            _ => continue,
        });
    }
    track.set_codec(codec);
    picture::describe(track, picture_config(codec, entry)?, &kept).map(|()| codec)
}

fn read_sound(name: &Kind, entry: &[u8], track: &mut PackageTrack) -> Option<Codec> {
    (track.channels, track.sample_rate) = (big_endian(entry, 16, 2)? as u32, big_endian(entry, 24, 2)? as u32);
    // QuickTime's later versions have more fields, and put the codec's box inside another.
    let children = match big_endian(entry, 8, 2)? {
        1 if boxes(entry.get(28..)?).next().is_none_or(|(kind, _)| !kind.is_ascii() || kind[0] < b' ') => {
            entry.get(44..)?
        }
        2 => {
            track.sample_rate = f64::from_bits(big_endian(entry, 32, 8)?) as u32;
            track.channels = big_endian(entry, 40, 4)?.min(255) as u32;
            entry.get(64..)?
        }
        _ => entry.get(28..)?,
    };
    let child = |kind: &Kind| find(children, &[kind]).or(find(children, &[b"wave", kind]));
    let (codec, config) = match name {
        b"mp4a" => match stream_config(child(b"esds")?)? {
            (AAC_OBJECT | 0x66..=0x68, config) => (Codec::Aac, config),
            (MPEG1_OBJECT | MPEG2_OBJECT, _) => (Codec::MpegAudio, &[][..]),
            (object, _) => {
                track.codec_name = match object {
                    0xA9..=0xAC => "dts".to_owned(),
                    0xDD => "vorbis".to_owned(),
                    _ => format!("mp4a.{object:X}"),
                };
                return None;
            }
        },
        b".mp3" | b"ms\0U" => (Codec::MpegAudio, &[][..]),
        b"ac-3" => (Codec::Ac3, child(b"dac3")?),
        b"ec-3" => (Codec::Eac3, child(b"dec3")?),
        b"Opus" => (Codec::Opus, child(b"dOps")?),
        b"fLaC" => (Codec::Flac, child(b"dfLa")?.get(8..)?),
        _ => return None,
    };
    track.set_codec(codec);
    sound::describe(track, config).map(|()| codec)
}

/// The kind of object that an `esds` box names, and that codec's own configuration (ISO/IEC 14496-1, section 7.2.6).
fn stream_config(esds: &[u8]) -> Option<(u8, &[u8])> {
    fn descriptor(bytes: &[u8], tag: u8) -> Option<&[u8]> {
        let rest = bytes.strip_prefix(&[tag])?;
        let (length, body) = rest.split_at(rest.iter().take(4).position(|byte| byte & 0x80 == 0)? + 1);
        Some(&body[..length.iter().fold(0, |sum, byte| sum << 7 | usize::from(byte & 0x7F)).min(body.len())])
    }
    let stream = descriptor(esds.get(4..)?, 3)?;
    let (flags, mut at) = (*stream.get(2)?, 3);
    at += if flags & 0x80 == 0 { 0 } else { 2 };
    at += if flags & 0x40 == 0 { 0 } else { 1 + usize::from(*stream.get(at)?) };
    at += if flags & 0x20 == 0 { 0 } else { 2 };
    let decoder = descriptor(stream.get(at..)?, 4)?;
    Some((*decoder.first()?, descriptor(decoder.get(13..)?, 5).unwrap_or_default()))
}

/// A sample of subtitles, as a cue is made from it. WebVTT's is a box for each cue, and those are shown as one.
pub(crate) fn cue_text(codec: Codec, sample: &[u8]) -> Vec<u8> {
    if codec != Codec::Webvtt {
        return sample.to_vec();
    }
    let settings = find(sample, &[b"vttc", b"sttg"]).unwrap_or_default();
    let texts = boxes(sample).filter_map(|(_, cue)| find(cue, &[b"payl"]));
    [settings].into_iter().chain(texts).collect::<Vec<_>>().join(&b'\n')
}
