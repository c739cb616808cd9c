//! Native FLAC (RFC 9639). A frame does not state its length, so the next is found by its header.

use capstan_proto::v1::TrackKind;

use crate::{
    builder::{Builder, Packet},
    fields::{big_endian, bits},
    input::Input,
};

const MAX_HEADER_BYTES: usize = 16;
/// Compressed data can look like a header, but hardly like one whose number is only this far past the last frame's.
const MAX_LOST_FRAMES: u64 = 16;

pub(super) async fn parse(input: &mut Input, out: &mut Builder) -> Option<()> {
    let rate = bits(input.peek(21).await, 18 * 8, 20).filter(|&rate| rate > 0)? as f64;
    input.skip(4);
    loop {
        let block = input.array::<4>().await?;
        input.skip(big_endian(&block, 1, 3)?);
        if block[0] & 0x80 != 0 {
            break;
        }
    }
    out.track(0, TrackKind::Audio, b"flac");
    // The second byte says whether frames are numbered in frames or in samples, and is the same throughout a stream.
    let sync = *input.peek(2).await.first_chunk::<2>().filter(|sync| matches!(sync, [0xFF, 0xF8 | 0xF9]))?;
    let (mut expected, mut samples) = (None::<u64>, 0_u64);
    loop {
        input.find(&sync).await?;
        let offset = input.offset();
        if let Some((number, frame_samples)) = header(input.peek(MAX_HEADER_BYTES).await) {
            let step = if sync[1] == 0xF9 { frame_samples } else { 1 };
            // A stream that was joined on numbers its frames from 0 again.
            if expected.is_none_or(|next| number == 0 || (next..=next + MAX_LOST_FRAMES * step).contains(&number)) {
                let [seconds, duration_seconds] = [samples, frame_samples].map(|samples| samples as f64 / rate);
                out.packet(Packet { track_id: 0, offset, seconds, duration_seconds, key_offset: Some(offset) });
                (expected, samples) = (Some(number + step), samples + frame_samples);
            }
        }
        input.skip(2);
    }
}

/// A frame's number and how many samples it has, if the header matches its checksum.
fn header(bytes: &[u8]) -> Option<(u64, u64)> {
    // The number is coded as in UTF-8, up to seven bytes.
    let ones = Some(bytes.get(4)?.leading_ones() as usize).filter(|ones| !matches!(ones, 1 | 8))?;
    let mut at = 4 + ones.max(1);
    let first = u64::from(bytes[4] & (0x7F >> ones));
    let number = bytes.get(5..at)?.iter().fold(first, |number, byte| number << 6 | u64::from(byte & 0x3F));
    let samples = match bytes[2] >> 4 {
        0 => return None,
        1 => 192,
        code @ 2..=5 => 144 << code,
        code @ (6 | 7) => {
            let length = usize::from(code - 5);
            at += length;
            big_endian(bytes, at - length, length)? + 1
        }
        code => 1 << code,
    };
    at += match bytes[2] & 0xF {
        12 => 1,
        13 | 14 => 2,
        _ => 0,
    };
    let shift = |crc: u8, _| crc << 1 ^ if crc & 0x80 == 0 { 0 } else { 0x07 };
    let crc = bytes.get(..=at)?.iter().fold(0, |crc, byte| (0..8).fold(crc ^ byte, shift));
    (crc == 0).then_some((number, samples))
}
