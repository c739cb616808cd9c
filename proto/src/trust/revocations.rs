//! The holders that a server refuses, although their certificates are sound.

use std::{collections::BTreeSet, sync::Arc};

use parking_lot::RwLock;

/// Clones share it.
#[derive(Clone, Debug, Default)]
pub struct Revocations(Arc<RwLock<List>>);

#[derive(Debug, Default)]
struct List {
    ids: BTreeSet<u64>,
    digest: u64,
}

impl Revocations {
    /// Whether a holder's credentials are revoked.
    pub fn contains(&self, holder_id: u64) -> bool {
        self.0.read().ids.contains(&holder_id)
    }

    /// Replaces the list.
    pub fn set(&self, ids: impl IntoIterator<Item = u64>) {
        let ids: BTreeSet<_> = ids.into_iter().collect();
        *self.0.write() = List { digest: ids.iter().fold(0, |sum, &id| sum.wrapping_add(id)), ids };
    }

    /// In order.
    pub fn ids(&self) -> Vec<u64> {
        self.0.read().ids.iter().copied().collect()
    }

    /// The sum of the ids. They are random, so it tells two lists apart.
    pub fn digest(&self) -> u64 {
        self.0.read().digest
    }
}
