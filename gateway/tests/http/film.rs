//! A Matroska file whose frames are random bytes, since nothing here decodes them.

use std::{ops::Range, sync::LazyLock};

use crate::cluster::FILM;

pub(crate) const SECONDS: usize = 48;
/// The picture has a key frame each second, and so is cut every two.
pub(crate) const SEGMENTS: usize = SECONDS / 2;
/// A frame of picture and one of sound last 125 ms each, which makes a little under 2 Mb/s.
const FRAMES_PER_SECOND: usize = 8;
const FRAME_BYTES: [usize; 3] = [26_000, 2000, 1000];
const FRAME_STEP: usize = 30_000;

/// It has a picture, two tracks of sound, and subtitles.
pub(crate) static MATROSKA: LazyLock<Vec<u8>> = LazyLock::new(|| matroska(0));

fn element(id: u32, parts: &[&[u8]]) -> Vec<u8> {
    let (id, body) = (id.to_be_bytes().into_iter().skip_while(|&byte| byte == 0).collect::<Vec<_>>(), parts.concat());
    [&id[..], &(0x1000_0000 | body.len() as u32).to_be_bytes(), &body].concat()
}

/// The bytes of a track's frames at these seconds of [`MATROSKA`].
pub(crate) fn frames(track: usize, seconds: Range<usize>) -> Vec<u8> {
    let numbers = seconds.start * FRAMES_PER_SECOND..seconds.end * FRAMES_PER_SECOND;
    numbers.map(|number| frame(track, number, 0)).collect::<Vec<_>>().concat()
}

fn frame(track: usize, number: usize, variant: usize) -> &'static [u8] {
    &FILM[number * FRAME_STEP + 100 * track + variant..][..FRAME_BYTES[track]]
}

/// Each variant has other bytes in its frames.
pub(crate) fn matroska(variant: usize) -> Vec<u8> {
    let track = |number: u8, kind: u8, codec: &[u8], more: &[u8]| {
        element(0xAE, &[&element(0xD7, &[&[number]]), &element(0x83, &[&[kind]]), &element(0x86, &[codec]), more])
    };
    let size = element(0xE0, &[&element(0xB0, &[&[64]]), &element(0xBA, &[&[36]])]);
    let picture = [element(0x63A2, &[&[1, 0x64, 0, 0x1F, 0xFF, 0xE0, 0]]), size].concat();
    // This is AAC at 8,192 samples a second, of which a frame has 1,024.
    let sound = element(0x63A2, &[&[0x17, 0x80, 0x10, 0x00, 0x08]]);
    let named =
        [sound.clone(), element(0x536E, &[b"a \"b\"\n#EXT-X-ENDLIST <c>"]), element(0x22_B59C, &[b"fre"])].concat();
    let tracks = [
        track(1, 1, b"V_MPEG4/ISO/AVC", &picture),
        track(2, 2, b"A_AAC", &sound),
        track(3, 2, b"A_AAC", &named),
        track(4, 17, b"S_TEXT/UTF8", &[]),
    ];
    let mut body = element(0x1654_AE6B, &[&tracks.concat()]);
    for second in 0..SECONDS {
        let mut cluster = element(0xE7, &[&(1000 * second as u32).to_be_bytes()]);
        for (at, track) in (0..FRAMES_PER_SECOND).flat_map(|at| (0..3).map(move |track| (at, track))) {
            let ([high, low], flags) = ((125 * at as u16).to_be_bytes(), if at == 0 || track > 0 { 0x80 } else { 0 });
            let bytes = frame(track, second * FRAMES_PER_SECOND + at, variant);
            cluster.extend(element(0xA3, &[&[0x81 + track as u8, high, low, flags], bytes]));
        }
        cluster.extend(element(0xA3, &[&[0x84, 0, 0, 0x80], format!("second {second}").as_bytes()]));
        body.extend(element(0x1F43_B675, &[&cluster]));
    }
    [element(0x1A45_DFA3, &[]), element(0x1853_8067, &[&body])].concat()
}
