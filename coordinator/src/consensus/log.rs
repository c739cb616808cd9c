//! Implements the `raft` crate's `Storage` on top of any durable `LogStore`, so that the simulation can supply its own.

use std::{cell::Cell, collections::VecDeque};

use capstan_proto::limits::MIB;
use raft::{
    GetEntriesContext, RaftState, Storage, StorageError,
    eraftpb::{Entry, HardState, Snapshot},
};

use super::{ConsensusError, snapshot::Meta};
pub(crate) use crate::stored::raft::Base;

/// One atomic change to a log. Its parts take effect in the order of these fields.
pub(crate) struct LogWrite<'a> {
    /// Drops every entry.
    pub(crate) clear: bool,
    /// Stores a new base, and drops the entries up to the base's `dropped_index`.
    pub(crate) base: Option<&'a Base>,
    /// These entries replace any stored entries from their first index on.
    pub(crate) entries: &'a [Entry],
    pub(crate) hard_state: &'a HardState,
}

/// Where a log is kept. A crash may lose the writes since the last synced one.
pub(crate) trait LogStore {
    /// Returns the hard state, the base, and the last entry's index if there is an entry. Returns `None` if nothing was
    /// ever written.
    fn load(&self) -> Result<Option<(HardState, Base, Option<u64>)>, ConsensusError>;
    /// Returns entries from `low` up to but not including `high`: at least one, and at most about `max_bytes` of them.
    fn entries(&self, low: u64, high: u64, max_bytes: u64) -> Result<Vec<Entry>, ConsensusError>;
    fn write(&mut self, write: LogWrite<'_>, sync: bool) -> Result<(), ConsensusError>;
}

/// Begins a log after `snapshot`. A member that is joining passes the default value.
pub(crate) fn create(store: &mut impl LogStore, snapshot: Meta) -> Result<(), ConsensusError> {
    let hard_state = HardState { term: snapshot.term, commit: snapshot.index, ..HardState::default() };
    let base = Base { dropped_index: snapshot.index, dropped_term: snapshot.term, snapshot };
    store.write(LogWrite { clear: true, base: Some(&base), entries: &[], hard_state: &hard_state }, true)
}

pub(crate) struct Log<L> {
    store: L,
    pub(super) hard_state: HardState,
    base: Base,
    /// The term of each entry that is kept.
    terms: VecDeque<u64>,
    /// Set when a new snapshot is needed, for example by a peer for which the present snapshot will not do.
    pub(super) snapshot_wanted: Cell<bool>,
}

impl<L: LogStore> Log<L> {
    pub(crate) fn open(store: L) -> Result<Self, ConsensusError> {
        let damaged = || ConsensusError::Damaged("the Raft log is missing or damaged".to_owned());
        let (hard_state, base, last_index) = store.load()?.ok_or_else(damaged)?;
        let mut log = Self { store, hard_state, base, terms: VecDeque::new(), snapshot_wanted: Cell::new(false) };
        let last_index = last_index.unwrap_or(0);
        while log.last() < last_index {
            let entries = log.store.entries(log.last() + 1, last_index + 1, (4 * MIB).into())?;
            entries.first().ok_or_else(damaged)?;
            log.terms.extend(entries.iter().map(|entry| entry.term));
        }
        if !(log.base.snapshot.index..=log.last()).contains(&log.hard_state.commit) {
            return Err(damaged());
        }
        Ok(log)
    }

    pub(crate) fn snapshot_meta(&self) -> &Meta {
        &self.base.snapshot
    }

    fn last(&self) -> u64 {
        self.base.dropped_index + self.terms.len() as u64
    }

    /// Stores `hard_state` and `entries`. If they come `after` a received snapshot, they replace the whole log.
    pub(super) fn append(&mut self, after: Option<Meta>, entries: &[Entry], sync: bool) -> Result<(), ConsensusError> {
        let clear = after.is_some();
        if let Some(snapshot) = after {
            self.base = Base { dropped_index: snapshot.index, dropped_term: snapshot.term, snapshot };
            self.terms.clear();
        }
        if let Some(first) = entries.first() {
            self.terms.truncate((first.index - self.base.dropped_index - 1) as usize);
            self.terms.extend(entries.iter().map(|entry| entry.term));
        }
        let base = clear.then_some(&self.base);
        self.store.write(LogWrite { clear, base, entries, hard_state: &self.hard_state }, sync)
    }

    /// Adopts a snapshot of this member's own state, and drops the entries up to `drop_index`.
    pub(super) fn compact(&mut self, snapshot: Meta, drop_index: u64) -> Result<(), ConsensusError> {
        let dropped = self.terms.drain(..(drop_index - self.base.dropped_index) as usize).next_back();
        let dropped_term = dropped.unwrap_or(self.base.dropped_term);
        self.base = Base { snapshot, dropped_index: drop_index, dropped_term };
        let write = LogWrite { clear: false, base: Some(&self.base), entries: &[], hard_state: &self.hard_state };
        self.store.write(write, true)
    }
}

impl<L: LogStore> Storage for Log<L> {
    fn initial_state(&self) -> raft::Result<RaftState> {
        Ok(RaftState::new(self.hard_state.clone(), self.base.snapshot.membership.conf_state()))
    }

    fn entries(
        &self,
        low: u64,
        high: u64,
        max_bytes: impl Into<Option<u64>>,
        _: GetEntriesContext,
    ) -> raft::Result<Vec<Entry>> {
        if low <= self.base.dropped_index {
            return Err(StorageError::Compacted.into());
        }
        let entries = self.store.entries(low, high, max_bytes.into().unwrap_or(u64::MAX));
        entries.map_err(|error| StorageError::Other(error.into()).into())
    }

    fn term(&self, index: u64) -> raft::Result<u64> {
        match index.checked_sub(self.base.dropped_index) {
            None => Err(StorageError::Compacted.into()),
            Some(0) => Ok(self.base.dropped_term),
            Some(offset) => Ok(*self.terms.get(offset as usize - 1).ok_or(StorageError::Unavailable)?),
        }
    }

    fn first_index(&self) -> raft::Result<u64> {
        Ok(self.base.dropped_index + 1)
    }

    fn last_index(&self) -> raft::Result<u64> {
        Ok(self.last())
    }

    /// Returns only a description of the snapshot. The transport sends the content from the file.
    fn snapshot(&self, least_index: u64, to: u64) -> raft::Result<Snapshot> {
        let meta = &self.base.snapshot;
        // A member ignores a snapshot that does not list it.
        if meta.index < least_index || meta.membership.member(to).is_none() {
            self.snapshot_wanted.set(true);
            return Err(StorageError::SnapshotTemporarilyUnavailable.into());
        }
        let mut snapshot = Snapshot::default();
        let metadata = snapshot.mut_metadata();
        (metadata.index, metadata.term) = (meta.index, meta.term);
        metadata.set_conf_state(meta.membership.conf_state());
        Ok(snapshot)
    }
}
