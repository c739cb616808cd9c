//! Puts the frames of one elementary stream together from transport packets.

use std::{collections::VecDeque, ops::Range};

use capstan_proto::v1::{Codec, PackageTrack};
use mpeg2ts_reader::packet::Packet as TsPacket;

use crate::{
    codec::{frames, is_described, nal, sound},
    container::mpeg::{self, CLOCK_HERTZ, Stamps},
    sample::{Sample, rescale},
};

/// While a title is indexed, only this much of a picture is kept, which holds the units that say what it is.
const PICTURE_HEAD_BYTES: usize = 16 << 10;
/// No header of sound is longer, except that of a large frame of Opus.
const SOUND_HEADER_BYTES: usize = 7;
const MAX_OPUS_RUN: usize = 255;

/// A frame that is being put together.
struct Frame {
    source: Range<u64>,
    stamps: Option<Stamps>,
    /// How far into its PES packet it begins.
    skipped_bytes: u64,
    bytes: Vec<u8>,
    length: u64,
}

/// The beginning of a PES packet of sound.
struct Start {
    /// How many bytes of the stream come before it.
    position: u64,
    offset: u64,
    stamps: Option<Stamps>,
}

#[derive(Default)]
pub(super) struct Stream {
    /// Whether samples are to have their bytes, which an index does not need.
    keeps_bytes: bool,
    /// It is finished once the next begins, since a second field or a dependent substream may follow.
    frame: Option<Frame>,
    /// Frames of sound may begin and end anywhere in PES packets. These are the bytes that are in none yet.
    unframed: Vec<u8>,
    position: u64,
    starts: VecDeque<Start>,
    bytes_to_skip: usize,
}

impl Stream {
    /// A stream whose samples have their bytes. Its first begins this far into the first PES packet.
    pub(super) fn with_bytes(bytes_to_skip: usize) -> Self {
        Self { keeps_bytes: true, bytes_to_skip, ..Self::default() }
    }

    /// Takes the stream's next packet, and adds any samples that it finishes. Those also complete the track.
    pub(super) fn push(&mut self, track: &mut PackageTrack, packet: &TsPacket, offset: u64, samples: &mut Vec<Sample>) {
        let is_scrambled = packet.buffer()[3] >> 6 != 0;
        let Some(payload) = packet.payload().filter(|_| !packet.transport_error_indicator() && !is_scrambled) else {
            return;
        };
        let (start, payload) = match packet.payload_unit_start_indicator().then(|| mpeg::stamped_pes(payload)) {
            Some(Some((stamps, payload))) => (Some(stamps), payload),
            Some(None) => return,
            None => (None, payload),
        };
        let end = offset + TsPacket::SIZE as u64;
        if matches!(track.codec(), Codec::H264 | Codec::Hevc) {
            // A PES packet with no timestamp goes on with the picture before.
            if let Some(stamps @ Some(_)) = start {
                samples.extend(self.finish(track));
                self.frame =
                    Some(Frame { source: offset..end, stamps, skipped_bytes: 0, bytes: Vec::new(), length: 0 });
            }
            if let Some(frame) = &mut self.frame {
                let is_kept = self.keeps_bytes || frame.bytes.len() < PICTURE_HEAD_BYTES;
                frame.bytes.extend_from_slice(if is_kept { payload } else { &[] });
                (frame.source.end, frame.length) = (end, frame.length + payload.len() as u64);
            }
            return;
        }
        if let Some(stamps) = start {
            let position = self.position + self.unframed.len() as u64;
            self.starts.pop_back_if(|empty| empty.position == position);
            self.starts.push_back(Start { position, offset, stamps });
        }
        if !self.starts.is_empty() {
            self.unframed.extend_from_slice(payload);
            self.find_frames(track, end, samples);
        }
    }

