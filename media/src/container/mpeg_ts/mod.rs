//! MPEG transport streams (ISO/IEC 13818-1), timed by their PES headers. Only a scrambled one goes by its PCR.

mod stream;
mod tracks;

use capstan_proto::v1::{PackageContainer, PackageTrack, TrackKind};
use mpeg2ts_reader::{mpegts_crc::sum32, packet::Packet as TsPacket};

use self::stream::Stream;
use super::mpeg::{self, CLOCK_HERTZ, MAX_GAP_SECONDS, Video, WRAP_TICKS};
use crate::{
    builder::{Builder, Packet},
    cutter::Cutter,
    fields::bits,
    index::MAX_TRACKS,
    input::Input,
    sample::Sample,
};

/// The distance between packets: plain, with a time code (M2TS), and with error correction.
const STRIDES_BYTES: [usize; 3] = [TsPacket::SIZE, 192, 204];
const SIGNATURE_PACKETS: usize = 6;
/// Muxers repeat the program tables just before a key frame, and a player that starts there needs them.
const TABLES_REACH_BYTES: u64 = 8 * 204;

/// Where packets lie.
#[derive(Clone, Copy)]
pub(super) struct Framing {
    first_offset: usize,
    stride_bytes: usize,
}

impl Framing {
    pub(super) fn detect(head: &[u8]) -> Option<Self> {
        let has_packet = |offset| head.get(offset).is_some_and(|&byte| TsPacket::is_sync_byte(byte));
        STRIDES_BYTES.into_iter().find_map(|stride_bytes| {
            let is_first = |first: &usize| (0..SIGNATURE_PACKETS).all(|index| has_packet(first + index * stride_bytes));
            Some(Self { first_offset: (0..stride_bytes).find(is_first)?, stride_bytes })
        })
    }
}

#[derive(Default)]
struct Demuxer {
    /// The video streams whose key frames can be told from their bytes, by PID.
    videos: Vec<(u64, Video)>,
    /// The offset of the last program association table.
    tables_offset: Option<u64>,
    has_timestamps: bool,
    /// What was left over when the last program map's checksum was checked. It is 0 if the checksum was right.
    map_remainder: u32,
    /// The program that is packaged, which is the first to be described, and its streams by PID.
    program: Option<u64>,
    streams: Vec<(u64, Stream)>,
}

pub(super) async fn parse(input: &mut Input, out: &mut Builder, framing: Framing) -> Option<()> {
    let (mut demuxer, stride) = (Demuxer::default(), framing.stride_bytes);
    // An M2TS packet begins with its time code, four bytes before the sync byte.
    let lead_bytes = if stride == 192 { 4 } else { 0 };
    out.max_gap_seconds = Some(MAX_GAP_SECONDS);
    out.cutter.plan.set_container(PackageContainer::MpegTs);
    out.cutter.plan.packet_bytes = stride as u32;
    (out.cutter.clock.max_gap_seconds, out.cutter.clock.wrap_seconds) =
        (MAX_GAP_SECONDS, Some(WRAP_TICKS as f64 / CLOCK_HERTZ));
    input.skip(framing.first_offset as u64);
    read_packets(input, stride, |packet, offset| {
        demuxer.read(packet, offset.saturating_sub(lead_bytes), out);
        demuxer.cut(packet, offset, &mut out.cutter);
    })
    .await;
    for (pid, mut stream) in demuxer.streams {
        out.cutter.track_mut(pid).and_then(|track| stream.finish(track)).inspect(|last| out.cutter.sample(pid, last));
    }
    None
}

/// Reads `count` samples of a track, the first of which begins `skipped_bytes` into the PES packet where `input` is.
pub(crate) async fn read_samples(
    input: &mut Input,
    track: &PackageTrack,
    stride: usize,
    skipped_bytes: usize,
    count: usize,
) -> Vec<Sample> {
    let (mut stream, mut track, mut samples) = (Stream::with_bytes(skipped_bytes), track.clone(), Vec::new());
    read_packets(input, stride.max(TsPacket::SIZE), |packet, offset| {
        if u64::from(u16::from(packet.pid())) == track.id && samples.len() < count {
            stream.push(&mut track, packet, offset, &mut samples);
        }
    })
    .await;
    samples.extend(stream.finish(&mut track));
    samples
}

/// Reports each packet with the offset of its sync byte, until the file ends.
async fn read_packets(input: &mut Input, stride: usize, mut report: impl FnMut(&TsPacket, u64)) -> Option<()> {
    loop {
        let (offset, mut used) = (input.offset(), 0);
        let bytes = input.peek(TsPacket::SIZE).await;
        while let Some(packet) = bytes.get(used..used + TsPacket::SIZE).and_then(TsPacket::try_new) {
            report(&packet, offset + used as u64);
            used += stride;
        }
        input.skip(used as u64);
        if used == 0 {
            input.skip(1);
            input.find(&[TsPacket::SYNC_BYTE]).await?;
        }
    }
}

