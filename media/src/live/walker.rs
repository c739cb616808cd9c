//! Walks a transport stream as it arrives, in pieces of any length, and reports the frames of the stream that times it.
//!
//! What it reports depends only on the bytes since the last program tables. So walkers that begin at different places
//! soon agree.

use bytes::Bytes;
use mpeg2ts_reader::{mpegts_crc::sum32, packet::Packet};

use crate::{
    container::mpeg::{self, CLOCK_HERTZ, MAX_GAP_SECONDS, Video, WRAP_TICKS},
    fields::bits,
};

/// How much of a feed shows whether it is a transport stream.
pub const SIGNATURE_BYTES: usize = 3 * Packet::SIZE + 1;
/// The PIDs below this carry only tables.
const FIRST_STREAM_PID: u16 = 0x20;
/// A program map is at most 1,024 bytes long.
const MAX_MAP_BYTES: usize = 6 * Packet::SIZE;
/// Tables that begin further back than this are not counted as the beginning of a frame.
const TABLES_REACH_BYTES: u64 = 16 * Packet::SIZE as u64;
/// A feed that states no decode times goes back a few frames at each reordered one, which is not a break.
const MAX_BACKWARD_TICKS: i64 = CLOCK_HERTZ as i64;
const MAX_FORWARD_TICKS: i64 = (MAX_GAP_SECONDS * CLOCK_HERTZ) as i64;

/// Whether a feed that begins with these [`SIGNATURE_BYTES`] is MPEG-TS with plain packets. It may begin in mid-packet.
pub fn is_transport_stream(head: &[u8]) -> bool {
    let has_packets_from = |first| (0..3).all(|n| head.get(first + n * Packet::SIZE) == Some(&Packet::SYNC_BYTE));
    (0..Packet::SIZE).any(has_packets_from)
}

/// The beginning of a picture, or of a packet of sound if the stream has no pictures.
pub(super) struct FrameStart {
    /// Where it begins, with any program tables that come directly before it.
    pub(super) offset: u64,
    /// Its decode time, which wraps.
    pub(super) ticks: i64,
    /// The time since the frame before, or `None` if the clock has jumped or the packets have broken off.
    pub(super) step_ticks: Option<i64>,
    pub(super) is_key: bool,
    /// The program tables that a player needs in order to start at a key frame. It is empty if they are at `offset`.
    pub(super) tables: Bytes,
}

/// The stream whose frames are reported.
#[derive(Clone, Copy, PartialEq)]
struct Timed {
    pid: u16,
    /// It is `None` for sound, which can be entered anywhere.
    video: Option<Video>,
}

/// Table packets with nothing else between them.
#[derive(Clone, Copy)]
struct TableRun {
    offset: u64,
    has_association: bool,
    has_map: bool,
}

#[derive(Default)]
pub(super) struct Walker {
    /// The offset of the first byte of `unread`.
    offset: u64,
    /// A packet is read once the next byte has come, since only a sync byte there shows that the packet is whole.
    unread: Vec<u8>,
    /// The packets of the program association table, and of the first program's map.
    association: Vec<u8>,
    map: Vec<u8>,
    /// The packets of a map whose end has yet to come.
    partial_map: Vec<u8>,
    map_pid: Option<u16>,
    timed: Option<Timed>,
    run: Option<TableRun>,
    last_ticks: Option<i64>,
}

impl Walker {
    /// A walker whose first byte is at `offset`. It is taken to have seen `tables` before.
    pub(super) fn at(offset: u64, tables: &[u8]) -> Self {
        let mut walker = Self::default();
        for packet in tables.chunks_exact(Packet::SIZE).filter_map(Packet::try_new) {
            walker.read(&packet, 0);
        }
        Self { offset, run: None, ..walker }
    }

    /// The offset of the next byte to be pushed.
    pub(super) fn end(&self) -> u64 {
        self.offset + self.unread.len() as u64
    }

    /// No frame that is yet to be reported begins before this.
    pub(super) fn settled(&self) -> u64 {
        self.run.map_or(self.offset, |run| run.offset)
    }

    pub(super) fn push(&mut self, bytes: &[u8], mut report: impl FnMut(FrameStart)) {
        let (mut unread, mut at) = (std::mem::take(&mut self.unread), 0);
        unread.extend_from_slice(bytes);
        while let Some(&next) = unread.get(at + Packet::SIZE) {
            match Packet::try_new(&unread[at..at + Packet::SIZE]).filter(|_| Packet::is_sync_byte(next)) {
                Some(packet) => {
                    self.read(&packet, self.offset + at as u64).map(&mut report);
                    at += Packet::SIZE;
                }
                None => {
                    (self.last_ticks, self.run) = (None, None);
                    let rest = &unread[at + 1..];
                    at += 1 + memchr::memchr(Packet::SYNC_BYTE, rest).unwrap_or(rest.len());
                }
            }
        }
        (self.offset, self.unread) = (self.offset + at as u64, unread[at..].to_vec());
    }

