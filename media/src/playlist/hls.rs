//! HLS playlists, as in RFC 8216.

use m3u8_rs::{AlternativeMediaType, MasterPlaylist, MediaPlaylist, MediaPlaylistType};

use super::{Content, MAX_SEGMENTS, Playlist, Rendition, Segments, append, duration};

pub(super) fn parse(text: &str) -> Option<Playlist> {
    // The parser makes several hundred bytes of each line, so they are counted first.
    let (lines, names) = (text.lines().count(), text.lines().filter(|line| !line.starts_with('#')).count());
    if names > MAX_SEGMENTS || lines > 4 * MAX_SEGMENTS {
        return None;
    }
    match m3u8_rs::parse_playlist_res(text.as_bytes()).ok()? {
        m3u8_rs::Playlist::MasterPlaylist(master) => Some(of_master(master)),
        m3u8_rs::Playlist::MediaPlaylist(media) => of_media(media),
    }
}

/// Subtitles and the pictures for scrubbing are left out, since they are small and nothing stalls for them.
fn of_master(master: MasterPlaylist) -> Playlist {
    let alternatives = master.alternatives.into_iter().filter_map(|alternative| match alternative.media_type {
        AlternativeMediaType::Audio => Some((Content::Sound, 0, alternative.uri?)),
        AlternativeMediaType::Video => Some((Content::Main, 0, alternative.uri?)),
        _ => None,
    });
    let variants = master.variants.into_iter().filter(|variant| !variant.is_i_frame);
    let mut renditions = Vec::<Rendition>::new();
    // One playlist is often named twice, as a variant and as an alternative. Sound that is named both ways is sound.
    for (content, bits_per_second, name) in alternatives.chain(variants.map(|it| (Content::Main, it.bandwidth, it.uri)))
    {
        let segments = Segments::Elsewhere(name);
        if renditions.len() <= super::MAX_RENDITIONS && renditions.iter().all(|known| known.segments != segments) {
            renditions.push(Rendition { content, bits_per_second, segments });
        }
    }
    Playlist { renditions, is_live: false }
}

fn of_media(media: MediaPlaylist) -> Option<Playlist> {
    let mut list = Vec::new();
    for segment in media.segments {
        append(&mut list, segment.uri, duration(segment.duration.into())?);
    }
    // A plain list of songs has the same extension, but no target duration.
    if list.is_empty() || media.i_frames_only || (media.target_duration == 0 && !media.end_list) {
        return None;
    }
    let is_live = !media.end_list && media.playlist_type != Some(MediaPlaylistType::Vod);
    let segments = Segments::Listed { first_number: media.media_sequence.min(u64::MAX / 2), list };
    Some(Playlist { renditions: vec![Rendition { content: Content::Main, bits_per_second: 0, segments }], is_live })
}
