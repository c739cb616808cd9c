use std::time::Duration;

use rand::{Rng, SeedableRng, rngs::StdRng};

use super::{segmenter::Segmenter, *};
use crate::{
    container::mpeg::WRAP_TICKS,
    tests::{fixture, index_in_pieces},
};

const FRAME_TICKS: i64 = CLOCK_HERTZ / 25;

/// A feed with sound, 25 pictures a second and a key frame in every `group`. Its pictures have every length in turn.
fn feed(first_ticks: i64, pictures: i64, group: i64) -> Vec<u8> {
    let (mut muxer, mut out) = (Muxer::new(Some(VideoCodec::H264), true), Vec::new());
    for number in 0..pictures {
        let (ticks, is_key) = (first_ticks + number * FRAME_TICKS, number % group == 0);
        let bytes = [&[0, 0, 0, 1, if is_key { 5 } else { 1 }][..], &vec![0xAA; number as usize % 400]].concat();
        let frame = Frame { bytes: &bytes, presentation_ticks: ticks + FRAME_TICKS, decode_ticks: ticks };
        muxer.picture(&frame, &[], &mut out);
        muxer.sound(&Frame { bytes: &[0xFF; 50], presentation_ticks: ticks, ..frame }, &mut out);
    }
    assert_eq!(out.len() % 188, 0);
    out
}

/// Leaves the program tables only at the beginning, as if they never came directly before a key frame.
fn without_repeated_tables(feed: &[u8]) -> Vec<u8> {
    let is_kept = |&(at, packet): &(usize, &[u8])| at < 2 || packet[1] & 0x1F == 1;
    feed.chunks(188).enumerate().filter(is_kept).flat_map(|(_, packet)| packet.to_vec()).collect()
}

fn all(mut segmenter: Segmenter, stream: &[u8], piece_bytes: usize) -> Vec<Segment> {
    let rest = &stream[segmenter.position() as usize..];
    let found: Vec<_> = rest.chunks(piece_bytes).flat_map(|piece| segmenter.push(piece)).collect();
    found.into_iter().chain(segmenter.last()).collect()
}

fn split(stream: &[u8], length: Duration, piece_bytes: usize) -> Vec<Vec<u8>> {
    let (mut splitter, mut files) = (Splitter::new(length), vec![Vec::new()]);
    let pieces: Vec<_> = stream.chunks(piece_bytes).flat_map(|piece| splitter.push(piece)).collect();
    for piece in pieces.into_iter().chain([Piece::Bytes(splitter.finish())]) {
        match piece {
            Piece::Bytes(bytes) => files.last_mut().unwrap().extend(bytes),
            Piece::Cut => files.push(Vec::new()),
        }
    }
    files
}

/// A writer dies in mid-packet, another starts its clock again, and a third goes on with that clock until it wraps.
fn troubled() -> Vec<u8> {
    let first = feed(0, 260, 25);
    [&first[..first.len() - 300], &feed(0, 300, 13), &feed(WRAP_TICKS - 3 * CLOCK_HERTZ, 400, 50)].concat()
}

/// Checks what must hold of any bytes at all.
pub(crate) fn check_any(stream: &[u8]) {
    let segments = all(Segmenter::at(0), stream, 1000);
    assert!(segments.iter().all(|it| it.range.start < it.range.end));
    assert!(segments.windows(2).all(|pair| pair[0].range.end <= pair[1].range.start));
    assert!(split(stream, Duration::from_secs(1), 1000).concat().len() >= stream.len());
    Window::decode(stream.to_vec().into()).iter_mut().for_each(|window| window.push(stream));
}

#[test]
fn segments_break_where_the_feed_does_and_not_where_its_clock_wraps() {
    let segments = all(Segmenter::at(0), &troubled(), 1 << 20);
    let runs = segments.chunk_by(|_, next| !next.is_after_break);
    let ms: Vec<u128> = runs.map(|run| run.iter().map(|it| it.duration.as_millis()).sum()).collect();
    // The last picture before each break is left out.
    assert!((10_280..10_400).contains(&ms[0]) && ms[1..] == [11_960, 16_000], "{ms:?}");
    assert!(segments.iter().all(|it| it.tables.is_empty() && it.duration < Duration::from_millis(2100)));
}

#[test]
fn segmenters_agree_wherever_they_begin() {
    let mut random = StdRng::seed_from_u64(1);
    for stream in [troubled(), fixture("film.ts"), without_repeated_tables(&feed(0, 300, 25))] {
        let whole = all(Segmenter::at(0), &stream, 1 << 20);
        assert!(whole.len() > 2);
        for (at, last) in whole.iter().enumerate() {
            assert_eq!(all(Segmenter::after(last), &stream, random.random_range(1..5000)), whole[at + 1..]);
        }
        for _ in 0..20 {
            let start = random.random_range(1..stream.len() as u64);
            assert!(whole.ends_with(&all(Segmenter::at(start), &stream, 777)), "from {start}");
        }
    }
}

