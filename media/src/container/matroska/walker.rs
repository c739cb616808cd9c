//! Walks through the elements of a Matroska file, from its start or from any block.

use std::ops::Range;

use bytes::Bytes;

use super::ebml::{header, variable_integer};
use crate::{fields::big_endian, input::Input};

const EBML: u64 = 0x1A45_DFA3;
const SEGMENT: u64 = 0x1853_8067;
const INFO: u64 = 0x1549_A966;
const TRACKS: u64 = 0x1654_AE6B;
const CLUSTER: u64 = 0x1F43_B675;
const TIMESTAMP: u64 = 0xE7;
const SIMPLE_BLOCK: u64 = 0xA3;
const BLOCK_GROUP: u64 = 0xA0;
const BLOCK: u64 = 0xA1;
const BLOCK_DURATION: u64 = 0x9B;
const REFERENCE_BLOCK: u64 = 0xFB;
const BLOCK_ADDITIONS: u64 = 0x75A1;
const VOID: u64 = 0xEC;
/// The seek head, cues, attachments, chapters, tags and padding, none of which is played.
const UNPLAYED: [u64; 6] = [0x114D_9B74, 0x1C53_BB6B, 0x1941_A469, 0x1043_A770, 0x1254_C367, VOID];

/// An element's header, and then a block's.
const HEAD_BYTES: usize = 12 + 11;
/// A longer element inside a cluster comes from damage, and skipping it would lose the rest of the file.
const MAX_BLOCK_BYTES: u64 = 1 << 28;
/// Little is lost by skipping this much in error, so an element that is no longer is not checked.
const SHORT_BYTES: u64 = 64 << 10;

pub(super) enum Event {
    /// The body of the file's header, which says whether it is WebM.
    Header(Bytes),
    Info(Bytes),
    Tracks(Bytes),
    /// A cluster begins at this offset.
    Cluster(u64),
    /// What begins at this offset is not played.
    Unplayed(u64),
    Block(Block),
}

pub(super) struct Block {
    pub(super) track_id: u64,
    pub(super) offset: u64,
    /// The whole block, with its group if it has one.
    pub(super) source: Range<u64>,
    /// Whether the file goes on to the end of `source`.
    pub(super) is_whole: bool,
    pub(super) cluster_ticks: u64,
    /// Its time from the cluster's.
    pub(super) ticks: i16,
    pub(super) duration_ticks: Option<u64>,
    pub(super) is_key: bool,
    /// How several frames are packed into it, or 0 if it has one.
    pub(super) lacing: u8,
    /// What follows its header, and as many of those bytes as were asked for.
    pub(super) data: Range<u64>,
    pub(super) head: Vec<u8>,
}

#[derive(Default)]
pub(super) struct Walker {
    cluster_ticks: u64,
    /// The furthest that the latest cluster can reach, once there has been one.
    cluster_end: Option<u64>,
    /// The block group being read, and its block, which is a key frame unless a reference follows.
    group: Range<u64>,
    grouped: Option<Block>,
    is_lost: bool,
}

impl Walker {
    /// A walker that starts inside a cluster with this timestamp, and needs nothing beyond the offset `end`.
    pub(super) fn within(cluster_ticks: u64, end: u64) -> Self {
        Self { cluster_ticks, cluster_end: Some(end), ..Self::default() }
    }

    /// Whether an element's length seems to come from damage. Searching for the next cluster then loses less than
    /// skipping the element would.
    fn is_overlong(&self, id: u64, body: Range<u64>) -> bool {
        let Some(cluster_end) = self.cluster_end.filter(|_| body.end - body.start > SHORT_BYTES) else { return false };
        match id {
            SIMPLE_BLOCK | BLOCK_GROUP | BLOCK | BLOCK_ADDITIONS => body.start < cluster_end && cluster_end < body.end,
            // The elements that lie between clusters have ids of four bytes, which damage is unlikely to give.
            _ => id < 1 << 24,
        }
    }

