//! Frames of silence. A browser waits for ever at a gap in the sound, so a package fills its gaps with these.
//!
//! Where the length of a frame is a choice, it is returned too, in samples.

use capstan_proto::v1::PackageTrack;

use super::{bits::pack, frames};
use crate::fields::{big_endian, bits};

/// How a header of MPEG audio writes layer 3.
pub(super) const MP3_LAYER_CODE: u32 = 1;

/// A frame in which no channel has any bands (ISO/IEC 14496-3, section 4.4.2).
pub(super) fn aac(object: u32, layout: u32) -> Option<Vec<u8>> {
    const SINGLE: u32 = 0;
    const PAIR: u32 = 1;
    const SUBWOOFER: u32 = 3;
    const END: u32 = 7;
    let elements: &[u32] = match layout {
        _ if !matches!(object, 2 | 5 | 29) => return None,
        1 => &[SINGLE],
        2 => &[PAIR],
        3 => &[SINGLE, PAIR],
        4 => &[SINGLE, PAIR, SINGLE],
        5 => &[SINGLE, PAIR, PAIR],
        6 => &[SINGLE, PAIR, PAIR, SUBWOOFER],
        7 => &[SINGLE, PAIR, PAIR, PAIR, SUBWOOFER],
        _ => return None,
    };
    // A channel is its gain, and then a long window with no bands and no tools.
    let (channel, mut fields) = ((100 << 14, 22), Vec::new());
    for (at, &element) in elements.iter().enumerate() {
        let instance = elements[..at].iter().filter(|&&earlier| earlier == element).count();
        fields.extend([(element, 3), (instance as u32, 4)]);
        fields.extend(if element == PAIR { vec![(0, 1), channel, channel] } else { vec![channel] });
    }
    fields.push((END, 3));
    Some(pack(&fields))
}

/// A header followed by zeros, which say that the frame has no data.
pub(super) fn mp3(track: &PackageTrack) -> Option<(Vec<u8>, u32)> {
    const BIT_RATE_CODE: u32 = 4;
    let samples = if track.sample_rate < 32_000 { 576 } else { 1152 };
    let mode = if track.channels == 1 { 3 } else { 0 };
    let codes = [3, 2, 0].into_iter().flat_map(|version| (0..3).map(move |rate| (version, rate)));
    let mut headers = codes.map(|(version, rate)| {
        pack(&[
            (0x7FF, 11),
            (version, 2),
            (MP3_LAYER_CODE, 2),
            (1, 1),
            (BIT_RATE_CODE, 4),
            (rate, 2),
            (mode, 4),
            (0, 6),
        ])
    });
    headers.find_map(|mut frame| {
        let (bytes, seconds) = frames::mpeg(&frame)?;
        frame.resize(bytes as usize, 0);
        ((seconds * f64::from(track.sample_rate) - f64::from(samples)).abs() < 0.5).then_some((frame, samples))
    })
}

/// A frame of 20 ms for each stream. All but the last state their length (RFC 6716, appendix B).
pub(super) fn opus(streams: u8) -> Option<(Vec<u8>, u32)> {
    let earlier = [0xF8, 2, 0xFF, 0xFE].repeat(streams.checked_sub(1)?.into());
    Some(([&earlier[..], &[0xF8, 0xFF, 0xFE]].concat(), 960))
}

/// A frame in which every channel is the constant 0 (RFC 9639, section 9). `info` is the stream's STREAMINFO.
pub(super) fn flac(info: &[u8]) -> Option<(Vec<u8>, u32)> {
    let samples = big_endian(info, 2, 2)?.min(1024) as u32;
    let (last_channel, sample_bits) = (bits(info, 100, 3)? as u32, bits(info, 103, 5)? as usize + 1);
    let mut frame = pack(&[(0xFFF8, 16), (0x70, 8), (last_channel, 4), (0, 12), (samples.checked_sub(1)?, 16)]);
    frame.push((checksum(&frame, 0x0700) >> 8) as u8);
    frame.extend(pack(&[(0, 8), (0, sample_bits)].repeat(last_channel as usize + 1)));
    frame.extend(checksum(&frame, 0x8005).to_be_bytes());
    Some((frame, samples))
}

/// A CRC of 16 bits, or of 8 in the high byte.
fn checksum(bytes: &[u8], polynomial: u16) -> u16 {
    let shift = |sum: u16, _| sum << 1 ^ if sum >> 15 == 1 { polynomial } else { 0 };
    bytes.iter().fold(0, |sum, &byte| (0..8).fold(sum ^ u16::from(byte) << 8, shift))
}
