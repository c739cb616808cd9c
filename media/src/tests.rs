use std::{fs, time::Duration};

use capstan_proto::v1::TrackKind;
use rand::{Rng, RngCore, SeedableRng, rngs::StdRng};

use crate::{Index, Indexer};

/// These last 12 s, are noisy from 4 s to 8 s, and have a key frame every second or so.
const FILMS: &str = "index-last.mp4 index-first.mp4 fragmented.mp4 film.mov film.mkv live.webm film.ts film.m2ts \
                     film.flv film.avi film.mpg film.wmv film.ogv";
/// These last 2 s.
const SHORT: &str = "short.mxf sound.mp3 bare.mp3 sound.aac sound.m4a sound.flac sound.ogg sound.opus sound.wav \
                     rf64.wav sound.w64 sound.aiff sound.au sound.caf sound.ac3 sound.eac3 sound.mp2 sound.spx sound.wv";

pub(crate) fn fixture(name: &str) -> Vec<u8> {
    fs::read(format!("{}/src/fixtures/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

fn each(names: &'static str) -> impl Iterator<Item = (&'static str, Vec<u8>)> {
    names.split_whitespace().map(|name| (name, fixture(name)))
}

fn all() -> impl Iterator<Item = (&'static str, Vec<u8>)> {
    each(FILMS).chain(each(SHORT))
}

/// Also checks that the index survives being stored.
pub(crate) fn index_in_pieces(bytes: &[u8], piece_bytes: usize) -> Option<Index> {
    let mut indexer = Indexer::new();
    bytes.chunks(piece_bytes).for_each(|piece| indexer.push(piece.to_vec().into()));
    let index = indexer.finish()?;
    assert_eq!(Index::from_message(&index.to_message(), bytes.len() as u64).as_ref(), Some(&index));
    Some(index)
}

fn index(bytes: &[u8]) -> Option<Index> {
    index_in_pieces(bytes, 1 << 22)
}

/// Indexes as a caller that can seek does, reading at most `most` bytes. Also returns how many it read.
fn index_by_seeking(bytes: &[u8], most: usize) -> (Option<Index>, usize) {
    let (mut indexer, mut read) = (Indexer::new(), 0);
    while let Some(offset) = indexer.skip_ahead().filter(|&offset| offset < bytes.len() as u64 && read < most) {
        let piece = bytes[offset as usize..].chunks(512).next().unwrap();
        read += piece.len();
        indexer.push(piece.to_vec().into());
    }
    (indexer.finish_at(bytes.len() as u64), read)
}

fn seconds(bytes: &[u8]) -> f64 {
    index(bytes).map_or(0.0, |index| index.duration().as_secs_f64())
}

#[test]
fn every_container_gives_its_duration_and_mean_rate() {
    for (names, expected, tolerance) in [(FILMS, 12.0, 1.0), (SHORT, 2.0, 0.25)] {
        for (name, bytes) in each(names) {
            let rate = index(&bytes).expect(name).rate();
            assert!((seconds(&bytes) - expected).abs() <= tolerance, "{name}: {rate:?}");
            let implied_bytes = rate.mean_bits_per_second * rate.duration_ms / 8000;
            assert!(implied_bytes.abs_diff(bytes.len() as u64) < 20, "{name}: {rate:?}");
        }
    }
}

#[test]
fn the_index_is_the_same_however_the_bytes_arrive() {
    for (name, bytes) in all() {
        let whole = index(&bytes);
        for piece_bytes in [1, 187, 4097] {
            assert_eq!(index_in_pieces(&bytes, piece_bytes), whole, "{name} in pieces of {piece_bytes}");
        }
        assert_eq!(index_by_seeking(&bytes, usize::MAX).0, whole, "{name}");
    }
}

#[test]
fn the_schedule_and_the_peak_follow_the_noisy_stretch() {
    for (name, bytes) in each(FILMS) {
        let index = index(&bytes).unwrap();
        let between = |from, to| index.offset_at(Duration::from_secs(to)) - index.offset_at(Duration::from_secs(from));
        assert!(between(4, 7) > between(0, 3) && between(4, 7) > between(9, 12), "{name}: {index:?}");
        let peak_bytes = index.rate().peak_bits_per_second * 4 / 8;
        assert!(peak_bytes * 10 >= between(4, 8) * 9, "{name}: {index:?}");
        // No key frame may be scheduled after it is played.
        for key_frame in index.key_frames() {
            assert!(index.time_at(key_frame.offset).as_millis() <= key_frame.time_ms.into(), "{name}: {index:?}");
        }
    }
}

#[test]
fn key_frames_are_where_a_demuxer_can_start() {
    for (name, bytes) in each(FILMS) {
        let index = index(&bytes).unwrap();
        assert!(index.tracks().iter().any(|track| track.kind() == TrackKind::Video), "{name}");
        assert!((2..=12).contains(&index.key_frames().len()), "{name}: {:?}", index.key_frames());
    }
    let starts: [(&str, usize, &[u8]); 5] = [
        ("fragmented.mp4", 4, b"moof"),
        ("film.ts", 0, b"\x47\x40\x00"),
        ("film.avi", 0, b"00dc"),
        ("film.flv", 11, b"\x17\x01"),
        ("film.mpg", 0, b"\0\0\x01\xba"),
    ];
    for (name, at, start) in starts {
        let bytes = fixture(name);
        let key_frame = index(&bytes).unwrap().key_frame_before(Duration::from_millis(6500)).unwrap();
        assert!((5000..=6500).contains(&key_frame.time_ms), "{name}: {key_frame:?}");
        assert!(bytes[key_frame.offset as usize + at..].starts_with(start), "{name}: {key_frame:?}");
    }
}

#[test]
fn a_file_cut_short_has_the_index_of_what_is_there() {
    let films = each(FILMS).filter(|(name, _)| !["index-last.mp4", "film.mov"].contains(name));
    for (name, bytes) in films.chain(each("short.mxf sound.mp3 sound.aac sound.flac sound.wav sound.aiff sound.ac3")) {
        let share = seconds(&bytes[..bytes.len() * 7 / 10]) / seconds(&bytes);
        assert!((0.25..0.9).contains(&share), "{name}: {share}");
    }
    assert_eq!(index(&fixture("index-last.mp4")[..7000]), None, "its tables were at the end");
}

#[test]
fn files_that_were_joined_last_as_long_as_all_together() {
    for (name, bytes) in
        each("film.ts film.mpg film.flv live.webm fragmented.mp4 sound.mp3 sound.aac sound.ogg sound.ac3")
    {
        let ratio = seconds(&bytes.repeat(3)) / seconds(&bytes);
        assert!((2.9..3.1).contains(&ratio), "{name}: {ratio}");
    }
}

#[test]
fn tags_and_a_start_in_mid_frame_do_not_hide_the_sound() {
    let bare = fixture("bare.mp3");
    let tag = |length: u8| [&b"ID3\x04\0\0\0\0\0"[..], &[length], &vec![b'x'; length.into()]].concat();
    assert_eq!(seconds(&[tag(100), tag(7), vec![0; 300], bare.clone()].concat()), seconds(&bare));
    assert!(seconds(&bare[100..]) > seconds(&bare) - 0.3);
}

#[test]
fn compact_sample_sizes_give_the_same_index() {
    let mut bytes = fixture("index-last.mp4");
    let expected = index(&bytes);
    let at = bytes.windows(4).position(|kind| kind == b"stsz").unwrap();
    let count = u32::from_be_bytes(bytes[at + 12..at + 16].try_into().unwrap()) as usize;
    let sizes: Vec<u8> = bytes[at + 16..].chunks(4).take(count).flat_map(|size| [size[2], size[3]]).collect();
    bytes[at..at + 12].copy_from_slice(b"stz2\0\0\0\0\0\0\0\x10");
    bytes[at + 16..][..sizes.len()].copy_from_slice(&sizes);
    assert_eq!(index(&bytes), expected);
}

#[test]
fn a_transport_stream_needs_no_clock_reference_and_survives_lost_bytes() {
    let mut bytes = fixture("film.ts");
    let expected = index(&bytes);
    let has_pcr = |packet: &&mut [u8]| packet[3] & 0x20 != 0 && packet[4] > 0 && packet[5] & 0x10 != 0;
    assert!(bytes.chunks_mut(188).filter(has_pcr).map(|packet| packet[5] &= !0x10).count() > 0);
    assert_eq!(index(&bytes), expected);
    bytes.drain(10_000..10_100);
    assert!(seconds(&bytes) > 11.4);
}

#[test]
fn a_caller_that_can_seek_reads_little_of_an_mp4_and_may_stop_early_in_a_stream() {
    let film = fixture("index-last.mp4");
    assert!(index_by_seeking(&film, usize::MAX).1 < film.len() * 3 / 4);
    let stream = fixture("film.ts").repeat(40);
    let estimate = index_by_seeking(&stream, stream.len() / 10).0.unwrap();
    assert!(estimate.is_estimate() && (estimate.duration().as_secs_f64() / seconds(&stream) - 1.0).abs() < 0.05);
    assert_eq!(estimate.offset_at(estimate.duration()), stream.len() as u64);
}

#[test]
fn noise_is_not_media_whatever_it_begins_with() {
    let mut random = StdRng::seed_from_u64(1);
    for (name, media) in all() {
        for (kept, length) in [(0, 0), (0, 3), (0, 5000), (4, 500), (4, 5000), (4, 200_000)] {
            let mut bytes = vec![0; length];
            random.fill_bytes(&mut bytes);
            bytes[..kept].copy_from_slice(&media[..kept]);
            assert_eq!(index(&bytes), None, "{kept} bytes of {name} in {length}");
        }
    }
    for byte in [0, 0x47, 0xFF] {
        assert_eq!(index(&vec![byte; 100_000]), None, "{byte}");
    }
}

#[test]
fn damage_gives_no_index_or_a_valid_one() {
    let mut random = StdRng::seed_from_u64(2);
    for (name, media) in all() {
        let (sound, mut changed) = (index(&media), 0);
        for _ in 0..100 {
            let mut bytes = media.clone();
            for _ in 0..random.random_range(1..8) {
                let reach = if random.random() { 100 } else { bytes.len() - 4 };
                let at = random.random_range(0..reach);
                let word = [0, 1, u32::MAX, random.random()][random.random_range(0..4)];
                bytes[at..at + 4].copy_from_slice(&word.to_be_bytes());
            }
            if random.random_ratio(1, 4) {
                bytes.truncate(random.random_range(0..bytes.len()));
            }
            changed += usize::from(index(&bytes) != sound);
        }
        assert!(changed > 0, "no damage to {name} reached its parser");
    }
}

#[test]
fn a_stored_index_that_is_newer_or_does_not_fit_its_object_is_refused() {
    let bytes = fixture("film.mkv");
    let (mut message, size) = (index(&bytes).unwrap().to_message(), bytes.len() as u64);
    assert_eq!(Index::from_message(&message, size / 2), None);
    message.format += 1;
    assert_eq!(Index::from_message(&message, size), None);
}
