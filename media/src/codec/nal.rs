//! The NAL units of H.264 and HEVC. Transport streams put a start code before each, and MP4 puts its length.

use capstan_proto::v1::{Codec, PackageTrack};

use super::{bits::BitReader, picture};
use crate::fields::big_endian;

const H264_IDR: u8 = 5;
const H264_SEI: u8 = 6;
const H264_SPS: u8 = 7;
const H264_PPS: u8 = 8;
const H264_DELIMITER: u8 = 9;
const RECOVERY_POINT: usize = 6;
/// The kinds of the video, sequence and picture parameter sets.
const HEVC_SETS: [u8; 3] = [32, 33, 34];
const HEVC_DELIMITER: u8 = 35;
/// The shapes of pixel that H.264 has numbers for, from 1.
const ASPECTS: [(u32, u32); 16] = [
    (1, 1),
    (12, 11),
    (10, 11),
    (16, 11),
    (40, 33),
    (24, 11),
    (20, 11),
    (32, 11),
    (80, 33),
    (18, 11),
    (15, 11),
    (64, 33),
    (160, 99),
    (4, 3),
    (3, 2),
    (2, 1),
];

/// What a sequence parameter set says of the pictures.
#[derive(Default)]
struct Format {
    width: u32,
    height: u32,
    chroma: u32,
    /// The bits beyond 8 in each sample of brightness and of colour.
    extra_bits: [u32; 2],
    aspect: Option<(u32, u32)>,
}

/// The units of a frame that has start codes, each with its kind.
fn units(codec: Codec, frame: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
    let mut starts = memchr::memmem::find_iter(frame, b"\0\0\x01").peekable();
    let all =
        std::iter::from_fn(move || Some(&frame[starts.next()? + 3..starts.peek().copied().unwrap_or(frame.len())]));
    all.filter_map(move |padded| {
        let unit = &padded[..=padded.iter().rposition(|&byte| byte != 0)?];
        Some((if codec == Codec::H264 { unit[0] & 0x1F } else { unit[0] >> 1 & 0x3F }, unit))
    })
}

/// Puts lengths in place of start codes. Delimiters go, since MP4 marks its frames itself.
pub(crate) fn with_lengths(codec: Codec, frame: &[u8]) -> Vec<u8> {
    let delimiter = if codec == Codec::H264 { H264_DELIMITER } else { HEVC_DELIMITER };
    let mut converted = Vec::with_capacity(frame.len() + 16);
    for (_, unit) in units(codec, frame).filter(|(kind, _)| *kind != delimiter) {
        converted.extend_from_slice(&(unit.len() as u32).to_be_bytes());
        converted.extend_from_slice(unit);
    }
    converted
}

/// Whether a decoder can start at the frame that begins with these bytes.
pub(crate) fn is_key_frame(codec: Codec, frame: &[u8]) -> bool {
    let mut has_parameters = false;
    for (kind, unit) in units(codec, frame) {
        match (codec, kind) {
            (Codec::H264, H264_IDR) => return true,
            (Codec::H264, H264_SEI) if has_recovery_point(&unescape(unit)[1..]) => return true,
            (Codec::H264, H264_SPS) => has_parameters = true,
            // Many broadcasts have no IDR frames, and repeat the parameters before each intra frame instead.
            (Codec::H264, 1) => {
                let mut slice = BitReader::new(&unit[1..]);
                return has_parameters && slice.golomb().and(slice.golomb()).is_some_and(|kind| kind % 5 == 2);
            }
            (Codec::Hevc, ..32) => return (16..=21).contains(&kind),
            _ => {}
        }
    }
    false
}

fn has_recovery_point(mut messages: &[u8]) -> bool {
    let number = |bytes: &mut &[u8]| {
        let run = bytes.iter().position(|&byte| byte != 0xFF)?;
        Some(255 * run + usize::from(bytes.split_off(..=run)?[run]))
    };
    let kinds = std::iter::from_fn(|| {
        let (kind, length) = (number(&mut messages)?, number(&mut messages)?);
        messages.split_off(..length).map(|_| kind)
    });
    kinds.into_iter().any(|kind| kind == RECOVERY_POINT)
}

