//! MP4 and QuickTime: sample tables and movie fragments (ISO/IEC 14496-12).
//!
//! The tables are walked where they lie. Demuxers expand them to a record a sample, so that a
//! damaged count can ask for gigabytes.

use std::collections::BTreeMap;

use bytes::Buf;

use crate::{
    source::Source,
    timeline::{Timeline, Timing},
};

type Kind = [u8; 4];

pub(super) fn begins(head: &[u8]) -> bool {
    matches!(head.get(4..8), Some(b"ftyp" | b"moov" | b"mdat" | b"wide" | b"free" | b"skip"))
}

pub(super) fn timing(source: &mut Source) -> Option<Timing> {
    let mut movie = Movie::default();
    if movie.walk(source, 0, true)? == Walk::Interrupted {
        if movie.is_fragmented {
            let (tail_offset, tail) = source.read_tail()?;
            let is_fragment = |bytes: &[u8]| &bytes[4..8] == b"moof" && &bytes[12..] == b"mfhd";
            let last_fragment = tail.windows(16).rposition(is_fragment)?;
            movie.walk(source, tail_offset + last_fragment as u64, false)?;
        }
        movie.data_bytes = source.size;
    }
    let tracks_seconds = movie.tracks.values().map(Track::duration_seconds).fold(0.0, f64::max);
    // An edit list can make the movie shorter than its tracks.
    let stated_seconds = movie.stated_seconds.filter(|&seconds| seconds > 0.0 && !movie.is_fragmented);
    let duration_seconds = stated_seconds.map_or(tracks_seconds, |seconds| seconds.min(tracks_seconds));
    let is_whole = (1..=movie.data_bytes).contains(&movie.samples.bytes);
    is_whole.then_some(Timing { duration_seconds, timeline: movie.samples.timeline })
}

#[derive(PartialEq)]
enum Walk {
    Finished,
    /// The next box could not be read.
    Interrupted,
}

#[derive(Default)]
struct Movie {
    tracks: BTreeMap<u32, Track>,
    samples: Samples,
    stated_seconds: Option<f64>,
    is_fragmented: bool,
    /// In the `mdat` boxes that are whole.
    data_bytes: u64,
}

#[derive(Default)]
struct Track {
    ticks_per_second: f64,
    /// The time of the first sample, once there is one.
    first_tick: Option<u64>,
    next_tick: u64,
    default_sample_ticks: u32,
    default_sample_bytes: u32,
}

impl Track {
    fn duration_seconds(&self) -> f64 {
        self.first_tick.map_or(0.0, |first| self.next_tick.saturating_sub(first) as f64 / self.ticks_per_second)
    }
}

#[derive(Default)]
struct Samples {
    timeline: Timeline,
    bytes: u64,
}

impl Samples {
    /// Appends `count` like samples to a track.
    fn add(&mut self, track: &mut Track, count: u32, each_ticks: u32, each_bytes: u32) {
        let bytes = u64::from(count) * u64::from(each_bytes);
        track.first_tick.get_or_insert(track.next_tick);
        let from_seconds = track.duration_seconds();
        track.next_tick = track.next_tick.saturating_add(u64::from(count) * u64::from(each_ticks));
        self.timeline.add(from_seconds, track.duration_seconds(), bytes);
        self.bytes = self.bytes.saturating_add(bytes);
    }
}

impl Movie {
    /// Reads the top-level boxes from `offset`, up to the first that is cut short or malformed.
    fn walk(&mut self, source: &mut Source, mut offset: u64, spares_budget: bool) -> Option<Walk> {
        while offset < source.size {
            let is_spent = spares_budget && source.is_nearly_spent();
            let Some(head) = source.read_up_to(offset, 16).filter(|_| !is_spent) else {
                return Some(Walk::Interrupted);
            };
            let Some((kind, header_bytes, body_bytes)) = header(&head, source.size - offset) else { break };
            match &kind {
                b"moov" if self.tracks.is_empty() => {
                    self.read_movie(&source.read_up_to(offset + header_bytes, body_bytes)?)?;
                }
                b"moof" => match source.read_up_to(offset + header_bytes, body_bytes) {
                    Some(moof) => children(&moof, b"traf").try_for_each(|traf| self.read_fragment(traf))?,
                    None => return Some(Walk::Interrupted),
                },
                b"mdat" => self.data_bytes = self.data_bytes.saturating_add(body_bytes),
                _ => {}
            }
            offset += header_bytes + body_bytes;
        }
        Some(Walk::Finished)
    }

    fn read_movie(&mut self, moov: &[u8]) -> Option<()> {
        let (is_wide, mut mvhd) = after_dates(find(moov, &[b"mvhd"])?)?;
        let ticks_per_second = mvhd.try_get_u32().ok()?;
        self.stated_seconds = Some(time(&mut mvhd, is_wide)? as f64 / f64::from(ticks_per_second));
        children(moov, b"trak").try_for_each(|trak| self.read_track(trak))?;
        for mut trex in find(moov, &[b"mvex"]).into_iter().flat_map(|mvex| children(mvex, b"trex")) {
            self.is_fragmented = true;
            let [_flags, id, _description, ticks, bytes] = words(&mut trex)?;
            let track = self.tracks.get_mut(&id)?;
            (track.default_sample_ticks, track.default_sample_bytes) = (ticks, bytes);
        }
        Some(())
    }

