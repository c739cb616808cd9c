//! Writes frames of H.264 or HEVC, and of AAC, as a transport stream (ISO/IEC 13818-1).
//!
//! Every key frame has the program tables before it, so that the stream can be cut or entered there.

use capstan_proto::v1::Codec;
use mpeg2ts_reader::{mpegts_crc::sum32, packet::Packet};

use crate::{codec::nal, container::mpeg::WRAP_TICKS};

/// The ticks in a second of a transport stream's timestamps.
pub const CLOCK_HERTZ: i64 = 90_000;
const PAYLOAD_BYTES: usize = Packet::SIZE - 4;
const MAP_PID: u16 = 0x1000;
const VIDEO_PID: u16 = 0x100;
const SOUND_PID: u16 = 0x101;
/// A frame is to reach the decoder this long before it is decoded.
const CLOCK_LEAD_TICKS: i64 = CLOCK_HERTZ / 2;
/// A stream with no pictures has its tables this often.
const TABLES_INTERVAL_TICKS: i64 = CLOCK_HERTZ / 2;
/// The flags of an adaptation field.
const DISCONTINUITY: u8 = 0x80;
const RANDOM_ACCESS: u8 = 0x40;
const HAS_CLOCK: u8 = 0x10;

/// The codecs of pictures that can be written.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum VideoCodec {
    /// ITU-T H.264.
    H264,
    /// ITU-T H.265.
    Hevc,
}

/// A picture with start codes, or a frame of AAC with its ADTS header.
pub struct Frame<'a> {
    /// Its bytes.
    pub bytes: &'a [u8],
    /// When it is shown, in ticks of [`CLOCK_HERTZ`].
    pub presentation_ticks: i64,
    /// When it is decoded, which is no later.
    pub decode_ticks: i64,
}

/// Writes one connection's frames. Its output can be appended to that of another, and says that its clock is a new one.
pub struct Muxer {
    video: Option<VideoCodec>,
    has_sound: bool,
    /// The continuity counters of the association table, the map, the pictures and the sound.
    counters: [u8; 4],
    /// When the tables were last written.
    tables_ticks: Option<i64>,
    /// Whether any picture has said that a decoder can start at it.
    marks_key_frames: bool,
    /// The parameter sets of the last picture.
    parameter_sets: Vec<u8>,
}

impl Muxer {
    /// A muxer for pictures, sound or both.
    pub fn new(video: Option<VideoCodec>, has_sound: bool) -> Self {
        assert!(video.is_some() || has_sound, "a program needs a stream");
        Self {
            video,
            has_sound,
            counters: [0; 4],
            tables_ticks: None,
            marks_key_frames: false,
            parameter_sets: Vec::new(),
        }
    }

    /// Adds a picture to `out`, after its `parameter_sets` if it is a key frame. Those have start codes too. Pictures before
    /// the first key frame cannot be decoded, and are left out.
    pub fn picture(&mut self, frame: &Frame<'_>, parameter_sets: &[u8], out: &mut Vec<u8>) {
        let (codec, delimiter): (_, &[u8]) = match self.video.expect("the program has pictures") {
            VideoCodec::H264 => (Codec::H264, b"\0\0\0\x01\x09\xF0"),
            VideoCodec::Hevc => (Codec::Hevc, b"\0\0\0\x01\x46\x01\x50"),
        };
        // A transport stream must have one delimiter before all else in a picture. RTP usually has none.
        let has_delimiter = frame.bytes.starts_with(&delimiter[..5]);
        let bytes = frame.bytes.get(if has_delimiter { delimiter.len() } else { 0 }..).unwrap_or_default();
        let is_marked = nal::is_key_frame(codec, bytes);
        self.marks_key_frames |= is_marked;
        // Some encoders mark none. Any intra picture is then taken for one, as it is when it follows parameter sets.
        let is_key =
            is_marked || (!self.marks_key_frames && nal::is_key_frame(codec, &[parameter_sets, bytes].concat()));
        if is_key || self.tables_ticks.is_some() {
            // Only the picture parameter set, which is the last, can change between key frames.
            let start = match memchr::memmem::rfind(parameter_sets, b"\0\0\0\x01") {
                _ if is_key => 0,
                Some(last) if self.parameter_sets != parameter_sets => last,
                _ => parameter_sets.len(),
            };
            parameter_sets.clone_into(&mut self.parameter_sets);
            let (field, sets) = (self.begin_timed(frame, is_key, out), &parameter_sets[start..]);
            self.write(VIDEO_PID, &field, &[&pes_header(0xE0, frame, None)[..], delimiter, sets, bytes].concat(), out);
        }
    }

    /// Adds a frame of sound to `out`, unless it comes before the first picture.
    pub fn sound(&mut self, frame: &Frame<'_>, out: &mut Vec<u8>) {
        assert!(self.has_sound, "the program has sound");
        let field = match (self.video, self.tables_ticks) {
            (Some(_), None) => return,
            (Some(_), Some(_)) => Vec::new(),
            (None, last) => {
                let is_due = last.is_none_or(|last| (frame.decode_ticks - last).abs() >= TABLES_INTERVAL_TICKS);
                self.begin_timed(frame, is_due, out)
            }
        };
        let header = pes_header(0xC0, frame, Some(frame.bytes.len()));
        self.write(SOUND_PID, &field, &[&header, frame.bytes].concat(), out);
    }

