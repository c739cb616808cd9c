//! Describes tracks of AAC, MPEG audio, AC-3, E-AC-3, Opus and FLAC.

use capstan_proto::v1::{Codec, PackageTrack};

use super::{
    MAX_CONFIG_BYTES,
    bits::{BitReader, pack},
    frames::{self, AAC_RATES},
    mp4_box, silence,
};
use crate::{
    fields::{bits, little_endian},
    sample::rescale,
};

/// The kinds of object in an `esds` box.
pub(crate) const AAC_OBJECT: u8 = 0x40;
pub(crate) const MPEG1_OBJECT: u8 = 0x6B;
pub(crate) const MPEG2_OBJECT: u8 = 0x69;
const OPUS_RATE: u32 = 48_000;
const AC3_RATES: [u32; 3] = [48_000, 44_100, 32_000];
/// The channels of each of AC-3's modes, without the subwoofer's.
const AC3_CHANNELS: [u32; 8] = [2, 1, 2, 3, 3, 4, 4, 5];
const FLAC_INFO_BYTES: usize = 34;

/// Completes a track from its configuration: AAC's AudioSpecificConfig, FLAC's STREAMINFO, or the body of a `dac3`, `dec3`
/// or `dOps` box. MPEG audio has none. A track with no timescale gets its rate of sampling.
pub(crate) fn describe(track: &mut PackageTrack, config: &[u8]) -> Option<()> {
    let (kind, name, config_box, silence) = match track.codec() {
        _ if config.len() > MAX_CONFIG_BYTES => return None,
        Codec::Aac => {
            let (object, layout, frame_samples) = read_aac_config(track, config)?;
            let silence = silence::aac(object, layout).unwrap_or_default();
            (b"mp4a", format!("mp4a.40.{object}"), esds(AAC_OBJECT, config), Some((silence, frame_samples)))
        }
        Codec::MpegAudio => {
            let object = if track.sample_rate < 32_000 { MPEG2_OBJECT } else { MPEG1_OBJECT };
            (b"mp4a", format!("mp4a.{object:X}"), esds(object, &[]), silence::mp3(track))
        }
        Codec::Ac3 => {
            read_ac3_format(track, bits(config, 0, 2)?, bits(config, 10, 4)?)?;
            (b"ac-3", "ac-3".to_owned(), mp4_box(b"dac3", &[config]), None)
        }
        Codec::Eac3 => {
            read_ac3_format(track, bits(config, 16, 2)?, bits(config, 28, 4)?)?;
            (b"ec-3", "ec-3".to_owned(), mp4_box(b"dec3", &[config]), None)
        }
        Codec::Opus => {
            (track.sample_rate, track.channels) = (OPUS_RATE, (*config.get(1)?).into());
            let streams = if *config.get(10)? == 0 { 1 } else { *config.get(11)? };
            (b"Opus", "opus".to_owned(), mp4_box(b"dOps", &[config]), silence::opus(streams))
        }
        Codec::Flac => {
            let info = config.get(..FLAC_INFO_BYTES)?;
            (track.sample_rate, track.channels) = (bits(info, 80, 20)? as u32, bits(info, 100, 3)? as u32 + 1);
            let header = [0, 0, 0, 0, 0x80, 0, 0, FLAC_INFO_BYTES as u8];
            (b"fLaC", "flac".to_owned(), mp4_box(b"dfLa", &[&header, info]), silence::flac(info))
        }
        _ => return None,
    };
    let rate = Some(track.sample_rate).filter(|&rate| rate > 0)?;
    if track.timescale == 0 {
        track.timescale = rate;
    }
    if let Some((frame, samples)) = silence {
        track.frame_ticks = rescale(samples, rate.into(), track.timescale.into()).try_into().ok()?;
        track.silence = frame.into();
    }
    let sample_bits = if track.codec() == Codec::Flac { bits(config, 103, 5)? as u16 + 1 } else { 16 };
    // A rate that the field cannot hold is halved until it can, as the binding of FLAC has it.
    let stated_rate = (rate >> (16_u32.saturating_sub(rate.leading_zeros()))) as u16;
    let format = [0, 0, 0, 1, 0, 0, 0, 0, track.channels as u16, sample_bits, 0, 0, stated_rate, 0];
    track.sample_entry = mp4_box(kind, &[format.map(u16::to_be_bytes).as_flattened(), &config_box]).into();
    track.codec_name = name;
    Some(())
}

