//! MP3, ADTS, FLAC, Ogg and WAV, through Symphonia's demuxers.

use std::{
    cell::Cell,
    io::{self, Read, Seek, SeekFrom},
    panic::{self, AssertUnwindSafe},
    sync::Once,
};

use capstan_proto::limits::MIB;
use parking_lot::Mutex;
use symphonia::{
    core::{
        errors::Error,
        formats::{FormatOptions, FormatReader, SeekMode, SeekTo, TrackType},
        io::{MediaSource, MediaSourceStream, MediaSourceStreamOptions, ReadBytes},
        units::Timestamp,
    },
    default::formats::{AdtsReader, FlacReader, MpaReader, OggReader, WavReader},
};

use crate::{
    source::Source,
    timeline::{Timeline, Timing},
};

/// How much is demuxed to check a file and, if it states no duration, to measure its rate.
const SAMPLE_BYTES: u64 = 2 * MIB as u64;
/// A bare stream of frames has no signature, so it must show this many, nearly back to back.
const LEAST_FRAMES: u64 = 8;
/// Room among those for a frame that holds a summary, and for a tag.
const STRAY_BYTES: u64 = 2048;
const ADTS_HEADER_BYTES: u64 = 7;
const ID3_HEADER_BYTES: u64 = 10;

#[derive(Clone, Copy, PartialEq)]
enum Format {
    Adts,
    Flac,
    Mpeg,
    Ogg,
    Wav,
}

pub(super) fn timing(mut source: Source) -> Option<Timing> {
    let start = tag_bytes(&mut source)?;
    let format = match source.read_up_to(start, 12)?.as_slice() {
        [b'f', b'L', b'a', b'C', ..] => Format::Flac,
        [b'O', b'g', b'g', b'S', ..] => Format::Ogg,
        [b'R', b'I', b'F', b'F', .., b'W', b'A', b'V', b'E'] => Format::Wav,
        [0xFF, second, ..] if second & 0xF6 == 0xF0 => Format::Adts,
        [0xFF, 0xE0..=0xFF, ..] => Format::Mpeg,
        _ => return None,
    };
    let duration_seconds = contain_panic(|| duration_seconds(source, start, format))?;
    Some(Timing { duration_seconds, timeline: Timeline::default() })
}

/// The length of the ID3v2 tag that leads the file, with any zeros after it.
fn tag_bytes(source: &mut Source) -> Option<u64> {
    let head = source.read_up_to(0, ID3_HEADER_BYTES)?;
    let [b'I', b'D', b'3', _, _, flags, length @ ..] = head.as_slice() else { return Some(0) };
    let footer_bytes = if flags & 0x10 == 0 { 0 } else { ID3_HEADER_BYTES };
    let end = ID3_HEADER_BYTES + length.iter().fold(0, |sum, &byte| sum << 7 | u64::from(byte)) + footer_bytes;
    Some(end + source.read_up_to(end, 4 * STRAY_BYTES)?.iter().position(|&byte| byte != 0)? as u64)
}