    /// Writes any tables before a frame of the stream that carries the clock, and returns that frame's adaptation field.
    fn begin_timed(&mut self, frame: &Frame<'_>, has_tables: bool, out: &mut Vec<u8>) -> Vec<u8> {
        let is_first = self.tables_ticks.is_none();
        if has_tables {
            self.write_tables(out);
            self.tables_ticks = Some(frame.decode_ticks);
        }
        let flags = HAS_CLOCK | if is_first { DISCONTINUITY } else { 0 } | if has_tables { RANDOM_ACCESS } else { 0 };
        let clock = (frame.decode_ticks - CLOCK_LEAD_TICKS).rem_euclid(WRAP_TICKS) << 15 | 0x7E00;
        [&[flags], &clock.to_be_bytes()[2..]].concat()
    }

    fn write_tables(&mut self, out: &mut Vec<u8>) {
        let pid = |pid: u16| (0xE000 | pid).to_be_bytes();
        let stream = |kind: u8, at: u16| [kind, pid(at)[0], pid(at)[1], 0xF0, 0];
        let mut map = [pid(if self.video.is_some() { VIDEO_PID } else { SOUND_PID }), [0xF0, 0]].concat();
        if let Some(codec) = self.video {
            map.extend(stream(if codec == VideoCodec::H264 { 0x1B } else { 0x24 }, VIDEO_PID));
        }
        if self.has_sound {
            map.extend(stream(0x0F, SOUND_PID));
        }
        // A camera may come back with other codecs, and a player reads a map again only if its version differs.
        let version = 2 * self.video.map_or(0, |codec| codec as u8 + 1) + u8::from(self.has_sound);
        self.write(0, &[], &table(0, 0, &[[0, 1], pid(MAP_PID)].concat()), out);
        self.write(MAP_PID, &[], &table(2, version, &map), out);
    }

    /// Writes a table or a PES packet, with `field` as the adaptation field of its first packet.
    fn write(&mut self, pid: u16, mut field: &[u8], mut payload: &[u8], out: &mut Vec<u8>) {
        let at = [0, MAP_PID, VIDEO_PID, SOUND_PID].iter().position(|&it| it == pid).expect("there are no other PIDs");
        let (counter, mut start_flag) = (&mut self.counters[at], 0x4000);
        while !payload.is_empty() {
            let room = PAYLOAD_BYTES - if field.is_empty() { 0 } else { 1 + field.len() };
            let (part, rest) = payload.split_at(payload.len().min(room));
            let (spare, end) = (PAYLOAD_BYTES - part.len(), out.len() + Packet::SIZE);
            let [high, low] = (std::mem::take(&mut start_flag) | pid).to_be_bytes();
            out.extend([Packet::SYNC_BYTE, high, low, if spare > 0 { 0x30 } else { 0x10 } | *counter]);
            // An adaptation field also fills out the last packet.
            if spare > 0 {
                out.push(spare as u8 - 1);
                out.extend(if field.is_empty() && spare > 1 { &[0] } else { field });
                out.resize(end - part.len(), 0xFF);
            }
            out.extend_from_slice(part);
            (*counter, field, payload) = ((*counter + 1) & 0x0F, &[], rest);
        }
    }
}

/// The payload of a packet that holds one section, of stream or program 1.
fn table(table_id: u8, version: u8, body: &[u8]) -> Vec<u8> {
    let section = [&[table_id, 0xB0, body.len() as u8 + 9, 0, 1, 0xC1 | version << 1, 0, 0], body].concat();
    let mut payload = [&[0], &section[..], &sum32(&section).to_be_bytes()].concat();
    payload.resize(PAYLOAD_BYTES, 0xFF);
    payload
}

/// A picture states no length, since it may be longer than the field can say.
fn pes_header(stream_id: u8, frame: &Frame<'_>, payload_bytes: Option<usize>) -> Vec<u8> {
    let stamp = |prefix: i64, ticks: i64| {
        let ticks = ticks.rem_euclid(WRAP_TICKS);
        let spread = prefix << 36 | (ticks >> 30) << 33 | (ticks >> 15 & 0x7FFF) << 17 | (ticks & 0x7FFF) << 1;
        (spread | 0x01_0001_0001).to_be_bytes()[3..].to_vec()
    };
    let (flags, stamps) = match frame.decode_ticks == frame.presentation_ticks {
        true => (0x80, stamp(2, frame.presentation_ticks)),
        false => (0xC0, [stamp(3, frame.presentation_ticks), stamp(1, frame.decode_ticks)].concat()),
    };
    let length = payload_bytes.and_then(|bytes| u16::try_from(3 + stamps.len() + bytes).ok()).unwrap_or(0);
    [&[0, 0, 1, stream_id][..], &length.to_be_bytes(), &[0x84, flags, stamps.len() as u8], &stamps].concat()
}
