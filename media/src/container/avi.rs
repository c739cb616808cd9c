//! AVI, with the OpenDML extensions for files over 1 GiB. Chunks have no timestamps, and are timed by counting.

use capstan_proto::v1::TrackKind;

use crate::{
    builder::{Builder, Packet},
    fields::little_endian,
    index::MAX_TRACKS,
    input::Input,
};

const KEY_FRAME_FLAG: u64 = 0x10;

#[derive(Default)]
struct Stream {
    unit_seconds: f64,
    /// The bytes in a unit of time, or 0 if each chunk is one unit.
    unit_bytes: u64,
    units: f64,
    /// How many of its chunks the indexes have listed so far.
    indexed: u64,
}

pub(super) async fn parse(input: &mut Input, out: &mut Builder) -> Option<()> {
    let (mut streams, mut movie_offset) = (Vec::<Stream>::new(), 0);
    loop {
        let (offset, head) = (input.offset(), input.array::<8>().await?);
        let (id, length) = (&head[..4], little_endian(&head, 4, 4)?);
        match id {
            // Lists only group other chunks, so the parser steps inside.
            b"RIFF" | b"LIST" => {
                if input.array().await? == *b"movi" && movie_offset == 0 {
                    movie_offset = offset + 8;
                }
                continue;
            }
            b"strh" if streams.len() < MAX_TRACKS => {
                let header = input.take(length).await?;
                let kind = match header.get(..4)? {
                    b"vids" => TrackKind::Video,
                    b"auds" => TrackKind::Audio,
                    _ => TrackKind::Subtitles,
                };
                out.track(streams.len() as u64, kind, header.get(4..8)?);
                let unit_seconds = little_endian(&header, 20, 4)? as f64 / little_endian(&header, 24, 4)?.max(1) as f64;
                let unit_bytes = if kind == TrackKind::Audio { little_endian(&header, 44, 4)? } else { 0 };
                streams.push(Stream { unit_seconds, unit_bytes, ..Stream::default() });
            }
            // OpenDML's index of one stream. It gives the offsets of chunks' bodies, and marks those that are not keys.
            [b'i', b'x', digits @ ..] => {
                let (index, track_id) = (input.take(length).await?, stream_number(digits)?);
                let (stream, base) = (streams.get_mut(track_id as usize)?, little_endian(&index, 12, 8)?);
                for entry in index.get(24..)?.chunks_exact(8) {
                    let start = base.saturating_add(little_endian(entry, 0, 4)?).saturating_sub(8);
                    stream.note_indexed(track_id, (entry[7] & 0x80 == 0).then_some(start), out);
                }
            }
            b"idx1" if streams.iter().all(|stream| stream.indexed == 0) => {
                out.end_packet(offset);
                let index = input.take(length).await?;
                // Some writers count offsets from the start of the file, and most from the list of chunks.
                let base = if little_endian(&index, 8, 4)? < movie_offset { movie_offset } else { 0 };
                for entry in index.chunks_exact(16) {
                    let Some(track_id) = stream_number(entry) else { continue };
                    let start = base + little_endian(entry, 8, 4)?;
                    let is_key = little_endian(entry, 4, 4)? & KEY_FRAME_FLAG != 0;
                    streams.get_mut(track_id as usize)?.note_indexed(track_id, is_key.then_some(start), out);
                }
            }
            _ if let Some(track_id) = stream_number(id) => {
                let stream = streams.get_mut(track_id as usize)?;
                let units = if stream.unit_bytes == 0 { 1.0 } else { length as f64 / stream.unit_bytes as f64 };
                let [seconds, duration_seconds] = [stream.units, units].map(|units| units * stream.unit_seconds);
                stream.units += units;
                out.packet(Packet { track_id, offset, seconds, duration_seconds, key_offset: None });
            }
            _ if id.iter().all(|&letter| letter >= b' ') => out.end_packet(offset),
            _ => return None,
        }
        input.skip_to(offset + 8 + length.next_multiple_of(2));
    }
}

impl Stream {
    fn note_indexed(&mut self, track_id: u64, key_offset: Option<u64>, out: &mut Builder) {
        if let Some(offset) = key_offset.filter(|_| self.unit_bytes == 0) {
            out.key_frame(track_id, self.indexed as f64 * self.unit_seconds, offset);
        }
        self.indexed += 1;
    }
}

/// The stream that a chunk belongs to, from the two digits that its id begins with.
fn stream_number(id: &[u8]) -> Option<u64> {
    str::from_utf8(id.get(..2)?).ok()?.parse().ok()
}