/// Completes a track of a codec whose every frame describes it. A frame of AAC must have its ADTS header.
pub(crate) fn describe_by_frame(track: &mut PackageTrack, frame: &[u8]) -> Option<()> {
    let field = |at, count| bits(frame, at, count).map(|value| value as u32);
    let config = match track.codec() {
        Codec::Aac => pack(&[(field(16, 2)? + 1, 5), (field(18, 4)?, 4), (field(23, 3)?, 4)]),
        Codec::MpegAudio => {
            frames::mpeg(frame)?;
            track.sample_rate =
                [44_100, 48_000, 32_000][field(20, 2)? as usize] >> [2, 0, 1, 0][field(11, 2)? as usize];
            track.channels = if field(24, 2)? == 3 { 1 } else { 2 };
            describe(track, &[])?;
            // A decoder cannot change from one layer to another.
            if field(13, 2)? != silence::MP3_LAYER_CODE {
                track.silence.clear();
            }
            return Some(());
        }
        Codec::Ac3 | Codec::Eac3 => {
            let ((bytes, seconds), rate, version) = (frames::ac3(frame)?, field(32, 2)?, field(40, 5)?);
            let is_enhanced = version > 10;
            let mode = field(if is_enhanced { 36 } else { 48 }, 3)?;
            // Up to three mixing levels of two bits each stand between the mode and the subwoofer's flag.
            let levels = [mode & 1 == 1 && mode != 1, mode & 4 != 0, mode == 2].into_iter().filter(|&it| it).count();
            let layout = (mode << 1 | field(if is_enhanced { 39 } else { 51 + 2 * levels }, 1)?, 4);
            if is_enhanced || track.codec() == Codec::Eac3 {
                let kilobits = (seconds > 0.0).then(|| (bytes as f64 / 125.0 / seconds) as u32)?;
                track.set_codec(Codec::Eac3);
                pack(&[(kilobits, 13), (0, 3), (rate, 2), (version, 5), (0, 5), layout, (0, 8)])
            } else {
                pack(&[(rate, 2), (version, 5), (field(45, 3)?, 3), layout, (field(34, 5)?, 5), (0, 5)])
            }
        }
        _ => return None,
    };
    describe(track, &config)
}

/// Makes the body of a `dOps` box from the header that Ogg and Matroska have, whose numbers run the other way.
pub(crate) fn opus_config(header: &[u8]) -> Option<Vec<u8>> {
    let fields = header.strip_prefix(b"OpusHead")?;
    let reversed = |at, length| Some(little_endian(fields, at, length)?.to_be_bytes()[8 - length..].to_vec());
    Some([&[0, *fields.get(1)?][..], &reversed(2, 2)?, &reversed(4, 4)?, &reversed(8, 2)?, fields.get(10..)?].concat())
}

/// Makes an AudioSpecificConfig for plain AAC at this rate, for an old Matroska file that has none.
pub(crate) fn aac_config(sample_rate: u32, channels: u32) -> Option<Vec<u8>> {
    let rate = AAC_RATES.iter().position(|&rate| rate == sample_rate)?;
    Some(pack(&[(2, 5), (rate as u32, 4), (channels.min(7), 4)]))
}

/// Notes the rate and the channels. Returns the kind of object, the layout of its channels and the samples in a frame.
fn read_aac_config(track: &mut PackageTrack, config: &[u8]) -> Option<(u32, u32, u32)> {
    let fields = &mut BitReader::new(config);
    let object = match fields.read(5)? {
        31 => 32 + fields.read(6)?,
        object => object,
    };
    track.sample_rate = match fields.read(4)? {
        15 => fields.read(24)?,
        index => *AAC_RATES.get(index as usize)?,
    };
    let layout = fields.read(4)?;
    track.channels = match layout {
        1 if object == 29 => 2,
        1..=6 => layout,
        7 => 8,
        _ => track.channels.max(1),
    };
    let frame_samples = match object {
        1..=4 if fields.flag() == Some(true) => 960,
        23 | 39 => 512 - 32 * fields.read(1)?,
        _ => 1024,
    };
    Some((object, layout, frame_samples))
}

fn read_ac3_format(track: &mut PackageTrack, rate_code: u64, layout: u64) -> Option<()> {
    track.sample_rate = *AC3_RATES.get(rate_code as usize)?;
    track.channels = AC3_CHANNELS[layout as usize >> 1] + (layout & 1) as u32;
    Some(())
}

/// The box that describes an MPEG-4 stream (ISO/IEC 14496-1, section 7.2.6).
fn esds(object: u8, config: &[u8]) -> Vec<u8> {
    let descriptor = |tag: u8, body: &[u8]| {
        let length = [21, 14, 7, 0].map(|shift| (body.len() >> shift) as u8 & 0x7F | u8::from(shift > 0) << 7);
        [&[tag][..], &length, body].concat()
    };
    let specific = if config.is_empty() { Vec::new() } else { descriptor(5, config) };
    let decoder = descriptor(4, &[&[object, 0x15][..], &[0; 11], &specific].concat());
    mp4_box(b"esds", &[&[0; 4], &descriptor(3, &[&[0, 1, 0][..], &decoder, &descriptor(6, &[2])].concat())])
}
