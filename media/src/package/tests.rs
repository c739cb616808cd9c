use bytes::Bytes;
use capstan_proto::v1::StoredPackage;
use rand::{Rng, SeedableRng, rngs::StdRng};

use super::*;
use crate::{
    codec::mp4_box,
    fields::big_endian,
    tests::{fixture, index_in_pieces},
};

const FILMS: [&str; 7] =
    ["index-last.mp4", "index-first.mp4", "fragmented.mp4", "film.mov", "film.mkv", "film.ts", "film.m2ts"];
/// These have B-frames, several codecs, subtitles, and sound that starts a second late.
pub(crate) const RICH: [&str; 5] = ["rich.mp4", "rich-fragmented.mp4", "rich.mkv", "rich.ts", "rich.webm"];

/// A sample of a segment.
#[derive(Debug, PartialEq)]
struct Frame {
    decode_time: i64,
    time: i64,
    is_key: bool,
    bytes: Vec<u8>,
}

fn open(file: &[u8]) -> Option<Package> {
    let package = Package::open(index_in_pieces(file, 1000)?.package()?, file.len() as u64);
    Some(package.expect("the cutter makes only valid plans"))
}

/// Makes each track's segments, each from no more than its own source, which is read in pieces of `piece_bytes`.
fn segments(package: &Package, file: &[u8], piece_bytes: usize) -> Vec<Vec<Result<Vec<u8>, Damaged>>> {
    let part = |range: Range<u64>| &file[range.start as usize..range.end as usize];
    let tables = package.tables_source().and_then(|source| package.tables(&Bytes::copy_from_slice(part(source))).ok());
    for track in package.subtitles() {
        let samples = tables.iter().flat_map(|tables| package.cue_samples(track.id, tables)).take(100);
        let read = samples.filter_map(|sample| sample.read(part(sample.source.clone())));
        subtitles::to_webvtt(&read.chain(package.stored_cues(track.id)).collect::<Vec<_>>(), Some(1));
    }
    let make = |(at, track): (usize, &Track)| {
        assert!(!track.header().is_empty() && track.bit_rates().0 > 0);
        let segment = |(number, segment): (usize, &Segment)| {
            let mut excerpt = Excerpt::at(segment.source().start);
            part(segment.source()).chunks(piece_bytes).for_each(|piece| excerpt.push(Bytes::copy_from_slice(piece)));
            Ok(package.segment(at, number, &excerpt, tables.as_ref())?.concat())
        };
        track.segments.iter().enumerate().take(50).map(segment).collect()
    };
    package.tracks().iter().enumerate().map(make).collect()
}

/// Indexes a file and makes its segments, for the fuzzer.
pub(crate) fn package_file(file: &[u8]) {
    open(file).inspect(|package| drop(segments(package, file, 1000)));
}

/// Makes the segments of a file by a plan that anybody may have written, for the fuzzer.
pub(crate) fn package_by_plan(encoded_plan: &[u8], file: &[u8]) {
    let plan = miniz_oxide::deflate::compress_to_vec(encoded_plan, 0).into();
    let stored = StoredPackage { format: plan::FORMAT, plan, ..StoredPackage::default() };
    Package::open(&stored, file.len() as u64).inspect(|package| drop(segments(package, file, 1000)));
}

pub(crate) fn encoded_plan(file: &[u8]) -> Vec<u8> {
    plan::decompress(open(file).unwrap().identity(), MAX_PLAN_BYTES).unwrap()
}

/// Reads a segment's samples, and the time at which the next must be decoded.
fn read_segment(segment: &[u8]) -> (Vec<Frame>, i64) {
    let after = |kind: &[u8]| memchr::memmem::find(segment, kind).unwrap() + 4;
    let word = |at: usize| big_endian(segment, at, 4).unwrap() as usize;
    let (trun, mut decode_time) = (after(b"trun"), big_endian(segment, after(b"tfdt") + 4, 8).unwrap() as i64);
    let (row_bytes, mut offset) = (if word(trun) & 0xC00 == 0 { 8 } else { 16 }, word(trun + 8));
    let frame = |row: usize| {
        let (flags, delay) = if row_bytes == 16 { (word(row + 8), word(row + 12) as i32) } else { (0, 0) };
        let bytes = segment[offset..][..word(row + 4)].to_vec();
        let frame = Frame { decode_time, time: decode_time + i64::from(delay), is_key: flags & 0x1_0000 == 0, bytes };
        (decode_time, offset) = (decode_time + word(row) as i64, offset + word(row + 4));
        frame
    };
    let frames = (trun + 12..).step_by(row_bytes).take(word(trun + 4)).map(frame).collect();
    assert_eq!(offset, segment.len());
    (frames, decode_time)
}

