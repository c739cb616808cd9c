//! Reads a presentation's playlists, and works out what it costs to play from the sizes of its segments.

use std::{collections::HashMap, sync::Arc, time::Duration};

use bytes::Bytes;
use capstan_client::{BitRate, Client, Error, Object, ObjectInfo, Result};
use capstan_media::playlist::{Content, Format, MAX_PLAYLIST_BYTES, MAX_SEGMENTS, Playlist, Segments};
use capstan_proto::{
    limits::{MAX_BITS_PER_SECOND, MAX_LIST_OBJECTS, MAX_SAMPLED_SEGMENTS},
    timing::PEAK_WINDOW,
};
use futures::{StreamExt, TryStreamExt, stream};

use super::rendition::{Rendition, resolve};

const PLAYLISTS_AT_ONCE: usize = 4;
/// A live rendition's later segments may be larger than those that it has now.
const LIVE_MARGIN: f64 = 1.25;

/// One playlist, as it was read.
pub(super) struct PlaylistFile {
    pub(super) info: ObjectInfo,
    pub(super) bytes: Bytes,
    pub(super) renditions: Vec<Rendition>,
    /// The playlists that it names: each one's key, what it carries, and its stated rate.
    children: Vec<(String, Content, u64)>,
}

/// What a viewing of a presentation reserves.
pub(super) struct Price {
    pub(super) rate: BitRate,
    /// The versions of some segments, by which the leader judges where the reads will go and how long they are.
    pub(super) sample: Vec<u64>,
}

/// A segment that exists.
struct Stored {
    version: u64,
    size: u64,
    duration: Duration,
    peak_bits_per_second: u64,
}

/// Reads a playlist. One that cannot be understood has no renditions.
pub(super) async fn read(object: &Object, format: Format) -> Result<PlaylistFile> {
    let (info, bytes) = (object.info().clone(), object.read(..).await?.bytes().await?);
    let mut file = PlaylistFile { info, bytes, renditions: Vec::new(), children: Vec::new() };
    let Some(Playlist { renditions, is_live }) = Playlist::parse(format, &file.bytes) else { return Ok(file) };
    let (bucket, key) = (&file.info.bucket, Arc::<str>::from(&*file.info.key));
    for (index, found) in renditions.into_iter().enumerate() {
        if let Segments::Elsewhere(name) = &found.segments {
            file.children.extend(resolve(bucket, &key, name).map(|key| (key, found.content, found.bits_per_second)));
            continue;
        }
        let mut rendition = Rendition::new(bucket, (key.clone(), index), found.content, found.segments);
        (rendition.stated_bits_per_second, rendition.is_live) = (found.bits_per_second, is_live);
        file.renditions.push(rendition);
    }
    Ok(file)
}

pub(super) fn is_readable(object: &Object) -> bool {
    object.info().size <= MAX_PLAYLIST_BYTES as u64
}

/// Reads a playlist and those that it names. Returns nothing if together they have too many segments.
pub(super) async fn read_all(client: &Client, root: &Object, format: Format) -> Result<Vec<PlaylistFile>> {
    let mut files = vec![read(root, format).await?];
    let read_child = |(key, content, stated): (String, Content, u64)| async move {
        let object = match client.open(&root.info().bucket, &key).await {
            Err(Error::NoSuchObject(_)) => return Ok(None),
            opened => opened?,
        };
        if !is_readable(&object) {
            return Ok(None);
        }
        let mut file = read(&object, Format::Hls).await?;
        file.renditions.iter_mut().for_each(|it| (it.content, it.stated_bits_per_second) = (content, stated));
        Ok::<_, Error>(Some(file))
    };
    let mut children = stream::iter(std::mem::take(&mut files[0].children)).map(read_child).buffered(PLAYLISTS_AT_ONCE);
    while let Some(child) = children.try_next().await? {
        files.extend(child);
        if count_segments(&files) > MAX_SEGMENTS {
            return Ok(Vec::new());
        }
    }
    Ok(files)
}

pub(super) fn count_segments(files: &[PlaylistFile]) -> usize {
    files.iter().flat_map(|file| &file.renditions).map(|rendition| rendition.list.len()).sum()
}

