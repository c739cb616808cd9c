//! Reaches every zone of a new hard disk, by claiming its free space for a moment.

use std::{
    io,
    os::unix::fs::{FileExt, MetadataExt},
    path::Path,
    time::{Duration, Instant},
};

use capstan_proto::limits::MIB;
use rustix::fs::{FallocateFlags, fallocate, statvfs};

use super::{
    BANDS, Device, Run,
    estimate::RUN_BYTES,
    samples::{PAGE_BYTES, Pages, SampleExtent, uncached},
};

const SAMPLE_BYTES: u32 = RUN_BYTES + PAGE_BYTES;
/// Claiming stops after this long, and the zones that it has not reached are estimated.
const CLAIM_TIME: Duration = Duration::from_secs(2);
const CLAIM_STEPS: u64 = 256;
const LEAST_LEFT_BYTES: u64 = 256 * MIB as u64;
const MAX_EXTENTS: usize = 1 << 18;

/// Writes a sample in each band that the free space reaches, and returns each with the seconds that its write took. The
/// samples are in a file with no name, which the file system frees when they are dropped, or after a crash.
pub(super) fn write_samples(dir: &Path, device: &Device) -> io::Result<Vec<(SampleExtent, f64)>> {
    let file = uncached(tempfile::tempfile_in(dir)?);
    let space = statvfs(dir)?;
    let free_bytes = space.f_bavail.saturating_mul(space.f_frsize);
    let is_system_disk = Path::new("/").metadata()?.dev() == dir.metadata()?.dev();
    let left_bytes = LEAST_LEFT_BYTES.max(free_bytes / if is_system_disk { 2 } else { 50 });
    let step_bytes = free_bytes.saturating_sub(left_bytes) / CLAIM_STEPS / u64::from(MIB) * u64::from(MIB);
    let began = Instant::now();
    for step in (0..CLAIM_STEPS).take_while(|_| began.elapsed() < CLAIM_TIME) {
        if fallocate(&file, FallocateFlags::empty(), step * step_bytes, step_bytes).is_err() {
            break;
        }
    }

    let mut extents = device.extents(&file, MAX_EXTENTS);
    extents.retain(|extent| extent.bytes >= SAMPLE_BYTES.into());
    extents.sort_by(|a, b| a.position.total_cmp(&b.position));
    let mut chosen: Vec<_> = (0..BANDS).map(|band| band * extents.len().saturating_sub(1) / (BANDS - 1)).collect();
    chosen.dedup();
    let (mut pages, device_bytes) = (Pages::random(SAMPLE_BYTES), device.size_bytes as f64);
    let write = |extent: &Run| {
        let began = Instant::now();
        file.write_all_at(pages.first(SAMPLE_BYTES), extent.offset)?;
        let (offset, position) = (extent.offset, extent.position);
        let sample = SampleExtent { file: file.clone(), offset, bytes: SAMPLE_BYTES.into(), position, device_bytes };
        Ok((sample, began.elapsed().as_secs_f64()))
    };
    let samples = chosen.iter().filter_map(|&index| extents.get(index)).map(write).collect();
    file.sync_data()?;
    samples
}
