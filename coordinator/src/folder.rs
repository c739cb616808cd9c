//! The coordinator's folder on disk.
//!
//! `member.toml` records which member of which cluster the folder holds, and how far that member has got in joining.
//! This module decides whether a start may use a folder. The log and the catalogue inside it belong to `consensus`.

use std::{
    fs,
    path::{Path, PathBuf},
};

use capstan_files::{
    durable::{self, DirLock, FileError},
    state_file,
};
use capstan_proto::{
    ids::{ClusterId, MemberId},
    names,
};
use capstan_rpc::{
    cluster_file::{self, ClusterFile},
    rotation::ServerKey,
};
use serde::{Deserialize, Serialize};

use crate::{
    CoordinatorConfig, Start,
    consensus::{
        ConsensusError,
        disk::{self, set_aside},
        membership::Membership,
        snapshot::Meta,
    },
    error::Cause,
};

const MEMBER_FILE: &str = "member.toml";
const NODES_FILE: &str = "nodes";
/// The format version of the whole folder, the log's records included.
const VERSION: u32 = 1;
const MALFORMED_IDS: &str = "its ids must be 16 hexadecimal digits";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Stage {
    /// The files are still being made. No other member has heard of this one, so it can be made afresh.
    New,
    /// The cluster may know this member, but has not yet been seen to give it a vote.
    Joining,
    Member,
    /// A recovery has given the member a new id, and its log may still be that of the old id.
    Recovering,
}

#[derive(Serialize, Deserialize)]
struct Stored {
    version: u32,
    cluster_id: String,
    member_id: String,
    stage: Stage,
    superseded_by: Option<u64>,
    /// Why the member must not start again, if its files alone would not show that.
    damage: Option<String>,
}

impl Stored {
    /// Stands in for a `member.toml` that has no sound copy. The member then counts as damaged.
    fn lost(cluster: ClusterId, path: &Path) -> Self {
        Self {
            version: VERSION,
            cluster_id: cluster.to_string(),
            member_id: MemberId::random().to_string(),
            stage: Stage::Member,
            superseded_by: None,
            damage: Some(format!("{path:?} is missing or damaged, and so is its spare copy")),
        }
    }
}

/// A locked folder that holds a member.
pub(crate) struct Folder {
    pub(crate) dir: PathBuf,
    pub(crate) id: MemberId,
    pub(crate) stage: Stage,
    pub(crate) cluster: ClusterFile,
    /// A later generation of the catalogue that the nodes have shown, or 0.
    pub(crate) superseded_by: u64,
    _lock: DirLock,
}

pub(crate) enum Found {
    Member(Folder),
    Vacant(DirLock),
}

