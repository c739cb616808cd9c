//! Gets the frames out of Matroska's blocks, undoing lacing and header stripping.

use std::ops::Range;

use capstan_proto::v1::{PackageTrack, TrackKind};

use super::{
    ebml::variable_integer,
    walker::{Block, Event, Walker},
};
use crate::{
    codec::{frames, is_described, kind_of},
    input::Input,
    sample::{Sample, rescale},
};

const NANOSECONDS: u64 = 1_000_000_000;
/// A longer block of sound or text is passed over.
const MAX_COPIED_BYTES: usize = 1 << 20;
/// Enough for the header of a frame of VP9.
const PICTURE_HEAD_BYTES: usize = 16;
const XIPH_LACING: u8 = 1;
const FIXED_LACING: u8 = 2;

/// How much of a track's blocks must be looked at.
pub(super) fn wanted_bytes(track: &PackageTrack) -> usize {
    match kind_of(track) {
        TrackKind::Video if is_described(track) => 0,
        TrackKind::Video => PICTURE_HEAD_BYTES,
        _ => MAX_COPIED_BYTES,
    }
}

/// Reads `count` samples of a track, from a block in a cluster with this timestamp. They lie before the offset `end`.
pub(crate) async fn read(
    input: &mut Input,
    track: &PackageTrack,
    tick_ns: u64,
    (cluster_ticks, end): (u64, u64),
    count: usize,
) -> Vec<Sample> {
    let (mut walker, mut found) = (Walker::within(cluster_ticks, end), Vec::new());
    while found.len() < count
        && let Some(event) = walker.next(input, |id| if id == track.id { wanted_bytes(track) } else { 0 }).await
    {
        match event {
            Event::Block(block) if block.track_id == track.id => found.extend(samples(track, &block, tick_ns)),
            _ => {}
        }
    }
    found
}

/// The first frame of a block, as far as it has been copied.
pub(super) fn first_frame(track: &PackageTrack, block: &Block) -> Option<Vec<u8>> {
    let first = laces(block)?.into_iter().next()?;
    Some([&track.stripped_header[..], block.head.get(first.start..first.end.min(block.head.len()))?].concat())
}

/// A block's frames. There are none if it is damaged.
pub(super) fn samples(track: &PackageTrack, block: &Block, tick_ns: u64) -> Vec<Sample> {
    let ticks = i128::from(block.cluster_ticks) + i128::from(block.ticks);
    let nanoseconds = ticks.saturating_mul(tick_ns.into()).saturating_sub(track.delay_ns.into());
    // Rounding to the nearest tick keeps a whole number of samples whole.
    let time = (rescale(nanoseconds, NANOSECONDS, 2 * u64::from(track.timescale)) + 1) >> 1;
    let is_picture = kind_of(track) == TrackKind::Video;
    let sample = |(at, lace): (usize, Range<usize>)| {
        let duration_ticks = match (is_picture, &track.stripped_header[..]) {
            (true, _) => 0,
            (false, []) => frames::duration_ticks(track, block.head.get(lace.clone())?),
            (false, header) => frames::duration_ticks(track, &[header, block.head.get(lace.clone())?].concat()),
        };
        let (time, is_key) = ((at == 0).then_some(time), block.is_key || !is_picture);
        Some(Sample {
            time,
            // Only a key frame is sure to be shown after all the frames before it.
            stamp: time.filter(|_| is_key),
            duration_ticks,
            is_key,
            source: block.source.clone(),
            state: block.cluster_ticks as i64,
            data: block.data.start + lace.start as u64..block.data.start + lace.end as u64,
            prefix: track.stripped_header.clone(),
            bytes: (track.stripped_header.len() + lace.len()) as u64,
        })
    };
    let laces = laces(block).filter(|_| block.is_whole && (block.lacing == 0 || !is_picture)).unwrap_or_default();
    laces.into_iter().enumerate().filter_map(sample).filter(|sample| sample.bytes > 0).collect()
}

/// Where each frame lies in a block's data (RFC 9559, section 10.3).
fn laces(block: &Block) -> Option<Vec<Range<usize>>> {
    let (length, mut rest) = ((block.data.end - block.data.start) as usize, &block.head[..]);
    let stated = if block.lacing == 0 { 0 } else { usize::from(*rest.split_off_first()?) };
    let mut sizes = Vec::<usize>::with_capacity(stated);
    for _ in 0..stated {
        sizes.push(match (block.lacing, sizes.last()) {
            (XIPH_LACING, _) => {
                let run = rest.iter().position(|&byte| byte != 0xFF)?;
                255 * run + usize::from(rest.split_off(..=run)?[run])
            }
            (FIXED_LACING, _) => (length - 1) / (stated + 1),
            (_, before) => {
                let (marked, marker) = variable_integer(&mut rest)?;
                let (number, bias) = ((marked - marker) as usize, (marker / 2 - 1) as usize);
                before.map_or(Some(number), |before| before.checked_add(number)?.checked_sub(bias))?
            }
        });
    }
    let (mut start, mut laces) = (block.head.len() - rest.len(), Vec::with_capacity(stated + 1));
    for size in sizes {
        let end = start.checked_add(size).filter(|&end| end <= length)?;
        laces.push(std::mem::replace(&mut start, end)..end);
    }
    laces.push(start..length);
    Some(laces)
}
