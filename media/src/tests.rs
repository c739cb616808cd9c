use std::io::{self, Cursor, Read, Seek, SeekFrom};

use rand::{Rng, RngCore, SeedableRng, rngs::StdRng};

use super::*;
use crate::timeline::Timeline;

macro_rules! fixtures {
    ($($name:literal),*) => { &[$(($name, include_bytes!(concat!("fixtures/", $name)))),*] };
}

type Fixtures = &'static [(&'static str, &'static [u8])];
const INDEXED_FILMS: Fixtures =
    fixtures!("index-last.mp4", "index-first.mp4", "fragmented.mp4", "film.mov", "film.mkv");
const STREAMED_FILMS: Fixtures = fixtures!("live.webm", "film.ts", "film.m2ts");
const SOUNDS: Fixtures =
    fixtures!("sound.mp3", "bare.mp3", "sound.aac", "sound.m4a", "sound.flac", "sound.ogg", "sound.opus", "sound.wav");

fn all() -> impl Iterator<Item = (&'static str, &'static [u8])> {
    [INDEXED_FILMS, STREAMED_FILMS, SOUNDS].into_iter().flatten().copied()
}

fn fixture(wanted: &str) -> &'static [u8] {
    all().find(|(name, _)| *name == wanted).unwrap().1
}

fn probe_bytes(bytes: &[u8]) -> Option<MediaRate> {
    probe(&mut Cursor::new(bytes), bytes.len() as u64)
}

/// Bytes of which some cannot be read, as when they came from a pipe.
struct Gapped {
    bytes: Cursor<Vec<u8>>,
    gap: std::ops::Range<u64>,
    refusals: u32,
}

impl Read for Gapped {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let start = self.bytes.position();
        if start < self.gap.end && start + buffer.len() as u64 > self.gap.start {
            self.refusals += 1;
            return Err(io::Error::other("not kept"));
        }
        self.bytes.read(buffer)
    }
}

impl Seek for Gapped {
    fn seek(&mut self, position: SeekFrom) -> io::Result<u64> {
        self.bytes.seek(position)
    }
}

#[test]
fn every_container_gives_its_duration_and_mean_rate() {
    for (fixtures, expected_ms) in [(INDEXED_FILMS, 12_000), (STREAMED_FILMS, 12_000), (SOUNDS, 2000)] {
        for (name, bytes) in fixtures {
            let rate = probe_bytes(bytes).expect(name);
            // In files this small, padding is a large part of the bytes.
            assert!(rate.duration_ms.abs_diff(expected_ms) <= expected_ms / 7, "{name}: {rate:?}");
            let implied_bytes = rate.mean_bits_per_second * rate.duration_ms / 8000;
            assert!(implied_bytes.abs_diff(bytes.len() as u64) < 10, "{name}: {rate:?}");
        }
    }
}

#[test]
fn an_index_gives_the_peak() {
    for (name, bytes) in INDEXED_FILMS {
        let rate = probe_bytes(bytes).unwrap();
        // Most of the bytes are in a third of the time.
        let ratio = rate.peak_bits_per_second as f64 / rate.mean_bits_per_second as f64;
        assert!((1.2..3.0).contains(&ratio), "{name}: {rate:?}");
    }
}

#[test]
fn the_peak_sums_tracks_over_the_busiest_window() {
    let mut timeline = Timeline::default();
    timeline.add(0.0, 100.0, 100_000);
    timeline.add(50.0, 52.0, 8000);
    timeline.add(53.0, 53.0, 4000);
    timeline.add(70.0, 71.0, 9000);
    assert_eq!(timeline.peak_bits_per_second(), (4000 + 8000 + 4000) * 8 / 4);
}

#[test]
fn a_file_cut_short_of_what_it_states_has_no_rate() {
    let sounds = ["sound.mp3", "sound.m4a", "sound.flac"].map(|name| (name, fixture(name)));
    for (name, bytes) in INDEXED_FILMS.iter().chain(&sounds) {
        assert_eq!(probe_bytes(&bytes[..bytes.len() * 3 / 5]), None, "{name}");
    }
}

