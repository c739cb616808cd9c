//! Writes fragmented MP4 with one track (ISO/IEC 14496-12): the header that describes it, and the head of each segment.

use bytes::BufMut;
use capstan_proto::v1::{PackageTrack, TrackKind};

use crate::codec::{kind_of, mp4_box};

const TRACK_ID: u32 = 1;
const UPRIGHT: [u32; 9] = [1 << 16, 0, 0, 0, 1 << 16, 0, 0, 0, 1 << 30];
/// The code of the language `und`. The playlists name the real one.
const NO_LANGUAGE: u32 = 0x55C4;
const KEY_FRAME: u32 = 0x0200_0000;
const OTHER_FRAME: u32 = 0x0101_0000;

/// A sample as a segment lists it.
pub(super) struct Listed {
    pub(super) duration_ticks: u32,
    pub(super) bytes: u32,
    pub(super) is_key: bool,
    /// How long after it is decoded it is shown.
    pub(super) delay_ticks: i32,
}

fn words(numbers: &[u32]) -> Vec<u8> {
    numbers.iter().flat_map(|number| number.to_be_bytes()).collect()
}

pub(super) fn header(track: &PackageTrack) -> Vec<u8> {
    let numbers = |kind, numbers: &[u32]| mp4_box(kind, &[&words(numbers)]);
    let (handler, kind_box, volume) = match kind_of(track) {
        TrackKind::Video => (b"vide", numbers(b"vmhd", &[1, 0, 0]), 0),
        _ => (b"soun", numbers(b"smhd", &[0, 0]), 1 << 24),
    };
    let upright = words(&UPRIGHT);
    let matrix = if track.matrix.len() == upright.len() { &track.matrix[..] } else { &upright };
    let tables = mp4_box(
        b"stbl",
        &[
            &mp4_box(b"stsd", &[&words(&[0, 1]), &track.sample_entry]),
            &numbers(b"stts", &[0, 0]),
            &numbers(b"stsc", &[0, 0]),
            &numbers(b"stsz", &[0, 0, 0]),
            &numbers(b"stco", &[0, 0]),
        ],
    );
    let references = mp4_box(b"dinf", &[&mp4_box(b"dref", &[&words(&[0, 1]), &numbers(b"url ", &[1])])]);
    let media = mp4_box(
        b"mdia",
        &[
            &numbers(b"mdhd", &[0, 0, 0, track.timescale, 0, NO_LANGUAGE << 16]),
            &mp4_box(b"hdlr", &[&[0; 8], handler, &[0; 13]]),
            &mp4_box(b"minf", &[&kind_box, &references, &tables]),
        ],
    );
    let size = words(&[track.display_width << 16, track.height << 16]);
    let tkhd = mp4_box(b"tkhd", &[&words(&[3, 0, 0, TRACK_ID, 0, 0, 0, 0, 0, volume]), matrix, &size]);
    let mvhd =
        [words(&[0, 0, 0, 1000, 0, 1 << 16, 1 << 24, 0, 0]), upright.clone(), words(&[0, 0, 0, 0, 0, 0, TRACK_ID + 1])];
    let extends = mp4_box(b"mvex", &[&numbers(b"trex", &[0, TRACK_ID, 1, 0, 0, 0])]);
    let moov = mp4_box(b"moov", &[&mp4_box(b"mvhd", &[&mvhd.concat()]), &mp4_box(b"trak", &[&tkhd, &media]), &extends]);
    [mp4_box(b"ftyp", &[b"iso6\0\0\0\0iso6iso5mp41"]), moov].concat()
}

/// All that comes before the samples' bytes in segment `number`. Their total must be under 4 GiB.
pub(super) fn segment_head(number: usize, decode_time: u64, samples: &[Listed]) -> Vec<u8> {
    const BASE_IS_MOOF: u32 = 0x2_0000;
    const HAS_DEFAULT_FLAGS: u32 = 0x20;
    const HAS_OFFSET_DURATIONS_AND_SIZES: u32 = 0x301;
    const HAS_FLAGS_AND_DELAYS: u32 = 0xC00;
    const VERSION_1: u32 = 1 << 24;
    let is_plain = samples.iter().all(|sample| sample.is_key && sample.delay_ticks == 0);
    let mut flags = HAS_OFFSET_DURATIONS_AND_SIZES | if is_plain { 0 } else { HAS_FLAGS_AND_DELAYS };
    let mut rows = Vec::with_capacity(16 * samples.len());
    for sample in samples {
        rows.put_u32(sample.duration_ticks);
        rows.put_u32(sample.bytes);
        if !is_plain {
            rows.put_u32(if sample.is_key { KEY_FRAME } else { OTHER_FRAME });
            rows.put_i32(sample.delay_ticks);
        }
        flags |= if sample.delay_ticks < 0 { VERSION_1 } else { 0 };
    }
    let moof = |data_offset: u32| {
        let tfhd = mp4_box(b"tfhd", &[&words(&[BASE_IS_MOOF | HAS_DEFAULT_FLAGS, TRACK_ID, KEY_FRAME])]);
        let tfdt = mp4_box(b"tfdt", &[&VERSION_1.to_be_bytes(), &decode_time.to_be_bytes()]);
        let trun = mp4_box(b"trun", &[&words(&[flags, samples.len() as u32, data_offset]), &rows]);
        mp4_box(
            b"moof",
            &[&mp4_box(b"mfhd", &[&words(&[0, number as u32 + 1])]), &mp4_box(b"traf", &[&tfhd, &tfdt, &trun])],
        )
    };
    let data_bytes = samples.iter().try_fold(8_u32, |sum, sample| sum.checked_add(sample.bytes));
    let data_bytes = data_bytes.expect("a segment's size has been checked");
    [&moof(moof(0).len() as u32 + 8)[..], &data_bytes.to_be_bytes(), b"mdat"].concat()
}
