//! A disk's share of its file system.

use std::{
    fs::File,
    sync::{Arc, Weak},
    time::Duration,
};

use capstan_scheduler::Class;
use tokio::time::sleep;

use super::{Disk, operation::run};
use crate::{node::blocking, queue::Work, store::Store};

const TRIM_INTERVAL: Duration = Duration::from_millis(250);

impl Disk {
    /// Names the other disks of the node that take space from the same file system. Blocks.
    pub(super) fn share_file_system(&self, rivals: Vec<Weak<Store>>) {
        *self.rivals.lock() = rivals;
        self.survey(true);
    }

    /// What each of those may yet claim.
    pub(super) fn rivals_unclaimed_bytes(&self) -> Vec<u64> {
        self.rivals.lock().iter().filter_map(Weak::upgrade).map(|store| store.unclaimed_bytes()).collect()
    }

    /// Gives freed space back to a file system that copies on write, until it is dropped.
    pub(super) async fn keep_trimmed(self: &Arc<Self>) {
        loop {
            if self.store.needs_trim() {
                self.trim().await;
            }
            sleep(TRIM_INTERVAL).await;
        }
    }

    async fn trim(&self) {
        while self.store.needs_trim() {
            let store = self.store.clone();
            if let Err(failure) =
                run(&self.queue, Work::best_effort(Class::Sync, 0.0, 0), move || store.trim_step()).await
            {
                tracing::warn!(disk = ?self.path, "cannot give freed space back to the file system: {failure}");
                return;
            }
        }
        // The file system counts the space as free only after its next commit, which may be half a minute away. This
        // can take seconds, so it must not hold a place in the queue.
        let path = self.path.clone();
        blocking(move || File::open(path).map(rustix::fs::syncfs).ok()).await;
    }
}