#[test]
fn a_window_that_is_passed_on_numbers_segments_as_its_writer_does() {
    // The last has more segments than a window, with a break before each.
    let long: Vec<_> = (0..2000).flat_map(|_| feed(0, 2, 25)).collect();
    for (stream, first) in [(troubled(), 0), (without_repeated_tables(&feed(0, 600, 25)), 0), (long, 199)] {
        let mut writer = Window::new(0);
        let (early, late) = stream.split_at(stream.len() / 20 * 19);
        writer.push(early);
        let copies = [64 << 10, 500].map(|most_bytes| Window::decode(writer.encode(most_bytes)).unwrap());
        writer.push(late);
        assert_eq!(writer.segments_from(0, true).0, Sequence { segments: first, breaks: first.saturating_sub(1) });
        for mut copy in copies {
            copy.push(&stream[copy.position() as usize..]);
            let (sequence, segments) = copy.segments_from(0, true);
            assert_eq!(copy.segment(&segments[1].range).as_ref(), Some(&segments[1]));
            assert_eq!(writer.segments_from(segments[0].range.start, true), (sequence, segments));
        }
    }
}

#[test]
fn a_feed_is_entered_at_its_next_key_frame_or_at_once_if_it_is_no_transport_stream() {
    let enter = |stream: &[u8]| {
        let (mut entrance, mut pieces) = (Entrance::default(), stream.chunks(300));
        let first = pieces.find_map(|piece| entrance.push(piece)).unwrap();
        [first.to_vec(), pieces.flatten().copied().collect()].concat()
    };
    let (stream, other) = (feed(0, 200, 50), fixture("film.mkv"));
    let second = all(Segmenter::at(0), &stream, 1000)[1].range.start as usize;
    assert!(enter(&stream[1000..]) == stream[second..] && enter(&other) == other);
}

#[test]
fn files_hold_every_byte_and_each_begins_at_a_key_frame() {
    for (stream, count) in [(fixture("film.ts"), 3), (troubled(), 10)] {
        for piece_bytes in [1, 187, 1 << 20] {
            let files = split(&stream, Duration::from_secs(4), piece_bytes);
            assert!(files.concat() == stream);
            assert_eq!(files.len(), count);
            for file in &files {
                assert_eq!(all(Segmenter::at(0), file, 1000)[0].range.start, 0);
                assert!(index_in_pieces(file, 1000).is_some());
            }
        }
    }
}

#[test]
fn a_file_is_given_the_tables_that_it_lacks() {
    let stream = without_repeated_tables(&feed(0, 200, 25));
    let [first, second] = &split(&stream, Duration::from_secs(4), 1000)[..] else { panic!("not two files") };
    assert!(second[..376] == stream[..376] && [first, &second[376..]].concat() == stream);
}

#[test]
fn only_plain_transport_streams_are_taken_for_one() {
    let is_one = |name, skipped| is_transport_stream(&fixture(name)[skipped..][..SIGNATURE_BYTES]);
    assert!(is_one("film.ts", 0) && is_one("film.ts", 100));
    assert!(!is_one("film.m2ts", 0) && !is_one("film.mkv", 0));
}

#[test]
fn a_window_that_ran_ahead_of_what_was_stored_goes_on_from_what_was() {
    let (first, mut ahead, mut whole) = (feed(0, 300, 25), Window::new(0), Window::new(0));
    let (stored, appended) = (first.len() / 376 * 188, feed(0, 200, 25));
    let stream = [&first[..stored], &appended].concat();
    ahead.push(&first);
    ahead.truncate(stored as u64);
    ahead.push(&stream[ahead.position() as usize..]);
    whole.push(&stream);
    assert_eq!(ahead.segments_from(0, true), whole.segments_from(0, true));
}

#[test]
fn a_picture_parameter_set_that_changes_between_key_frames_is_written_once() {
    let (mut muxer, mut out) = (Muxer::new(Some(VideoCodec::H264), false), Vec::new());
    for (kind, set) in [(5, b"old"), (1, b"old"), (1, b"new"), (1, b"new")] {
        let frame = Frame { bytes: &[0, 0, 0, 1, kind, 0xAA], presentation_ticks: 0, decode_ticks: 0 };
        muxer.picture(&frame, &[&b"\0\0\0\x01\x67seq\0\0\0\x01\x68"[..], set].concat(), &mut out);
    }
    assert_eq!([b"seq", b"old", b"new"].map(|text| memchr::memmem::find_iter(&out, text).count()), [1, 1, 1]);
}