impl Folder {
    /// Locks the folder and checks that `start` may use it. None of the member's files is written.
    pub(crate) fn inspect(dir: &Path, start: &Start) -> Result<Found, Cause> {
        let (is_new, lock) = (!dir.exists(), DirLock::acquire(dir)?);
        // A folder that already existed may have other uses, so only the member's own subfolders are made private.
        if is_new {
            durable::make_dir_private(dir);
        }
        let (member_path, cluster_path) = (dir.join(MEMBER_FILE), dir.join(cluster_file::FILE_NAME));
        let given = start.cluster();
        let own = match ClusterFile::exists(&cluster_path).then(|| ClusterFile::load(&cluster_path)).transpose() {
            Err(FileError::Damaged(_)) if given.is_some() => None,
            Err(FileError::Damaged(path)) => return Err(Cause::NoClusterFile(path)),
            own => own?,
        };
        let check = |found: ClusterId, file: Option<&ClusterFile>| match file {
            Some(file) if file.id != found => Err(Cause::OtherCluster { dir: dir.to_owned(), found, wanted: file.id }),
            _ => Ok(()),
        };
        let stored = match (state_file::peek::<Stored>(&member_path, VERSION), own.as_ref().or(given)) {
            (Err(FileError::Damaged(_)), Some(cluster)) => Some(Stored::lost(cluster.id, &member_path)),
            (Ok(None), Some(cluster)) if own.is_some() && !disk::salvage::snapshot_paths(dir).is_empty() => {
                Some(Stored::lost(cluster.id, &member_path))
            }
            (stored, _) => stored?,
        };
        let Some(stored) = stored else {
            let mut taken = disk::SUBFOLDERS.iter().map(|name| dir.join(name)).find(|path| path.exists());
            if let Some(own) = own {
                check(own.id, given)?;
                taken = taken.or(given.is_none().then_some(cluster_path));
            }
            return taken.map_or(Ok(Found::Vacant(lock)), |path| Err(Cause::Occupied(path)));
        };
        if stored.stage == Stage::New {
            return Ok(Found::Vacant(lock));
        }
        let (Ok(cluster_id), Ok(id @ MemberId(1..))) = (stored.cluster_id.parse(), stored.member_id.parse()) else {
            return Err(FileError::Malformed { path: member_path, problem: MALFORMED_IDS.to_owned() }.into());
        };
        check(cluster_id, given)?;
        check(cluster_id, own.as_ref())?;
        let cluster = own.or_else(|| given.cloned()).ok_or(Cause::NoClusterFile(cluster_path))?;
        let (stage, superseded_by, dir) = (stored.stage, stored.superseded_by.unwrap_or(0), dir.to_owned());
        let folder = Self { dir, id, stage, cluster, superseded_by, _lock: lock };
        match (start, stored.damage) {
            (Start::Restore(..), _) => Err(Cause::HoldsMember(folder.dir)),
            (Start::Recover(_), _) => Ok(Found::Member(folder)),
            _ if stage == Stage::Recovering => Err(Cause::HalfRecovered(folder.dir)),
            _ if superseded_by > 0 => Err(Cause::Superseded(folder.dir)),
            (Start::Init | Start::Join(_), Some(problem)) => Err(folder.damaged(problem)),
            _ => Ok(Found::Member(folder)),
        }
    }

    /// Repairs each state file from its spare copy.
    pub(crate) fn repair_state_files(&self) -> Result<(), FileError> {
        state_file::read::<Stored>(&self.dir.join(MEMBER_FILE), VERSION)?;
        match ClusterFile::load_kept(&self.cluster_path()) {
            Ok(None) | Err(FileError::Damaged(_)) => self.cluster.keep(&self.cluster_path()),
            loaded => loaded.map(drop),
        }
    }

    /// Returns the id of the member in a folder, which may be running. A member whose id is lost gets a random one.
    pub(crate) fn member_in(dir: &Path) -> Result<Option<MemberId>, FileError> {
        let path = dir.join(MEMBER_FILE);
        let stored = match state_file::peek::<Stored>(&path, VERSION) {
            Err(FileError::Damaged(_)) => return Ok(Some(MemberId::random())),
            Ok(None) if !disk::salvage::snapshot_paths(dir).is_empty() => return Ok(Some(MemberId::random())),
            stored => stored?.filter(|stored| stored.stage != Stage::New),
        };
        let malformed = |_| FileError::Malformed { path, problem: MALFORMED_IDS.to_owned() };
        stored.map(|stored| stored.member_id.parse().map_err(malformed)).transpose()
    }

    /// Moves a stopped member's folder into `set-aside` beside it, and erases the cluster's secret from it. Returns the
    /// new path, unless the folder held no catalogue and was deleted.
    pub(crate) fn set_aside(dir: &Path) -> Result<Option<PathBuf>, FileError> {
        let parent = dir.parent().unwrap_or(dir);
        let mut kept = None;
        if dir.exists() {
            // Only the last few are kept, so a folder that never got the catalogue must not displace one that did.
            let stage = state_file::peek::<Stored>(&dir.join(MEMBER_FILE), VERSION).map(|it| it.map(|it| it.stage));
            let is_empty = matches!(stage, Ok(Some(Stage::New | Stage::Joining)))
                && disk::salvage::snapshot_paths(dir).is_empty()
                && !dir.join(set_aside::DIR_NAME).exists();
            let target = if is_empty { dir.with_added_extension("removed") } else { set_aside::new_dir(parent)? };
            // The folder is renamed before it is deleted, so that a half-deleted one never passes for a coordinator.
            let moved = fs::rename(dir, &target).and_then(|()| durable::sync_dir(parent));
            moved.map_err(FileError::io("set aside", dir))?;
            disk::release_reserve(&target);
            kept = (!is_empty).then_some(target);
        }
        // The remaining steps run even if the folder is gone, to finish what a crash interrupted.
        disk::remove(&dir.with_added_extension("removed"))?;
        for folder in disk::list(&parent.join(set_aside::DIR_NAME)).unwrap_or_default().iter().filter(|it| it.is_dir())
        {
            state_file::remove(&folder.join(cluster_file::FILE_NAME))?;
            ServerKey::erase(folder)?;
        }
        Ok(kept)
    }