/// Each track's frames. Checks that every segment begins with a key frame, where the one before ended.
fn frames(file: &[u8]) -> (Package, Vec<Vec<Frame>>) {
    let package = open(file).unwrap();
    let join = |segments: Vec<Result<Vec<u8>, Damaged>>| {
        let (mut all, mut expected) = (Vec::new(), None);
        for segment in segments {
            let (frames, end) = read_segment(&segment.unwrap());
            assert!(frames[0].is_key && expected.replace(end).is_none_or(|time| time == frames[0].decode_time));
            assert!(frames.iter().all(|frame| frame.time >= frame.decode_time));
            all.extend(frames);
        }
        all
    };
    let frames = segments(&package, file, 1000).into_iter().map(join).collect();
    (package, frames)
}

fn without_padding(package: &Package, mut pictures: Vec<Frame>) -> Vec<Frame> {
    pictures.split_off(package.tracks()[0].listed(false).0)
}

#[test]
fn every_container_gives_the_same_pictures_at_the_same_times() {
    let pictures = |name: &str| {
        let (package, mut tracks) = frames(&fixture(name));
        let (track, frames) = (&package.tracks()[0], without_padding(&package, tracks.swap_remove(0)));
        assert!(track.segments.len() > 1 && track.description.width == 32, "{name}");
        // A transport stream has parameter sets before the picture itself, and one fixture stretches its first frame.
        let ms = |it: &Frame| track.microseconds(it.time - frames[1].time) / 1000;
        frames.iter().map(|it| (ms(it), it.is_key, it.bytes[it.bytes.len() - 6..].to_vec())).collect::<Vec<_>>()
    };
    for (names, count) in [(&FILMS[..], 24), (&RICH[..4], 30)] {
        let expected = pictures(names[0]);
        assert_eq!(expected.len(), count);
        names.iter().for_each(|name| assert_eq!(pictures(name), expected, "{name}"));
    }
}

#[test]
fn a_segment_is_the_same_however_its_source_is_read() {
    for name in FILMS.into_iter().chain(RICH) {
        let file = fixture(name);
        let package = open(&file).unwrap();
        assert_eq!(segments(&package, &file, 1), segments(&package, &file, 1 << 20), "{name}");
    }
}

#[test]
fn sound_that_starts_late_follows_silence_and_lies_in_the_pictures_spans() {
    for name in RICH {
        let (package, tracks) = frames(&fixture(name));
        let (sound, start_us) = (&package.tracks()[1], package.start().as_micros() as u64);
        let first = tracks[1].iter().find(|frame| frame.bytes != sound.description.silence).unwrap();
        assert!(sound.microseconds(tracks[1][0].time).abs_diff(start_us) < 130_000, "{name}");
        assert!(sound.microseconds(first.time).abs_diff(start_us + 1_000_000) < 140_000, "{name}: {first:?}");
        assert!(sound.segments.iter().all(|it| it.span.is_some() || it.source().is_empty()), "{name}");
    }
}

#[test]
fn a_picture_that_starts_late_is_padded_with_its_first_frame() {
    // With its first key frame gone, the picture starts at 2 s, which is a second after the sound.
    let (file, mut pictures) = (fixture("rich.ts"), 0);
    let is_kept = |packet: &&[u8]| {
        pictures += usize::from(packet[1..3] == [0x41, 0]);
        pictures != 1 || packet[1] & 0x1F != 1 || packet[2] != 0
    };
    let (package, tracks) = frames(&file.chunks(188).filter(is_kept).collect::<Vec<_>>().concat());
    let (picture, [still, first, ..]) = (&package.tracks()[0], &tracks[0][..]) else { panic!("too few frames") };
    assert!(still.bytes == first.bytes && tracks[0].len() == 21 && picture.listed(false).0 == 1);
    assert!(picture.microseconds(still.time).abs_diff(package.start().as_micros() as u64) < 100);
    assert!((1_000_000..1_200_000).contains(&picture.microseconds(first.time - still.time)));
}

#[test]
fn subtitles_come_from_the_index_or_from_the_tables() {
    for name in ["rich.mp4", "rich-fragmented.mp4", "rich.mkv", "rich.webm"] {
        let file = Bytes::from(fixture(name));
        let (package, part) =
            (open(&file).unwrap(), |range: Range<u64>| file.slice(range.start as usize..range.end as usize));
        assert!(package.subtitles().count() > 0, "{name}");
        for track in package.subtitles() {
            let cues = match package.cue_source(track.id) {
                CueSource::Samples => {
                    let tables = package.tables(&part(package.tables_source().unwrap())).unwrap();
                    package.cue_samples(track.id, &tables).filter_map(|it| it.read(&part(it.source.clone()))).collect()
                }
                _ => package.stored_cues(track.id),
            };
            let text = subtitles::to_webvtt(cues.iter().filter(|cue| cue.overlaps(&(3400..3600))), None);
            assert!(
                cues.len() == 2 && text.ends_with("\nTom &amp; Jerry\n\n") && track.language == "de",
                "{name}: {cues:?}"
            );
        }
    }
}

