//! What reads and streams cost a disk, in seconds of its time. Schedulers, admission and routing share this one model.
//!
//! The prices combine the disk's [mechanics](crate::disk) with its [platter scheme](crate::platter) and its scheduler.

use capstan_proto::{
    ids::BlockId,
    limits::{DEFAULT_BLOCK_BYTES, KIB, PIECE_BYTES},
    timing::{DELIVERY_MARGIN, PREROLL},
    units::BitRate,
    v1::{DiskProfile, Scheduler},
};

use crate::{
    disk::{DiskModel, MEAN_ROOT_DISTANCE},
    platter::{Tour, scheme_for},
};

/// The fraction of a disk's time that is kept for writes, syncs and reads with no lease.
pub const BEST_EFFORT_SHARE: f64 = 0.02;
/// The window of a stream's first read after its preroll. It is this short however slow the stream is.
pub const OPENING_WINDOW_SECONDS: f64 = PREROLL.as_secs_f64() - DELIVERY_MARGIN.as_secs_f64();

/// The size of a default block on disk, with its checksums and rounded up to whole pages.
const SLOT_BYTES: u32 = DEFAULT_BLOCK_BYTES + 8 * KIB;
/// How much media a stream reads at a time from a solid-state disk, where longer reads would save no seeks.
const SOLID_STATE_READ_SECONDS: f64 = 2.0;
/// The longest sweep that admission counts on. A longer one would save little more positioning.
const LONG_SWEEP_SECONDS: f64 = 2.0;
/// How long a sweep takes on a disk that is nearly fully loaded.
const USUAL_SWEEP_SECONDS: f64 = 1.5;
/// The accepted probability that a queue with random arrivals delays a read beyond its window.
const LATE_CHANCE: f64 = 1e-6;
/// The fraction of a read by which a stream can fall behind with only its usual buffer of two reads.
const TOLERATED_LAG_READS: f64 = 0.1;
/// The greatest factor by which a stream's buffer is deepened.
const MAX_DEPTH: u32 = 8;

/// The *window* of a playing stream: the least time between its request for a read and that read's deadline.
///
/// A stream buffers two reads, so it asks for the next read as it begins to play the previous one.
pub fn window_seconds(rate: BitRate, read_bytes: u32) -> f64 {
    let period = f64::from(read_bytes) / rate.bytes_per_second();
    (period - DELIVERY_MARGIN.as_secs_f64()).max(period / 2.0)
}

/// The longest cycle that `scan` may use for a stream with this window. Two cycles must fit, because a read may just
/// miss one cycle and come last in the next.
pub fn cycle_seconds(window_seconds: f64) -> f64 {
    window_seconds.min(OPENING_WINDOW_SECONDS) / 2.0
}

/// The prices and sizes that follow from a [`DiskProfile`], including the platter scheme that it names.
pub trait CostModel {
    /// The expected time for a read of `bytes` at a random place in the stored data.
    fn read_seconds(&self, bytes: u32) -> f64;

    /// The time that Fixed-Stretch and BubbleUp set aside for a read of `bytes`.
    ///
    /// A slot is long enough for the longest seek within the stored data, a whole rotation and a default block. A longer
    /// read takes several slots, and short reads share one. The transfer counts at the mean rate of the zones, since a
    /// read in a slow zone seldom has the longest seek too.
    fn slot_seconds(&self, bytes: u32) -> f64;

    /// The mean positioning time of each of `reads` that are served in one pass, in the order of the disk's scheme.
    fn tour_positioning_seconds(&self, reads: f64) -> f64;

    /// The transfer rate that admission counts on.
    fn counted_bytes_per_second(&self) -> f64;

    /// The length to which an upload cuts `block` if its first copy goes to this disk. It is at most `block_bytes`.
    fn block_length(&self, block: BlockId, block_bytes: u32) -> u32;

    /// The mean length of a stream's reads, if the longest has `read_bytes`.
    fn mean_read_bytes(&self, read_bytes: u32) -> u32;

