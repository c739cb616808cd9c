//! The Advanced Systems Format of WMV and WMA: a header, and then packets of one size, each with a time to be sent.

use capstan_proto::v1::TrackKind;

use crate::{
    builder::{Builder, Packet},
    fields::little_endian,
    input::Input,
};

// Objects are named by GUIDs, which their first four bytes tell apart.
const FILE_PROPERTIES: u64 = 0x8CAB_DCA1;
const STREAM_PROPERTIES: u64 = 0xB7DC_0791;
const DATA: u64 = 0x75B2_2636;
const VIDEO_MEDIA: u64 = 0xBC19_EFC0;
const AUDIO_MEDIA: u64 = 0xF869_9E40;
const PACKET_BYTES: std::ops::RangeInclusive<u64> = 16..=1 << 20;

pub(super) async fn parse(input: &mut Input, out: &mut Builder) -> Option<()> {
    let header_bytes = little_endian(&input.array::<30>().await?, 16, 8)?;
    let header = input.take(header_bytes.checked_sub(30)?).await?;
    let (mut objects, mut packet_bytes) = (&header[..], 0);
    while !objects.is_empty() {
        let object = objects.split_off(..little_endian(objects, 16, 8)?.max(24) as usize)?;
        match little_endian(object, 0, 4)? {
            FILE_PROPERTIES => packet_bytes = little_endian(object, 96, 4)?,
            STREAM_PROPERTIES => {
                let kind = match little_endian(object, 24, 4)? {
                    VIDEO_MEDIA => TrackKind::Video,
                    AUDIO_MEDIA => TrackKind::Audio,
                    _ => TrackKind::Unspecified,
                };
                out.track(little_endian(object, 72, 1)? & 0x7F, kind, b"");
            }
            _ => {}
        }
    }
    let data = input.array::<50>().await.filter(|data| little_endian(data, 0, 4) == Some(DATA))?;
    // A live stream states no count.
    let count = Some(little_endian(&data, 40, 8)?).filter(|&count| count > 0).unwrap_or(u64::MAX);
    let packet_bytes = PACKET_BYTES.contains(&packet_bytes).then_some(packet_bytes as usize)?;
    for _ in 0..count {
        let offset = input.offset();
        read_packet(input.peek(packet_bytes).await.get(..packet_bytes)?, offset, out);
        input.skip(packet_bytes as u64);
    }
    None
}

/// Reports each media object that begins in a packet.
fn read_packet(mut bytes: &[u8], offset: u64, out: &mut Builder) -> Option<()> {
    // Most fields are 0, 1, 2 or 4 bytes long, as two bits of some flags say.
    let field = |bytes: &mut &[u8], kind: u8| {
        let length = [0, 1, 2, 4][usize::from(kind & 3)];
        little_endian(bytes.split_off(..length)?, 0, length)
    };
    if bytes[0] & 0x80 != 0 {
        let _error_correction = bytes.split_off(..1 + usize::from(bytes[0] & 0xF))?;
    }
    let [flags, kinds] = *bytes.split_off(..2)?.first_chunk()?;
    let _lengths_and_sequence = [flags >> 5, flags >> 1, flags >> 3].map(|kind| field(&mut bytes, kind));
    let _send_time_and_duration = bytes.split_off(..6)?;
    let several = if flags & 1 == 1 { Some(*bytes.split_off_first()?) } else { None };
    for _ in 0..several.map_or(1, |several| several & 0x3F) {
        let stream = *bytes.split_off_first()?;
        let [_number, offset_in_object, extra_bytes] =
            [kinds >> 4, kinds >> 2, kinds].map(|kind| field(&mut bytes, kind));
        // With one byte of extra data the payload is several small objects, and their time stands in for the offset.
        let time_ms = match bytes.split_off(..extra_bytes? as usize)? {
            [_] => offset_in_object,
            extra => little_endian(extra, 4, 4).filter(|_| offset_in_object == Some(0)),
        };
        if let Some(time_ms) = time_ms {
            let (track_id, seconds) = (u64::from(stream & 0x7F), time_ms as f64 / 1000.0);
            let is_key = stream & 0x80 != 0 || out.kind_of(track_id) == Some(TrackKind::Audio);
            out.packet(Packet { track_id, offset, seconds, key_offset: is_key.then_some(offset), ..Packet::default() });
        }
        let length = field(&mut bytes, several? >> 6)?;
        bytes.split_off(..length as usize)?;
    }
    Some(())
}
