//! Fuzz targets: see docs/design/testing.md.

use std::{fs, io::Cursor};

use super::probe;

/// Each container has its own seeds and corpus, so that the slower parsers do not crowd out the others.
fn fuzz(name: &str, fixtures: &[&str]) {
    let read = |fixture| fs::read(format!("{}/src/media/fixtures/{fixture}", env!("CARGO_MANIFEST_DIR"))).unwrap();
    capstan_fuzz::run(name, &fixtures.iter().map(read).collect::<Vec<_>>(), |bytes| {
        if let Some(rate) = probe(&mut Cursor::new(bytes), bytes.len() as u64) {
            assert!(rate.duration_ms > 0 && (1..=rate.peak_bits_per_second).contains(&rate.mean_bits_per_second));
        }
    });
}

#[test]
fn mp4() {
    fuzz("mp4", &["index-first.mp4", "index-last.mp4", "fragmented.mp4", "film.mov", "sound.m4a"]);
}

#[test]
fn matroska() {
    fuzz("matroska", &["film.mkv", "live.webm"]);
}

#[test]
fn mpeg_ts() {
    fuzz("mpeg_ts", &["film.ts", "film.m2ts"]);
}

#[test]
fn audio() {
    fuzz("audio", &["bare.mp3", "sound.mp3", "sound.aac", "sound.flac", "sound.ogg", "sound.opus", "sound.wav"]);
}