#[test]
fn a_clock_that_starts_again_does_not_change_the_rate() {
    let once = probe_bytes(fixture("film.ts")).unwrap();
    let thrice = probe_bytes(&fixture("film.ts").repeat(3)).unwrap();
    assert!(thrice.duration_ms.abs_diff(3 * once.duration_ms) < 2000, "{once:?} {thrice:?}");
}

#[test]
fn fragments_are_timed_without_the_middle_of_the_file() {
    let film = fixture("fragmented.mp4");
    let third_fragment = film.windows(4).enumerate().filter(|(_, kind)| kind == b"moof").nth(2).unwrap().0 - 4;
    let padding = |bytes: u32| [&bytes.to_be_bytes()[..], b"free", &vec![0; bytes as usize - 8]].concat();
    let bytes = [&film[..third_fragment], &padding(1 << 20), &padding(17 << 20), &film[third_fragment..]].concat();
    let size = bytes.len() as u64;
    let mut source = Gapped { bytes: Cursor::new(bytes), gap: 1 << 19..size - (16 << 20), refusals: 0 };
    assert_eq!(probe(&mut source, size).unwrap().duration_ms, probe_bytes(film).unwrap().duration_ms);
    assert!(source.refusals > 0);
}

#[test]
fn long_bare_audio_is_timed_from_its_beginning() {
    let once = probe_bytes(fixture("sound.aac")).unwrap();
    let bytes = fixture("sound.aac").repeat(2000);
    let size = bytes.len() as u64;
    let rate = probe(&mut Gapped { bytes: Cursor::new(bytes), gap: 3 << 20..size, refusals: 0 }, size).unwrap();
    assert!(rate.mean_bits_per_second.abs_diff(once.mean_bits_per_second) < 20, "{once:?} {rate:?}");
}

#[test]
fn noise_is_not_media_whatever_it_begins_with() {
    let mut random = StdRng::seed_from_u64(1);
    for (name, media) in all() {
        for (kept, length) in [(0, 0), (0, 3), (0, 5000), (4, 500), (4, 5000), (4, 200_000), (12, 5000)] {
            let mut bytes = vec![0; length];
            random.fill_bytes(&mut bytes);
            bytes[..kept].copy_from_slice(&media[..kept]);
            assert_eq!(probe_bytes(&bytes), None, "{kept} bytes of {name} in {length}");
        }
    }
    for byte in [0, 0x47, 0xFF] {
        assert_eq!(probe_bytes(&vec![byte; 100_000]), None, "{byte}");
    }
}

#[test]
fn damage_gives_no_rate_or_one_that_the_catalogue_accepts() {
    let mut random = StdRng::seed_from_u64(2);
    for (name, media) in all() {
        let mut refused = 0;
        for _ in 0..150 {
            let mut bytes = media.to_vec();
            for _ in 0..random.random_range(1..8) {
                let reach = if random.random() { 100 } else { bytes.len() - 4 };
                let at = random.random_range(0..reach);
                let word = [0, 1, u32::MAX, random.random()][random.random_range(0..4)];
                bytes[at..at + 4].copy_from_slice(&word.to_be_bytes());
            }
            if random.random_ratio(1, 4) {
                bytes.truncate(random.random_range(0..bytes.len()));
            }
            match probe_bytes(&bytes) {
                Some(MediaRate { mean_bits_per_second: mean, peak_bits_per_second: peak, duration_ms }) => {
                    assert!(0 < mean && mean <= peak && peak <= MAX_BITS_PER_SECOND && duration_ms > 0, "{name}");
                }
                None => refused += 1,
            }
        }
        assert!(refused > 0, "no damage to {name} was noticed");
    }
}

#[test]
fn reading_is_bounded() {
    let mut input = Cursor::new(vec![0; 16]);
    let mut source = Source::new(&mut input, 16);
    let reads = std::iter::from_fn(|| source.read_up_to(0, 1)).take(1_000_000).count();
    assert_eq!(reads as u64, source::BUDGET_BYTES / 2048);
}