    fn read_track(&mut self, trak: &[u8]) -> Option<()> {
        let [id] = words(&mut after_dates(find(trak, &[b"tkhd"])?)?.1)?;
        let [ticks_per_second] = words(&mut after_dates(find(trak, &[b"mdia", b"mdhd"])?)?.1)?;
        let mut track = Track { ticks_per_second: ticks_per_second.max(1).into(), ..Track::default() };
        let table = find(trak, &[b"mdia", b"minf", b"stbl"])?;
        let (mut times, mut sizes) = (find(table, &[b"stts"])?, find(table, &[b"stsz"])?);
        let [_flags, runs] = words(&mut times)?;
        let [_flags, common_bytes, mut samples_left] = words(&mut sizes)?;
        for _ in 0..runs {
            let [count, ticks] = words(&mut times)?;
            let count = count.min(samples_left);
            samples_left -= count;
            if common_bytes > 0 {
                self.samples.add(&mut track, count, ticks, common_bytes);
                continue;
            }
            for _ in 0..count {
                self.samples.add(&mut track, 1, ticks, sizes.try_get_u32().ok()?);
            }
        }
        self.tracks.insert(id, track);
        Some(())
    }

    fn read_fragment(&mut self, traf: &[u8]) -> Option<()> {
        let mut tfhd = find(traf, &[b"tfhd"])?;
        let [flags, id] = words(&mut tfhd)?;
        let track = self.tracks.get_mut(&id)?;
        // The base offset takes two words.
        let [_, _, _description, ticks, bytes] = optional_words(&mut tfhd, flags, [0x1, 0x1, 0x2, 0x8, 0x10])?;
        let default_ticks = ticks.unwrap_or(track.default_sample_ticks);
        let default_bytes = bytes.unwrap_or(track.default_sample_bytes);
        if let Some(mut tfdt) = find(traf, &[b"tfdt"]) {
            let is_wide = tfdt.try_get_u32().ok()? >> 24 == 1;
            track.next_tick = time(&mut tfdt, is_wide)?;
        }
        for mut trun in children(traf, b"trun") {
            let [flags, count] = words(&mut trun)?;
            let [_data_offset, _first_flags] = optional_words(&mut trun, flags, [0x1, 0x4])?;
            if flags & 0x300 == 0 {
                self.samples.add(track, count, default_ticks, default_bytes);
                continue;
            }
            for _ in 0..count {
                let [ticks, bytes, _, _] = optional_words(&mut trun, flags, [0x100, 0x200, 0x400, 0x800])?;
                self.samples.add(track, 1, ticks.unwrap_or(default_ticks), bytes.unwrap_or(default_bytes));
            }
        }
        Some(())
    }
}

/// A box's kind and the lengths of its header and body, if it fits in `room_bytes`.
fn header(mut bytes: &[u8], room_bytes: u64) -> Option<(Kind, u64, u64)> {
    let [length, kind] = words(&mut bytes)?;
    let (header_bytes, length) = match length {
        0 => (8, room_bytes),
        1 => (16, bytes.try_get_u64().ok()?),
        _ => (8, length.into()),
    };
    (header_bytes..=room_bytes).contains(&length).then(|| (kind.to_be_bytes(), header_bytes, length - header_bytes))
}

/// The bodies of the boxes of one kind in `parent`.
fn children<'a>(mut parent: &'a [u8], wanted: &Kind) -> impl Iterator<Item = &'a [u8]> {
    let boxes = std::iter::from_fn(move || {
        let (kind, header_bytes, body_bytes) = header(parent, parent.len() as u64)?;
        let body;
        (body, parent) = parent[header_bytes as usize..].split_at(body_bytes as usize);
        Some((kind, body))
    });
    boxes.filter_map(move |(kind, body)| (kind == *wanted).then_some(body))
}

fn find<'a>(parent: &'a [u8], path: &[&Kind]) -> Option<&'a [u8]> {
    path.iter().try_fold(parent, |parent, kind| children(parent, kind).next())
}

/// Whether a header box has 64-bit times, and what follows its two dates.
fn after_dates(body: &[u8]) -> Option<(bool, &[u8])> {
    let is_wide = *body.first()? == 1;
    Some((is_wide, body.get(if is_wide { 20 } else { 12 }..)?))
}

fn time(bytes: &mut &[u8], is_wide: bool) -> Option<u64> {
    bytes.try_get_uint(if is_wide { 8 } else { 4 }).ok()
}

fn words<const N: usize>(bytes: &mut &[u8]) -> Option<[u32; N]> {
    (bytes.len() >= 4 * N).then(|| std::array::from_fn(|_| bytes.get_u32()))
}

/// Reads one word for each of `masks` that `flags` has.
fn optional_words<const N: usize>(bytes: &mut &[u8], flags: u32, masks: [u32; N]) -> Option<[Option<u32>; N]> {
    let present = masks.iter().filter(|&mask| flags & mask != 0).count();
    (bytes.len() >= 4 * present).then(|| masks.map(|mask| (flags & mask != 0).then(|| bytes.get_u32())))
}