    fn read(&mut self, packet: &Packet, offset: u64) -> Option<FrameStart> {
        let pid = u16::from(packet.pid());
        let run = self.run.take().filter(|run| offset - run.offset <= TABLES_REACH_BYTES);
        if self.timed.is_some_and(|timed| timed.pid == pid) {
            return self.read_frame(packet, offset, run.filter(|run| run.has_map));
        }
        if pid < FIRST_STREAM_PID || self.map_pid == Some(pid) {
            let mut run = run.unwrap_or(TableRun { offset, has_association: false, has_map: false });
            if pid == 0 {
                run.has_association |= self.read_association(packet).is_some();
            } else if self.map_pid == Some(pid) {
                run.has_map |= self.read_map(packet).is_some() && run.has_association;
            }
            self.run = Some(run);
        }
        None
    }

    fn read_frame(&mut self, packet: &Packet, offset: u64, run: Option<TableRun>) -> Option<FrameStart> {
        let field = packet.adaptation_field();
        self.last_ticks.take_if(|_| field.as_ref().is_some_and(|field| field.discontinuity_indicator()));
        let is_start = packet.payload_unit_start_indicator() && !packet.transport_error_indicator();
        let (stamps, data) = mpeg::stamped_pes(is_start.then(|| packet.payload())??)?;
        let ticks = stamps?.decode;
        let step = |last: i64| (ticks - last + WRAP_TICKS / 2).rem_euclid(WRAP_TICKS) - WRAP_TICKS / 2;
        let step_ticks = self.last_ticks.replace(ticks).map(step);
        let is_key = field.is_some_and(|field| field.random_access_indicator())
            || self.timed?.video.is_none_or(|video| video.has_key_frame(data));
        let needs_tables = is_key && run.is_none();
        Some(FrameStart {
            offset: run.map_or(offset, |run| run.offset),
            ticks,
            step_ticks: step_ticks.filter(|step| (-MAX_BACKWARD_TICKS..=MAX_FORWARD_TICKS).contains(step)),
            is_key,
            tables: if needs_tables { [&self.association[..], &self.map].concat().into() } else { Bytes::new() },
        })
    }

    fn read_association(&mut self, packet: &Packet) -> Option<()> {
        let payload = packet.payload_unit_start_indicator().then(|| packet.payload())??;
        // Program 0 is the network's own table.
        let first = section(payload, 0)?.get(8..)?.chunks_exact(4).find(|entry| entry[..2] != [0, 0])?;
        (self.map_pid, self.association) = (Some(bits(first, 19, 13)? as u16), copy_of(packet, 0));
        Some(())
    }

    /// Returns `Some` if the packet completes a map.
    fn read_map(&mut self, packet: &Packet) -> Option<()> {
        if packet.payload_unit_start_indicator() || self.partial_map.len() >= MAX_MAP_BYTES {
            self.partial_map.clear();
        }
        self.partial_map.extend(copy_of(packet, self.partial_map.len() / Packet::SIZE));
        let mut payload = Vec::new();
        for packet in self.partial_map.chunks_exact(Packet::SIZE).filter_map(Packet::try_new) {
            payload.extend_from_slice(packet.payload()?);
        }
        let timed = timed_stream(section(&payload, 2)?);
        self.last_ticks.take_if(|_| self.timed != timed);
        (self.timed, self.map) = (timed, std::mem::take(&mut self.partial_map));
        Some(())
    }
}

/// A table's packet with this continuity counter, so that every repeat of the table gives the same copy.
fn copy_of(packet: &Packet, counter: usize) -> Vec<u8> {
    let mut copy = packet.buffer().to_vec();
    copy[3] = copy[3] & 0xF0 | counter as u8 & 0x0F;
    copy
}

/// The section that begins in `payload`, without its checksum, if it is whole, undamaged and of this table.
fn section(payload: &[u8], table_id: u8) -> Option<&[u8]> {
    let rest = payload.get(1 + usize::from(*payload.first()?)..)?;
    let whole = rest.get(..3 + bits(rest, 12, 12)? as usize).filter(|it| it[0] == table_id && sum32(it) == 0)?;
    whole.get(..whole.len().checked_sub(4)?)
}

/// The first stream of pictures in a program map, or else its first of sound.
fn timed_stream(map: &[u8]) -> Option<Timed> {
    let (mut streams, mut sound) = (map.get(12 + bits(map, 84, 12)? as usize..)?, None);
    while let Some(entry) = bits(streams, 28, 12).and_then(|length| streams.split_off(..5 + length as usize)) {
        let pid = bits(entry, 11, 13)? as u16;
        let video = match entry[0] {
            0x01 | 0x02 => Video::Mpeg2,
            0x10 => Video::Mpeg4,
            0x1B => Video::H264,
            0x24 => Video::Hevc,
            0x03 | 0x04 | 0x06 | 0x0F | 0x11 | 0x81 | 0x87 => {
                sound = sound.or(Some(Timed { pid, video: None }));
                continue;
            }
            _ => continue,
        };
        return Some(Timed { pid, video: Some(video) });
    }
    sound
}
