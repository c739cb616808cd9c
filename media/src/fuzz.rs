//! Fuzz targets: see docs/design/testing.md.

use std::time::Duration;

use capstan_proto::v1::TitleIndex;
use prost::Message;

use crate::{
    Index,
    package::tests::{RICH, encoded_plan, package_by_plan, package_file},
    playlist::{self, Format, Playlist},
    subtitles,
    tests::{fixture, index_in_pieces},
};

/// Each container has its own seeds and corpus, so that the slower parsers do not crowd out the others.
macro_rules! containers {
    ($($name:ident: $fixtures:literal;)*) => {$(
        #[test]
        fn $name() {
            let seeds: Vec<_> = $fixtures.split(' ').map(fixture).collect();
            capstan_fuzz::run(stringify!($name), &seeds, |bytes| drop(index_in_pieces(bytes, 1000)));
        }
    )*};
}

containers! {
    mp4: "index-first.mp4 index-last.mp4 fragmented.mp4 film.mov sound.m4a";
    matroska: "film.mkv live.webm";
    mpeg_ts: "film.ts film.m2ts";
    mpeg_ps: "film.mpg";
    avi: "film.avi";
    flv: "film.flv";
    asf: "film.wmv";
    mxf: "short.mxf";
    ogg: "film.ogv sound.ogg sound.opus sound.spx";
    flac: "sound.flac";
    frames: "bare.mp3 sound.mp3 sound.mp2 sound.aac sound.ac3 sound.eac3 sound.wv";
    pcm: "sound.wav rf64.wav sound.w64 sound.aiff sound.caf sound.au";
}

#[test]
fn stored_indexes() {
    let seed = index_in_pieces(&fixture("film.mkv"), 1000).unwrap().to_message().encode_to_vec();
    capstan_fuzz::run("stored_indexes", &[seed], |bytes| {
        if let Some(index) = TitleIndex::decode(bytes).ok().and_then(|message| Index::from_message(&message, 1 << 60)) {
            assert!(index.time_at(5000) <= index.time_at(u64::MAX) && index.time_at(u64::MAX) <= index.duration());
            assert!(index.offset_at(Duration::from_secs(5)) <= index.offset_at(Duration::MAX));
        }
    });
}

#[test]
fn live_feeds() {
    capstan_fuzz::run("live_feeds", &["film.ts", "hevc.ts"].map(fixture), crate::live::tests::check_any);
}

#[test]
fn playlists() {
    let seeds = [playlist::tests::MASTER, playlist::tests::LIVE, playlist::tests::TIMELINE, playlist::tests::NUMBERED];
    capstan_fuzz::run("playlists", &seeds, |bytes| {
        for format in [Format::Hls, Format::Dash] {
            let renditions = Playlist::parse(format, bytes).map(|playlist| playlist.renditions).unwrap_or_default();
            assert!(renditions.len() <= playlist::MAX_RENDITIONS);
        }
    });
}

/// Each target indexes a file, and then makes its segments and its subtitles.
macro_rules! packages {
    ($($name:ident: $fixtures:literal;)*) => {$(
        #[test]
        fn $name() {
            capstan_fuzz::run(stringify!($name), &$fixtures.split(' ').map(fixture).collect::<Vec<_>>(), package_file);
        }
    )*};
}

packages! {
    mp4_segments: "rich.mp4 rich-fragmented.mp4 film.mov sound.m4a";
    matroska_segments: "rich.mkv rich.webm";
    mpeg_ts_segments: "rich.ts hevc.ts";
}

#[test]
fn stored_plans() {
    // The first byte chooses the file that the plan is used on.
    let files = RICH.map(fixture);
    let seeds: Vec<_> = files.iter().zip(0..).map(|(file, at)| [vec![at], encoded_plan(file)].concat()).collect();
    capstan_fuzz::run("stored_plans", &seeds, |bytes| {
        bytes.split_first().inspect(|(at, plan)| package_by_plan(plan, &files[usize::from(**at) % files.len()]));
    });
}

#[test]
fn subtitle_files() {
    let seeds = [subtitles::tests::SUBRIP, subtitles::tests::WEBVTT, subtitles::tests::ASS];
    capstan_fuzz::run_text("subtitle_files", &seeds, |text| {
        let cues = subtitles::parse(text);
        let written = subtitles::to_webvtt(&cues, None);
        // No text may end its cue, begin another, or hold any tag but these.
        assert_eq!((written.matches("-->").count(), written.matches("\n\n").count()), (cues.len(), cues.len() + 1));
        let is_style = |rest: &str| ["i>", "b>", "u>"].iter().any(|it| rest.trim_start_matches('/').starts_with(it));
        assert!(written.split('<').skip(1).all(is_style), "{written}");
    });
}
