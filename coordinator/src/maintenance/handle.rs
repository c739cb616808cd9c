//! How the gRPC services talk to the maintenance task: they read its progress, and leave requests for its next step.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use capstan_proto::ids::DiskId;
use parking_lot::Mutex;
use tokio::{sync::watch, time::timeout};

use super::Progress;

pub(crate) struct MaintenanceHandle {
    /// The latest progress that maintenance has published.
    pub(crate) progress: watch::Sender<Arc<Progress>>,
    /// The number of the latest request for a count of the block map.
    pub(crate) counts_asked: watch::Sender<u64>,
    /// Disks that were found to lack a sound copy, and that maintenance has yet to audit again.
    pub(crate) suspect_disks: Mutex<BTreeSet<DiskId>>,
}

impl MaintenanceHandle {
    pub(crate) fn new() -> Self {
        let progress = watch::Sender::new(Arc::new(Progress::unknown()));
        Self { progress, counts_asked: watch::Sender::new(0), suspect_disks: Mutex::default() }
    }

    /// Asks for a count of the block map that includes every change so far, and returns the request's number.
    pub(crate) fn ask_for_count(&self) -> u64 {
        self.counts_asked.send_modify(|number| *number += 1);
        *self.counts_asked.borrow()
    }

    /// Returns the progress once it answers request `number`, or as it stands when the time runs out.
    pub(crate) async fn await_count(&self, number: u64, time_limit: Duration) -> Arc<Progress> {
        timeout(time_limit, self.progress.subscribe().wait_for(|progress| progress.answers >= number)).await.ok();
        self.progress.borrow().clone()
    }
}
