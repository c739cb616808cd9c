//! Matroska and WebM (RFC 9559): the stated duration and the cues, which demuxers keep to themselves.

use bytes::Buf;

use crate::{
    source::Source,
    timeline::{Timeline, Timing},
};

const EBML: u32 = 0x1A45_DFA3;
const SEGMENT: u32 = 0x1853_8067;
const SEEK_HEAD: u32 = 0x114D_9B74;
const SEEK_ID: u32 = 0x53AB;
const SEEK_POSITION: u32 = 0x53AC;
const INFO: u32 = 0x1549_A966;
const TIMESTAMP_SCALE: u32 = 0x2A_D7B1;
const DURATION: u32 = 0x4489;
const CLUSTER: u32 = 0x1F43_B675;
const TIMESTAMP: u32 = 0xE7;
const SIMPLE_BLOCK: u32 = 0xA3;
const BLOCK_GROUP: u32 = 0xA0;
const BLOCK: u32 = 0xA1;
const CUES: u32 = 0x1C53_BB6B;
const CUE_TIME: u32 = 0xB3;
const CUE_TRACK_POSITIONS: u32 = 0xB7;
const CUE_TRACK: u32 = 0xF7;
const CUE_CLUSTER_POSITION: u32 = 0xF1;

const DEFAULT_TICK_NANOSECONDS: u64 = 1_000_000;
const MAX_HEADER_BYTES: u64 = 12;
/// Elements before the first cluster or in a cluster's head, and false starts in the search for the last.
const MAX_STEPS: usize = 64;

pub(super) fn begins(head: &[u8]) -> bool {
    head.starts_with(&EBML.to_be_bytes())
}

pub(super) fn timing(source: &mut Source) -> Option<Timing> {
    let segment_offset = Element::at(source, 0)?.end()?;
    let segment = Element::at(source, segment_offset).filter(|element| element.id == SEGMENT)?;
    let segment_end = Some(segment.end().unwrap_or(source.size)).filter(|&end| end <= source.size)?;
    let layout = Layout::read(source, segment.body_offset)?;

    let info = Element::at(source, layout.info_offset?)?.read(source, INFO)?;
    let tick_seconds = integer(&info, TIMESTAMP_SCALE).unwrap_or(DEFAULT_TICK_NANOSECONDS) as f64 / 1e9;
    let stated_ticks = find(&info, DURATION).and_then(|mut float| match float.len() {
        4 => Some(float.get_f32().into()),
        _ => float.try_get_f64().ok(),
    });
    // A writer that could not go back to state the length could only guess at the duration.
    let stated_ticks = stated_ticks.filter(|&ticks| ticks > 0.0);
    let measured_ticks = match (segment.body_bytes, stated_ticks) {
        (Some(_), Some(_)) => None,
        _ => measure_ticks(source, layout.cluster_offset),
    };
    let duration_seconds = measured_ticks.or(stated_ticks)? * tick_seconds;

    let cues = layout.cues_offset.and_then(|offset| Element::at(source, offset)?.read(source, CUES));
    let clusters_end = layout.cues_offset.filter(|&offset| offset > layout.cluster_offset).unwrap_or(segment_end);
    let end = (duration_seconds, clusters_end.min(segment_end).saturating_sub(segment.body_offset));
    Some(Timing { duration_seconds, timeline: timeline(&cues.unwrap_or_default(), tick_seconds, end) })
}

/// Where a segment's parts begin.
#[derive(Default)]
struct Layout {
    info_offset: Option<u64>,
    cues_offset: Option<u64>,
    cluster_offset: u64,
}

impl Layout {
    fn read(source: &mut Source, segment_body_offset: u64) -> Option<Self> {
        let mut layout = Self::default();
        let mut offset = segment_body_offset;
        for _ in 0..MAX_STEPS {
            let element = Element::at(source, offset)?;
            match element.id {
                CLUSTER => return Some(Self { cluster_offset: offset, ..layout }),
                SEEK_HEAD => {
                    for (_, seek) in children(&element.read(source, SEEK_HEAD)?) {
                        if let Some((id, position)) = integer(seek, SEEK_ID).zip(integer(seek, SEEK_POSITION)) {
                            layout.note(id as u32, segment_body_offset.saturating_add(position));
                        }
                    }
                }
                id => layout.note(id, offset),
            }
            offset = element.end()?;
        }
        None
    }

    fn note(&mut self, id: u32, offset: u64) {
        match id {
            INFO => self.info_offset = Some(offset),
            CUES => self.cues_offset = Some(offset),
            _ => {}
        }
    }
}

