//! MPEG program streams (ISO/IEC 13818-1 and 11172-1), as on DVDs and video CDs.

use capstan_proto::v1::TrackKind;

use super::mpeg::{self, MAX_GAP_SECONDS, Video};
use crate::{
    builder::{Builder, Packet},
    fields::big_endian,
    input::Input,
};

const PACK: u8 = 0xBA;
/// The first stream id that is followed by a length.
const SYSTEM_HEADER: u8 = 0xBB;
const PRIVATE: u8 = 0xBD;

pub(super) async fn parse(input: &mut Input, out: &mut Builder) -> Option<()> {
    out.max_gap_seconds = Some(MAX_GAP_SECONDS);
    let mut pack_offset = 0;
    loop {
        // No start code can occur inside a pack header, so searching also steps over those.
        input.find(b"\0\0\x01").await?;
        let (offset, head) = (input.offset(), input.peek(6).await);
        let (stream, length) = (*head.get(3)?, 6 + big_endian(head, 4, 2)? as usize);
        if stream < SYSTEM_HEADER {
            pack_offset = if stream == PACK { offset } else { pack_offset };
            input.skip(4);
            continue;
        }
        if let Some((Some(seconds), data)) = mpeg::pes(input.peek(length).await.get(..length)?) {
            let track = match (stream, data.first()) {
                (0xE0..=0xEF, _) => Some((stream.into(), TrackKind::Video)),
                (0xC0..=0xDF, _) => Some((stream.into(), TrackKind::Audio)),
                // A DVD's private streams say in their first byte what they are. The lower numbers are subtitles.
                (PRIVATE, Some(&substream @ 0x80..)) => Some((0xBD00 | u64::from(substream), TrackKind::Audio)),
                _ => None,
            };
            if let Some((track_id, kind)) = track {
                let key_offset = (kind == TrackKind::Audio || Video::Mpeg2.has_key_frame(data)).then_some(pack_offset);
                out.track(track_id, kind, b"");
                out.packet(Packet { track_id, offset, seconds, key_offset, ..Packet::default() });
            }
        }
        input.skip(length as u64);
    }
}
