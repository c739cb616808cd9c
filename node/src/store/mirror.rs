//! The files that only back up the index: its mirror and its stamp.
//!
//! Commits do not sync them, so they cost a hard disk no seek until the kernel writes them back. They are written
//! after the index has been synced, so they may lag behind it but never hold what was not durable. The store works
//! without them, as it must on a full file system, so their errors are only logged.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use super::folder::{Access, Folder, StoreFile};

/// The mirror holds each page of the log in use, at the same offset.
pub(super) const MIRROR_NAME: &str = "index.mirror";

/// A file that the store can do without. The first error in writing it is logged, and the rest are ignored.
pub(super) struct OptionalFile {
    name: &'static str,
    file: Option<Arc<dyn StoreFile>>,
    has_warned: AtomicBool,
}

impl OptionalFile {
    pub(super) fn open(folder: &dyn Folder, name: &'static str) -> Self {
        let file = folder.open(name, Access::Buffered);
        let file = file.inspect_err(|error| tracing::warn!("going on without a disk's {name}: {error}")).ok();
        Self { name, file, has_warned: AtomicBool::new(false) }
    }

    pub(super) fn get(&self) -> Option<&dyn StoreFile> {
        self.file.as_deref()
    }

    pub(super) fn named(&self) -> Option<(&'static str, Arc<dyn StoreFile>)> {
        Some((self.name, self.file.clone()?))
    }

    pub(super) fn write(&self, offset: u64, bytes: &[u8]) {
        self.attempt(|file| file.write(offset, bytes));
    }

    pub(super) fn grow_to(&self, bytes: u64) {
        self.attempt(|file| if file.length()? < bytes { file.allocate(0, bytes) } else { Ok(()) });
    }

    pub(super) fn sync(&self) {
        self.attempt(|file| file.sync());
    }

    fn attempt(&self, change: impl FnOnce(&dyn StoreFile) -> io::Result<()>) {
        if let Some(Err(error)) = self.get().map(change)
            && !self.has_warned.swap(true, Relaxed)
        {
            tracing::warn!("cannot write a disk's {}: {error}; it is brought up to date at the next start", self.name);
        }
    }
}
