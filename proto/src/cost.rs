//! What a read costs a disk. Schedulers, admission and routing all use this one model.

use crate::{
    limits::{DEFAULT_BLOCK_BYTES, KIB, PIECE_BYTES},
    timing::{DELIVERY_MARGIN, PREROLL},
    units::BitRate,
    v1::{DiskKind, DiskProfile, Scheduler},
};

/// The part of a disk's time that is kept for writes, syncs and reads with no lease.
pub const BEST_EFFORT_SHARE: f64 = 0.02;
/// The notice that a disk may get of the read that follows a stream's opening, however slow the stream.
pub const OPENING_WINDOW_SECONDS: f64 = PREROLL.as_secs_f64() - DELIVERY_MARGIN.as_secs_f64();

/// A default block as it lies on a disk, with its checksums and in whole pages.
const SLOT_BYTES: u32 = DEFAULT_BLOCK_BYTES + 8 * KIB;
/// The media in one read from a disk that has no arm to spare.
const SOLID_STATE_READ_SECONDS: f64 = 2.0;
/// The mean root of the distance between two random points of a unit line.
pub(crate) const MEAN_ROOT_DISTANCE: f64 = 8.0 / 15.0;
/// The mean root of the gaps between many random points, over the root of their mean: Γ(3/2).
const MEAN_ROOT_GAP: f64 = 0.886;
/// The longest sweep that admission counts on, since a longer one would save little more; and that of a disk that is
/// nearly full.
const LONG_SWEEP_SECONDS: f64 = 2.0;
pub(crate) const USUAL_SWEEP_SECONDS: f64 = 1.5;
/// The accepted chance that a queue of random arrivals holds a read past its window.
const LATE_CHANCE: f64 = 1e-6;

/// The least time between a playing stream's asking for a read and that read's deadline. The stream holds two reads,
/// so it asks for one as it begins to play the one before.
pub fn window_seconds(rate: BitRate, read_bytes: u32) -> f64 {
    let period = f64::from(read_bytes) / rate.bytes_per_second();
    (period - DELIVERY_MARGIN.as_secs_f64()).max(period / 2.0)
}

/// The longest cycle of `scan` for a stream with this window. A read may just miss one cycle and come last in the next.
pub fn cycle_seconds(window_seconds: f64) -> f64 {
    window_seconds.min(OPENING_WINDOW_SECONDS) / 2.0
}

impl DiskProfile {
    /// Whether the disk has an arm.
    pub fn is_rotational(&self) -> bool {
        self.kind() == DiskKind::Rotational
    }

    /// Mean time to move the arm across `distance`, a fraction of the device, and reach the data.
    pub fn positioning_seconds(&self, distance: f64) -> f64 {
        let seek = self.far_positioning_seconds - self.near_positioning_seconds;
        self.near_positioning_seconds + seek * distance.sqrt()
    }

    /// Mean time to get from one random place in the stored data to another.
    pub fn random_positioning_seconds(&self) -> f64 {
        self.positioning_seconds(self.span * MEAN_ROOT_DISTANCE.powi(2))
    }

    /// Mean positioning time for each of `reads` random places served in a one-way sweep, the way back included.
    pub fn sweep_positioning_seconds(&self, reads: f64) -> f64 {
        let reads = reads.max(1.0);
        let step = self.positioning_seconds(self.span / (reads + 1.0) * MEAN_ROOT_GAP.powi(2));
        let swept = step + (self.positioning_seconds(self.span) - step) / reads;
        swept.min(self.random_positioning_seconds())
    }

    /// The transfer rate at `position`, a fraction of the device.
    pub fn bytes_per_second_at(&self, position: f64) -> f64 {
        let zone = self.zones.iter().rfind(|zone| zone.start <= position);
        zone.map_or(self.read_bytes_per_second, |zone| zone.read_bytes_per_second)
    }

    /// Expected time for a read of `bytes` somewhere in the stored data.
    pub fn read_seconds(&self, bytes: u32) -> f64 {
        self.random_positioning_seconds() + self.transfer_seconds(bytes)
    }

