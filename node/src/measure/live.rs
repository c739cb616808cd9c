//! Corrects a measured profile from service times, and says when it is too far off to correct.

use capstan_proto::{
    limits::{CHUNK_BYTES, DEFAULT_BLOCK_BYTES, PIECE_BYTES},
    v1::DiskProfile,
};

use super::{factor::Factor, spread::Spread, survey::SPINNING_SECONDS};
use crate::scheduler::{Class, Request};

/// On a hard disk, what takes less of its expected time than this did not reach the platter.
const UNREAL_RATIO: f64 = 0.6;
/// What takes more is a matter for the disk's health, and corrects the profile no further.
const SICK_RATIO: f64 = 4.0;
/// A correction beyond this calls for a new measurement.
const FAR_OFF_FACTOR: f64 = 1.5;
/// Only a new measurement can make a disk quicker than this.
const LEAST_FACTOR: f64 = 0.8;
/// Reads in a row that must all be far off.
const STREAK_READS: u32 = 3;
/// How long a hard disk must be unreally quick before that is looked into: one that has shown its seeks, or any other.
const PROVEN_TIMEOUT_SECONDS: f64 = 600.0;
const UNPROVEN_TIMEOUT_SECONDS: f64 = 5.0;
/// The zones that viewers are watching are averaged over about this long, together with a few reads of mean pace.
const WATCHED_SECONDS: f64 = 8.0;
const MEAN_READS: f64 = 20.0;

/// What an operation should take by the measured profile.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Expected {
    pub(crate) seconds: f64,
    seeks: bool,
}

/// Why the disk should be measured again.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Doubt {
    /// It was taken for a solid-state disk.
    MaySpin,
    /// It has long been far quicker than a hard disk of its profile.
    TooQuick,
    /// The correction is large, or the data has spread far beyond what was measured.
    Inexact,
}

/// Streams' recent reads, in blocks. A crowd that gathers on slow zones must show before it has all been let in.
#[derive(Default)]
struct Watched {
    reads: f64,
    /// What they took beyond the same reads at the stored data's mean pace.
    excess_reads: f64,
    faded_at: f64,
}

impl Watched {
    fn fade(&mut self, now: f64) {
        let kept = (-(now - self.faded_at).max(0.0) / WATCHED_SECONDS).exp();
        *self = Self { reads: self.reads * kept, excess_reads: self.excess_reads * kept, faded_at: now };
    }

    fn add(&mut self, pace: f64, reads: f64) {
        self.reads += reads;
        self.excess_reads += reads * (pace - 1.0);
    }

    /// Seconds for a byte, over that of all stored data.
    fn pace(&self) -> f64 {
        1.0 + self.excess_reads / (self.reads + MEAN_READS)
    }
}

pub(crate) struct LiveProfile {
    measured: DiskProfile,
    device_bytes: f64,
    spread: Spread,
    arm_position: f64,
    reads: Factor,
    writes: Factor,
    syncs: Factor,
    watched: Watched,
    /// Since when, and how many, reads in a row have been unlike the disk's kind.
    streak: Option<(f64, u32)>,
    /// Seconds for a byte of the stored data.
    stored_pace: f64,
}

impl LiveProfile {
    pub(crate) fn new(measured: DiskProfile, device_bytes: u64, spread: Spread) -> Self {
        let most = if measured.is_rotational() { SICK_RATIO } else { 2.0 * SICK_RATIO };
        Self {
            device_bytes: device_bytes as f64,
            arm_position: 0.0,
            reads: Factor::within(LEAST_FACTOR, most),
            writes: Factor::within(LEAST_FACTOR, most),
            syncs: Factor::within(0.1, 50.0),
            watched: Watched::default(),
            streak: None,
            stored_pace: spread.seconds_per_byte(&measured),
            spread,
            measured,
        }
    }

    pub(crate) fn measured(&self) -> &DiskProfile {
        &self.measured
    }

    pub(crate) fn set_spread(&mut self, spread: Spread) {
        (self.stored_pace, self.spread) = (spread.seconds_per_byte(&self.measured), spread);
    }

    /// Call it for every operation, as it begins.
    pub(crate) fn begin(&mut self, request: &Request) -> Expected {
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
    pub(crate) fn observe(&mut self, request: &Request, expected: Expected, seconds: f64, now: f64) {
        let is_rotational = self.measured.is_rotational();
        let is_unreal = is_rotational && seconds < UNREAL_RATIO * expected.seconds;
        let factor = match request.class {
            Class::Sync => return self.syncs.observe(seconds, expected.seconds),
            Class::Write => &mut self.writes,
            _ => &mut self.reads,
        };
        // Short operations say little about the blocks that capacity is counted in.
        if !is_unreal && request.bytes >= PIECE_BYTES {
            factor.observe(seconds, expected.seconds);
        }
        if request.class != Class::Write && expected.seeks {
            let is_odd = is_unreal || (!is_rotational && seconds > SPINNING_SECONDS + 2.0 * expected.seconds);
            let (since, reads) = self.streak.unwrap_or((now, 0));
            self.streak = is_odd.then_some((since, reads.saturating_add(1)));
        }
        self.age(now);
        if matches!(request.class, Class::Stream | Class::Start) {
            let pace = 1.0 / self.measured.bytes_per_second_at(request.position) / self.stored_pace;
            self.watched.add(pace, f64::from(request.bytes) / f64::from(DEFAULT_BLOCK_BYTES));
        }
    }

    /// Forgets by degrees where streams have been reading.
    pub(crate) fn age(&mut self, now: f64) {
        self.watched.fade(now);
    }

    /// The disk has turned out to be sick, so what it has just shown is not its nature.
    pub(crate) fn forget_recent(&mut self) {
        [&mut self.reads, &mut self.writes, &mut self.syncs].into_iter().for_each(Factor::forget_recent);
        self.dismiss_doubt();
    }

    pub(crate) fn dismiss_doubt(&mut self) {
        self.streak = None;
    }

    /// A few more reads would settle whether the disk is of another kind.
    pub(crate) fn is_curious(&self) -> bool {
        !self.measured.is_rotational() && self.streak.is_some_and(|(_, reads)| reads < STREAK_READS)
    }

    pub(crate) fn doubt(&self, now: f64) -> Option<Doubt> {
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
        let is_far_off = self.reads.value() > FAR_OFF_FACTOR || self.reads.value() <= LEAST_FACTOR;
        (odd_since.is_none() && (has_outgrown || is_far_off)).then_some(Doubt::Inexact)
    }

    /// The profile to plan with.
    pub(crate) fn corrected(&self) -> DiskProfile {
        let (mut profile, slowness) = (self.measured.clone(), self.reads.value());
        let write_ratio = profile.write_bytes_per_second / profile.read_bytes_per_second;
        profile.near_positioning_seconds *= slowness;
        profile.far_positioning_seconds *= slowness;
        profile.zones.iter_mut().for_each(|zone| zone.read_bytes_per_second /= slowness);
        // Viewers who crowd into slow zones lower the rate. Those in fast ones do not raise it, since they may move.
        let pace = self.stored_pace * self.watched.pace().max(1.0);
        profile.read_bytes_per_second = 1.0 / (pace * slowness);
        profile.write_bytes_per_second = write_ratio / (pace * self.writes.value());
        profile.sync_seconds *= self.syncs.value();
        profile.span = self.spread.span();
        profile
    }
}
