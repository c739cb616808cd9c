//! Tells a hard disk by its writes, for when a cache answers its reads.
//!
//! A cache can hold everything that there is to read on a new disk: ZFS's and many FUSE file systems' ignore direct I/O,
//! and so does that of a virtual machine's host or of the drive itself. A sync, though, has to reach the medium. Its
//! time alone says little, since many solid-state disks flush slowly and a busy machine delays everything. So a sync of
//! one page is compared with a sync of many pages that lie far apart, each of which costs a hard disk a seek.

use std::{fs::File, io, os::unix::fs::FileExt, path::Path, time::Instant};

use capstan_proto::limits::MIB;
use rustix::fs::{FallocateFlags, fallocate, statvfs};

use super::samples::{PAGE_BYTES, Pages};
use crate::copy_on_write::prefer_in_place;

const SCATTERED_PAGES: u64 = 32;
/// Several tracks of a platter lie between one page and the next, unless the file system is too small for that.
const MOST_STRIDE_BYTES: u64 = 4 * MIB as u64;
const LEAST_STRIDE_BYTES: u64 = 64 << 10;
/// Even with its writes in the best order, a hard disk takes at least this long from one to the next.
const LEAST_SEEK_SECONDS: f64 = 1e-3;
const ROUNDS: usize = 8;
const RUN_BYTES: u32 = 32 * MIB;

/// The seconds that a sync took after writing one page, and after writing the scattered ones.
#[derive(Clone, Copy)]
pub(crate) struct Round {
    pub(super) single_seconds: f64,
    pub(super) scattered_seconds: f64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum WritePace {
    Seeks,
    /// Scattered pages cost little more than one. A file system that copies on write lays them side by side.
    NoSeeks {
        least_sync_seconds: f64,
    },
}

impl WritePace {
    /// Decides whether writes seek. Nearly every round must show seeks, which a busy machine's delays do not bring
    /// about.
    pub(crate) fn find(mut time_round: impl FnMut() -> io::Result<Round>) -> io::Result<Self> {
        let (mut quick_rounds, mut least_sync_seconds) = (0, f64::INFINITY);
        for _ in 0..ROUNDS {
            let Round { single_seconds, scattered_seconds } = time_round()?;
            least_sync_seconds = least_sync_seconds.min(single_seconds).min(scattered_seconds);
            if scattered_seconds < 1.5 * single_seconds + SCATTERED_PAGES as f64 * LEAST_SEEK_SECONDS {
                quick_rounds += 1;
            }
            if quick_rounds == 2 {
                return Ok(Self::NoSeeks { least_sync_seconds });
            }
        }
        Ok(Self::Seeks)
    }
}

/// A file with no name, which the file system frees when it is dropped, or after a crash.
pub(crate) struct SeekTestFile {
    file: File,
    stride_bytes: u64,
}

impl SeekTestFile {
    pub(crate) fn create(dir: &Path) -> io::Result<Self> {
        let space = statvfs(dir)?;
        let room_bytes = space.f_bavail.saturating_mul(space.f_frsize) / 4;
        let stride_bytes =
            MOST_STRIDE_BYTES.min(room_bytes / SCATTERED_PAGES / LEAST_STRIDE_BYTES * LEAST_STRIDE_BYTES);
        if stride_bytes == 0 {
            return Err(io::ErrorKind::StorageFull.into());
        }
        let test_file = Self { file: tempfile::tempfile_in(dir)?, stride_bytes };
        prefer_in_place(&test_file.file);
        // The space between the pages must be taken too, or the file system could put them side by side.
        let is_claimed = fallocate(&test_file.file, FallocateFlags::empty(), 0, SCATTERED_PAGES * stride_bytes).is_ok();
        // The first write to a place changes the file system's records, so it is not timed.
        test_file.write(SCATTERED_PAGES, if is_claimed { PAGE_BYTES } else { stride_bytes as u32 })?;
        Ok(test_file)
    }

    pub(crate) fn time_round(&self) -> io::Result<Round> {
        let single_seconds = self.write(1, PAGE_BYTES)?;
        Ok(Round { single_seconds, scattered_seconds: self.write(SCATTERED_PAGES, PAGE_BYTES)? })
    }

    /// Writes and syncs, and returns the seconds taken. The writes are buffered, so a disk with no arm takes all at
    /// once.
    fn write(&self, places: u64, bytes: u32) -> io::Result<f64> {
        let (mut pages, began) = (Pages::random(bytes), Instant::now());
        (0..places).try_for_each(|place| self.file.write_all_at(pages.first(bytes), place * self.stride_bytes))?;
        self.file.sync_data()?;
        Ok(began.elapsed().as_secs_f64())
    }
}

/// Measures the bytes a second at which a long write is synced. Filling the cache is not timed, since through FUSE that
/// is bound by the processor. Other programs only ever slow a sync down, so the best time counts.
pub(super) fn durable_rate(dir: &Path) -> io::Result<f64> {
    let (file, mut pages, mut least_seconds) = (tempfile::tempfile_in(dir)?, Pages::random(RUN_BYTES), f64::INFINITY);
    for _ in 0..3 {
        file.write_all_at(pages.first(RUN_BYTES), 0)?;
        let began = Instant::now();
        file.sync_data()?;
        least_seconds = least_seconds.min(began.elapsed().as_secs_f64());
    }
    Ok(f64::from(RUN_BYTES) / least_seconds.max(1e-6))
}
