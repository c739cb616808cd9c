//! The holders that a server refuses, although their certificates are sound.

use std::collections::BTreeSet;

use tokio::sync::watch;

/// The ids of the revoked holders. Clones share the list.
#[derive(Clone, Debug, Default)]
pub struct Revocations(watch::Sender<List>);

#[derive(Debug, Default, PartialEq)]
struct List {
    ids: BTreeSet<u64>,
    digest: u64,
}

impl Revocations {
    /// Whether a holder's credentials are revoked.
    pub fn contains(&self, holder_id: u64) -> bool {
        self.0.borrow().ids.contains(&holder_id)
    }

    /// Completes once a holder's credentials are revoked.
    pub(crate) async fn wait_for(&self, holder_id: u64) {
        self.0.subscribe().wait_for(|list| list.ids.contains(&holder_id)).await.ok();
    }

    /// Replaces the list.
    pub fn set(&self, ids: impl IntoIterator<Item = u64>) {
        let ids: BTreeSet<_> = ids.into_iter().collect();
        let new = List { digest: ids.iter().fold(0, |sum, &id| sum.wrapping_add(id)), ids };
        // Every connection watches the list, so they are woken only if it has changed.
        self.0.send_if_modified(|list| std::mem::replace(list, new) != *list);
    }

    /// The revoked ids, in ascending order.
    pub fn ids(&self) -> Vec<u64> {
        self.0.borrow().ids.iter().copied().collect()
    }

    /// The sum of the ids. They are random, so it tells two lists apart.
    pub fn digest(&self) -> u64 {
        self.0.borrow().digest
    }
}
