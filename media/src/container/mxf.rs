//! The Material Exchange Format (SMPTE 377): keys, lengths and values. Frames are timed by counting.

use capstan_proto::v1::TrackKind;

use super::mpeg::Video;
use crate::fields::big_endian;
use crate::{
    builder::{Builder, Packet},
    index::MAX_TRACKS,
    input::Input,
};

const SMPTE: &[u8] = b"\x06\x0e\x2b\x34";
// The third quarter of a key says what follows. The last quarter of an essence key is a track's number.
const METADATA_SET: &[u8] = b"\x0d\x01\x01\x01";
const PARTITION: &[u8] = b"\x0d\x01\x02\x01";
const ESSENCE: &[u8] = b"\x0d\x01\x03\x01";
const TRACK_NUMBER: u64 = 0x4804;
const EDIT_RATE: u64 = 0x4B01;
const DURATION: u64 = 0x0202;
/// The byte of a partition pack that names its operational pattern, and its value for OP-Atom.
const OP_ATOM: (usize, u8) = (76, 0x10);
const MAX_SET_BYTES: u64 = 1 << 20;
/// How much of a frame is searched for the parameters that begin a key frame.
const SEARCHED_BYTES: usize = 64;

struct Track {
    number: u64,
    frame_seconds: f64,
    frames: u64,
}

pub(super) async fn parse(input: &mut Input, out: &mut Builder) -> Option<()> {
    let (mut tracks, mut stated_frames, mut is_atom) = (Vec::<Track>::new(), 0, false);
    loop {
        input.find(SMPTE).await?;
        let (offset, head) = (input.offset(), input.array::<17>().await?);
        let length = match head[16] {
            short @ ..0x80 => short.into(),
            long => big_endian(&input.take((long & 0x7F).into()).await?, 0, (long & 0x7F).into())?,
        };
        let end = input.offset().saturating_add(length);
        if &head[8..12] == PARTITION && tracks.is_empty() {
            is_atom |= head[13] == 2 && input.peek(OP_ATOM.0 + 1).await.get(OP_ATOM.0) == Some(&OP_ATOM.1);
        } else if &head[8..12] == METADATA_SET && length <= MAX_SET_BYTES {
            let set = input.take(length).await?;
            let frames = item(&set, DURATION).and_then(|item| big_endian(item, 0, 8));
            stated_frames = frames.filter(|&frames| frames < u32::MAX.into()).unwrap_or(0).max(stated_frames);
            let is_new = |new: &Track| tracks.len() < MAX_TRACKS && tracks.iter().all(|old| old.number != new.number);
            if let Some(track) = read_track(&set).filter(is_new) {
                let kind = match track.number >> 24 & 0xF {
                    5 | 8 => TrackKind::Video,
                    6 => TrackKind::Audio,
                    _ => TrackKind::Unspecified,
                };
                out.track(track.number, kind, b"");
                tracks.push(track);
            }
        } else if &head[8..12] == ESSENCE
            && let Some(track) = tracks.iter_mut().find(|track| big_endian(&head, 12, 4) == Some(track.number))
        {
            let start = input.peek(SEARCHED_BYTES).await;
            let start = &start[..start.len().min(SEARCHED_BYTES)];
            // These codecs have frames that depend on others. In the rest that MXF carries, every frame is a key frame.
            let is_mpeg = head[12] == 0x15 && head[14] == 0x05;
            let is_mpeg2 =
                start.get(3).is_some_and(|&code| code == 0 || code >= 0x80) && start.starts_with(b"\0\0\x01");
            let is_key = !is_mpeg || if is_mpeg2 { Video::Mpeg2 } else { Video::H264 }.has_key_frame(start);
            let frames = if is_atom || is_whole_clip(head[12], head[14]) { stated_frames } else { 1 };
            let [seconds, duration_seconds] = [track.frames, frames].map(|frames| frames as f64 * track.frame_seconds);
            track.frames += frames;
            let key_offset = is_key.then_some(offset);
            out.packet(Packet { track_id: track.number, offset, seconds, duration_seconds, key_offset });
        }
        input.skip_to(end);
    }
}

/// Whether an essence element of this item and type holds a whole clip instead of one frame, as all do in OP-Atom.
fn is_whole_clip(item: u8, element: u8) -> bool {
    // These are uncompressed, MPEG, JPEG 2000 and VC-3 pictures; WAVE, AES3 and MPEG sound; and DV.
    matches!((item, element), (0x15, 0x03 | 0x06 | 0x09 | 0x0D) | (0x16, 0x02 | 0x04 | 0x06) | (0x18, 0x02))
}

fn read_track(set: &[u8]) -> Option<Track> {
    let (number, rate) = (big_endian(item(set, TRACK_NUMBER)?, 0, 4)?, item(set, EDIT_RATE)?);
    let frame_seconds = big_endian(rate, 4, 4)? as f64 / big_endian(rate, 0, 4)?.max(1) as f64;
    (number != 0).then_some(Track { number, frame_seconds, frames: 0 })
}

/// The value with a given tag in a metadata set.
fn item(mut set: &[u8], tag: u64) -> Option<&[u8]> {
    loop {
        let item = set.split_off(..4 + big_endian(set, 2, 2)? as usize)?;
        if big_endian(item, 0, 2)? == tag {
            return Some(&item[4..]);
        }
    }
}