#[test]
fn recordings_that_were_joined_play_one_after_another() {
    for name in ["film.ts", "rich.ts", "film.mkv", "rich.webm"] {
        let (file, (once, single)) = (fixture(name), frames(&fixture(name)));
        let (thrice, joined) = frames(&file.repeat(3));
        let count = |package, mut tracks: Vec<_>| without_padding(package, tracks.swap_remove(0)).len();
        assert_eq!(count(&thrice, joined), 3 * count(&once, single), "{name}");
        assert!(
            (2.8..3.3).contains(&thrice.duration().div_duration_f64(once.duration())),
            "{name}: {:?}",
            thrice.duration()
        );
    }
}

#[test]
fn matroskas_lacing_and_header_stripping_are_undone() {
    let element = |id: u32, parts: &[&[u8]]| {
        let (id, body) = (id.to_be_bytes().into_iter().skip_while(|&byte| byte == 0), parts.concat());
        id.chain((0x4000 | body.len() as u16).to_be_bytes()).chain(body).collect::<Vec<u8>>()
    };
    let stripping = element(0x5034, &[&element(0x4254, &[&[3]]), &element(0x4255, &[b"head"])]);
    let fields =
        [(0xD7, &[1][..]), (0x83, &[2]), (0x86, b"A_AAC"), (0x63A2, &[0x15, 0x88])].map(|(id, it)| element(id, &[it]));
    let track = element(0xAE, &[&fields.concat(), &element(0x6D80, &[&element(0x6240, &[&stripping])])]);
    // Each block has three frames of 128 ms. Its flags name the lacing: Xiph's, fixed, and EBML's.
    let blocks: [(u16, &[u8], [usize; 3]); 3] = [
        (0, &[0x82, 2, 255, 45, 7], [300, 7, 9]),
        (384, &[0x84, 2], [5, 5, 5]),
        (768, &[0x86, 2, 0x94, 0xBD], [20, 18, 1]),
    ];
    let (mut cluster, mut expected) = (element(0xE7, &[&[0]]), Vec::new());
    for (time, lacing, sizes) in blocks {
        let laces = sizes.map(|size| vec![size as u8; size]);
        cluster.extend(element(0xA3, &[&[0x81], &time.to_be_bytes(), lacing, &laces.concat()]));
        expected.extend(laces.map(|lace| [b"head", &lace[..]].concat()));
    }
    let segment = element(0x1853_8067, &[&element(0x1654_AE6B, &[&track]), &element(0x1F43_B675, &[&cluster])]);
    let (_, mut tracks) = frames(&[element(0x1A45_DFA3, &[]), segment].concat());
    let found: Vec<_> = tracks.remove(0).into_iter().map(|frame| (frame.time, frame.bytes)).collect();
    assert_eq!(found, (0..).step_by(1024).zip(expected).collect::<Vec<_>>());
}

#[test]
fn a_long_title_has_longer_segments_and_a_plan_that_fits() {
    use crate::{cutter::Cutter, sample::Sample};
    let (mut cutter, mut random, mut offset) = (Cutter::default(), StdRng::seed_from_u64(1), 0);
    cutter.plan.set_container(PackageContainer::Matroska);
    let described = open(&fixture("film.mkv")).unwrap().plan.tracks;
    described.iter().for_each(|track| cutter.declare(track.clone()));
    for second in 0..48 * 3600 {
        for track in &described {
            let (bytes, time) = (random.random_range(1..1_000_000), Some(second * i64::from(track.timescale)));
            let source = offset..offset + bytes;
            cutter.sample(
                track.id,
                &Sample { time, duration_ticks: 1024, is_key: true, source, bytes, ..Sample::default() },
            );
            offset += bytes;
        }
    }
    let stored = cutter.finish().unwrap();
    let package = Package::open(&stored, offset).unwrap();
    let picture = &package.tracks()[0];
    assert!(plan::fits(&stored) && package.duration().as_secs().abs_diff(48 * 3600) <= 1);
    assert!(
        picture.segments.iter().all(|it| picture.duration(it).as_secs() <= 16)
            && (picture.frame_rate() - 1.0).abs() < 1e-4
    );
}

#[test]
fn a_codec_that_cannot_be_carried_is_named() {
    let error = |file: &[u8]| open(file).unwrap().error().map(str::to_owned);
    assert!(error(&fixture("live.webm")).unwrap().starts_with("its picture is vp8, and only H.264"));
    let mut sound = fixture("sound.m4a");
    let at = memchr::memmem::find(&sound, b"mp4a").unwrap();
    assert_eq!(error(&sound), None);
    sound[at..at + 4].copy_from_slice(b"dtsc");
    assert!(error(&sound).unwrap().starts_with("its sound is dts, and only AAC"));
}