    /// The next event, or `None` at the end. `wanted_bytes` says how much of a block of each track to copy.
    pub(super) async fn next(&mut self, input: &mut Input, wanted_bytes: impl Fn(u64) -> usize) -> Option<Event> {
        if std::mem::take(&mut self.is_lost) {
            input.skip(1);
            input.find(&(CLUSTER as u32).to_be_bytes()).await?;
        }
        loop {
            let offset = input.offset();
            if let Some(block) = self.grouped.take_if(|_| offset >= self.group.end) {
                return Some(Event::Block(Block { is_whole: !input.is_cut_short().await, ..block }));
            }
            let head = input.peek(HEAD_BYTES).await;
            let mut body = head;
            let element = header(&mut body);
            let body_offset = offset + (head.len() - body.len()) as u64;
            let is_overlong = |&(id, length): &(u64, Option<u64>)| {
                length.is_some_and(|length| self.is_overlong(id, body_offset..body_offset + length))
            };
            match element.filter(|element| !is_overlong(element)) {
                // Live streams leave these lengths unknown, so the walker steps inside and needs no end.
                Some((SEGMENT, _)) => input.skip_to(body_offset),
                Some((CLUSTER, length)) => {
                    self.cluster_end = Some(length.map_or(u64::MAX, |length| body_offset + length));
                    input.skip_to(body_offset);
                    return Some(Event::Cluster(offset));
                }
                Some((BLOCK_GROUP, Some(length @ ..MAX_BLOCK_BYTES))) => {
                    self.group = offset..body_offset + length;
                    input.skip_to(body_offset);
                }
                Some((id @ (EBML | INFO | TRACKS), Some(length))) if id != EBML || offset == 0 => {
                    input.skip_to(body_offset);
                    let event = [Event::Header, Event::Info, Event::Tracks]
                        [usize::from(id != EBML) + usize::from(id == TRACKS)];
                    return input.take(length).await.map(event);
                }
                Some((id, Some(length))) if id == EBML || UNPLAYED.contains(&id) => {
                    input.skip_to(body_offset + length);
                    return Some(Event::Unplayed(offset));
                }
                Some((id @ (SIMPLE_BLOCK | BLOCK), Some(length @ ..MAX_BLOCK_BYTES))) => {
                    let mut block = self.read_block(body, offset, body_offset..body_offset + length);
                    if let Some(block) = &mut block {
                        let wanted = wanted_bytes(block.track_id).min((block.data.end - block.data.start) as usize);
                        input.skip_to(block.data.start);
                        let bytes = input.peek(wanted).await;
                        block.head = bytes[..wanted.min(bytes.len())].to_vec();
                    }
                    input.skip_to(body_offset + length);
                    match block {
                        Some(block) if id == BLOCK => {
                            let source = if self.group.contains(&offset) { &self.group } else { &block.source };
                            let source = source.start..source.end.max(block.data.end);
                            self.grouped = Some(Block { source, is_key: true, ..block });
                        }
                        Some(block) => {
                            return Some(Event::Block(Block { is_whole: !input.is_cut_short().await, ..block }));
                        }
                        None => {}
                    }
                }
                Some((id, Some(length @ ..MAX_BLOCK_BYTES))) if id > 0x80 => {
                    let number = big_endian(body, 0, length as usize);
                    match (id, &mut self.grouped) {
                        (TIMESTAMP, _) => self.cluster_ticks = number.unwrap_or(self.cluster_ticks),
                        (REFERENCE_BLOCK, Some(block)) => block.is_key = false,
                        (BLOCK_DURATION, Some(block)) => block.duration_ticks = number,
                        _ => {}
                    }
                    input.skip_to(body_offset + length);
                }
                _ => {
                    self.is_lost = true;
                    return Some(Event::Unplayed(offset));
                }
            }
        }
    }

    /// Reads the header of the block at `offset`, whose body lies at `body` and begins with `bytes`.
    fn read_block(&self, bytes: &[u8], offset: u64, body: Range<u64>) -> Option<Block> {
        let mut rest = bytes;
        let (marked, marker) = variable_integer(&mut rest)?;
        let [high, low, flags] = *rest.split_off(..3)?.first_chunk()?;
        let data = body.start + (bytes.len() - rest.len()) as u64..body.end;
        (data.start <= data.end).then(|| Block {
            track_id: marked - marker,
            offset,
            source: offset..body.end,
            is_whole: true,
            cluster_ticks: self.cluster_ticks,
            ticks: i16::from_be_bytes([high, low]),
            duration_ticks: None,
            is_key: flags & 0x80 != 0,
            lacing: flags >> 1 & 3,
            data,
            head: Vec::new(),
        })
    }
}
