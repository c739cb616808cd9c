//! Which viewer has which lease, and who may take one over.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use super::Viewer;

/// How long a lease outlives its last response, for the player's next request.
pub(super) const LINGER: Duration = Duration::from_millis(800);
/// The most responses that may go on after losing their lease. Each keeps its buffers, which admission no longer
/// counts.
pub(super) const MAX_DISPLACED: usize = 64;
const MAX_DISPLACED_PER_LEASE: usize = 2;

/// Names a lease in the table. A response hands it back to [`Table::finish`].
#[derive(Clone, Copy, Debug)]
pub(super) struct EntryId {
    pub(super) version: u64,
    id: u64,
}

pub(super) struct Table<L> {
    /// The leases on each version, oldest first.
    by_version: HashMap<u64, Vec<Entry<L>>>,
    displaced: usize,
    next_id: u64,
}

struct Entry<L> {
    id: u64,
    lease: L,
    owner: Viewer,
    state: State,
}

#[derive(Clone, Copy)]
enum State {
    /// The newest response has the lease; `displaced` older ones go on as best effort.
    Active {
        displaced: usize,
    },
    Lingering {
        since: Instant,
    },
}

impl<L> Entry<L> {
    fn has_lingered(&self, time: Duration, now: Instant) -> bool {
        matches!(self.state, State::Lingering { since } if now.duration_since(since) >= time)
    }

    fn is_lingering(&self) -> bool {
        matches!(self.state, State::Lingering { .. })
    }
}

impl<L: Clone> Table<L> {
    pub(super) fn new() -> Self {
        Self { by_version: HashMap::new(), displaced: 0, next_id: 0 }
    }

    /// Records a newly granted lease. It replaces a lingering one of a viewer who looks the same, so
    /// that a player that keeps reconnecting does not pile leases up.
    pub(super) fn insert(&mut self, version: u64, owner: Viewer, lease: L) -> (L, EntryId) {
        let entries = self.by_version.entry(version).or_default();
        let is_replaced = |old: &Entry<L>| old.is_lingering() && (old.owner.is(&owner) || old.owner.resembles(&owner));
        if let Some(replaced) = entries.iter().position(is_replaced) {
            entries.remove(replaced);
        }
        self.next_id += 1;
        entries.push(Entry { id: self.next_id, lease: lease.clone(), owner, state: State::Active { displaced: 0 } });
        (lease, EntryId { version, id: self.next_id })
    }

    /// Whether any lease on `version`, in use or lingering, has such an owner.
    pub(super) fn has_owner(&self, version: u64, is_wanted: impl Fn(&Viewer) -> bool) -> bool {
        self.by_version.get(&version).is_some_and(|entries| entries.iter().any(|entry| is_wanted(&entry.owner)))
    }

    /// Takes the viewer's own lingering lease.
    pub(super) fn resume(&mut self, version: u64, viewer: &Viewer) -> Option<(L, EntryId)> {
        self.take(version, viewer, |entry| entry.owner.is(viewer) && entry.is_lingering())
    }

    /// Takes a lease that has lingered for `time`, from an owner who looks the same. That owner then
    /// has no claim on it, and so cannot displace the heir.
    pub(super) fn inherit(
        &mut self,
        version: u64,
        heir: &Viewer,
        time: Duration,
        now: Instant,
    ) -> Option<(L, EntryId)> {
        self.take(version, heir, |entry| entry.owner.resembles(heir) && entry.has_lingered(time, now))
    }

    /// Takes the viewer's own lease, even from a response that is using it.
    pub(super) fn displace(&mut self, version: u64, viewer: &Viewer) -> Option<(L, EntryId)> {
        let has_room = self.displaced < MAX_DISPLACED;
        let can_displace = |state| matches!(state, State::Active { displaced } if displaced < MAX_DISPLACED_PER_LEASE);
        self.resume(version, viewer).or_else(|| {
            self.take(version, viewer, |entry| entry.owner.is(viewer) && has_room && can_displace(entry.state))
        })
    }

    fn take(&mut self, version: u64, taker: &Viewer, is_wanted: impl Fn(&Entry<L>) -> bool) -> Option<(L, EntryId)> {
        let entry = self.by_version.get_mut(&version)?.iter_mut().find(|entry| is_wanted(entry))?;
        entry.owner = taker.clone();
        entry.state = match entry.state {
            State::Lingering { .. } => State::Active { displaced: 0 },
            State::Active { displaced } => {
                self.displaced += 1;
                State::Active { displaced: displaced + 1 }
            }
        };
        Some((entry.lease.clone(), EntryId { version, id: entry.id }))
    }

    /// A response has ended. Call [`Self::expire`] after [`LINGER`].
    pub(super) fn finish(&mut self, id: EntryId, now: Instant) {
        let entries = self.by_version.get_mut(&id.version).expect("a lease in use stays in the table");
        let index = entries.iter().position(|entry| entry.id == id.id).expect("a lease in use stays in the table");
        if let State::Active { displaced: displaced @ 1.. } = &mut entries[index].state {
            *displaced -= 1;
            self.displaced -= 1;
        } else if entries[index + 1..].iter().any(|newer| newer.owner.is(&entries[index].owner)) {
            // The player's next request has come already, and got a lease of its own.
            entries.remove(index);
        } else {
            entries[index].state = State::Lingering { since: now };
        }
    }

    /// Drops the leases on `version` that have lingered long enough.
    pub(super) fn expire(&mut self, version: u64, now: Instant) {
        let Some(entries) = self.by_version.get_mut(&version) else { return };
        entries.retain(|entry| !entry.has_lingered(LINGER, now));
        if entries.is_empty() {
            self.by_version.remove(&version);
        }
    }
}