/// Prices the dearest picture together with the dearest sound, since a player may change to either at any time. Returns
/// `None` if no segment exists.
pub(super) async fn price(client: &Client, files: &[PlaylistFile]) -> Result<Option<Price>> {
    let mut dearest = [(0.0, Vec::new()), (0.0, Vec::new())];
    let renditions: Vec<_> = files.iter().flat_map(|file| &file.renditions).collect();
    for rendition in renditions {
        let stored = find_segments(client, &files[0].info.bucket, rendition).await?;
        let mut bits_per_second = peak(&stored);
        if rendition.is_live {
            bits_per_second = (bits_per_second * LIVE_MARGIN).max(rendition.stated_bits_per_second as f64);
        }
        let so_far = &mut dearest[usize::from(rendition.content == Content::Sound)];
        if bits_per_second > so_far.0 && !stored.is_empty() {
            *so_far = (bits_per_second, stored);
        }
    }
    let [(picture_rate, picture), (sound_rate, sound)] = dearest;
    let step = (picture.len() + sound.len()).div_ceil(MAX_SAMPLED_SEGMENTS).max(1);
    let sample: Vec<_> = picture.iter().chain(&sound).step_by(step).map(|segment| segment.version).collect();
    let rate = BitRate::from_bits_per_second(((picture_rate + sound_rate).ceil() as u64).clamp(1, MAX_BITS_PER_SECOND));
    Ok((!sample.is_empty()).then_some(Price { rate, sample }))
}

/// Lists a rendition's segments, in order. The listing is cut short if the keys lie among very many others.
async fn find_segments(client: &Client, bucket: &str, rendition: &Rendition) -> Result<Vec<Stored>> {
    if rendition.list.is_empty() && rendition.pattern.is_none() {
        return Ok(Vec::new());
    }
    let most = 4 * rendition.list.len() + 2 * MAX_LIST_OBJECTS as usize;
    let (mut listing, mut found) = (client.list(bucket, rendition.prefix()).take(most), HashMap::new());
    let stored = |info: ObjectInfo, duration| Stored {
        version: info.version,
        size: info.size,
        duration,
        peak_bits_per_second: info.peak_bit_rate.map_or(0, BitRate::bits_per_second),
    };
    while let Some(info) = listing.try_next().await? {
        found.extend(rendition.find(&info.key).map(|(number, duration)| (number, stored(info, duration))));
    }
    // A live playlist names only its last few segments, which may come after the listing's end.
    let missing = rendition.list.iter().filter_map(|(key, _)| Some((key, rendition.find(key)?)));
    let missing: Vec<_> = missing.filter(|(_, (number, _))| !found.contains_key(number)).collect();
    for &(key, (number, duration)) in missing.iter().step_by(missing.len().div_ceil(MAX_SAMPLED_SEGMENTS).max(1)) {
        match client.stat(bucket, key).await {
            Err(Error::NoSuchObject(_)) => {}
            info => drop(found.insert(number, stored(info?, duration))),
        }
    }
    let mut found: Vec<_> = found.into_iter().collect();
    found.sort_unstable_by_key(|(number, _)| *number);
    Ok(found.into_iter().map(|(_, segment)| segment).collect())
}

/// The highest rate of any run of segments that plays for `PEAK_WINDOW`, in bits a second.
fn peak(segments: &[Stored]) -> f64 {
    let rate = |bytes: u64, time: Duration| 8.0 * bytes as f64 / time.as_secs_f64().max(0.001);
    let (mut peak, mut first, mut bytes, mut time) = (None::<f64>, 0, 0, Duration::ZERO);
    for segment in segments {
        (bytes, time) = (bytes + segment.size, time + segment.duration);
        while time - segments[first].duration >= PEAK_WINDOW {
            (bytes, time, first) = (bytes - segments[first].size, time - segments[first].duration, first + 1);
        }
        // A rendition that is one long file has its bursts inside it.
        let inner = if segment.duration > 4 * PEAK_WINDOW { segment.peak_bits_per_second as f64 } else { 0.0 };
        if time >= PEAK_WINDOW {
            peak = Some(peak.unwrap_or(0.0).max(rate(bytes, time)).max(inner));
        }
    }
    peak.unwrap_or_else(|| rate(bytes, time))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_peak_is_taken_over_a_window_so_that_a_short_segment_does_not_set_it() {
        let peak_of = |segments: &[(u64, f64)]| {
            let stored = |&(size, seconds)| Stored {
                version: 0,
                size,
                duration: Duration::from_secs_f64(seconds),
                peak_bits_per_second: 0,
            };
            peak(&segments.iter().map(stored).collect::<Vec<_>>())
        };
        assert_eq!(peak_of(&[(400, 4.0), (800, 4.0), (400, 4.0)]), 1600.0);
        assert_eq!(peak_of(&[(200, 2.0), (600, 2.0), (200, 2.0)]), 1600.0);
        assert_eq!(peak_of(&[(400, 4.0), (500, 0.5)]), 1600.0);
        assert_eq!((peak_of(&[(100, 1.0)]), peak_of(&[])), (800.0, 0.0));
    }
}
