//! The headers of frames of sound, which say how long each frame is and how long it plays.

use capstan_proto::v1::{Codec, PackageTrack};

use crate::fields::{big_endian, bits};

/// The length of a frame in bytes, and how long it plays.
pub(crate) type Frame = (u64, f64);

pub(super) const AAC_RATES: [u32; 13] =
    [96_000, 88_200, 64_000, 48_000, 44_100, 32_000, 24_000, 22_050, 16_000, 12_000, 11_025, 8000, 7350];

/// How long a sample of a track plays, in the track's ticks. It is 0 if the sample makes no sense.
pub(crate) fn duration_ticks(track: &PackageTrack, mut sample: &[u8]) -> u32 {
    let seconds = match track.codec() {
        Codec::Aac => return track.frame_ticks,
        Codec::MpegAudio => mpeg(sample).map(|(_, seconds)| seconds),
        Codec::Ac3 | Codec::Eac3 => {
            let frames = std::iter::from_fn(|| {
                let (bytes, seconds) = ac3(sample)?;
                sample = sample.get(bytes as usize..).unwrap_or_default();
                Some(seconds)
            });
            Some(frames.sum())
        }
        Codec::Opus => opus_seconds(sample),
        Codec::Flac => flac_samples(sample).map(|samples| samples as f64 / f64::from(track.sample_rate.max(1))),
        _ => None,
    };
    (seconds.unwrap_or(0.0) * f64::from(track.timescale)).round() as u32
}

/// An Opus packet (RFC 6716, section 3.1).
fn opus_seconds(packet: &[u8]) -> Option<f64> {
    let mode = usize::from(packet.first()? >> 3);
    let frame_ms = match mode {
        ..12 => [10.0, 20.0, 40.0, 60.0][mode % 4],
        12..16 => [10.0, 20.0][mode % 2],
        _ => [2.5, 5.0, 10.0, 20.0][mode % 4],
    };
    let frames = match packet[0] & 3 {
        0 => 1,
        1 | 2 => 2,
        _ => packet.get(1)? & 0x3F,
    };
    Some(frame_ms * f64::from(frames) / 1000.0)
}

/// A FLAC frame (RFC 9639, section 9.1). An unusual size follows the frame's number, whose length varies.
fn flac_samples(frame: &[u8]) -> Option<u64> {
    let after_number = 4 + frame.get(4)?.leading_ones().max(1) as usize;
    match bits(frame, 16, 4)? {
        0 => None,
        1 => Some(192),
        code @ 2..=5 => Some(144 << code),
        code @ (6 | 7) => Some(big_endian(frame, after_number, code as usize - 5)? + 1),
        code => Some(1 << code),
    }
}

/// MPEG audio, layers 1 to 3 (ISO/IEC 11172-3 and 13818-3).
pub(crate) fn mpeg(head: &[u8]) -> Option<Frame> {
    const KILOBITS: [[u16; 14]; 5] = [
        [32, 64, 96, 128, 160, 192, 224, 256, 288, 320, 352, 384, 416, 448],
        [32, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384],
        [32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320],
        [32, 48, 56, 64, 80, 96, 112, 128, 144, 160, 176, 192, 224, 256],
        [8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160],
    ];
    let (version, layer) = (bits(head, 11, 2)?, 4 - bits(head, 13, 2)?);
    if bits(head, 0, 11)? != 0x7FF || version == 1 || layer == 4 {
        return None;
    }
    let (table, samples) = match (version == 3, layer) {
        (true, 1) => (0, 384),
        (true, _) => (layer as usize - 1, 1152),
        (false, 1) => (3, 384),
        (false, _) => (4, if layer == 2 { 1152 } else { 576 }),
    };
    let kilobits = u64::from(*KILOBITS[table].get((bits(head, 16, 4)? as usize).checked_sub(1)?)?);
    let rate = [44_100, 48_000, 32_000].get(bits(head, 20, 2)? as usize)? >> [2, 0, 1, 0][version as usize];
    let slot_bytes = if layer == 1 { 4 } else { 1 };
    let slots = samples * kilobits * 125 / rate / slot_bytes + bits(head, 22, 1)?;
    Some((slots * slot_bytes, samples as f64 / rate as f64))
}

/// AAC with ADTS headers (ISO/IEC 14496-3).
pub(crate) fn adts(head: &[u8]) -> Option<Frame> {
    let bytes = bits(head, 30, 13).filter(|&bytes| bytes >= 7 && head[0] == 0xFF && head[1] & 0xF6 == 0xF0)?;
    let samples = 1024 * (bits(head, 54, 2)? + 1);
    Some((bytes, samples as f64 / f64::from(*AAC_RATES.get(bits(head, 18, 4)? as usize)?)))
}

/// AC-3 and E-AC-3 (ATSC A/52).
pub(crate) fn ac3(head: &[u8]) -> Option<Frame> {
    const KILOBITS: [u64; 19] =
        [32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384, 448, 512, 576, 640];
    const RATES: [u64; 3] = [48_000, 44_100, 32_000];
    let (rate_code, version) = (bits(head.strip_prefix(b"\x0b\x77")?, 16, 2)? as usize, bits(head, 40, 5)?);
    if version <= 10 {
        let (rate, size_code) = (*RATES.get(rate_code)?, bits(head, 34, 6)?);
        let padding = if rate == 44_100 { size_code & 1 } else { 0 };
        return Some((2 * (KILOBITS.get(size_code as usize / 2)? * 96_000 / rate + padding), 1536.0 / rate as f64));
    }
    let code = bits(head, 34, 2)? as usize;
    let (rate, blocks) =
        if rate_code == 3 { (RATES.get(code)? / 2, 6) } else { (RATES[rate_code], [1, 2, 3, 6][code]) };
    // Any substream but the first adds channels or programs to the same stretch of time.
    let is_first = bits(head, 16, 2)? != 1 && bits(head, 18, 3)? == 0;
    let seconds = if is_first { f64::from(256 * blocks) / rate as f64 } else { 0.0 };
    (version <= 16).then_some((2 * (bits(head, 21, 11)? + 1), seconds))
}
