//! The coordinator's folder: whose it is, and how far it has got in becoming a member.

use std::path::{Path, PathBuf};

use capstan_proto::{
    cluster_file::{self, ClusterFile},
    files::{self, DirLock, FileError},
    ids::{ClusterId, MemberId},
};
use serde::Deserialize;

use crate::{
    Start,
    consensus::{disk, roster::Roster, snapshot::Meta},
    error::Cause,
};

const MEMBER_FILE: &str = "member.toml";
/// Covers the whole folder, the log's records included.
const VERSION: u32 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
pub(crate) enum Stage {
    /// Its files are being made. Nobody has heard of it, so it can be made afresh.
    New,
    /// The cluster may know it, but it has not been seen to vote.
    Joining,
    Member,
}

#[derive(Deserialize)]
struct Stored {
    cluster_id: String,
    member_id: String,
    stage: Stage,
}

/// A locked folder that holds a member.
pub(crate) struct Folder {
    pub(crate) dir: PathBuf,
    pub(crate) id: MemberId,
    pub(crate) stage: Stage,
    pub(crate) cluster: ClusterFile,
    _lock: DirLock,
}

pub(crate) enum Found {
    Member(Folder),
    Vacant(DirLock),
}

impl Folder {
    /// Locks the folder and sees whether `start` may use it. Writes nothing in it.
    pub(crate) fn inspect(dir: &Path, start: &Start) -> Result<Found, Cause> {
        let lock = DirLock::acquire(dir)?;
        let (member_path, cluster_path) = (dir.join(MEMBER_FILE), dir.join(cluster_file::FILE_NAME));
        let stored: Option<Stored> = files::read_versioned_toml(&member_path, VERSION)?;
        let given = if let Start::Join(file) = start { Some(file) } else { None };
        let own = cluster_path.exists().then(|| ClusterFile::load(&cluster_path)).transpose()?;
        let check = |found: ClusterId, file: Option<&ClusterFile>| match file {
            Some(file) if file.id != found => Err(Cause::OtherCluster { dir: dir.to_owned(), found, wanted: file.id }),
            _ => Ok(()),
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
            let problem = "its ids must be 16 hexadecimal digits".to_owned();
            return Err(FileError::Malformed { path: member_path, problem }.into());
        };
        check(cluster_id, given)?;
        check(cluster_id, own.as_ref())?;
        let cluster = own.or_else(|| given.cloned()).ok_or(Cause::NoClusterFile(cluster_path))?;
        Ok(Found::Member(Self { dir: dir.to_owned(), id, stage: stored.stage, cluster, _lock: lock }))
    }

    /// Makes a new member in a vacant folder.
    pub(crate) fn create(dir: &Path, lock: DirLock, start: &Start, address: &str) -> Result<Self, Cause> {
        let id = MemberId::random();
        let (cluster, stage) = match start {
            Start::Init => (ClusterFile::generate(vec![address.to_owned()]), Stage::Member),
            Start::Join(file) => (file.clone(), Stage::Joining),
        };
        let first = (stage == Stage::Member).then(|| Meta::first(cluster.id, Roster::of_founder(id, address)));
        let folder = Self { dir: dir.to_owned(), id, stage, cluster, _lock: lock };
        folder.record(Stage::New)?;
        disk::create(dir, first)?;
        folder.cluster.save(&folder.cluster_path())?;
        folder.record(stage)?;
        Ok(folder)
    }

    pub(crate) fn cluster_path(&self) -> PathBuf {
        self.dir.join(cluster_file::FILE_NAME)
    }

    pub(crate) fn record(&self, stage: Stage) -> Result<(), FileError> {
        let Self { id, cluster: ClusterFile { id: cluster_id, .. }, .. } = self;
        let text = format!(
            "version = {VERSION}\ncluster_id = \"{cluster_id}\"\nmember_id = \"{id}\"\nstage = \"{stage:?}\"\n"
        );
        files::write_durably(&self.dir.join(MEMBER_FILE), text.as_bytes())
    }
}
