//! Finds a bucket's oldest versions in bounded memory, so that the catalogue needs no index by age.

use std::collections::{BinaryHeap, VecDeque};

use crate::catalogue::{
    lifecycle::{Action, Expiry},
    survey::Item,
};

/// The fields are in the order in which versions are deleted.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Version {
    stored_unix_ms: u64,
    position: u64,
    key: String,
    id: u64,
    /// It is a blob at the head of a recording.
    is_head: bool,
}

pub(super) struct Oldest {
    most: usize,
    /// The newest is on top.
    found: BinaryHeap<Version>,
}

impl Oldest {
    pub(super) fn new(most: usize) -> Self {
        Self { most, found: BinaryHeap::new() }
    }

    /// Whether deleting an item would make room.
    pub(super) fn is_candidate(item: &Item) -> bool {
        !item.is_locked && item.size.is_some_and(|size| size > 0)
    }

    pub(super) fn add(&mut self, Item { expiry, stored_unix_ms, .. }: Item) {
        let (is_head, Expiry { key, id, position, .. }) = (expiry.action() == Action::Trim, expiry);
        self.found.push(Version { stored_unix_ms, position, key, id, is_head });
        if self.found.len() > self.most + 1 {
            self.found.pop();
        }
    }

    /// Returns the versions oldest first, without the newest. So an object that nearly fills the limit by itself is
    /// not deleted for the margin the moment that it has been stored.
    pub(super) fn into_expiries(mut self) -> VecDeque<Expiry> {
        self.found.pop();
        let evict = |Version { stored_unix_ms, position, key, id, is_head }| Expiry {
            action: if is_head { Action::Trim } else { Action::Evict }.into(),
            key,
            id,
            position,
            since_unix_ms: stored_unix_ms,
        };
        self.found.into_sorted_vec().into_iter().map(evict).collect()
    }
}