    /// The time that the slotted schedulers set aside for a read. A slot holds a default block after the longest seek
    /// and a whole turn, in the slowest zone. A longer read takes several slots, and short ones share one.
    pub fn slot_seconds(&self, bytes: u32) -> f64 {
        let slowest =
            self.zones.iter().map(|zone| zone.read_bytes_per_second).fold(self.read_bytes_per_second, f64::min);
        let worst = |bytes| self.far_positioning_seconds + self.rotation_seconds / 2.0 + f64::from(bytes) / slowest;
        let (slot, needed) = (worst(SLOT_BYTES), worst(bytes));
        if needed > slot { slot * (needed / slot).ceil() } else { slot / (slot / needed).floor() }
    }

    /// How much a stream should read at a time from this disk.
    pub fn stream_read_bytes(&self, rate: BitRate, block_bytes: u32) -> u32 {
        if self.is_rotational() {
            return block_bytes;
        }
        let bytes = (rate.bytes_per_second() * SOLID_STATE_READ_SECONDS) as u32;
        bytes.min(block_bytes).next_power_of_two().max(PIECE_BYTES).min(block_bytes)
    }

    /// The fraction of what this disk can give to streams that one stream takes, if all its reads
    /// come here. Streams whose shares add up to at most 1 meet their deadlines.
    pub fn stream_share(&self, scheduler: Scheduler, rate: BitRate, read_bytes: u32) -> f64 {
        let read_bytes = self.mean_read_bytes(read_bytes);
        let window = window_seconds(rate, read_bytes);
        let reads_per_second = rate.bytes_per_second() / f64::from(read_bytes);
        let busy = match scheduler {
            _ if !self.is_rotational() => reads_per_second * self.queued_seconds(read_bytes, window),
            Scheduler::Fifo => reads_per_second * self.queued_seconds(read_bytes, window),
            Scheduler::Scan => reads_per_second * self.cycled_seconds(read_bytes, window),
            Scheduler::DeadlineScan | Scheduler::Unspecified => {
                reads_per_second * self.swept_seconds(read_bytes, window)
            }
            // All streams may ask at once, so their slots must fit in the window. The rest of the period is spare.
            Scheduler::FixedStretch | Scheduler::BubbleUp => self.slot_seconds(read_bytes) / window,
        };
        busy / (1.0 - BEST_EFFORT_SHARE)
    }

    fn transfer_seconds(&self, bytes: u32) -> f64 {
        f64::from(bytes) / self.counted_bytes_per_second()
    }

    /// A random read, and the idle time that keeps a queue of them short. At load ρ, by Kingman's bound, a wait
    /// exceeds t with a chance of exp(-2 t (1 - ρ) / (ρ × service time)).
    fn queued_seconds(&self, bytes: u32, window: f64) -> f64 {
        let service = self.read_seconds(bytes);
        service * (1.0 - LATE_CHANCE.ln() * service / (2.0 * window.min(OPENING_WINDOW_SECONDS)))
    }

    /// A read in the worst cycle: evenly spaced, since seek time is concave, and after a whole turn.
    fn cycled_seconds(&self, bytes: u32, window: f64) -> f64 {
        let reads = (cycle_seconds(window) / self.read_seconds(bytes)).max(1.0);
        self.positioning_seconds(self.span / reads) + self.rotation_seconds / 2.0 + self.transfer_seconds(bytes)
    }

    /// A read waits for the sweep for at most half its window, which leaves the other half for bursts and starts. A fast
    /// stream must therefore often be fetched out of turn, and pays for the seeks there and back.
    fn swept_seconds(&self, bytes: u32, window: f64) -> f64 {
        let transfer = self.transfer_seconds(bytes);
        let in_turn = self.tour_positioning_seconds(LONG_SWEEP_SECONDS / (transfer + self.near_positioning_seconds));
        let out_of_turn = (1.0 - window / 2.0 / USUAL_SWEEP_SECONDS).max(0.0);
        transfer + in_turn + out_of_turn * 2.0 * (self.random_positioning_seconds() - in_turn)
    }
}
