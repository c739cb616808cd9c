//! MPEG transport streams. They have no index, so their clock is sampled along the file.

use mpeg2ts_reader::packet::{Packet, Pid};

use crate::{
    source::Source,
    timeline::{Timeline, Timing},
};

const PACKET_BYTES: usize = Packet::SIZE;
/// Plain, with a time code (M2TS), and with error correction.
const STRIDES_BYTES: [usize; 3] = [PACKET_BYTES, 192, 204];
const SIGNATURE_PACKETS: usize = 6;
/// Enough to tell a transport stream, even one that begins inside a packet.
pub(super) const SIGNATURE_BYTES: u64 = 204 * (SIGNATURE_PACKETS as u64 + 1);

const SAMPLES: u64 = 256;
const PACKETS_PER_READ: usize = 128;
/// The clock is sent ten times a second or more; this many reads cover that at 240 Mb/s.
const READS_PER_SAMPLE: usize = 128;
const CLOCK_HERTZ: f64 = 90_000.0;
const CLOCK_WRAP: u64 = 1 << 33;
/// A stretch this many times slower than the median is a jump of the clock.
const JUMP_FACTOR: f64 = 200.0;

/// Where packets lie.
#[derive(Clone, Copy)]
pub(super) struct Framing {
    first_offset: usize,
    stride_bytes: usize,
}

impl Framing {
    pub(super) fn detect(head: &[u8]) -> Option<Self> {
        let has_packet = |offset| head.get(offset).is_some_and(|&byte| Packet::is_sync_byte(byte));
        STRIDES_BYTES.into_iter().find_map(|stride_bytes| {
            let is_first = |first: &usize| (0..SIGNATURE_PACKETS).all(|index| has_packet(first + index * stride_bytes));
            Some(Self { first_offset: (0..stride_bytes).find(is_first)?, stride_bytes })
        })
    }
}

/// A reading of the clock.
#[derive(Clone, Copy)]
struct Mark {
    offset: u64,
    ticks: u64,
    pid: Pid,
}

pub(super) fn timing(source: &mut Source, framing: Framing) -> Option<Timing> {
    let stride_bytes = framing.stride_bytes as u64;
    let spacing_bytes = (source.size / stride_bytes).div_ceil(SAMPLES) * stride_bytes;
    let mut last = next_mark(source, framing, framing.first_offset as u64, None)?;
    let mut stretches = Vec::new();
    let starts = (1..SAMPLES).map(|sample| framing.first_offset as u64 + sample * spacing_bytes);
    // The last sample is near enough to the end to be had from a pipe.
    let tail_packets = (source.size / stride_bytes).saturating_sub((PACKETS_PER_READ * READS_PER_SAMPLE) as u64);
    for start in starts.chain([framing.first_offset as u64 + tail_packets * stride_bytes]) {
        if start > last.offset
            && let Some(mark) = next_mark(source, framing, start, Some(last.pid))
        {
            let ticks = mark.ticks.wrapping_sub(last.ticks) % CLOCK_WRAP;
            if (1..CLOCK_WRAP / 2).contains(&ticks) {
                stretches.push((mark.offset - last.offset, ticks as f64 / CLOCK_HERTZ));
            }
            last = mark;
        }
    }

    let mut paces: Vec<f64> = stretches.iter().map(|&(bytes, seconds)| seconds / bytes as f64).collect();
    paces.sort_by(f64::total_cmp);
    let slowest_pace = paces.get(paces.len() / 2)? * JUMP_FACTOR;
    let (mut timeline, mut timed_bytes, mut timed_seconds) = (Timeline::default(), 0, 0.0);
    for (bytes, seconds) in stretches.into_iter().filter(|&(bytes, seconds)| seconds <= bytes as f64 * slowest_pace) {
        timeline.add(timed_seconds, timed_seconds + seconds, bytes);
        timed_bytes += bytes;
        timed_seconds += seconds;
    }
    Some(Timing { duration_seconds: timed_seconds * source.size as f64 / timed_bytes as f64, timeline })
}

/// The first reading of `pid`'s clock, or of any, at or after the packet at `offset`.
fn next_mark(source: &mut Source, framing: Framing, offset: u64, pid: Option<Pid>) -> Option<Mark> {
    let read_bytes = PACKETS_PER_READ * framing.stride_bytes;
    for read_offset in (offset..source.size).step_by(read_bytes).take(READS_PER_SAMPLE) {
        let bytes = source.read_up_to(read_offset, read_bytes as u64)?;
        for (index, bytes) in bytes.chunks(framing.stride_bytes).enumerate() {
            let packet = Packet::try_new(bytes.get(..PACKET_BYTES)?)?;
            if !packet.transport_error_indicator()
                && pid.is_none_or(|pid| pid == packet.pid())
                && let Some(clock) = packet.adaptation_field().and_then(|field| field.pcr().ok())
            {
                let offset = read_offset + (index * framing.stride_bytes) as u64;
                return Some(Mark { offset, ticks: clock.base(), pid: packet.pid() });
            }
        }
    }
    None
}
