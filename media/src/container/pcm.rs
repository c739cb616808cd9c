//! Sound that lies in one chunk, and whose header gives its rate: WAV, RF64, Wave64, AIFF, CAF and Sun's AU.

use capstan_proto::v1::TrackKind;

use crate::{
    builder::Builder,
    fields::{big_endian, little_endian},
    index::MAX_KEY_FRAMES,
    input::Input,
};

/// What is read of a chunk that describes the sound.
const DESCRIPTION_BYTES: usize = 32;

/// The chunk of sound. A writer that could not go back to state its length leaves 0 or the largest number.
struct Sound {
    start: u64,
    stated_bytes: u64,
    bytes_per_second: f64,
    /// Playing can start at any multiple of this, or it is 0 if the packets vary.
    block_bytes: u64,
}

impl Sound {
    async fn report(self, input: &mut Input, out: &mut Builder) -> Option<()> {
        let present = input.size().await.checked_sub(self.start)?;
        let is_stated = !matches!(self.stated_bytes, 0 | 0xFFFF_FFFF);
        let bytes = if is_stated { self.stated_bytes.min(present) } else { present };
        let seconds = bytes as f64 / self.bytes_per_second;
        out.track(0, TrackKind::Audio, b"");
        out.span(0.0..seconds, self.start..self.start + bytes);
        let step_bytes = (self.bytes_per_second.ceil() as u64).max(bytes / MAX_KEY_FRAMES as u64 + 1);
        for at in (0..bytes).step_by(step_bytes.checked_next_multiple_of(self.block_bytes)? as usize) {
            out.key_frame(0, at as f64 / self.bytes_per_second, self.start + at);
        }
        None
    }
}

pub(super) async fn parse_wave(input: &mut Input, out: &mut Builder) -> Option<()> {
    // Wave64 has GUIDs for ids, which begin like WAV's, and lengths of 64 bits that include the chunk's header.
    let is_wave64 = input.peek(4).await.starts_with(b"riff");
    let (header_bytes, alignment) = if is_wave64 { (24, 8) } else { (8, 2) };
    input.skip(if is_wave64 { 40 } else { 12 });
    let (mut format, mut wide_bytes) = (None, None);
    loop {
        let head = input.take(header_bytes).await?;
        let length =
            if is_wave64 { little_endian(&head, 16, 8)?.saturating_sub(24) } else { little_endian(&head, 4, 4)? };
        let (start, body) = (input.offset(), input.peek(DESCRIPTION_BYTES).await);
        match &head[..4] {
            b"ds64" => wide_bytes = little_endian(body, 8, 8),
            b"fmt " => format = little_endian(body, 8, 4).zip(little_endian(body, 12, 2)),
            b"data" => {
                let ((rate, block_bytes), stated_bytes) = (format?, wide_bytes.unwrap_or(length));
                return Sound { start, stated_bytes, bytes_per_second: rate as f64, block_bytes }
                    .report(input, out)
                    .await;
            }
            _ => {}
        }
        input.skip(length.checked_next_multiple_of(alignment)?);
    }
}

pub(super) async fn parse_aiff(input: &mut Input, out: &mut Builder) -> Option<()> {
    let is_compressed = input.array::<12>().await?.ends_with(b"AIFC");
    let mut format = None;
    loop {
        let head = input.array::<8>().await?;
        let (start, length) = (input.offset(), big_endian(&head, 4, 4)?);
        let body = input.peek(DESCRIPTION_BYTES).await;
        match &head[..4] {
            b"COMM" => {
                // The rate is a floating-point number of 80 bits.
                let rate = big_endian(body, 10, 8)? as f64 * 2_f64.powi(big_endian(body, 8, 2)? as i32 - 16_383 - 63);
                let (block_bytes, block_samples) = match body.get(18..22).filter(|_| is_compressed) {
                    Some(b"ulaw" | b"ULAW" | b"alaw" | b"ALAW") => (1, 1.0),
                    Some(b"ima4") => (34, 64.0),
                    _ => (big_endian(body, 6, 2)?.div_ceil(8), 1.0),
                };
                format = Some((rate / block_samples, block_bytes * big_endian(body, 0, 2)?));
            }
            b"SSND" => {
                let ((blocks_per_second, block_bytes), lead_bytes) = (format?, 8 + big_endian(body, 0, 4)?);
                let (start, stated_bytes) = (start + lead_bytes, length.saturating_sub(lead_bytes));
                let bytes_per_second = blocks_per_second * block_bytes as f64;
                return Sound { start, stated_bytes, bytes_per_second, block_bytes }.report(input, out).await;
            }
            _ => {}
        }
        input.skip(length.next_multiple_of(2));
    }
}

pub(super) async fn parse_caf(input: &mut Input, out: &mut Builder) -> Option<()> {
    input.skip(8);
    let (mut format, mut data, mut frames) = (None, None, None);
    while let Some(head) = input.array::<12>().await {
        let (start, length) = (input.offset(), big_endian(&head, 4, 8)?);
        let body = input.peek(DESCRIPTION_BYTES).await;
        match &head[..4] {
            b"desc" => {
                format =
                    Some((f64::from_bits(big_endian(body, 0, 8)?), big_endian(body, 16, 4)?, big_endian(body, 20, 4)?))
            }
            b"pakt" => frames = big_endian(body, 8, 8),
            b"data" => data = Some((start + 4, length.checked_sub(4)?)),
            _ => {}
        }
        input.skip(length);
    }
    let ((rate, block_bytes, block_frames), (start, stated_bytes)) = (format?, data?);
    // Packets that vary in length are listed in a table, which states how many frames they hold in all.
    let (bytes, frames) =
        if block_bytes > 0 && block_frames > 0 { (block_bytes, block_frames) } else { (stated_bytes, frames?) };
    Sound { start, stated_bytes, bytes_per_second: rate * bytes as f64 / frames as f64, block_bytes }
        .report(input, out)
        .await
}

pub(super) async fn parse_au(input: &mut Input, out: &mut Builder) -> Option<()> {
    let header = input.array::<24>().await?;
    let [start, stated_bytes, encoding, rate, channels] = [4, 8, 12, 16, 20].map(|at| big_endian(&header, at, 4));
    let sample_bytes = match encoding? {
        1 | 2 | 27 => 1,
        3 => 2,
        4 => 3,
        5 | 6 => 4,
        7 => 8,
        _ => return None,
    };
    let block_bytes = sample_bytes * channels?;
    let bytes_per_second = rate? as f64 * block_bytes as f64;
    Sound { start: start?, stated_bytes: stated_bytes?, bytes_per_second, block_bytes }.report(input, out).await
}
