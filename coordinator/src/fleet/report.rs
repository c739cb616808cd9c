//! Validates what nodes report, so that admission and routing can compute with it and need no checks of their own.

use capstan_proto::{
    failure::Failure,
    limits::MAX_NODE_DISKS,
    v1::{DiskProfile, DiskReport, DiskState, ReportNodeRequest},
};
use capstan_scheduler::platter::MAX_BANDS;
use prost::Message;

const MAX_TROUBLE_BYTES: usize = 512;
const MAX_PLATTER_BYTES: usize = 16 << 10;
const MAX_DRIVES: usize = 16;
const MAX_DRIVE_BYTES: usize = 1 << 10;
const MAX_ZONES: usize = 256;

pub(super) fn check(request: &ReportNodeRequest) -> Result<(), Failure> {
    match request.disks.len() {
        count if count > MAX_NODE_DISKS => {
            Err(Failure::invalid(format!("the node reports {count} disks; the limit is {MAX_NODE_DISKS}")))
        }
        _ => Ok(()),
    }
}

/// Bounds the size of a disk's report, and marks a disk that reports nonsense as failed. Refusing the report would take
/// the node's other disks down too.
pub(super) fn clean(mut report: DiskReport, known_capacity_bytes: u64) -> DiskReport {
    report.trouble.truncate(report.trouble.floor_char_boundary(MAX_TROUBLE_BYTES));
    report.trouble = report.trouble.replace(char::is_control, " ");
    report.profile = report.profile.filter(is_usable);
    report.platter = report.platter.filter(|platter| platter.encoded_len() <= MAX_PLATTER_BYTES);
    report.drives.retain(|drive| drive.encoded_len() <= MAX_DRIVE_BYTES && !drive.detail.contains(char::is_control));
    // The worst drives come first, so that truncating a large pool's list drops only healthy ones.
    report.drives.sort_by_key(|drive| std::cmp::Reverse(drive.condition));
    report.drives.truncate(MAX_DRIVES);
    if report.capacity_bytes == 0 {
        report.capacity_bytes = known_capacity_bytes;
    }
    let complaint = match report.state() {
        DiskState::Unspecified => "it reports no state",
        DiskState::Up | DiskState::Slow if report.profile.is_none() => "it reports no usable measure of its speed",
        _ => return report,
    };
    DiskReport { state: DiskState::Failed.into(), trouble: complaint.to_owned(), ..report }
}

fn is_usable(profile: &DiskProfile) -> bool {
    let is_rate = |rate: f64| rate.is_finite() && rate > 0.0;
    let is_fraction = |fraction: f64| (0.0..=1.0).contains(&fraction);
    let times = [
        profile.near_positioning_seconds,
        profile.far_positioning_seconds,
        profile.rotation_seconds,
        profile.sync_seconds,
    ];
    times.iter().all(|seconds| seconds.is_finite() && *seconds >= 0.0)
        && is_rate(profile.read_bytes_per_second)
        && is_rate(profile.write_bytes_per_second)
        && is_fraction(profile.span)
        && profile.zones.len() <= MAX_ZONES
        && profile.zones.iter().all(|zone| is_fraction(zone.start) && is_rate(zone.read_bytes_per_second))
        && profile.bands.len() <= MAX_BANDS
        && profile.bands.iter().all(|band| is_fraction(band.start) && is_fraction(band.end))
}
