//! The fleet as a term shares it.

use std::sync::Arc;

use parking_lot::{MappedRwLockReadGuard, MappedRwLockWriteGuard, RwLock, RwLockReadGuard, RwLockWriteGuard};

use super::Fleet;

/// A report waits for every reader, and routing waits behind the report. So whoever needs long takes a snapshot.
pub(crate) struct SharedFleet(RwLock<Arc<Fleet>>);

impl SharedFleet {
    pub(crate) fn new(fleet: Fleet) -> Self {
        Self(RwLock::new(Arc::new(fleet)))
    }

    /// For a moment's use.
    pub(crate) fn read(&self) -> MappedRwLockReadGuard<'_, Fleet> {
        RwLockReadGuard::map(self.0.read(), Arc::as_ref)
    }

    /// The fleet as it is now. It holds nobody up, but the next change copies the list of disks.
    pub(crate) fn snapshot(&self) -> Arc<Fleet> {
        self.0.read().clone()
    }

    pub(crate) fn write(&self) -> MappedRwLockWriteGuard<'_, Fleet> {
        RwLockWriteGuard::map(self.0.write(), Arc::make_mut)
    }
}
