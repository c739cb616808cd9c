//! Keeps enough room in the folder for a coordinator to start, serve reads and delete.

use std::{
    fs::{self, File},
    path::Path,
};

use capstan_proto::limits::MIB;
use rustix::fs::{FallocateFlags, fallocate, statvfs};

const RESERVE_FILE: &str = "reserve";
/// This much space is held in a file while there is room, and is released when something else fills the disk.
const RESERVE_BYTES: u64 = 16 * MIB as u64;
/// Space is low when less is free than this plus the size of a snapshot. Releasing the reserve alone does not end that.
const LOW_BYTES: u64 = 2 * RESERVE_BYTES;

pub(crate) fn release_reserve(dir: &Path) {
    let _ = fs::remove_file(dir.join(RESERVE_FILE));
}

/// Takes or releases the reserve as the free space requires, and returns whether space is low.
pub(super) fn manage_reserve(dir: &Path, snapshot_bytes: u64) -> bool {
    let Ok(stats) = statvfs(dir) else { return false };
    let free_bytes = stats.f_bavail.saturating_mul(stats.f_frsize);
    metrics::gauge!("capstan_coordinator_folder_free_bytes").set(free_bytes as f64);
    let (reserve, low_bytes) = (dir.join(RESERVE_FILE), LOW_BYTES.saturating_add(snapshot_bytes));
    // Errors are ignored here: a file system that cannot preallocate simply has no reserve.
    if free_bytes < RESERVE_BYTES {
        release_reserve(dir);
    } else if free_bytes.saturating_sub(2 * RESERVE_BYTES) > low_bytes
        && !fs::metadata(&reserve).is_ok_and(|file| file.len() == RESERVE_BYTES)
    {
        let _ = File::create(reserve).map(|file| fallocate(file, FallocateFlags::empty(), 0, RESERVE_BYTES));
    }
    free_bytes < low_bytes
}
