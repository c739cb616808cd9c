//! The local folder in which changes wait, and the limit on its use. Its files have no names, so the kernel frees them
//! however the process ends.

use std::{
    fs::File,
    io,
    path::PathBuf,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use capstan_proto::units::format_bytes;

/// Changes are staged in pages of this size. The first write to a page fetches the rest of it from the cluster.
pub(super) const PAGE_BYTES: u64 = 256 << 10;

pub(crate) struct Staging {
    folder: PathBuf,
    limit_pages: u64,
    used_pages: AtomicU64,
}

impl Staging {
    /// Checks that files can be made in the folder. The default limit is half of its free space.
    pub(crate) fn open(folder: PathBuf, limit_bytes: Option<u64>) -> io::Result<Self> {
        let space = rustix::fs::fstatvfs(tempfile::tempfile_in(&folder)?)?;
        let limit_bytes = limit_bytes.unwrap_or(space.f_bavail * space.f_frsize / 2);
        tracing::info!(?folder, limit = format_bytes(limit_bytes), "staging writes");
        Ok(Self { folder, limit_pages: limit_bytes / PAGE_BYTES, used_pages: AtomicU64::new(0) })
    }

    /// For a read-only mount.
    pub(crate) fn none() -> Self {
        Self { folder: PathBuf::new(), limit_pages: 0, used_pages: AtomicU64::new(0) }
    }

    pub(super) fn new_file(&self) -> io::Result<File> {
        tempfile::tempfile_in(&self.folder)
    }

    /// The most pages that a file may hold and still count as small.
    pub(super) fn small_file_pages(&self) -> u64 {
        (self.limit_pages / 32).max(8)
    }

    /// Takes room for one more page of a file that holds `held`. The last eighth of the room is for small files, so that
    /// one long copy does not make every other write fail.
    pub(super) fn reserve(&self, held: u64) -> bool {
        let limit = self.limit_pages - if held < self.small_file_pages() { 0 } else { self.limit_pages / 8 };
        self.used_pages.fetch_update(Relaxed, Relaxed, |used| (used < limit).then_some(used + 1)).is_ok()
    }

    pub(super) fn release(&self, pages: u64) {
        let used = self.used_pages.fetch_sub(pages, Relaxed);
        assert!(used >= pages, "more pages were released than reserved");
    }
}