/// Removes the bytes that keep a unit from holding a start code.
fn unescape(unit: &[u8]) -> Vec<u8> {
    let is_escape = |at: usize| at >= 2 && unit[at - 2..=at] == [0, 0, 3];
    (0..unit.len()).filter(|&at| !is_escape(at)).map(|at| unit[at]).collect()
}

/// Completes a track from the parameter sets in a frame that has start codes.
pub(crate) fn describe(track: &mut PackageTrack, frame: &[u8]) -> Option<()> {
    let codec = track.codec();
    // Returns how many units of a kind there are, and each after its length.
    let sets = |wanted: u8| {
        let found: Vec<_> = units(codec, frame).filter(|(kind, _)| *kind == wanted).take(31).collect();
        let listed = found.iter().flat_map(|(_, unit)| [&(unit.len() as u16).to_be_bytes()[..], unit].concat());
        (!found.is_empty()).then(|| (found.len() as u8, listed.collect::<Vec<_>>()))
    };
    let sequence_kind = if codec == Codec::H264 { H264_SPS } else { HEVC_SETS[1] };
    let sequence = unescape(units(codec, frame).find(|(kind, _)| *kind == sequence_kind)?.1);
    let format = if codec == Codec::H264 { h264_format(sequence.get(1..)?) } else { hevc_format(sequence.get(2..)?) }?;
    let depths = [0xFC | format.chroma as u8, 0xF8 | format.extra_bits[0] as u8, 0xF8 | format.extra_bits[1] as u8];
    let mut config = vec![1];
    if codec == Codec::H264 {
        let ((sequence_count, sequences), (picture_count, pictures)) = (sets(H264_SPS)?, sets(H264_PPS)?);
        config.extend(
            [&sequence[1..4], &[0xFF, 0xE0 | sequence_count], &sequences, &[picture_count], &pictures].concat(),
        );
        if has_h264_depths(sequence[1].into()) {
            config.extend(depths.into_iter().chain([0]));
        }
    } else {
        let layers = (((sequence[2] >> 1 & 7) + 1) & 7) << 3 | (sequence[2] & 1) << 2;
        config.extend([sequence.get(3..15)?, &[0xF0, 0, 0xFC], &depths, &[0, 0, layers | 3, 3]].concat());
        for kind in HEVC_SETS {
            let (count, listed) = sets(kind)?;
            config.extend([kind, 0, count].into_iter().chain(listed));
        }
    }
    (track.width, track.height) = (format.width, format.height);
    let aspect = format.aspect.map(|(across, down)| picture::set_aspect(track, across.into(), down.into()));
    picture::describe(track, &config, &aspect.unwrap_or_default())
}

/// The parameter sets in the body of an `avcC` or `hvcC` box, as they would stand at the start of a frame.
pub(crate) fn parameter_sets(codec: Codec, config: &[u8]) -> Option<Vec<u8>> {
    let (length_at, lists, mut rest) = match codec {
        Codec::H264 => (4, 2, config.get(5..)?),
        Codec::Hevc => (21, *config.get(22)?, config.get(23..)?),
        _ => return None,
    };
    let (length_bytes, mut sets) = (usize::from(config[length_at] & 3) + 1, Vec::new());
    for list in 0..lists {
        let count = match codec {
            Codec::H264 => u64::from(rest.split_off_first()? & if list == 0 { 0x1F } else { 0xFF }),
            _ => big_endian(rest.split_off(..3)?, 1, 2)?,
        };
        for _ in 0..count {
            let length = big_endian(rest.split_off(..2)?, 0, 2)?;
            sets.extend_from_slice(&length.to_be_bytes()[8 - length_bytes..]);
            sets.extend_from_slice(rest.split_off(..length as usize)?);
        }
    }
    Some(sets)
}