fn duration_seconds(mut source: Source, start: u64, format: Format) -> Option<f64> {
    let audio_bytes = source.size - start;
    source.seek(SeekFrom::Start(start)).ok()?;
    // Given the means to seek, the readers of bare frames state a guess as if it were known.
    let is_seekable = matches!(format, Format::Flac | Format::Ogg);
    let mut reader = open(Untagged { source: Mutex::new(source), start, audio_bytes, is_seekable }, format).ok()?;
    let track = reader.first_track(TrackType::Audio)?;
    let (track_id, tick) = (track.id, track.time_base?);
    let stated_ticks = track.num_frames.filter(|&ticks| ticks > 0 && !matches!(format, Format::Adts | Format::Wav));

    let (mut frames, mut frame_bytes, mut ticks) = (0, 0, 0);
    while frame_bytes < SAMPLE_BYTES
        && let Ok(Some(packet)) = reader.next_packet()
    {
        frames += 1;
        frame_bytes += packet.data.len().max(1) as u64 + if format == Format::Adts { ADTS_HEADER_BYTES } else { 0 };
        ticks += if packet.track_id == track_id { packet.dur.get() } else { 0 };
    }
    let is_all_seen = frame_bytes < SAMPLE_BYTES;
    let measured_ticks = ticks as f64 * if is_all_seen { 1.0 } else { audio_bytes as f64 / frame_bytes as f64 };
    let is_cut_short = stated_ticks.is_some_and(|stated| match format {
        _ if is_all_seen => measured_ticks < stated as f64 * 0.9,
        Format::Flac => ends_before(reader.as_mut(), track_id, stated - stated / 20),
        Format::Mpeg => measured_ticks < stated as f64 * 0.5,
        _ => false,
    });
    let stray_bytes = reader.into_inner().pos().saturating_sub(frame_bytes);
    let is_chance = matches!(format, Format::Adts | Format::Mpeg)
        && (frames < LEAST_FRAMES || stray_bytes > STRAY_BYTES + frame_bytes / 4);
    let ticks = stated_ticks.map_or(measured_ticks, |stated| stated as f64);
    (!is_cut_short && !is_chance).then(|| ticks * f64::from(tick.numer.get()) / f64::from(tick.denom.get()))
}

fn open<'a>(source: Untagged<'a>, format: Format) -> Result<Box<dyn FormatReader + 'a>, Error> {
    let stream = MediaSourceStream::new(Box::new(source), MediaSourceStreamOptions::default());
    let options = FormatOptions::default();
    Ok(match format {
        Format::Adts => Box::new(AdtsReader::try_new(stream, options)?),
        Format::Flac => Box::new(FlacReader::try_new(stream, options)?),
        Format::Mpeg => Box::new(MpaReader::try_new(stream, options)?),
        Format::Ogg => Box::new(OggReader::try_new(stream, options)?),
        Format::Wav => Box::new(WavReader::try_new(stream, options)?),
    })
}

fn ends_before(reader: &mut dyn FormatReader, track_id: u32, tick: u64) -> bool {
    let sought = reader.seek(SeekMode::Accurate, SeekTo::Timestamp { ts: Timestamp::new(tick as i64), track_id });
    // Other errors of input mean only that the middle of the file is not at hand.
    sought.is_err_and(|error| !matches!(error, Error::IoError(cause) if cause.kind() != io::ErrorKind::UnexpectedEof))
}

/// The source from `start` on.
struct Untagged<'a> {
    /// Never locked: it only makes the source `Sync`.
    source: Mutex<Source<'a>>,
    start: u64,
    audio_bytes: u64,
    is_seekable: bool,
}

impl Read for Untagged<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.source.get_mut().read(buffer)
    }
}

impl Seek for Untagged<'_> {
    fn seek(&mut self, position: SeekFrom) -> io::Result<u64> {
        let position = match position {
            SeekFrom::Start(offset) => SeekFrom::Start(offset.saturating_add(self.start)),
            relative => relative,
        };
        Ok(self.source.get_mut().seek(position)?.saturating_sub(self.start))
    }
}

impl MediaSource for Untagged<'_> {
    fn is_seekable(&self) -> bool {
        self.is_seekable
    }

    fn byte_len(&self) -> Option<u64> {
        Some(self.audio_bytes)
    }
}

/// Turns a demuxer's panic on damaged input into `None`, silently. Every other panic still goes
/// to the hook that the program had.
fn contain_panic<T>(work: impl FnOnce() -> Option<T>) -> Option<T> {
    thread_local!(static IS_CONTAINED: Cell<bool> = const { Cell::new(false) });
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let earlier = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            if !IS_CONTAINED.get() {
                earlier(info);
            }
        }));
    });
    IS_CONTAINED.set(true);
    let outcome = panic::catch_unwind(AssertUnwindSafe(work));
    IS_CONTAINED.set(false);
    outcome.ok().flatten()
}
