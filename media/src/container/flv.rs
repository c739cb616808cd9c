//! Flash Video: a run of tags, each with a timestamp.

use capstan_proto::v1::TrackKind;

use crate::{
    builder::{Builder, Packet},
    fields::big_endian,
    input::Input,
};

const TAG_HEADER_BYTES: u64 = 11;
/// After each tag, and after the file's header, comes the length of the tag before.
const TRAILER_BYTES: u64 = 4;

pub(super) async fn parse(input: &mut Input, out: &mut Builder) -> Option<()> {
    loop {
        let (offset, tag) = (input.offset(), input.peek(TAG_HEADER_BYTES as usize + 2).await);
        // A recorder that reconnects writes the file's header again.
        if tag.starts_with(b"FLV") {
            let header_bytes = big_endian(tag, 5, 4)?;
            input.skip(header_bytes + TRAILER_BYTES);
            continue;
        }
        let (length, first, second) = (big_endian(tag, 1, 3)?, *tag.get(11)?, *tag.get(12)?);
        let seconds = (big_endian(tag, 4, 3)? | u64::from(tag[7]) << 24) as f64 / 1000.0;
        // H.264 and AAC send their parameters in tags of their own, whose timestamps mean nothing.
        let track = match tag[0] {
            8 => (first >> 4 != 10 || second == 1).then_some((TrackKind::Audio, true)),
            9 => (first & 0x8F != 7 || second == 1).then_some((TrackKind::Video, first >> 4 & 7 == 1)),
            18 => None,
            _ => return None,
        };
        if let Some((kind, is_key)) = track {
            let track_id = tag[0].into();
            out.track(track_id, kind, b"");
            out.packet(Packet { track_id, offset, seconds, key_offset: is_key.then_some(offset), ..Packet::default() });
        }
        input.skip(TAG_HEADER_BYTES + length + TRAILER_BYTES);
    }
}
