//! Writes HLS playlists (RFC 8216).

use std::{fmt::Write, ops::Range, time::Duration};

use capstan_media::package::{Package, Segment, Track};

use super::{
    choices::{self, Choice, plays_anywhere},
    names::{Part, Rendition, Urls},
};

const HEAD: &str = "#EXTM3U\n#EXT-X-VERSION:6\n";
/// Subtitles are small, so their segments are long. They are longer still in a title that would have too many.
const TEXT_SEGMENT_MS: u64 = 60_000;
const MAX_TEXT_SEGMENTS: u64 = 4096;
/// Times that differ by less than this differ only by rounding.
const ROUNDING: Duration = Duration::from_micros(100);
/// Playback begins this far into the first frame, so that a player's own rounding cannot put it before that frame.
const START_MARGIN: Duration = Duration::from_millis(2);
const WRITTEN: &str = "a string takes any text";

/// The master playlist. It has one variant for this gateway, and the same again for each of `fallbacks`, which are the URLs
/// of the title's folder at other gateways.
pub(super) fn master(package: &Package, subtitles: &[Choice], urls: &Urls, fallbacks: &[String]) -> String {
    let (first, sounds) = (&package.tracks()[0], choices::sounds(package));
    let default = sounds.iter().find(|(choice, _)| choice.is_default);
    // A title with no picture has its sound as the variant itself.
    let main =
        default.filter(|_| !first.is_picture()).map_or(Rendition::Media(0), |(choice, _)| choice.rendition.clone());
    let has_sound_group = sounds.len() > usize::from(!first.is_picture());
    // A player refuses a variant if it lacks any codec that is listed, so a track that it need not choose is left out.
    let listed = default.into_iter().chain(&sounds).find(|(_, track)| plays_anywhere(track)).or(default);
    let picture = Some(first).filter(|track| track.is_picture());
    let codecs: Vec<_> =
        picture.into_iter().chain(listed.map(|(_, track)| *track)).map(|it| &*it.description.codec_name).collect();
    let dearest_sound = sounds.iter().map(|(_, track)| track.bit_rates()).max();
    let rates = picture.map(Track::bit_rates).into_iter().chain(dearest_sound);
    let (peak, mean) =
        rates.fold((0, 0), |sum: (u64, u64), it| (sum.0.saturating_add(it.0), sum.1.saturating_add(it.1)));
    let mut attributes =
        format!("BANDWIDTH={},AVERAGE-BANDWIDTH={mean},CODECS=\"{}\"", peak.max(mean), codecs.join(","));
    if let Some(track) = picture {
        let (width, height) = (track.description.display_width, track.description.height);
        write!(attributes, ",RESOLUTION={width}x{height},FRAME-RATE={:.3}{}", track.frame_rate(), video_range(track))
            .expect(WRITTEN);
    }

    let mut text = HEAD.to_owned();
    if urls.has_padding && has_hidden_frames(package) {
        let seconds = (package.start() + START_MARGIN).as_secs_f64();
        writeln!(text, "#EXT-X-START:TIME-OFFSET={seconds:.6},PRECISE=YES").expect(WRITTEN);
    }
    for (number, base) in [""].into_iter().chain(fallbacks.iter().map(String::as_str)).enumerate() {
        let url = |rendition: &Rendition| format!("{base}{}", urls.of_playlist(rendition));
        let mut groups = String::new();
        if has_sound_group {
            write!(groups, ",AUDIO=\"audio{number}\"").expect(WRITTEN);
        }
        if !subtitles.is_empty() {
            write!(groups, ",SUBTITLES=\"subtitles{number}\"").expect(WRITTEN);
        }
        writeln!(text, "#EXT-X-STREAM-INF:{attributes}{groups}\n{}", url(&main)).expect(WRITTEN);
        for (choice, track) in sounds.iter().filter(|_| has_sound_group) {
            let uri =
                if choice.rendition == main { String::new() } else { format!(",URI=\"{}\"", url(&choice.rendition)) };
            let (described, channels) = (describe(choice), track.description.channels);
            writeln!(
                text,
                "#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID=\"audio{number}\",{described},CHANNELS=\"{channels}\"{uri}"
            )
            .expect(WRITTEN);
        }
        for choice in subtitles {
            let (described, uri) = (describe(choice), url(&choice.rendition));
            writeln!(text, "#EXT-X-MEDIA:TYPE=SUBTITLES,GROUP-ID=\"subtitles{number}\",{described},URI=\"{uri}\"")
                .expect(WRITTEN);
        }
    }
    text
}

