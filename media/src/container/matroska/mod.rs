//! Matroska and WebM (RFC 9559). Every block's header is read, since cues may be missing or many seconds apart.

mod ebml;
mod samples;
mod tracks;
mod walker;

use std::collections::BTreeMap;

use capstan_proto::v1::{PackageContainer, TrackKind};

pub(crate) use self::samples::read as read_samples;
use self::{
    ebml::{children, find, integer},
    tracks::{CODEC_ID, Details},
    walker::{Block, Event, Walker},
};
use crate::{
    builder::{Builder, Packet},
    codec::{is_described, kind_of},
    cutter::Cutter,
    index::MAX_TRACKS,
    input::Input,
};

const DOCUMENT_TYPE: u64 = 0x4282;
const TIMESTAMP_SCALE: u64 = 0x2A_D7B1;
const TRACK_NUMBER: u64 = 0xD7;
const TRACK_TYPE: u64 = 0x83;

const DEFAULT_TICK_NANOSECONDS: u64 = 1_000_000;
/// A longer gap in every track comes from damage.
const MAX_GAP_SECONDS: f64 = 3600.0;
/// How long a subtitle is shown if its block does not say.
const CUE_SECONDS: f64 = 3.0;

pub(super) async fn parse(input: &mut Input, out: &mut Builder) -> Option<()> {
    let (mut walker, mut details) = (Walker::default(), BTreeMap::new());
    // The cluster's offset, until its first picture. A demuxer that starts there also gets the cluster's timestamp.
    let (mut cluster_offset, mut has_clusters) = (None, false);
    out.cutter.plan.set_container(PackageContainer::Matroska);
    (out.cutter.plan.tick_ns, out.cutter.clock.max_gap_seconds) = (DEFAULT_TICK_NANOSECONDS, MAX_GAP_SECONDS);
    loop {
        match walker.next(input, |id| out.cutter.track(id).map_or(0, samples::wanted_bytes)).await? {
            Event::Header(body) if find(&body, DOCUMENT_TYPE) == Some(b"webm") => {
                out.cutter.plan.set_container(PackageContainer::Webm);
            }
            Event::Header(_) => {}
            Event::Info(body) => {
                let tick_ns = integer(&body, TIMESTAMP_SCALE).unwrap_or(DEFAULT_TICK_NANOSECONDS);
                if has_clusters && tick_ns != out.cutter.plan.tick_ns {
                    out.cutter.fail("it was joined from files whose timestamps have different units");
                }
                out.cutter.plan.tick_ns = tick_ns;
            }
            Event::Tracks(body) => children(&body).for_each(|(_, entry)| _ = declare_track(entry, out, &mut details)),
            Event::Cluster(offset) => (cluster_offset, has_clusters) = (Some(offset), true),
            Event::Unplayed(offset) => out.end_packet(offset),
            Event::Block(block) => {
                let &Block { track_id, offset, .. } = &block;
                let is_video = out.kind_of(track_id) == Some(TrackKind::Video);
                let start = if is_video { cluster_offset.take() } else { cluster_offset }.unwrap_or(offset);
                let tick_seconds = out.cutter.plan.tick_ns as f64 / 1e9;
                let seconds = (block.cluster_ticks as f64 + f64::from(block.ticks)) * tick_seconds;
                let key_offset = block.is_key.then_some(start);
                out.packet(Packet { track_id, offset, seconds, key_offset, ..Packet::default() });
                let duration_seconds = block.duration_ticks.map_or(CUE_SECONDS, |ticks| ticks as f64 * tick_seconds);
                details.get(&track_id).and_then(|it| cut(&block, seconds, duration_seconds, it, &mut out.cutter));
            }
        }
    }
}

fn declare_track(entry: &[u8], out: &mut Builder, details: &mut BTreeMap<u64, Details>) -> Option<()> {
    let kind = match integer(entry, TRACK_TYPE)? {
        1 => TrackKind::Video,
        2 => TrackKind::Audio,
        17 => TrackKind::Subtitles,
        _ => return None,
    };
    let id = integer(entry, TRACK_NUMBER).filter(|id| details.len() < MAX_TRACKS && !details.contains_key(id))?;
    out.track(id, kind, find(entry, CODEC_ID).unwrap_or_default());
    let (track, more) = tracks::read(entry, id, kind);
    out.cutter.declare(track);
    details.insert(id, more);
    Some(())
}

/// Reports a block's frames, or its text, to the cutter.
fn cut(block: &Block, seconds: f64, duration_seconds: f64, details: &Details, cutter: &mut Cutter) -> Option<()> {
    let (id, tick_ns) = (block.track_id, cutter.plan.tick_ns);
    let track = cutter.track_mut(id)?;
    if kind_of(track) == TrackKind::Subtitles {
        let frame = samples::first_frame(track, block)?;
        let text = details.text(track, &frame)?;
        cutter.cue(id, seconds..seconds + duration_seconds, &text);
        return Some(());
    }
    if !is_described(track) {
        details.describe(track, &samples::first_frame(track, block)?)?;
    }
    samples::samples(track, block, tick_ns).iter().for_each(|sample| cutter.sample(id, sample));
    Some(())
}