fn has_h264_depths(profile: u32) -> bool {
    !matches!(profile, 66 | 77 | 88)
}

/// ITU-T H.264, section 7.3.2.1.1.
fn h264_format(sequence: &[u8]) -> Option<Format> {
    let (fields, mut format) = (&mut BitReader::new(sequence), Format { chroma: 1, ..Format::default() });
    let profile = fields.read(24)? >> 16;
    fields.golomb()?;
    if has_h264_depths(profile) {
        format.chroma = fields.golomb().filter(|&chroma| chroma <= 3)?;
        fields.skip(usize::from(format.chroma == 3));
        format.extra_bits = [fields.golomb()?, fields.golomb()?];
        let lists = if fields.read(2)? & 1 == 0 {
            0
        } else if format.chroma == 3 {
            12
        } else {
            8
        };
        (0..lists).try_for_each(|list| skip_scaling_list(fields, if list < 6 { 16 } else { 64 }))?;
    }
    fields.golomb()?;
    match fields.golomb()? {
        0 => drop(fields.golomb()?),
        1 => {
            fields.skip(1);
            let cycle = fields.golomb().and(fields.golomb()).and(fields.golomb())?;
            (0..cycle).try_for_each(|_| fields.golomb().map(drop))?;
        }
        _ => {}
    }
    fields.golomb()?;
    fields.skip(1);
    let (across, down, fields_in_frame) = (fields.golomb()?, fields.golomb()?, 2 - fields.read(1)?);
    fields.skip(fields_in_frame as usize);
    let length = |blocks: u32, each: u32| blocks.checked_add(1)?.checked_mul(each);
    (format.width, format.height) = (length(across, 16)?, length(down, 16 * fields_in_frame)?);
    crop(&mut format, fields, fields_in_frame)?;
    if fields.flag()? && fields.flag()? {
        format.aspect = match fields.read(8)? {
            255 => fields.read(16).zip(fields.read(16)),
            number => ASPECTS.get((number as usize).wrapping_sub(1)).copied(),
        };
    }
    Some(format)
}

fn skip_scaling_list(fields: &mut BitReader<'_>, length: usize) -> Option<()> {
    let mut scale = if fields.flag()? { 8 } else { 0 };
    for _ in 0..length {
        if scale == 0 {
            break;
        }
        let code = i64::from(fields.golomb()?);
        scale = (scale + if code % 2 == 1 { (code + 1) / 2 } else { -code / 2 }).rem_euclid(256);
    }
    Some(())
}

/// ITU-T H.265, section 7.3.2.2.
fn hevc_format(sequence: &[u8]) -> Option<Format> {
    let fields = &mut BitReader::new(sequence);
    let layers = fields.read(8)? >> 1 & 7;
    fields.skip(96);
    // Each lower layer may state a profile of 88 bits and a level of 8.
    let stated = if layers == 0 { 0 } else { fields.read(16)? };
    fields.skip((0..layers).map(|layer| [0, 8, 88, 96][(stated >> (14 - 2 * layer) & 3) as usize]).sum());
    let chroma = fields.golomb().and(fields.golomb()).filter(|&chroma| chroma <= 3)?;
    fields.skip(usize::from(chroma == 3));
    let mut format = Format { chroma, width: fields.golomb()?, height: fields.golomb()?, ..Format::default() };
    crop(&mut format, fields, 1)?;
    Some(Format { extra_bits: [fields.golomb()?, fields.golomb()?], ..format })
}

fn crop(format: &mut Format, fields: &mut BitReader<'_>, fields_in_frame: u32) -> Option<()> {
    if fields.flag()? {
        let mut margins = |unit: u32| fields.golomb()?.checked_add(fields.golomb()?)?.checked_mul(unit);
        format.width = format.width.checked_sub(margins(if matches!(format.chroma, 1 | 2) { 2 } else { 1 })?)?;
        format.height = format.height.checked_sub(margins(fields_in_frame << u32::from(format.chroma == 1))?)?;
    }
    Some(())
}