    fn find_frames(&mut self, track: &mut PackageTrack, end: u64, samples: &mut Vec<Sample>) {
        let unframed = std::mem::take(&mut self.unframed);
        let mut at = self.bytes_to_skip.min(unframed.len());
        self.bytes_to_skip -= at;
        loop {
            let (rest, position) = (&unframed[at..], self.position + at as u64);
            while self.starts.get(1).is_some_and(|next| next.position <= position) {
                self.starts.pop_front();
            }
            let skipped_bytes = position - self.starts[0].position;
            let (length, is_dependent) = match sound_header(track.codec(), rest) {
                Found::TooFewBytes => break,
                Found::Frame(length, _) if length > rest.len() => break,
                Found::Frame(length, is_dependent) => (length, is_dependent),
                Found::Nothing => (0, false),
            };
            // A sync word may occur by chance, so the frame that describes the track must border on something known.
            let is_doubtful = length > 0 && !is_described(track) && self.frame.is_none() && skipped_bytes > 0;
            match is_doubtful.then(|| sound_header(track.codec(), &rest[length..])) {
                Some(Found::TooFewBytes) => break,
                Some(Found::Nothing) => at += 1,
                _ if length == 0 => at += 1,
                _ => {
                    at += length;
                    if !is_dependent {
                        samples.extend(self.finish(track));
                        let (source, stamps) = (self.starts[0].offset..end, self.starts[0].stamps.take());
                        self.frame = Some(Frame { source, stamps, skipped_bytes, bytes: Vec::new(), length: 0 });
                    }
                    if let Some(frame) = self.frame.as_mut().filter(|frame| frame.bytes.len() < PICTURE_HEAD_BYTES) {
                        frame.bytes.extend_from_slice(&rest[..length]);
                        (frame.source.end, frame.length) = (end, frame.bytes.len() as u64);
                    }
                }
            }
        }
        (self.unframed, self.position) = (unframed, self.position + at as u64);
        self.unframed.drain(..at);
    }

    /// Ends the last frame, and returns it as a sample unless the track cannot be described yet.
    pub(super) fn finish(&mut self, track: &mut PackageTrack) -> Option<Sample> {
        let Frame { source, stamps, skipped_bytes, bytes, length } = self.frame.take()?;
        let (codec, mut sample) =
            (track.codec(), Sample { source, state: skipped_bytes as i64, bytes: length, ..Sample::default() });
        if matches!(codec, Codec::H264 | Codec::Hevc) {
            sample.is_key = nal::is_key_frame(codec, &bytes[..bytes.len().min(PICTURE_HEAD_BYTES)]);
            if !is_described(track) {
                nal::describe(track, &bytes)?;
            }
            sample.prefix = if self.keeps_bytes { nal::with_lengths(codec, &bytes) } else { Vec::new() }.into();
        } else {
            if !is_described(track) {
                sound::describe_by_frame(track, &bytes)?;
            }
            let header_bytes = match codec {
                Codec::Aac if bytes[1] & 1 == 0 => 9,
                Codec::Aac => 7,
                Codec::Opus => opus_header(&bytes)?.0,
                _ => 0,
            };
            (sample.duration_ticks, sample.is_key) = (frames::duration_ticks(track, bytes.get(header_bytes..)?), true);
            sample.prefix = bytes::Bytes::from(bytes).slice(header_bytes..);
        }
        let ticks = |stamp: i64| rescale(stamp, CLOCK_HERTZ as u64, track.timescale.into());
        (sample.time, sample.stamp) = (stamps.map(|it| ticks(it.presentation)), stamps.map(|it| ticks(it.decode)));
        Some(sample)
    }
}

enum Found {
    TooFewBytes,
    Nothing,
    /// A frame of this length, and whether it only adds channels to the one before.
    Frame(usize, bool),
}

fn sound_header(codec: Codec, bytes: &[u8]) -> Found {
    let frame = match (codec, bytes) {
        (Codec::Opus, [] | [0x7F]) => return Found::TooFewBytes,
        (Codec::Opus, [0x7F, 0xE0..=0xFF, ..]) => match opus_header(bytes) {
            None if bytes.len() < MAX_OPUS_RUN + 2 => return Found::TooFewBytes,
            header => header.map(|(header_bytes, body_bytes)| ((header_bytes + body_bytes) as u64, 1.0)),
        },
        (Codec::Opus, _) => None,
        _ if bytes.len() < SOUND_HEADER_BYTES => return Found::TooFewBytes,
        (Codec::Aac, _) => frames::adts(bytes),
        (Codec::MpegAudio, _) => frames::mpeg(bytes),
        _ => frames::ac3(bytes),
    };
    frame.map_or(Found::Nothing, |(length, seconds)| Found::Frame(length as usize, seconds == 0.0))
}

/// The lengths of the header that a transport stream puts before a packet of Opus, and of that packet.
fn opus_header(bytes: &[u8]) -> Option<(usize, usize)> {
    let (flags, run) = (*bytes.get(1)?, bytes.get(2..)?.iter().take(MAX_OPUS_RUN).position(|&byte| byte != 0xFF)?);
    let after_trims = 3 + run + 2 * (flags & 0x18).count_ones() as usize;
    let extension_bytes = if flags & 0x04 == 0 { 0 } else { 1 + usize::from(*bytes.get(after_trims)?) };
    Some((after_trims + extension_bytes, 255 * run + usize::from(bytes[2 + run])))
}
