//! Sound that is stored as bare frames, each with a header that gives its length: MP3, ADTS, AC-3, DTS and WavPack.
//!
//! Every frame is counted. A summary at the start, such as a Xing header, may be missing, or describe only the first of
//! several files that were joined.

use capstan_proto::v1::TrackKind;

use crate::{
    builder::{Builder, Packet},
    codec::frames::{Frame, ac3, adts, mpeg},
    fields::{bits, little_endian},
    input::Input,
};

const HEADER_BYTES: usize = 32;
/// A few bits of sync word occur by chance, so a file counts as media once this many frames have come back to back.
const LEAST_FRAMES: usize = 8;
/// The search for the next frame ends after this many bytes of something else.
const MAX_STRAY_BYTES: u64 = 1 << 20;

#[derive(Clone, Copy)]
pub(super) struct Format {
    pub(super) name: &'static str,
    /// Reads a frame's header, if the bytes begin with a valid one.
    header: fn(&[u8]) -> Option<Frame>,
    least_frames: usize,
}

const FORMATS: [Format; 5] = [
    Format { name: "wavpack", header: wavpack, least_frames: 1 },
    Format { name: "dts", header: dts, least_frames: LEAST_FRAMES },
    Format { name: "ac3", header: ac3, least_frames: LEAST_FRAMES },
    Format { name: "adts", header: adts, least_frames: LEAST_FRAMES },
    Format { name: "mpeg-audio", header: mpeg, least_frames: LEAST_FRAMES },
];

impl Format {
    /// The format of the frame that `head` begins with, or else of the first two that follow each other in it. A
    /// recording of a stream begins in the middle of a frame.
    pub(super) fn detect(head: &[u8]) -> Option<Self> {
        (0..head.len()).find_map(|at| {
            FORMATS.into_iter().find(|format| {
                let frame_at = |at: usize| (format.header)(head.get(at..)?);
                frame_at(at).is_some_and(|(bytes, _)| at == 0 || frame_at(at + bytes as usize).is_some())
            })
        })
    }
}

/// Skips any ID3v2 tags, and the zeros that pad them.
pub(super) async fn skip_tags(input: &mut Input) {
    while let [b'I', b'D', b'3', 2..=4, _, flags, a, b, c, d, ..] = *input.peek(10).await {
        let length = [a, b, c, d].iter().fold(0, |sum, &byte| sum << 7 | u64::from(byte & 0x7F));
        let footer_bytes = if flags & 0x10 == 0 { 0 } else { 10 };
        input.skip(10 + length + footer_bytes);
        while let zeros @ 1.. = input.peek(1).await.iter().take_while(|&&byte| byte == 0).count() {
            input.skip(zeros as u64);
        }
    }
}

pub(super) async fn parse(input: &mut Input, out: &mut Builder, format: Format) -> Option<()> {
    out.track(0, TrackKind::Audio, format.name.as_bytes());
    // The frames since the last stray byte, while they are too few to be believed.
    let mut run = Vec::new();
    let (mut run_length, mut seconds, mut last_end) = (0, 0.0, input.offset());
    while input.offset() - last_end <= MAX_STRAY_BYTES {
        let (offset, head) = (input.offset(), input.peek(HEADER_BYTES).await);
        let Some((bytes, duration_seconds)) = (format.header)(head) else {
            head.first()?;
            out.end_packet(offset);
            run.clear();
            run_length = 0;
            skip_tags(input).await;
            if input.offset() == offset {
                input.skip(1)
            } else {
                last_end = input.offset()
            }
            continue;
        };
        input.skip(bytes);
        run.push((offset, duration_seconds));
        run_length += 1;
        if run_length >= format.least_frames {
            for (offset, duration_seconds) in run.drain(..) {
                out.packet(Packet { track_id: 0, offset, seconds, duration_seconds, key_offset: Some(offset) });
                seconds += duration_seconds;
            }
            last_end = input.offset();
        }
    }
    None
}

/// The core of DTS, and the extensions of DTS-HD that follow each of its frames (ETSI TS 102 114).
fn dts(head: &[u8]) -> Option<Frame> {
    const RATES: [u32; 14] = [0, 8000, 16_000, 32_000, 0, 0, 11_025, 22_050, 44_100, 0, 0, 12_000, 24_000, 48_000];
    match head.first_chunk()? {
        b"\x7f\xfe\x80\x01" => {
            let rate = *RATES.get(bits(head, 66, 4)? as usize).filter(|&&rate| rate > 0)?;
            Some((bits(head, 46, 14)? + 1, (32 * (bits(head, 39, 7)? + 1)) as f64 / f64::from(rate)))
        }
        b"\x64\x58\x20\x25" => {
            Some((if bits(head, 42, 1)? == 0 { bits(head, 51, 16)? } else { bits(head, 55, 20)? } + 1, 0.0))
        }
        _ => None,
    }
}

/// A WavPack block. Sound with more than two channels has several for the same stretch of time.
fn wavpack(head: &[u8]) -> Option<Frame> {
    const RATES: [u32; 15] = [
        6000, 8000, 9600, 11_025, 12_000, 16_000, 22_050, 24_000, 32_000, 44_100, 48_000, 64_000, 88_200, 96_000,
        192_000,
    ];
    const FIRST_BLOCK: u64 = 0x800;
    let (bytes, version) = (little_endian(head.strip_prefix(b"wvpk")?, 0, 4)?, little_endian(head, 8, 2)?);
    let (samples, flags) = (little_endian(head, 20, 4)?, little_endian(head, 24, 4)?);
    let rate = f64::from(*RATES.get((flags >> 23 & 0xF) as usize)?);
    let seconds = if flags & FIRST_BLOCK == 0 { 0.0 } else { samples as f64 / rate };
    ((0x402..=0x410).contains(&version) && bytes < 1 << 24).then_some((bytes + 8, seconds))
}