/// Spreads the bytes between cues over the time between them. `end` is a time and a position.
fn timeline(cues: &[u8], tick_seconds: f64, end: (f64, u64)) -> Timeline {
    let mut followed_track = None;
    let points = children(cues).filter_map(|(_, point)| {
        let positions = find(point, CUE_TRACK_POSITIONS)?;
        // Subtitles' cues point into the middle of clusters, so keep to one track.
        let track = integer(positions, CUE_TRACK)?;
        let seconds = integer(point, CUE_TIME)? as f64 * tick_seconds;
        (*followed_track.get_or_insert(track) == track).then_some((seconds, integer(positions, CUE_CLUSTER_POSITION)?))
    });
    let mut points = points.filter(|&(_, position)| position <= end.1).chain([end]);
    let mut timeline = Timeline::default();
    let mut last = points.next().unwrap_or(end);
    for (seconds, position) in points {
        if position > last.1 && seconds > last.0 {
            timeline.add(last.0, seconds, position - last.1);
            last = (seconds, position);
        }
    }
    timeline
}

/// The time from the first cluster to the last block.
fn measure_ticks(source: &mut Source, cluster_offset: u64) -> Option<f64> {
    let (first, _) = cluster_ticks(&source.read_up_to(cluster_offset, MAX_STEPS as u64)?)?;
    let (_, tail) = source.read_tail()?;
    let id = CLUSTER.to_be_bytes();
    let starts = tail.windows(id.len()).enumerate().rev().filter(|(_, bytes)| *bytes == id);
    let (_, last) = starts.take(MAX_STEPS).find_map(|(start, _)| cluster_ticks(&tail[start..]))?;
    Some(last.checked_sub(first)? as f64)
}

/// The times of the cluster that `bytes` begin with, and of its last block.
fn cluster_ticks(mut bytes: &[u8]) -> Option<(u64, u64)> {
    header(&mut bytes)?;
    // The timestamp comes first, or after a checksum.
    let start = children(bytes).take(2).find(|(id, _)| *id == TIMESTAMP).and_then(|(_, body)| unsigned(body))?;
    let offsets = children(bytes).filter_map(|(id, body)| {
        let mut block = match id {
            SIMPLE_BLOCK => body,
            BLOCK_GROUP => find(body, BLOCK)?,
            _ => return None,
        };
        let _track = variable_integer(&mut block)?;
        block.try_get_i16().ok()
    });
    Some((start, start.saturating_add_signed(offsets.max().unwrap_or(0).into())))
}

struct Element {
    id: u32,
    body_offset: u64,
    /// `None` if the writer did not know.
    body_bytes: Option<u64>,
}

impl Element {
    fn at(source: &mut Source, offset: u64) -> Option<Self> {
        let head = source.read_up_to(offset, MAX_HEADER_BYTES)?;
        let mut rest = head.as_slice();
        let (id, body_bytes) = header(&mut rest)?;
        Some(Self { id, body_offset: offset + (head.len() - rest.len()) as u64, body_bytes })
    }

    fn end(&self) -> Option<u64> {
        self.body_offset.checked_add(self.body_bytes?)
    }

    fn read(&self, source: &mut Source, expected_id: u32) -> Option<Vec<u8>> {
        source.read_up_to(self.body_offset, self.body_bytes.filter(|_| self.id == expected_id)?)
    }
}

/// A number with its length marker, and that marker.
fn variable_integer(bytes: &mut &[u8]) -> Option<(u64, u64)> {
    let length = 8 - bytes.first()?.checked_ilog2()? as usize;
    Some((bytes.try_get_uint(length).ok()?, 1 << (7 * length)))
}

fn header(bytes: &mut &[u8]) -> Option<(u32, Option<u64>)> {
    let id = variable_integer(bytes)?.0.try_into().ok()?;
    let (marked, marker) = variable_integer(bytes)?;
    Some((id, Some(marked - marker).filter(|&length| length != marker - 1)))
}

fn children(mut parent: &[u8]) -> impl Iterator<Item = (u32, &[u8])> {
    std::iter::from_fn(move || {
        let (id, length) = header(&mut parent)?;
        Some((id, parent.split_off(..usize::try_from(length?).ok()?)?))
    })
}

fn find(parent: &[u8], wanted: u32) -> Option<&[u8]> {
    children(parent).find_map(|(id, body)| (id == wanted).then_some(body))
}

fn integer(parent: &[u8], id: u32) -> Option<u64> {
    unsigned(find(parent, id)?)
}

fn unsigned(body: &[u8]) -> Option<u64> {
    (body.len() <= 8).then(|| body.iter().fold(0, |number, &byte| number << 8 | u64::from(byte)))
}
