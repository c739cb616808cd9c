//! A lock that remembers a panic, which may have left what it guards half changed.

use std::sync::{Mutex, MutexGuard, PoisonError};

/// It can still be taken after a panic, since reads go on and their bytes are checked. Changes must stop.
pub(super) struct PoisonableMutex<T>(Mutex<T>);

impl<T> PoisonableMutex<T> {
    pub(super) fn new(value: T) -> Self {
        Self(Mutex::new(value))
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, T> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn is_poisoned(&self) -> bool {
        self.0.is_poisoned()
    }
}