impl Demuxer {
    fn cut(&mut self, packet: &TsPacket, offset: u64, cutter: &mut Cutter) -> Option<()> {
        let (pid, stream) = self.streams.iter_mut().find(|(pid, _)| *pid == u64::from(u16::from(packet.pid())))?;
        let mut samples = Vec::new();
        stream.push(cutter.track_mut(*pid)?, packet, offset, &mut samples);
        samples.iter().for_each(|sample| cutter.sample(*pid, sample));
        Some(())
    }

    fn read(&mut self, packet: &TsPacket, offset: u64, out: &mut Builder) -> Option<()> {
        let bytes = packet.buffer();
        let (track_id, is_scrambled) = (u16::from(packet.pid()).into(), bytes[3] >> 6 != 0);
        if packet.transport_error_indicator() {
            return None;
        } else if is_scrambled && !self.has_timestamps {
            let seconds = packet.adaptation_field()?.pcr().ok()?.base() as f64 / CLOCK_HERTZ;
            out.track(track_id, TrackKind::Unspecified, b"");
            out.packet(Packet { track_id, offset, seconds, ..Packet::default() });
        }
        let payload = (packet.payload_unit_start_indicator() && !is_scrambled).then(|| packet.payload())??;
        let Some((seconds, data)) = mpeg::pes(payload) else { return self.read_table(payload, offset, out) };
        // A stream that no table has named is known by its PES id. Subtitles are left out, as their clocks may be wrong.
        let kind = out.kind_of(track_id).or(match payload[3] {
            0xC0..=0xDF | 0xBD | 0xFD => Some(TrackKind::Audio),
            0xE0..=0xEF => Some(TrackKind::Video),
            _ => None,
        });
        out.track(track_id, kind.filter(|&kind| kind != TrackKind::Subtitles)?, b"");
        let is_key = kind == Some(TrackKind::Audio)
            || packet.adaptation_field().is_some_and(|field| field.random_access_indicator())
            || self.videos.iter().any(|&(pid, video)| pid == track_id && video.has_key_frame(data));
        let start = self.tables_offset.filter(|&tables| offset - tables <= TABLES_REACH_BYTES).unwrap_or(offset);
        out.packet(Packet {
            track_id,
            offset,
            seconds: seconds?,
            key_offset: is_key.then_some(start),
            ..Packet::default()
        });
        self.has_timestamps = true;
        Some(())
    }

    /// Notes a program association table, or declares the streams in as much of a program map as one packet holds.
    fn read_table(&mut self, payload: &[u8], offset: u64, out: &mut Builder) -> Option<()> {
        let section = payload.get(1 + usize::from(*payload.first()?)..)?;
        match section.first()? {
            0 => return self.tables_offset.replace(offset).map(drop),
            2 => {}
            _ => return None,
        }
        // The section's length counts from its fourth byte, and includes a checksum of four.
        let length = bits(section, 12, 12)? as usize;
        let end = length.checked_sub(1)?.min(section.len());
        // A damaged map would declare streams that never come. One that is wrong in the same way twice is a muxer's mistake.
        let remainder = section.get(..3 + length).map_or(0, sum32);
        if std::mem::replace(&mut self.map_remainder, remainder) != remainder && remainder != 0 {
            return None;
        }
        let mut streams = section.get(12 + bits(section, 84, 12)? as usize..end)?;
        let program = bits(section, 24, 16)?;
        loop {
            let (pid, length) = (bits(streams, 11, 13)?, bits(streams, 28, 12)? as usize);
            let entry = streams.split_off(..5 + length)?;
            if self.program.is_none_or(|it| it == program)
                && self.streams.len() < MAX_TRACKS
                && self.streams.iter().all(|(known, _)| *known != pid)
                && let Some(track) = tracks::read(pid, entry[0], &entry[5..])
            {
                out.cutter.declare(track);
                self.streams.push((pid, Stream::default()));
                self.program = Some(program);
            }
            let (kind, codec, video) = match entry[0] {
                0x01 | 0x02 => (TrackKind::Video, "mpeg2video", Some(Video::Mpeg2)),
                0x10 => (TrackKind::Video, "mpeg4", Some(Video::Mpeg4)),
                0x1B => (TrackKind::Video, "h264", Some(Video::H264)),
                0x24 => (TrackKind::Video, "hevc", Some(Video::Hevc)),
                0xEA => (TrackKind::Video, "vc1", None),
                0x03 | 0x04 => (TrackKind::Audio, "mpeg-audio", None),
                0x0F | 0x11 => (TrackKind::Audio, "aac", None),
                0x81 => (TrackKind::Audio, "ac3", None),
                0x84 | 0x87 => (TrackKind::Audio, "eac3", None),
                0x90 => (TrackKind::Subtitles, "pgs", None),
                // A private stream is told by its first descriptors, of which these two mean teletext and subtitles.
                0x06 if matches!(entry.get(5), Some(0x56 | 0x59)) => (TrackKind::Subtitles, "dvb", None),
                _ => continue,
            };
            if out.kind_of(pid).is_none() && self.videos.len() < MAX_TRACKS {
                self.videos.extend(video.map(|video| (pid, video)));
            }
            out.track(pid, kind, codec.as_bytes());
        }
    }
}
