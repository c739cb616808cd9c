//! Corrects a disk's measured profile from the service times seen in use, and says when the disk must be measured
//! again.
//!
//! The driver calls [`LiveProfile::begin`] and [`LiveProfile::observe`] around each operation, and gives
//! [`LiveProfile::corrected`] to the scheduler and to admission.

mod factor;
mod spread;

use capstan_proto::{
    limits::{CHUNK_BYTES, DEFAULT_BLOCK_BYTES, PIECE_BYTES},
    v1::DiskProfile,
};

use self::factor::Factor;
use crate::{
    disk::DiskModel,
    request::{Class, Request},
};

pub use self::spread::{Spread, Stored};

/// Few of a hard disk's random reads are quicker than this, and few of any other disk's are slower.
pub const SPINNING_SECONDS: f64 = 2e-3;
/// A hard disk's operation that takes less than this fraction of its expected time was answered by a cache.
const CACHED_RATIO: f64 = 0.6;
/// The most that a correction can slow a profile. Longer service times are left to the disk's health check.
const FAULTY_RATIO: f64 = 4.0;
/// A correction beyond this calls for a new measurement.
const REMEASURE_FACTOR: f64 = 1.5;
/// The most that a correction can speed up a profile. Only a new measurement can go further.
const LEAST_FACTOR: f64 = 0.8;
/// This many reads in a row must be unlike the disk's kind before that kind is doubted.
const STREAK_READS: u32 = 3;
/// How long a hard disk must be implausibly quick before it is measured again. The wait is long if its measurement
/// showed clear seeks, and short otherwise.
const PROVEN_TIMEOUT_SECONDS: f64 = 600.0;
const UNPROVEN_TIMEOUT_SECONDS: f64 = 5.0;
/// The rate at which streams are reading is averaged over about this long.
const RECENT_SECONDS: f64 = 8.0;
/// That average includes this many imaginary reads at the stored data's mean rate, so that a few reads cannot move it.
const PRIOR_READS: f64 = 20.0;

/// What an operation should take by the measured profile.
#[derive(Clone, Copy, Debug)]
pub struct Expected {
    /// The positioning and the transfer together.
    pub seconds: f64,
    seeks: bool,
}

/// Why the disk should be measured again.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Doubt {
    /// The disk was taken for solid-state, but its reads are as slow as seeks.
    MaySpin,
    /// The disk has long been far quicker than a hard disk with its profile could be.
    TooQuick,
    /// The correction is large, or the data has spread far beyond what was measured.
    Inexact,
}

/// The recent reads of streams, counted in default blocks. If many viewers gather on slow zones, the disk's rate must
/// fall before admission has let them all in.
#[derive(Default)]
struct RecentReads {
    reads: f64,
    /// The time that the reads took beyond what they would at the stored data's mean rate, in units of one such read.
    excess_reads: f64,
    faded_at: f64,
}

impl RecentReads {
    fn fade(&mut self, now: f64) {
        let kept = (-(now - self.faded_at).max(0.0) / RECENT_SECONDS).exp();
        *self = Self { reads: self.reads * kept, excess_reads: self.excess_reads * kept, faded_at: now };
    }

    fn add(&mut self, pace: f64, reads: f64) {
        self.reads += reads;
        self.excess_reads += reads * (pace - 1.0);
    }

    /// The time that a byte of these reads takes, relative to the mean over all stored data.
    fn pace(&self) -> f64 {
        1.0 + self.excess_reads / (self.reads + PRIOR_READS)
    }
}

/// A measured profile, with the corrections that have been learnt since.
pub struct LiveProfile {
    measured: DiskProfile,
    device_bytes: f64,
    spread: Spread,
    arm_position: f64,
    reads: Factor,
    writes: Factor,
    syncs: Factor,
    recent_reads: RecentReads,
    /// The start time and the length of the current run of reads that are unlike the disk's kind.
    streak: Option<(f64, u32)>,
    /// The mean time to transfer one byte of the stored data, in seconds.
    stored_pace: f64,
}

impl LiveProfile {
    /// Starts with no corrections.
    pub fn new(measured: DiskProfile, device_bytes: u64, spread: Spread) -> Self {
        let most = if measured.is_rotational() { FAULTY_RATIO } else { 2.0 * FAULTY_RATIO };
        Self {
            device_bytes: device_bytes as f64,
            arm_position: 0.0,
            reads: Factor::within(LEAST_FACTOR, most),
            writes: Factor::within(LEAST_FACTOR, most),
            syncs: Factor::within(0.1, 50.0),
            recent_reads: RecentReads::default(),
            streak: None,
            stored_pace: spread.seconds_per_byte(&measured),
            spread,
            measured,
        }
    }

    /// The profile without its corrections.
    pub fn measured(&self) -> &DiskProfile {
        &self.measured
    }

    /// Records where the stored data now lies.
    pub fn set_spread(&mut self, spread: Spread) {
        (self.stored_pace, self.spread) = (spread.seconds_per_byte(&self.measured), spread);
    }

