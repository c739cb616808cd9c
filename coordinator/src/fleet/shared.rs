//! Shares the fleet among the tasks and calls of one term.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use capstan_proto::{failure::Failure, timing::REPORT_INTERVAL};
use parking_lot::{MappedRwLockReadGuard, MappedRwLockWriteGuard, RwLock, RwLockReadGuard, RwLockWriteGuard};
use tokio::{sync::Mutex, time::sleep};

use super::state::{Fleet, Registry, WARM_UP};
use crate::replicated::ReplicatedCatalogue;

const WARM_UP_POLL: Duration = Duration::from_millis(10);

/// The fleet behind a lock. Clones share it.
///
/// A node's report waits for every reader, and routing then waits behind the report. So slow work takes a
/// [`snapshot`](Self::snapshot), and does not hold the lock.
#[derive(Clone)]
pub(crate) struct SharedFleet {
    fleet: Arc<RwLock<Arc<Fleet>>>,
    /// Keeps an older read of the registry from overwriting a newer one.
    loading: Arc<Mutex<()>>,
}

impl SharedFleet {
    pub(crate) fn new(fleet: Fleet) -> Self {
        Self { fleet: Arc::new(RwLock::new(Arc::new(fleet))), loading: Arc::default() }
    }

    /// Locks the fleet for a brief read.
    pub(crate) fn read(&self) -> MappedRwLockReadGuard<'_, Fleet> {
        RwLockReadGuard::map(self.fleet.read(), Arc::as_ref)
    }

    /// Returns the fleet as it is now. A snapshot blocks nobody, but makes the next write copy the list of disks.
    pub(crate) fn snapshot(&self) -> Arc<Fleet> {
        self.fleet.read().clone()
    }

    pub(crate) fn write(&self) -> MappedRwLockWriteGuard<'_, Fleet> {
        RwLockWriteGuard::map(self.fleet.write(), Arc::make_mut)
    }

    /// Brings the fleet up to date with the nodes and disks that the catalogue has registered.
    pub(crate) async fn reload(&self, catalogue: &ReplicatedCatalogue) -> Result<(), Failure> {
        let _loading = self.loading.lock().await;
        let registry = catalogue.read(|view| Ok(Registry::read(view)?)).await?;
        self.write().load(registry);
        Ok(())
    }

    /// Waits, for a bounded time, for the first reports after an election or a node's registration.
    pub(crate) async fn await_warm_up(&self) {
        let deadline = Instant::now() + WARM_UP;
        while Instant::now() < deadline && self.read().expects_reports(Instant::now()) {
            sleep(WARM_UP_POLL).await;
        }
    }

    /// Returns once each node has reported what it knew at the time of this call, or has been found silent.
    pub(crate) async fn await_fresh_reports(&self) {
        let moment = Instant::now() + REPORT_INTERVAL;
        while !self.read().has_reports_since(moment, Instant::now()) {
            sleep(REPORT_INTERVAL / 2).await;
        }
    }
}