#[test]
fn a_file_that_was_cut_short_plays_as_far_as_it_goes() {
    for name in ["index-first.mp4", "fragmented.mp4", "film.mkv", "film.ts"] {
        let file = fixture(name);
        let count = frames(&file[..file.len() * 7 / 10]).1[0].len();
        assert!((6..22).contains(&count), "{name}: {count}");
    }
}

#[test]
fn damage_gives_segments_or_an_error() {
    let (mut random, mut errors) = (StdRng::seed_from_u64(3), 0);
    for name in RICH {
        let (file, plan) = (fixture(name), encoded_plan(&fixture(name)));
        let mut damage = |bytes: &[u8]| {
            let mut bytes = bytes.to_vec();
            for _ in 0..random.random_range(1..6) {
                let at = random.random_range(0..bytes.len());
                bytes[at] = [0, 1, 0x7F, 0xFF, random.random()][random.random_range(0..5)];
            }
            bytes
        };
        let package = open(&file).unwrap();
        for _ in 0..40 {
            package_file(&damage(&file));
            package_by_plan(&damage(&plan), &file);
            errors += segments(&package, &damage(&file), 1000).iter().flatten().filter(|it| it.is_err()).count();
        }
    }
    assert!(errors > 0, "no damage reached a demuxer");
}

/// The bytes of each picture.
fn pictures(file: &[u8]) -> Vec<Vec<u8>> {
    let (package, mut tracks) = frames(file);
    without_padding(&package, tracks.swap_remove(0)).into_iter().map(|frame| frame.bytes).collect()
}

#[test]
fn a_segment_takes_no_bytes_from_the_next_fragment_whatever_its_tables_say() {
    let file = fixture("fragmented.mp4");
    let (trun, second_moof) = (position(&file, b"trun", 0), position(&file, b"moof", 1) - 4);
    let mut made = 0;
    for at in (trun + 16..trun - 4 + big_endian(&file, trun - 4, 4).unwrap() as usize).step_by(4) {
        let mut damaged = file.clone();
        damaged[at + 2] |= 0x10;
        let pictures = segments(&open(&damaged).unwrap(), &damaged, 1000).swap_remove(0);
        for segment in pictures.iter().flatten() {
            assert!(memchr::memmem::find(segment, &file[second_moof..][..24]).is_none(), "the word at {at}");
            made += 1;
        }
    }
    assert!(made > 10, "{made}");
}

#[test]
fn runs_of_empty_samples_are_passed_over() {
    let numbers =
        |kind, numbers: &[u32]| mp4_box(kind, &[&numbers.iter().flat_map(|it| it.to_be_bytes()).collect::<Vec<_>>()]);
    let traf = mp4_box(b"traf", &[&numbers(b"tfhd", &[0x18, 1, 0, 0]), &numbers(b"trun", &[0, u32::MAX])]);
    let file = fixture("fragmented.mp4");
    // Only the first fragment's data is found from the file's start, so the others may move.
    let (before, after) = file.split_at(position(&file, b"moof", 1) - 4);
    assert_eq!(pictures(&[before, &mp4_box(b"moof", &[&traf]).repeat(5000), after].concat()), pictures(&file));
}

#[test]
fn a_damaged_length_in_matroska_loses_no_more_than_its_cluster() {
    let file = fixture("film.mkv");
    let whole = pictures(&file);
    // The tenth picture shares a cluster with the next. Its block's id, length and header take seven bytes.
    let block = position(&file, &whole[9], 0) - 7;
    for id in [0xA3, 0xA0, 0xC1, 0xEC] {
        let mut damaged = file.clone();
        damaged[block..][..5].copy_from_slice(&[id, 0x1F, 0xFF, 0xFF, 0]);
        assert!(pictures(&damaged) == [&whole[..9], &whole[11..]].concat(), "{id:x}");
    }
}

#[test]
fn a_damaged_program_map_is_passed_over_unless_all_are_alike() {
    let (file, video_entry) = (fixture("film.ts"), [0x1B, 0xE1, 0x00, 0xF0]);
    let mut damaged = file.clone();
    damaged[position(&file, &video_entry, 0) + 2] ^= 0x40;
    assert_eq!(pictures(&damaged).last(), pictures(&file).last());

    // The version of every map changes, and no checksum does.
    let mut miswritten = file.clone();
    memchr::memmem::find_iter(&file, &video_entry).for_each(|at| miswritten[at - 7] ^= 2);
    assert_eq!(pictures(&miswritten).last(), pictures(&file).last());
}

fn position(file: &[u8], wanted: &[u8], number: usize) -> usize {
    memchr::memmem::find_iter(file, wanted).nth(number).unwrap()
}