    /// How much a stream should read at a time from this disk.
    fn stream_read_bytes(&self, rate: BitRate, block_bytes: u32) -> u32;

    /// The factor by which a stream must deepen its buffer of two reads. It is 1 unless this is a hard disk with bands.
    fn stream_depth(&self, rate: BitRate, read_bytes: u32) -> u32;

    /// The fraction of this disk's capacity for streams that one stream takes, if all of its reads come here. Streams
    /// whose shares add up to at most 1 meet their deadlines.
    fn stream_share(&self, scheduler: Scheduler, rate: BitRate, read_bytes: u32) -> f64;
}

impl CostModel for DiskProfile {
    fn read_seconds(&self, bytes: u32) -> f64 {
        self.random_positioning_seconds() + transfer_seconds(self, bytes)
    }

    fn slot_seconds(&self, bytes: u32) -> f64 {
        // Positioning already includes the mean wait of half a rotation, so the worst case adds the other half.
        let worst =
            |bytes| self.positioning_seconds(self.span) + self.rotation_seconds / 2.0 + transfer_seconds(self, bytes);
        let (slot, needed) = (worst(SLOT_BYTES), worst(bytes));
        if needed > slot { slot * (needed / slot).ceil() } else { slot / (slot / needed).floor() }
    }

    fn tour_positioning_seconds(&self, reads: f64) -> f64 {
        let swept = self.sweep_positioning_seconds(reads);
        let Some(tour) = Tour::of(self).filter(|tour| !tour.scheme().sweeps_bands()) else { return swept };
        // Reads in a band go in the order of their streams, so each costs a random seek within the band. Each pass also
        // pays for the steps from band to band and, unless the tour reverses, for the seek back to the rim.
        let (bands, reads) = (self.bands.len() as f64, reads.max(1.0));
        let width = self.span / bands;
        let within = self.positioning_seconds(width * MEAN_ROOT_DISTANCE.powi(2));
        let onward = (bands - 1.0) * (self.positioning_seconds(width) - within);
        let back = if tour.scheme().reverses() { 0.0 } else { self.positioning_seconds(self.span) - within };
        (within + (onward + back) / reads).min(self.random_positioning_seconds()).max(swept)
    }

    fn counted_bytes_per_second(&self) -> f64 {
        // Blocks that overflowed a full zone can make the stored data slower than the scheme's own figure.
        let nominal = scheme_for(self.scheme()).nominal_bytes_per_second(self);
        nominal.unwrap_or(f64::INFINITY).min(self.read_bytes_per_second)
    }

    fn block_length(&self, block: BlockId, block_bytes: u32) -> u32 {
        Tour::of(self).map_or(block_bytes, |tour| tour.scheme().block_length(self, tour.spot(block).band, block_bytes))
    }

    fn mean_read_bytes(&self, read_bytes: u32) -> u32 {
        Tour::of(self).map_or(read_bytes, |tour| tour.scheme().mean_block_length(self, read_bytes))
    }

    fn stream_read_bytes(&self, rate: BitRate, block_bytes: u32) -> u32 {
        if self.is_rotational() {
            return block_bytes;
        }
        let bytes = (rate.bytes_per_second() * SOLID_STATE_READ_SECONDS) as u32;
        bytes.min(block_bytes).next_power_of_two().max(PIECE_BYTES).min(block_bytes)
    }

    fn stream_depth(&self, rate: BitRate, read_bytes: u32) -> u32 {
        let Some(tour) = Tour::of(self).filter(|_| self.is_rotational()) else { return 1 };
        // If all streams are in the same band, the disk falls behind in each band that is slower than the mean. What a
        // stream gained in the fast bands must cover the sum of those lags.
        let pace = |step| self.band_bytes_per_second(&self.bands[tour.band_at(step)]).recip();
        let mean_pace = (0..tour.steps()).map(pace).sum::<f64>() / tour.steps() as f64;
        let lag_reads: f64 = (0..tour.steps()).map(|step| (pace(step) / mean_pace - 1.0).max(0.0)).sum();
        // A stream must also be able to play for two passes of the arm. Its usual buffer covers one read of that.
        let waiting_reads = 2.0 * USUAL_SWEEP_SECONDS * rate.bytes_per_second() / f64::from(read_bytes) - 1.0;
        let further_reads = lag_reads.max(waiting_reads) - TOLERATED_LAG_READS;
        1 + ((further_reads / 2.0).ceil() as u32).min(MAX_DEPTH - 1)
    }