    /// Predicts an operation's time. Call it as each operation begins, since it also tracks the arm.
    pub fn begin(&mut self, request: &Request) -> Expected {
        let (profile, distance) = (&self.measured, request.position - self.arm_position);
        if request.class == Class::Sync {
            return Expected { seconds: profile.sync_seconds, seeks: true };
        }
        self.arm_position = request.position + f64::from(request.bytes) / self.device_bytes;
        let seeks = !profile.is_rotational() || distance.abs() * self.device_bytes > f64::from(CHUNK_BYTES);
        let positioning = if seeks { profile.positioning_seconds(distance.abs()) } else { 0.0 };
        Expected { seconds: positioning + request.transfer_seconds(profile), seeks }
    }

    /// Learns from an operation that a healthy disk served in `seconds`.
    pub fn observe(&mut self, request: &Request, expected: Expected, seconds: f64, now: f64) {
        let is_rotational = self.measured.is_rotational();
        let is_cached = is_rotational && seconds < CACHED_RATIO * expected.seconds;
        let factor = match request.class {
            Class::Sync => return self.syncs.observe(seconds, expected.seconds),
            Class::Write => &mut self.writes,
            _ => &mut self.reads,
        };
        // Short operations say little about the blocks that capacity is counted in.
        if !is_cached && request.bytes >= PIECE_BYTES {
            factor.observe(seconds, expected.seconds);
        }
        if request.class != Class::Write && expected.seeks {
            let is_odd = is_cached || (!is_rotational && seconds > SPINNING_SECONDS + 2.0 * expected.seconds);
            let (since, reads) = self.streak.unwrap_or((now, 0));
            self.streak = is_odd.then_some((since, reads.saturating_add(1)));
        }
        self.age(now);
        if matches!(request.class, Class::Stream | Class::Start) {
            let pace = 1.0 / self.measured.bytes_per_second_at(request.position) / self.stored_pace;
            self.recent_reads.add(pace, f64::from(request.bytes) / f64::from(DEFAULT_BLOCK_BYTES));
        }
    }

    /// Gradually forgets where streams have been reading.
    pub fn age(&mut self, now: f64) {
        self.recent_reads.fade(now);
    }

    /// Undoes the latest corrections. Call it when the disk turns out to be faulty, since they then reflect the fault.
    pub fn forget_recent(&mut self) {
        [&mut self.reads, &mut self.writes, &mut self.syncs].into_iter().for_each(Factor::forget_recent);
        self.dismiss_doubt();
    }

    /// Forgets the current run of reads that are unlike the disk's kind.
    pub fn dismiss_doubt(&mut self) {
        self.streak = None;
    }

    /// Whether a few more reads would settle if this supposedly solid-state disk is a hard disk.
    pub fn is_curious(&self) -> bool {
        !self.measured.is_rotational() && self.streak.is_some_and(|(_, reads)| reads < STREAK_READS)
    }

    /// Why the disk should be measured again, if it should.
    pub fn doubt(&self, now: f64) -> Option<Doubt> {
        let measured = &self.measured;
        let odd_since = self.streak.filter(|&(_, reads)| reads >= STREAK_READS).map(|(since, _)| since);
        if !measured.is_rotational() {
            return odd_since.map(|_| Doubt::MaySpin);
        }
        let stroke = measured.far_positioning_seconds - measured.near_positioning_seconds;
        let is_proven = measured.span > 0.25 && stroke > measured.near_positioning_seconds;
        let time_limit = if is_proven { PROVEN_TIMEOUT_SECONDS } else { UNPROVEN_TIMEOUT_SECONDS };
        if odd_since.is_some_and(|since| now - since > time_limit) {
            return Some(Doubt::TooQuick);
        }
        let has_outgrown = self.spread.span() > 1.5 * measured.span + 0.05;
        let is_far_off = self.reads.value() > REMEASURE_FACTOR || self.reads.value() <= LEAST_FACTOR;
        (odd_since.is_none() && (has_outgrown || is_far_off)).then_some(Doubt::Inexact)
    }

    /// The profile to plan with.
    pub fn corrected(&self) -> DiskProfile {
        let (mut profile, slowness) = (self.measured.clone(), self.reads.value());
        let write_ratio = profile.write_bytes_per_second / profile.read_bytes_per_second;
        profile.near_positioning_seconds *= slowness;
        profile.far_positioning_seconds *= slowness;
        profile.zones.iter_mut().for_each(|zone| zone.read_bytes_per_second /= slowness);
        // Viewers who crowd into slow zones lower the rate. Those in fast ones do not raise it, since they may move.
        let pace = self.stored_pace * self.recent_reads.pace().max(1.0);
        profile.read_bytes_per_second = 1.0 / (pace * slowness);
        profile.write_bytes_per_second = write_ratio / (pace * self.writes.value());
        profile.sync_seconds *= self.syncs.value();
        profile.span = self.spread.span();
        profile
    }
}
