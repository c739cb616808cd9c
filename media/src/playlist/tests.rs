use super::*;

pub(crate) const MASTER: &str = "#EXTM3U
#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID=\"a\",NAME=\"en\",URI=\"en/index.m3u8\"
#EXT-X-MEDIA:TYPE=SUBTITLES,GROUP-ID=\"s\",NAME=\"en\",URI=\"subs.m3u8\"
#EXT-X-STREAM-INF:BANDWIDTH=800000,AUDIO=\"a\"
low/index.m3u8
#EXT-X-STREAM-INF:BANDWIDTH=64000,AUDIO=\"a\"
en/index.m3u8
#EXT-X-I-FRAME-STREAM-INF:BANDWIDTH=9000,URI=\"scrub.m3u8\"
";
pub(crate) const LIVE: &str = "#EXTM3U\r\n#EXT-X-TARGETDURATION:4\r\n#EXT-X-MEDIA-SEQUENCE:7\r\n\
    #EXTINF:4.0,\r\n#EXT-X-BYTERANGE:10@0\r\nall.ts\r\n#EXTINF:2.5,\r\n#EXT-X-BYTERANGE:10\r\nall.ts\r\n#EXTINF:3,\r\nb.ts\r\n";
pub(crate) const TIMELINE: &str = r#"<MPD type="static" mediaPresentationDuration="PT0H0M9.0S"><BaseURL>v/</BaseURL><Period>
<AdaptationSet contentType="video"><SegmentTemplate timescale="10" media="$RepresentationID$-$Time$.m4s">
<SegmentTimeline><S t="0" d="40" r="1"/><S d="10"/></SegmentTimeline></SegmentTemplate>
<Representation id="hi" bandwidth="900"/></AdaptationSet>
<AdaptationSet><Representation id="a" mimeType="audio/mp4" bandwidth="64"><BaseURL>a&amp;b.mp4</BaseURL></Representation></AdaptationSet>
<AdaptationSet contentType="text"><Representation id="t"><BaseURL>t.vtt</BaseURL></Representation></AdaptationSet>
</Period></MPD>"#;
pub(crate) const NUMBERED: &str = r#"<MPD type="dynamic" mediaPresentationDuration="PT5S"><Period><AdaptationSet>
<Representation id="0" bandwidth="5"><SegmentTemplate duration="2" startNumber="9" media="c$Bandwidth$-$Number%02d$.m4s"/>
</Representation></AdaptationSet></Period></MPD>"#;

fn parse(format: Format, text: &str) -> Playlist {
    Playlist::parse(format, text.as_bytes()).unwrap()
}

fn listed(first_number: u64, list: &[(&str, f64)]) -> Segments {
    let segment =
        |&(name, seconds): &(&str, f64)| Segment { name: name.into(), duration: Duration::from_secs_f64(seconds) };
    Segments::Listed { first_number, list: list.iter().map(segment).collect() }
}

#[test]
fn a_master_playlist_names_each_rendition_once_and_leaves_out_subtitles() {
    let found: Vec<_> = parse(Format::Hls, MASTER).renditions.into_iter().map(|it| (it.content, it.segments)).collect();
    let elsewhere = |name: &str| Segments::Elsewhere(name.into());
    assert_eq!(found, [(Content::Sound, elsewhere("en/index.m3u8")), (Content::Main, elsewhere("low/index.m3u8"))]);
}

#[test]
fn a_media_playlist_is_live_until_it_ends_and_joins_the_ranges_of_one_file() {
    let live = parse(Format::Hls, &format!("\u{feff}{LIVE}"));
    assert_eq!((live.is_live, &live.renditions[0].segments), (true, &listed(7, &[("all.ts", 6.5), ("b.ts", 3.0)])));
    assert!(!parse(Format::Hls, &format!("{LIVE}#EXT-X-ENDLIST\n")).is_live);
}

#[test]
fn a_manifest_inherits_templates_and_base_urls() {
    let Playlist { renditions, is_live } = parse(Format::Dash, TIMELINE);
    let picture = listed(1, &[("v/hi-0.m4s", 4.0), ("v/hi-40.m4s", 4.0), ("v/hi-80.m4s", 1.0)]);
    let picture = Rendition { content: Content::Main, bits_per_second: 900, segments: picture };
    let sound = Rendition { content: Content::Sound, bits_per_second: 64, segments: listed(1, &[("v/a&b.mp4", 9.0)]) };
    assert_eq!((renditions, is_live), (vec![picture, sound], false));
}

#[test]
fn numbered_segments_are_listed_unless_they_are_live() {
    let Segments::Numbered(pattern) = &parse(Format::Dash, NUMBERED).renditions[0].segments else { panic!("listed") };
    assert_eq!(
        (pattern.name(3), pattern.number("c5-123.m4s"), pattern.number("c5-3.m4s")),
        ("c5-03.m4s".into(), Some(123), None)
    );
    let finished = parse(Format::Dash, &NUMBERED.replace("dynamic", "static"));
    assert_eq!(
        finished.renditions[0].segments,
        listed(9, &[("c5-09.m4s", 2.0), ("c5-10.m4s", 2.0), ("c5-11.m4s", 2.0)])
    );
}

#[test]
fn what_is_no_playlist_or_is_past_a_limit_is_refused() {
    let songs = "#EXTM3U\n#EXTINF:123,A song\na.mp3\n".to_owned();
    let many = format!("#EXTM3U\n#EXT-X-TARGETDURATION:1\n{}", "a\n".repeat(MAX_SEGMENTS + 1));
    for text in [String::new(), "#EXTM3U\n".into(), songs, many, LIVE.replace("4.0", "999999999.0")] {
        assert_eq!(Playlist::parse(Format::Hls, text.as_bytes()), None, "{:.40}", text);
    }
    let endless = NUMBERED.replace("dynamic", "static").replace("PT5S", "P6D");
    for text in
        [endless, TIMELINE.replace("r=\"1\"", "r=\"99999999999\""), TIMELINE.replace("\"10\" media", "\"0\" media")]
    {
        assert_eq!(Playlist::parse(Format::Dash, text.as_bytes()), None, "{text}");
    }
}