/// Whether pictures come before the title's start. Those must be decoded, but are not to be shown.
fn has_hidden_frames(package: &Package) -> bool {
    let first = &package.tracks()[0];
    let shown_at = Duration::from_micros(first.microseconds(first.listed(false).1[0].times.start));
    first.is_picture() && shown_at + ROUNDING < package.start()
}

fn describe(Choice { name, language, is_default, is_forced, .. }: &Choice) -> String {
    let language = if language.is_empty() { String::new() } else { format!(",LANGUAGE=\"{language}\"") };
    let (default, forced) = (if *is_default { "YES" } else { "NO" }, if *is_forced { ",FORCED=YES" } else { "" });
    format!("NAME=\"{name}\"{language},DEFAULT={default},AUTOSELECT=YES{forced}")
}

/// Apple's players refuse a picture of high dynamic range unless the playlist says that it is one.
fn video_range(track: &Track) -> &'static str {
    let colours = track.description.sample_entry.windows(12).find(|bytes| bytes.starts_with(b"colrnclx"));
    match colours.map(|bytes| bytes[11]) {
        Some(16) => ",VIDEO-RANGE=PQ",
        Some(18) => ",VIDEO-RANGE=HLG",
        _ => "",
    }
}

/// The playlist of a track of pictures or sound.
pub(super) fn media(package: &Package, at: usize, urls: &Urls) -> String {
    let (track, rendition) = (&package.tracks()[at], Rendition::Media(at));
    let (first_number, segments) = track.listed(urls.has_padding);
    // All the playlists count from one time, so the first segment of a late track covers the wait for it. Browsers go by
    // when frames are shown. ffmpeg goes by when they are decoded, from the first picture on.
    let time_us = |track: &Track, segment: &Segment| {
        track.microseconds(if urls.has_padding { segment.times.start } else { track.decode_time(segment) })
    };
    let counted = package.tracks().iter().take(if urls.has_padding { usize::MAX } else { 1 });
    let start_us = counted.map(|track| time_us(track, &track.listed(urls.has_padding).1[0])).min().unwrap_or(0);
    // hls.js counts from the first decode time, which is 0. It would take `EXT-X-START` for an earlier frame, and would wait
    // for ever after a short segment of padding that seems to end before its frame is shown.
    let begins_unusually = package.tracks()[0].segments[0].is_padding || has_hidden_frames(package);
    let start_us = if urls.has_padding && begins_unusually { 0 } else { start_us };
    let last = &segments[segments.len() - 1];
    let end_us = time_us(track, last) + track.duration(last).as_micros() as u64;
    // Each end is rounded down, and not each duration, so that the sums do not drift.
    let ends_us = segments[1..].iter().map(|next| time_us(track, next)).chain([end_us]);
    let ends_ms = ends_us.map(|end_us| end_us.saturating_sub(start_us) / 1000);
    let map = format!("#EXT-X-MAP:URI=\"{}\"\n", urls.of(&rendition, Part::Header));
    playlist((first_number..).zip(ends_ms), &map, urls.around_number(&rendition))
}

/// The playlist of a track of subtitles.
pub(super) fn text(package: &Package, rendition: &Rendition, urls: &Urls) -> String {
    playlist(
        (0..).map_while(|number| Some((number, text_segment(package, number)?.end))),
        "",
        urls.around_number(rendition),
    )
}

/// The times of a segment of subtitles, from the title's start, or `None` if there is no such segment.
pub(super) fn text_segment(package: &Package, number: usize) -> Option<Range<u64>> {
    let duration_ms = (package.duration().as_millis() as u64).max(1);
    let each_ms = TEXT_SEGMENT_MS.max(duration_ms.div_ceil(MAX_TEXT_SEGMENTS));
    let start = each_ms.checked_mul(number as u64).filter(|&start| start < duration_ms)?;
    Some(start..duration_ms.min(start + each_ms))
}

fn playlist(ends_ms: impl Iterator<Item = (usize, u64)>, map: &str, (before, after): (String, String)) -> String {
    let (mut list, mut start_ms, mut longest) = (String::new(), 0, Duration::ZERO);
    for (number, end_ms) in ends_ms {
        let ms = end_ms.saturating_sub(start_ms).max(1);
        writeln!(list, "#EXTINF:{}.{:03},\n{before}{number}{after}", ms / 1000, ms % 1000).expect(WRITTEN);
        (start_ms, longest) = (start_ms + ms, longest.max(Duration::from_millis(ms)));
    }
    let target = longest.as_secs_f64().ceil();
    format!("{HEAD}#EXT-X-TARGETDURATION:{target}\n#EXT-X-PLAYLIST-TYPE:VOD\n{map}{list}#EXT-X-ENDLIST\n")
}
