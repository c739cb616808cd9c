//! Ogg (RFC 3533), with Vorbis, Opus, FLAC, Speex or Theora. Each page states the time at which it ends.

use capstan_proto::v1::TrackKind;

use crate::{
    builder::{Builder, Packet},
    fields::{big_endian, bits, little_endian},
    index::MAX_TRACKS,
    input::Input,
};

const HEADER_BYTES: usize = 27;
/// A page's header and longest table of segments, and enough of its body to know a codec by.
const HEAD_BYTES: usize = HEADER_BYTES + 255 + 64;
const CONTINUED: u8 = 1;
const FIRST_PAGE: u8 = 2;

struct Stream {
    serial: u64,
    /// Its place among the streams of its link. A chained file has new serial numbers for each link.
    track_id: u64,
    granule_seconds: f64,
    /// Theora keeps the number of the last key frame above this bit of a granule position, and the frames since below.
    key_shift: Option<u64>,
    /// The stream's own time at the end of its last page.
    clock_seconds: Option<f64>,
    /// The same moment, from the start of the file.
    seconds: f64,
}

pub(super) async fn parse(input: &mut Input, out: &mut Builder) -> Option<()> {
    let (mut streams, mut has_data, mut end_seconds) = (Vec::<Stream>::new(), false, 0.0_f64);
    loop {
        input.find(b"OggS\0").await?;
        let (offset, page) = (input.offset(), input.peek(HEAD_BYTES).await);
        let (segments, body) = page.get(HEADER_BYTES..)?.split_at_checked(page[26].into())?;
        let length = HEADER_BYTES + segments.len() + segments.iter().map(|&bytes| usize::from(bytes)).sum::<usize>();
        let (flags, granule, serial) = (page[5], little_endian(page, 6, 8)?, little_endian(page, 14, 4)?);
        if flags & FIRST_PAGE != 0 {
            if std::mem::take(&mut has_data) {
                streams.clear();
            }
            if let Some((kind, codec, rate, key_shift)) = identify(body).filter(|_| streams.len() < MAX_TRACKS) {
                let (track_id, granule_seconds) = (streams.len() as u64, 1.0 / rate);
                out.track(track_id, kind, codec.as_bytes());
                streams.push(Stream {
                    serial,
                    track_id,
                    granule_seconds,
                    key_shift,
                    clock_seconds: None,
                    seconds: end_seconds,
                });
            }
        } else if let Some(stream) = streams.iter_mut().find(|stream| stream.serial == serial && granule != 0) {
            let is_key =
                flags & CONTINUED == 0 && (stream.key_shift.is_none() || body.first().is_some_and(|it| it >> 6 == 0));
            let (seconds, duration_seconds) = (stream.seconds, stream.advance(granule));
            let key_offset = is_key.then_some(offset);
            out.packet(Packet { track_id: stream.track_id, offset, seconds, duration_seconds, key_offset });
            (has_data, end_seconds) = (true, end_seconds.max(stream.seconds));
        }
        input.skip(length as u64);
    }
}

impl Stream {
    /// Moves on to the end of a page, and returns how long the page plays.
    fn advance(&mut self, granule: u64) -> f64 {
        /// A recording of a live stream begins long after the stream did, and no page lasts this long.
        const MAX_PAGE_SECONDS: f64 = 30.0;
        // A page on which no packet ends has no position.
        if granule == u64::MAX {
            return 0.0;
        }
        let granules = self.key_shift.map_or(granule, |shift| (granule >> shift) + (granule & ((1 << shift) - 1)));
        let clock_seconds = granules as f64 * self.granule_seconds;
        let step = clock_seconds - self.clock_seconds.replace(clock_seconds).unwrap_or(0.0);
        let step = if (0.0..=MAX_PAGE_SECONDS).contains(&step) { step } else { 0.0 };
        self.seconds += step;
        step
    }
}

/// A stream's kind, codec, granules a second and key frame shift, from its first packet.
fn identify(packet: &[u8]) -> Option<(TrackKind, &'static str, f64, Option<u64>)> {
    let (codec, rate) = match packet.get(..5)? {
        b"\x01vorb" => ("vorbis", little_endian(packet, 12, 4)?),
        b"OpusH" => ("opus", 48_000),
        b"\x7fFLAC" => ("flac", bits(packet, 27 * 8, 20)?),
        b"Speex" => ("speex", little_endian(packet, 36, 4)?),
        b"\x80theo" => {
            let rate = big_endian(packet, 22, 4)? as f64 / big_endian(packet, 26, 4)? as f64;
            return Some((TrackKind::Video, "theora", rate, Some(bits(packet, 40 * 8 + 6, 5)?)));
        }
        _ => return None,
    };
    Some((TrackKind::Audio, codec, rate as f64, None))
}
