//! Founds a group of one on the state of a backup, or of a member that has outlived the others.

use std::{fs::File, path::Path};

use capstan_proto::{files::FileError, ids::MemberId, limits::MIB};
use raft::{GetEntriesContext, Storage, eraftpb::EntryType};
use tokio_util::sync::CancellationToken;

use super::{Disk, create};
use crate::consensus::{
    ConsensusError,
    kv::{Apply, KvError, Overlay, Txn, View},
    log,
    replica::Recovered,
    roster::{Change, conf_change},
    snapshot::Meta,
    store::Store,
};

/// A state that no group owns. The folder's log and snapshot stay as they are until `found`. Every method blocks.
pub(crate) struct Salvage {
    disk: Disk,
    store: Store,
    /// Of the last entry that the state includes.
    meta: Meta,
}

impl Salvage {
    /// Replaces whatever is in `dir`.
    pub(crate) fn of_backup(dir: &Path, file: File) -> Result<Self, ConsensusError> {
        create(dir, None)?;
        let disk = Disk::open(dir, CancellationToken::new())?;
        let unreadable = |error| FileError::io("restore the backup into", dir)(std::io::Error::other(error));
        let table = disk.open_table(file).map_err(unreadable)?;
        Ok(Self { meta: table.meta.clone(), store: Store::new(disk.rebuild(table)?), disk })
    }

    /// `None` for a joiner that was never sent the state.
    ///
    /// The whole log is applied, since a follower learns only later which of its entries were acknowledged.
    pub(crate) fn of_member(dir: &Path, apply: Apply) -> Result<Option<Self>, ConsensusError> {
        let disk = Disk::open(dir, CancellationToken::new())?;
        let Recovered { log, store, store_index, .. } = disk.recover()?;
        let meta = Meta { term: log.hard_state.term, ..log.snapshot_meta().clone() };
        if meta.index == 0 {
            return Ok(None);
        }
        let mut salvage = Self { disk, store, meta };
        let unreadable = |error: raft::Error| ConsensusError::Log(error.to_string());
        let end = log.last_index().map_err(unreadable)? + 1;
        while salvage.meta.index + 1 < end {
            let entries = log.entries(salvage.meta.index + 1, end, u64::from(MIB), GetEntriesContext::empty(false));
            for entry in entries.map_err(unreadable)? {
                salvage.meta.index = entry.index;
                if entry.entry_type != EntryType::EntryNormal {
                    salvage.meta.roster.apply(Change::decode(&conf_change(&entry)?));
                } else if entry.index > store_index && !entry.data.is_empty() {
                    salvage.edit(|txn| Ok(apply(txn, &entry.data)))??;
                }
            }
        }
        Ok(Some(salvage))
    }

    pub(crate) fn read<T>(&self, read: impl FnOnce(&dyn View) -> Result<T, KvError>) -> Result<T, KvError> {
        self.store.read(read)
    }

    /// Makes changes, which are held in memory until `edit` returns.
    pub(crate) fn edit<T>(
        &mut self,
        edit: impl FnOnce(&mut dyn Txn) -> Result<T, KvError>,
    ) -> Result<T, ConsensusError> {
        let (outcome, changes) = self.store.read(|view| {
            let mut txn = Overlay::new(view);
            edit(&mut txn).map(|outcome| (outcome, txn.into_changes()))
        })?;
        self.store.write(changes, self.meta.index)?;
        Ok(outcome)
    }

    /// Puts the state in place of the folder's log, in one atomic write, with every former member removed.
    pub(crate) fn found(mut self, id: MemberId, address: &str) -> Result<(), ConsensusError> {
        let Meta { cluster_id, index, term, roster } = self.meta;
        let meta = Meta { cluster_id, index: index + 1, term: term + 1, roster: roster.succeeded_by(id, address) };
        let mut frozen = self.store.freeze();
        self.disk
            .write_snapshot(&meta, || frozen.next_pairs())
            .map_err(|error| self.disk.explain(error, meta.index))?;
        log::create(&mut self.disk.log, meta)
    }
}
