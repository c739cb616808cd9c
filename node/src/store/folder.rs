//! What the store asks of a file system. Tests supply one that loses power.

use std::{
    fs::{self, File, OpenOptions},
    io::{self, ErrorKind},
    os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt},
    path::{Path, PathBuf},
    sync::Arc,
};

use capstan_proto::files::{DirLock, sync_dir};
use rustix::{
    fs::{Advice, FallocateFlags, OFlags},
    io::Errno,
};

use crate::measure::Device;

const MAX_RUNS_PER_FILE: usize = 16_384;
const SYSTEM_FOLDERS: [&str; 3] = ["/", "/var", "/home"];

/// Whether a file's bytes pass through the page cache.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Access {
    Buffered,
    /// Offsets, lengths and buffers are aligned to a page.
    Direct,
}

/// A part of a file that is contiguous on the device.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Run {
    pub(crate) offset: u64,
    pub(crate) bytes: u64,
    /// Where it begins, as a fraction of the device.
    pub(crate) position: f64,
}

pub(crate) trait Folder: Send + Sync {
    fn names(&self) -> io::Result<Vec<String>>;
    /// Creates the file if need be. It survives a power cut only after `sync`.
    fn open(&self, name: &str, access: Access) -> io::Result<Arc<dyn StoreFile>>;
    fn sync(&self) -> io::Result<()>;
    /// What may still be claimed, after leaving room for others.
    fn spare_bytes(&self) -> io::Result<u64>;
    fn device_bytes(&self) -> u64;
}

pub(crate) trait StoreFile: Send + Sync {
    fn length(&self) -> io::Result<u64>;
    /// Fills `buffer`, or fails with `UnexpectedEof`.
    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;
    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;
    /// Sets space aside, lengthening the file if need be.
    fn allocate(&self, offset: u64, bytes: u64) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
    /// In the file's order. Empty where the file system does not tell.
    fn runs(&self) -> Vec<Run>;
}

/// A real folder, which stays locked for as long as anything can write to it.
pub(crate) struct LockedFolder {
    place: ScratchFolder,
    _lock: Arc<DirLock>,
}

impl LockedFolder {
    pub(crate) fn new(path: &Path, device: Device, lock: Arc<DirLock>) -> Self {
        Self { place: ScratchFolder::new(path, device), _lock: lock }
    }
}

impl Folder for LockedFolder {
    fn names(&self) -> io::Result<Vec<String>> {
        fs::read_dir(&self.place.path)?.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect()
    }

    fn open(&self, name: &str, access: Access) -> io::Result<Arc<dyn StoreFile>> {
        let path = self.place.path.join(name);
        let file = OpenOptions::new().read(true).write(true).create(true).truncate(false).mode(0o600).open(path)?;
        self.place.adopt(file, access)
    }

    fn sync(&self) -> io::Result<()> {
        sync_dir(&self.place.path)
    }

    fn spare_bytes(&self) -> io::Result<u64> {
        self.place.spare_bytes()
    }

    fn device_bytes(&self) -> u64 {
        self.place.device_bytes()
    }
}

/// A folder whose files have no names, so that the file system frees them when they are closed, or after a crash.
pub(crate) struct ScratchFolder {
    path: PathBuf,
    device: Device,
    holds_system: bool,
}

impl ScratchFolder {
    pub(crate) fn new(path: &Path, device: Device) -> Self {
        let file_system = |path: &Path| fs::metadata(path).ok().map(|metadata| metadata.dev());
        let holds_system = SYSTEM_FOLDERS.iter().any(|system| file_system(Path::new(system)) == file_system(path));
        Self { path: path.to_owned(), device, holds_system }
    }

    fn adopt(&self, file: File, access: Access) -> io::Result<Arc<dyn StoreFile>> {
        if access == Access::Direct {
            match rustix::fs::fcntl_setfl(&file, OFlags::DIRECT) {
                Err(Errno::INVAL) => tracing::debug!(path = ?self.path, "the file system refuses direct I/O"),
                result => result?,
            }
        }
        // A sync that failed may have left pages in the cache that are not on the disk.
        rustix::fs::fadvise(&file, 0, None, Advice::DontNeed).ok();
        Ok(Arc::new(DeviceFile { file, device: self.device.clone() }))
    }
}

impl Folder for ScratchFolder {
    fn names(&self) -> io::Result<Vec<String>> {
        Ok(Vec::new())
    }

    fn open(&self, _name: &str, access: Access) -> io::Result<Arc<dyn StoreFile>> {
        self.adopt(tempfile::tempfile_in(&self.path)?, access)
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn spare_bytes(&self) -> io::Result<u64> {
        let space = rustix::fs::statvfs(&self.path)?;
        let total_bytes = space.f_blocks.saturating_mul(space.f_frsize);
        let left_for_others =
            if self.holds_system { (total_bytes / 20).min(4 << 30) } else { (total_bytes / 100).min(1 << 30) };
        Ok(space.f_bavail.saturating_mul(space.f_frsize).saturating_sub(left_for_others))
    }

    fn device_bytes(&self) -> u64 {
        self.device.size_bytes()
    }
}

struct DeviceFile {
    file: File,
    device: Device,
}

impl StoreFile for DeviceFile {
    fn length(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.len())
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.file.read_exact_at(buffer, offset)
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.file.write_all_at(bytes, offset)
    }

    fn allocate(&self, offset: u64, bytes: u64) -> io::Result<()> {
        match rustix::io::retry_on_intr(|| rustix::fs::fallocate(&self.file, FallocateFlags::empty(), offset, bytes)) {
            Err(Errno::OPNOTSUPP) => self.file.set_len(self.length()?.max(offset + bytes)),
            result => Ok(result?),
        }
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    fn runs(&self) -> Vec<Run> {
        let extents = self.device.extents(&self.file, MAX_RUNS_PER_FILE).into_iter();
        extents.map(|extent| Run { offset: extent.offset, bytes: extent.bytes, position: extent.position }).collect()
    }
}

pub(super) fn is_out_of_space(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge)
}

/// Direct reads report a medium error as `ENODATA`, and a failed integrity check as `EILSEQ` or `EBADMSG`.
pub(crate) fn is_bad_sector(error: &io::Error) -> bool {
    matches!(Errno::from_io_error(error), Some(Errno::IO | Errno::NODATA | Errno::ILSEQ | Errno::BADMSG))
}
