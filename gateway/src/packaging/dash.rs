//! Writes DASH manifests (ISO/IEC 23009-1), which name the same segments as the HLS playlists.

use std::fmt::Write;

use capstan_media::package::{Package, Track};

use super::{
    choices::{self, Choice},
    names::{Part, Rendition, Urls},
};

const WRITTEN: &str = "a string takes any text";

/// `fallbacks` are the URLs of the title's folder at other gateways.
pub(super) fn manifest(package: &Package, subtitles: &[Choice], urls: &Urls, fallbacks: &[String]) -> String {
    let first = &package.tracks()[0];
    let longest = first.segments.iter().map(|segment| first.duration(segment)).max().unwrap_or_default();
    let mut text = format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<MPD xmlns=\"urn:mpeg:dash:schema:mpd:2011\" type=\"static\" \
         profiles=\"urn:mpeg:dash:profile:isoff-live:2011\" mediaPresentationDuration=\"PT{:.3}S\" minBufferTime=\"PT{:.3}S\">\n",
        package.duration().as_secs_f64(),
        longest.as_secs_f64()
    );
    let bases = ["./"].into_iter().chain(fallbacks.iter().map(String::as_str)).filter(|_| !fallbacks.is_empty());
    for (number, base) in bases.enumerate() {
        writeln!(text, "<BaseURL serviceLocation=\"gateway{number}\">{}</BaseURL>", escape(base)).expect(WRITTEN);
    }
    text.push_str("<Period id=\"0\" start=\"PT0S\">\n");
    if first.is_picture() {
        let (it, representation) = (&first.description, representation(package, first, &Rendition::Media(0), urls));
        writeln!(
            text,
            "<AdaptationSet id=\"0\" contentType=\"video\" mimeType=\"video/mp4\">\n\
             <Representation id=\"0\" width=\"{}\" height=\"{}\" {representation}\n</AdaptationSet>",
            it.width, it.height
        )
        .expect(WRITTEN);
    }
    let sounds = choices::sounds(package);
    for ((choice, track), id) in sounds.iter().zip(1..) {
        writeln!(
            text,
            "<AdaptationSet id=\"{id}\" contentType=\"audio\" mimeType=\"audio/mp4\"{}\n\
             <Representation id=\"{id}\" audioSamplingRate=\"{}\" {}\n</AdaptationSet>",
            describe(choice, if choice.is_default { "main" } else { "alternate" }),
            track.description.sample_rate,
            representation(package, track, &choice.rendition, urls)
        )
        .expect(WRITTEN);
    }
    for (choice, id) in subtitles.iter().zip(sounds.len() + 1..) {
        writeln!(
            text,
            "<AdaptationSet id=\"{id}\" contentType=\"text\" mimeType=\"text/vtt\"{}\n\
             <Representation id=\"{id}\" bandwidth=\"256\"><BaseURL>{}</BaseURL></Representation>\n</AdaptationSet>",
            describe(choice, if choice.is_forced { "forced-subtitle" } else { "subtitle" }),
            escape(&urls.of(&choice.rendition, Part::Whole))
        )
        .expect(WRITTEN);
    }
    text + "</Period>\n</MPD>\n"
}

/// The end of an adaptation set's opening tag, and the elements that describe it.
fn describe(choice: &Choice, role: &str) -> String {
    let language = if choice.language.is_empty() { String::new() } else { format!(" lang=\"{}\"", choice.language) };
    let name = escape(&choice.name);
    format!("{language}>\n<Label>{name}</Label>\n<Role schemeIdUri=\"urn:mpeg:dash:role:2011\" value=\"{role}\"/>")
}

/// The end of a representation's opening tag, and all that follows it.
fn representation(package: &Package, track: &Track, rendition: &Rendition, urls: &Urls) -> String {
    let (timescale, (before, after)) = (track.description.timescale, urls.around_number(rendition));
    let (first_number, segments) = track.listed(urls.has_padding);
    let mut text = format!(
        "codecs=\"{}\" bandwidth=\"{}\">\n<SegmentTemplate timescale=\"{timescale}\" presentationTimeOffset=\"{}\" \
         startNumber=\"{first_number}\" initialization=\"{}\" media=\"{}$Number${}\">\n<SegmentTimeline>\n",
        track.description.codec_name,
        track.bit_rates().0,
        (package.start().as_micros() * u128::from(timescale) + 500_000) / 1_000_000,
        escape(&urls.of(rendition, Part::Header)),
        escape(&before),
        escape(&after)
    );
    let mut start = format!(" t=\"{}\"", segments[0].times.start);
    let durations: Vec<_> = segments.iter().map(|segment| segment.times.end - segment.times.start).collect();
    for run in durations.chunk_by(PartialEq::eq) {
        let repeats = if run.len() > 1 { format!(" r=\"{}\"", run.len() - 1) } else { String::new() };
        writeln!(text, "<S{} d=\"{}\"{repeats}/>", std::mem::take(&mut start), run[0]).expect(WRITTEN);
    }
    text + "</SegmentTimeline>\n</SegmentTemplate>\n</Representation>"
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}
