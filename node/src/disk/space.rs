//! Tracks a disk's share of its file system, and gives freed space back to a file system that copies on write.

use std::{
    fs::File,
    sync::{
        Weak,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use capstan_proto::failure::Failure;
use parking_lot::Mutex;
use tokio::time::sleep;

use super::DiskIo;
use crate::{queue::Work, store::Store, threads::blocking};

/// A disk that claims all its space at once stops claiming after this long.
pub(crate) const CLAIM_TIMEOUT: Duration = Duration::from_secs(20);
const TRIM_INTERVAL: Duration = Duration::from_millis(250);

/// What a disk could hold. It is cached, because finding it out asks the file system and so may block.
#[derive(Default)]
pub(crate) struct Capacity {
    /// The node's other disks on the same file system, which may claim the same free space.
    pub(super) sharers: Mutex<Vec<Weak<Store>>>,
    bytes: AtomicU64,
}

impl Capacity {
    pub(crate) fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    pub(super) fn refresh(&self, store: &Store) {
        let wanted: Vec<_> =
            self.sharers.lock().iter().filter_map(Weak::upgrade).map(|it| it.unclaimed_bytes()).collect();
        if let Ok(bytes) = store.capacity_bytes(&wanted) {
            self.bytes.store(bytes, Relaxed);
        }
    }
}

/// Trims the store whenever it has freed space, until the future is dropped.
pub(super) async fn keep_trimmed(io: &DiskIo) {
    loop {
        if io.store.needs_trim()
            && let Err(failure) = trim(io).await
        {
            tracing::warn!(disk = ?io.path, "cannot give freed space back to the file system: {failure}");
        }
        sleep(TRIM_INTERVAL).await;
    }
}

async fn trim(io: &DiskIo) -> Result<(), Failure> {
    while io.store.needs_trim() {
        io.run(Work::sync(), |store| store.trim_step()).await?;
    }
    // The file system counts the space as free only after its next commit, which may be half a minute away. Forcing that
    // commit can take seconds, so it must not hold a place in the queue.
    let path = io.path.clone();
    blocking(move || File::open(path).map(rustix::fs::syncfs).ok()).await;
    Ok(())
}
