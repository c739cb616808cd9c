//! What a recording costs a disk, and when its writes go ahead of streams.
//!
//! A recording's bytes are normally written twice: to a log that all the disk's recordings share, and later as whole blocks.
//! A disk that has no time for that has its recordings cut short blocks, which are written once and never logged. So the price is
//! the greater of two writes in the fastest zone and one in the slowest, and holds wherever the disk has space left.

use capstan_proto::{units::BitRate, v1::DiskProfile};

use crate::{
    arm::{Arm, Waiting},
    backlog::Backlog,
    cost::BEST_EFFORT_SHARE,
};

/// How often a hard disk logs the new bytes of its recordings.
pub const ROUND_SECONDS: f64 = 0.8;
/// A disk's write rate is measured on single blocks, each of which pays for being submitted and for the file system's
/// records. A hard disk with at least this fraction of its read rate takes a long run of them as fast as its platter passes.
const SINGLE_WRITE_RATIO: f64 = 0.8;
/// The most of its time that a hard disk plans to use. The rest lets it catch up.
const PLANNED_SHARE: f64 = 0.86;
/// The syncs in a second while the log, short blocks and whole blocks take turns.
const SYNCS_PER_SECOND: f64 = 4.0;
/// Streams that are being crowded out take less time than they need, so what they take counts for this much more.
const STREAM_WEIGHT: f64 = 2.0;
/// Short blocks cost about this many more syncs in each round, once recordings take `BUSY_SHARE` of a disk.
const FURTHER_SYNCS: f64 = 2.0;
const BUSY_SHARE: f64 = 0.4;
const NEARLY_ALL: f64 = 0.995;
/// A write that is not yet due waits while streams press the disk harder than this, or than the second figure if it
/// needs no seek.
const YIELDING_PRESSURE: f64 = 0.45;
const YIELDING_PRESSURE_IN_RUN: f64 = 0.55;
/// The slack that streams keep when such a write goes first.
const KEPT_SLACK_SECONDS: f64 = 0.3;

/// The fraction of a disk's capacity for streams that one copy of a recording takes.
pub fn share(disk: &DiskProfile, rate: BitRate) -> f64 {
    let seconds_per_byte = (2.0 / read_rate(disk, f64::max)).max(1.0 / read_rate(disk, f64::min)) / write_ratio(disk);
    rate.bytes_per_second() * seconds_per_byte / (1.0 - BEST_EFFORT_SHARE)
}

/// The bytes a second that a hard disk can write for recordings, to its log and as blocks, while streams take
/// `stream_share` of its time. With no `position` it counts on the slowest zone. A solid-state disk has no such limit,
/// since its price covers two writes everywhere.
pub fn write_budget(disk: &DiskProfile, position: Option<f64>, stream_share: f64) -> Option<f64> {
    let zone = position.and_then(|position| disk.zones.iter().rfind(|zone| zone.start <= position));
    let rate = zone.map_or(read_rate(disk, f64::min), |zone| zone.read_bytes_per_second) * write_ratio(disk);
    let sync_share = SYNCS_PER_SECOND * (disk.sync_seconds + disk.near_positioning_seconds);
    disk.is_rotational().then_some(rate * (PLANNED_SHARE - sync_share - STREAM_WEIGHT * stream_share))
}

fn read_rate(disk: &DiskProfile, choose: fn(f64, f64) -> f64) -> f64 {
    disk.zones.iter().map(|zone| zone.read_bytes_per_second).fold(disk.read_bytes_per_second, choose)
}

fn write_ratio(disk: &DiskProfile) -> f64 {
    let measured = disk.write_bytes_per_second / disk.read_bytes_per_second;
    if disk.is_rotational() { (measured / SINGLE_WRITE_RATIO).min(1.0) } else { measured }
}

/// The fraction that a disk gives up once it has any recording: a seek and a sync in each round.
pub fn overhead(disk: &DiskProfile) -> f64 {
    // A solid-state disk goes on reading while it syncs.
    let seconds = if disk.is_rotational() { disk.sync_seconds + disk.near_positioning_seconds } else { 0.0 };
    seconds / ROUND_SECONDS / (1.0 - BEST_EFFORT_SHARE)
}

/// The further fraction that streams cannot have on a disk whose recordings take `share`. Beside streams they turn to short
/// blocks, which need more syncs and break up the arm's sweeps. It never fills the disk, so it keeps no recording out.
pub fn kept_from_streams(disk: &DiskProfile, share: f64) -> f64 {
    (FURTHER_SYNCS * overhead(disk) * (share / BUSY_SHARE).min(1.0)).min(NEARLY_ALL - share).max(0.0)
}

/// The recordings' operations that wait for one disk, in order of deadline.
#[derive(Default)]
pub(super) struct RecordingQueue(pub(super) Vec<Waiting>);

impl RecordingQueue {
    /// Returns the operation that should go before all else now. Until its deadline it gives way to starts, and to
    /// streams that are short of time.
    pub(super) fn first(&self, arm: &Arm, backlog: &Backlog, pressure: f64, has_starts: bool, now: f64) -> Option<u64> {
        let first = self.0.first()?;
        let limit = if arm.is_at(&first.request) { YIELDING_PRESSURE_IN_RUN } else { YIELDING_PRESSURE };
        let can_be_spared =
            !has_starts && pressure < limit && backlog.slack_seconds() > KEPT_SLACK_SECONDS + arm.detour_seconds(first);
        (now >= first.request.deadline || can_be_spared).then_some(first.request.id)
    }
}
