//! Restore and recovery: starts a new Raft group of one member from the latest state that can be assembled from a
//! snapshot and a member's folder.
//!
//! The work is done in a folder of its own. The member's files, which may be damaged, are only read, and are set aside
//! at the end.

use std::{
    fs::{self, File},
    path::{Path, PathBuf},
};

use capstan_files::durable::{self, FileError};
use capstan_proto::ids::{ClusterId, MemberId};
use raft::eraftpb::EntryType;
use tokio_util::sync::CancellationToken;

use super::{
    Disk, EngineLog, SNAPSHOT_DIR, STATE_DIR, create, list, remove, set_aside,
    sled_kv::{Sealed, SledKv},
    watermark::Watermark,
};
use crate::consensus::{
    ConsensusError,
    kv::{Apply, KvError, Overlay, Txn, View},
    log,
    membership::{Change, conf_change},
    snapshot::Meta,
    store::Store,
};

const WORK_DIR: &str = "recovering";

/// An assembled state that belongs to no Raft group yet. Every method blocks.
pub(crate) struct Salvage {
    dir: PathBuf,
    work: Disk,
    store: Store,
    /// Describes the state as of the last entry that it includes.
    meta: Meta,
}

/// Lists the snapshots in a member's folder, whether or not they are damaged.
pub(crate) fn snapshot_paths(dir: &Path) -> Vec<PathBuf> {
    let paths = list(&dir.join(SNAPSHOT_DIR)).unwrap_or_default().into_iter();
    paths.filter(|path| path.extension().is_some_and(|extension| extension == "snap")).collect()
}

/// The last entry that the member in `dir` is known to have held.
pub(crate) fn last_synced_index(dir: &Path) -> u64 {
    Watermark::read(dir).last_index
}

impl Salvage {
    pub(crate) fn of_backup(dir: &Path, file: File) -> Result<Self, ConsensusError> {
        let work = work_disk(dir)?;
        let unreadable = |error| FileError::io("restore the backup into", dir)(std::io::Error::other(error));
        let table = work.open_table(file).map_err(unreadable)?;
        Ok(Self { dir: dir.to_owned(), meta: table.meta.clone(), store: Store::new(work.rebuild(table)?), work })
    }

    /// Begins with `snapshot` or the member's sealed store, whichever is later, and applies as much of the member's log
    /// as follows from there. Returns `None` if there is nothing to begin with.
    ///
    /// Entries that are not known to be committed are applied too, since a follower learns only later which entries
    /// were acknowledged to clients.
    pub(crate) fn of_member(
        dir: &Path,
        cluster: ClusterId,
        snapshot: Option<(Meta, File)>,
        apply: Apply,
    ) -> Result<Option<Self>, ConsensusError> {
        let log = match dir.join(super::LOG_DIR).exists().then(|| EngineLog::inspect(dir)).transpose() {
            Err(ConsensusError::Damaged(_)) => None,
            log => log?,
        };
        let base = log.as_ref().and_then(EngineLog::base).unwrap_or_default();
        let term_at = |index| match index == base.dropped_index {
            true => Some(base.dropped_term),
            false => Some(log.as_ref()?.entry(index)?.term),
        };
        let of_own = |index| Meta { cluster_id: cluster.0, index, ..base.snapshot.clone() };
        let least_index = snapshot.as_ref().map_or(0, |(meta, _)| meta.index);
        let states = list(&dir.join(STATE_DIR)).unwrap_or_default().into_iter();
        let mut sealed: Vec<_> = states.filter_map(Sealed::read).filter(|it| it.index > least_index).collect();
        sealed.sort_by_key(|sealed| sealed.index);

        let mut found = None;
        while found.is_none()
            && let Some(sealed) = sealed.pop()
        {
            let work = work_disk(dir)?;
            if let Ok(kv) = sealed.open_copy(&work.dir.join(STATE_DIR)) {
                let store = Store::new(Box::new(kv));
                found = Some((Self { dir: dir.to_owned(), work, store, meta: of_own(sealed.index) }, true));
            }
        }
        let (mut salvage, log_follows) = match (found, snapshot) {
            (Some(found), _) => found,
            (None, Some((meta, file))) => {
                // The backup may belong to another history than the log, for example one from before a restore. A
                // restore gives every member a new id, so two histories share no member.
                let shares_member =
                    meta.membership.members.iter().any(|it| base.snapshot.membership.member(it.id).is_some());
                let log_follows = shares_member && term_at(meta.index) == Some(meta.term);
                (Self::of_backup(dir, file)?, log_follows)
            }
            // A cluster begins empty, at entry 1.
            (None, None) if base.dropped_index == 1 => {
                let work = work_disk(dir)?;
                let store = Store::new(Box::new(SledKv::create(&work.dir.join(STATE_DIR))?));
                (Self { dir: dir.to_owned(), work, store, meta: of_own(1) }, true)
            }
            (None, None) => return Ok(None),
        };
        while let Some(entry) = log.as_ref().filter(|_| log_follows).and_then(|log| log.entry(salvage.index() + 1)) {
            (salvage.meta.index, salvage.meta.term) = (entry.index, entry.term);
            if entry.entry_type != EntryType::EntryNormal {
                salvage.meta.membership.apply(Change::decode(&conf_change(&entry)?));
            } else if !entry.data.is_empty() {
                salvage.edit(|txn| Ok(apply(txn, &entry.data)))??;
            }
        }
        Ok(Some(salvage))
    }

    /// The last entry that the state includes.
    pub(crate) fn index(&self) -> u64 {
        self.meta.index
    }

    pub(crate) fn read<T>(&self, read: impl FnOnce(&dyn View) -> Result<T, KvError>) -> Result<T, KvError> {
        self.store.read(read)
    }

    /// Changes the state. The changes are held in memory until `edit` returns.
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

    /// Installs the state in the member's folder, as a group in which `id` is the only member and all former members
    /// are removed.
    pub(crate) fn found(self, id: MemberId, address: &str) -> Result<(), ConsensusError> {
        let Self { dir, work, store, meta: Meta { cluster_id, index, term, membership } } = self;
        let meta =
            Meta { cluster_id, index: index + 1, term: term + 1, membership: membership.succeeded_by(id, address) };
        let mut frozen = store.freeze();
        work.write_snapshot(&meta, || frozen.next_pairs()).map_err(|error| work.explain(error, meta.index))?;
        let written = work.snapshot_path(meta.index);
        drop((frozen, store, work));

        // The new snapshot is moved in before any old file is moved out. It is then the latest snapshot in the folder,
        // so another attempt would begin with it if this attempt were interrupted.
        let snapshots = dir.join(SNAPSHOT_DIR);
        let path = snapshots.join(written.file_name().expect("a snapshot has a name"));
        let publish = durable::create_dir_durably(&snapshots).and_then(|()| fs::rename(&written, &path));
        publish.and_then(|()| durable::sync_dir(&snapshots)).map_err(FileError::io("write", &path))?;
        if let Some(kept) = set_aside::contents(&dir, Some(&path))? {
            tracing::info!("the coordinator's former files are kept in {kept:?}");
        }
        log::create(&mut Disk::open(&dir, CancellationToken::new())?.log, meta)?;
        // This may fail while sled's threads are still writing there. The next recovery deletes what is left.
        let _ = remove(&dir.join(WORK_DIR));
        Ok(())
    }
}

fn work_disk(dir: &Path) -> Result<Disk, ConsensusError> {
    let work_dir = dir.join(WORK_DIR);
    create(&work_dir, None)?;
    Disk::open(&work_dir, CancellationToken::new())
}
