//! Fuzz targets: see docs/design/testing.md.

use std::time::Duration;

use capstan_proto::v1::TitleIndex;
use prost::Message;

use crate::{
    Index,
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
