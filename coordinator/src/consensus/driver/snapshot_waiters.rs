//! Tracks the callers, such as backups, that wait for a fresh snapshot to copy.

use std::{fs::File, path::Path};

use capstan_proto::failure::Failure;

use crate::consensus::inbox::SnapshotReply;

const MAX_WAITING: usize = 16;

/// Each waiter is stored with the lowest index that its snapshot may have.
#[derive(Default)]
pub(super) struct SnapshotWaiters(Vec<(u64, SnapshotReply)>);

impl SnapshotWaiters {
    pub(super) fn add(&mut self, least_index: u64, caller: SnapshotReply) {
        self.0.retain(|(_, caller)| !caller.is_closed());
        match self.0.len() {
            MAX_WAITING => drop(caller.send(Err(Failure::unavailable("too many backups are being taken")))),
            _ => self.0.push((least_index, caller)),
        }
    }

    pub(super) fn are_waiting(&self) -> bool {
        !self.0.is_empty()
    }

    /// Answers the waiters for which the snapshot at `index` is new enough. `path` is `None` if it could not be
    /// written.
    pub(super) fn serve(&mut self, index: u64, path: Option<&Path>) {
        for (_, caller) in self.0.extract_if(.., |(least_index, _)| *least_index <= index) {
            let failed = || Failure::unavailable("the leader cannot write a snapshot; its log says why");
            let _ = caller.send(path.and_then(|path| File::open(path).ok()).ok_or_else(failed));
        }
    }
}