    /// Describes the member that a vacant folder is about to hold, without writing anything.
    pub(crate) fn unrecorded(dir: &Path, lock: DirLock, cluster: ClusterFile) -> Self {
        Self { dir: dir.to_owned(), id: MemberId::random(), stage: Stage::New, cluster, superseded_by: 0, _lock: lock }
    }

    /// Makes a new member in a vacant folder.
    pub(crate) fn create(config: &CoordinatorConfig, lock: DirLock, address: &str) -> Result<Self, Cause> {
        let CoordinatorConfig { dir, start, new_id, .. } = config;
        let (cluster, stage) = match start.cluster() {
            None => (ClusterFile::generate(vec![address.to_owned()]), Stage::Member),
            Some(file) => (file.clone(), Stage::Joining),
        };
        let folder =
            Self { id: new_id.unwrap_or_else(MemberId::random), stage, ..Self::unrecorded(dir, lock, cluster) };
        let first = (stage == Stage::Member)
            .then(|| Meta::first(folder.cluster.id, Membership::of_founder(folder.id, address)));
        folder.record(Stage::New)?;
        disk::create(dir, first)?;
        folder.cluster.keep(&folder.cluster_path())?;
        folder.record(stage)?;
        Ok(folder)
    }

    pub(crate) fn cluster_path(&self) -> PathBuf {
        self.dir.join(cluster_file::FILE_NAME)
    }

    pub(crate) fn record(&self, stage: Stage) -> Result<(), FileError> {
        self.write(stage, self.superseded_by, None)
    }

    /// Keeps a superseded member from starting again, even if no node is there to tell it so next time.
    pub(crate) fn record_superseded(&self, generation: u64) -> Result<(), FileError> {
        self.write(Stage::Member, generation, None)
    }

    /// Keeps the member from starting again after damage that only another member or a node could reveal.
    pub(crate) fn record_damage(&self, problem: &str) -> Result<(), FileError> {
        self.write(self.stage, self.superseded_by, Some(problem.to_owned()))
    }

    fn write(&self, stage: Stage, superseded_by: u64, damage: Option<String>) -> Result<(), FileError> {
        let (cluster_id, member_id) = (self.cluster.id.to_string(), self.id.to_string());
        let superseded_by = Some(superseded_by).filter(|&generation| generation > 0);
        let stored = Stored { version: VERSION, cluster_id, member_id, stage, superseded_by, damage };
        let text = toml::to_string(&stored).expect("a generation is a time, which TOML's integers hold");
        state_file::write(&self.dir.join(MEMBER_FILE), &text)
    }

    /// Makes the error for damaged files. The log may be unreadable, so the cluster file tells whether there are peers.
    pub(crate) fn damaged(&self, problem: String) -> Cause {
        let listed = ClusterFile::load(&self.cluster_path()).unwrap_or_else(|_| self.cluster.clone()).coordinators;
        Cause::Damaged { dir: self.dir.clone(), problem, has_peers: listed.len() > 1 || self.stage == Stage::Joining }
    }

    pub(crate) fn explain(&self, error: ConsensusError) -> Cause {
        if let ConsensusError::Damaged(problem) = error { self.damaged(problem) } else { error.into() }
    }

    /// Notes where some nodes are, so that a recovery finds their backups even if the catalogue is unreadable.
    pub(crate) fn remember_nodes(&self, addresses: &[String]) {
        if self.remembered_nodes() != addresses
            && let Err(error) = durable::write_durably(&self.dir.join(NODES_FILE), addresses.join("\n").as_bytes())
        {
            tracing::warn!("{error}");
        }
    }

    /// Returns the addresses from `remember_nodes`. They are only hints, so damage to them is ignored.
    pub(crate) fn remembered_nodes(&self) -> Vec<String> {
        let text = durable::read_text(&self.dir.join(NODES_FILE)).ok().flatten().unwrap_or_default();
        text.lines().filter(|address| names::check_address(address).is_ok()).map(str::to_owned).collect()
    }
}