    fn stream_share(&self, scheduler: Scheduler, rate: BitRate, read_bytes: u32) -> f64 {
        let bytes = self.mean_read_bytes(read_bytes);
        let window = window_seconds(rate, bytes);
        let reads_per_second = rate.bytes_per_second() / f64::from(bytes);
        let busy = match scheduler {
            _ if !self.is_rotational() => reads_per_second * queued_seconds(self, bytes, window),
            Scheduler::Fifo => reads_per_second * queued_seconds(self, bytes, window),
            Scheduler::Scan => reads_per_second * cycled_seconds(self, bytes, window),
            Scheduler::DeadlineScan | Scheduler::Unspecified => reads_per_second * swept_seconds(self, bytes, window),
            Scheduler::FixedStretch | Scheduler::BubbleUp => {
                reads_per_second * slotted_seconds(self, bytes, window * reads_per_second)
            }
        };
        busy / (1.0 - BEST_EFFORT_SHARE)
    }
}

fn transfer_seconds(disk: &DiskProfile, bytes: u32) -> f64 {
    f64::from(bytes) / disk.counted_bytes_per_second()
}

/// The price of a read under `fifo`: a random read, plus the idle time that keeps the queue short.
fn queued_seconds(disk: &DiskProfile, bytes: u32, window: f64) -> f64 {
    // By Kingman's bound, at load ρ a wait exceeds t with a probability of exp(-2 t (1 - ρ) / (ρ × service)). Setting
    // that to `LATE_CHANCE` and solving for 1 / ρ gives the factor below.
    let service = disk.read_seconds(bytes);
    service * (1.0 - LATE_CHANCE.ln() * service / (2.0 * window.min(OPENING_WINDOW_SECONDS)))
}

/// The price of a read under `fixed-stretch` and `bubble-up`, whose window is the fraction `window_part` of its period.
fn slotted_seconds(disk: &DiskProfile, bytes: u32, window_part: f64) -> f64 {
    // The slots of all streams must fit in a period. If the streams all ask at once, their reads must also fit in the
    // window, but they then go with no idle time between them.
    disk.slot_seconds(bytes).max(disk.read_seconds(bytes) / window_part)
}

/// The price of a read under `scan`. Seek time is concave in distance, so the worst cycle has its reads evenly spaced.
/// The waits for rotation are independent, and even out over a cycle.
fn cycled_seconds(disk: &DiskProfile, bytes: u32, window: f64) -> f64 {
    let reads = (cycle_seconds(window) / disk.read_seconds(bytes)).max(1.0);
    disk.positioning_seconds(disk.span / reads) + transfer_seconds(disk, bytes)
}

/// The price of a read under `deadline-scan` or a scheme with bands.
fn swept_seconds(disk: &DiskProfile, bytes: u32, window: f64) -> f64 {
    let transfer = transfer_seconds(disk, bytes);
    let in_order = disk.tour_positioning_seconds(LONG_SWEEP_SECONDS / (transfer + disk.near_positioning_seconds));
    // A read waits for the sweep for at most half of its window, which leaves the other half for bursts and starts. If
    // the sweep does not pass by then, the read is fetched out of order and pays for the seeks there and back.
    let out_of_order = (1.0 - window / 2.0 / USUAL_SWEEP_SECONDS).max(0.0);
    transfer + in_order + out_of_order * 2.0 * (disk.random_positioning_seconds() - in_order)
}
