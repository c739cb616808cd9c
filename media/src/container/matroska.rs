//! Matroska and WebM (RFC 9559). Every block's header is read, since cues may be missing or many seconds apart.

use capstan_proto::v1::TrackKind;

use super::fields::big_endian;
use crate::{
    builder::{Builder, Packet},
    input::Input,
};

const EBML: u64 = 0x1A45_DFA3;
const SEGMENT: u64 = 0x1853_8067;
const INFO: u64 = 0x1549_A966;
const TIMESTAMP_SCALE: u64 = 0x2A_D7B1;
const TRACKS: u64 = 0x1654_AE6B;
const TRACK_NUMBER: u64 = 0xD7;
const TRACK_TYPE: u64 = 0x83;
const CODEC_ID: u64 = 0x86;
const CLUSTER: u64 = 0x1F43_B675;
const TIMESTAMP: u64 = 0xE7;
const SIMPLE_BLOCK: u64 = 0xA3;
const BLOCK_GROUP: u64 = 0xA0;
const BLOCK: u64 = 0xA1;
const REFERENCE_BLOCK: u64 = 0xFB;
/// The seek head, cues, attachments, chapters, tags and padding, none of which is played.
const UNPLAYED: [u64; 6] = [0x114D_9B74, 0x1C53_BB6B, 0x1941_A469, 0x1043_A770, 0x1254_C367, 0xEC];

const DEFAULT_TICK_NANOSECONDS: u64 = 1_000_000;
/// An element's header, and then a block's.
const HEAD_BYTES: usize = 12 + 11;
/// A longer element inside a cluster comes from damage, and skipping it would lose the rest of the file.
const MAX_BLOCK_BYTES: u64 = 1 << 28;

pub(super) async fn parse(input: &mut Input, out: &mut Builder) -> Option<()> {
    let (mut tick_seconds, mut cluster_ticks) = (DEFAULT_TICK_NANOSECONDS as f64 / 1e9, 0);
    // The cluster's offset, until its first picture. A demuxer that starts there also gets the cluster's timestamp.
    let mut cluster_offset = None;
    // The end of the block group being read, and its block, which is a key frame unless a reference follows.
    let (mut group_end, mut grouped) = (0, None::<Packet>);
    loop {
        let offset = input.offset();
        if let Some(packet) = grouped.take_if(|_| offset >= group_end) {
            out.packet(packet);
        }
        let head = input.peek(HEAD_BYTES).await;
        let mut body = head;
        let element = header(&mut body);
        let body_offset = offset + (head.len() - body.len()) as u64;
        match element {
            // Live streams leave these lengths unknown, so the parser steps inside and needs no end.
            Some((SEGMENT, _)) => input.skip_to(body_offset),
            Some((CLUSTER, _)) => {
                cluster_offset = Some(offset);
                input.skip_to(body_offset);
            }
            Some((BLOCK_GROUP, Some(length @ ..MAX_BLOCK_BYTES))) => {
                group_end = body_offset + length;
                input.skip_to(body_offset);
            }
            Some((INFO, Some(length))) => {
                input.skip_to(body_offset);
                let scale = integer(&input.take(length).await?, TIMESTAMP_SCALE);
                tick_seconds = scale.unwrap_or(DEFAULT_TICK_NANOSECONDS) as f64 / 1e9;
            }
            Some((TRACKS, Some(length))) => {
                input.skip_to(body_offset);
                children(&input.take(length).await?).for_each(|(_, entry)| _ = declare_track(entry, out));
            }
            Some((id, Some(length))) if id == EBML || UNPLAYED.contains(&id) => {
                out.end_packet(offset);
                input.skip_to(body_offset + length);
            }
            Some((id, Some(length @ ..MAX_BLOCK_BYTES))) if id > 0x80 => {
                if id == TIMESTAMP {
                    cluster_ticks = big_endian(body, 0, length as usize).unwrap_or(cluster_ticks);
                } else if id == REFERENCE_BLOCK {
                    grouped.iter_mut().for_each(|packet| packet.key_offset = None);
                } else if let (SIMPLE_BLOCK | BLOCK, Some((track_id, ticks, is_key))) = (id, block_header(body)) {
                    let is_video = out.kind_of(track_id) == Some(TrackKind::Video);
                    let start = if is_video { cluster_offset.take() } else { cluster_offset }.unwrap_or(offset);
                    let seconds = (cluster_ticks as f64 + f64::from(ticks)) * tick_seconds;
                    let key_offset = (is_key || id == BLOCK).then_some(start);
                    let packet = Packet { track_id, offset, seconds, key_offset, ..Packet::default() };
                    if id == BLOCK { grouped = Some(packet) } else { out.packet(packet) }
                }
                input.skip_to(body_offset + length);
            }
            _ => {
                out.end_packet(offset);
                input.skip(1);
                input.find(&(CLUSTER as u32).to_be_bytes()).await?;
            }
        }
    }
}

fn declare_track(entry: &[u8], out: &mut Builder) -> Option<()> {
    let kind = match integer(entry, TRACK_TYPE)? {
        1 => TrackKind::Video,
        2 => TrackKind::Audio,
        17 => TrackKind::Subtitles,
        _ => return None,
    };
    out.track(integer(entry, TRACK_NUMBER)?, kind, find(entry, CODEC_ID).unwrap_or_default());
    Some(())
}

/// A block's track, its time from the cluster's, and whether it is marked as a key frame.
fn block_header(mut bytes: &[u8]) -> Option<(u64, i16, bool)> {
    let (marked, marker) = variable_integer(&mut bytes)?;
    Some((marked - marker, big_endian(bytes, 0, 2)? as i16, bytes.get(2)? & 0x80 != 0))
}

/// Reads a number whose first set bit marks its length. Returns the number with that marker, and the marker.
fn variable_integer(bytes: &mut &[u8]) -> Option<(u64, u64)> {
    let length = 8 - bytes.first()?.checked_ilog2()? as usize;
    Some((big_endian(bytes.split_off(..length)?, 0, length)?, 1 << (7 * length)))
}

/// Reads an element's id, and its length if the writer knew it.
fn header(bytes: &mut &[u8]) -> Option<(u64, Option<u64>)> {
    let id = Some(variable_integer(bytes)?.0).filter(|&id| id <= u32::MAX.into())?;
    let (marked, marker) = variable_integer(bytes)?;
    Some((id, Some(marked - marker).filter(|&length| length != marker - 1)))
}

fn children(mut parent: &[u8]) -> impl Iterator<Item = (u64, &[u8])> {
    std::iter::from_fn(move || {
        let (id, length) = header(&mut parent)?;
        Some((id, parent.split_off(..usize::try_from(length?).ok()?)?))
    })
}

fn find(parent: &[u8], wanted: u64) -> Option<&[u8]> {
    children(parent).find_map(|(id, body)| (id == wanted).then_some(body))
}

fn integer(parent: &[u8], id: u64) -> Option<u64> {
    find(parent, id).and_then(|body| big_endian(body, 0, body.len()))
}
