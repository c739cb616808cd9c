//! The coordinator's folder: whose it is, and how far it has got in becoming a member.

use std::path::{Path, PathBuf};

use capstan_proto::{
    cluster_file::{self, ClusterFile},
    files::{self, DirLock, FileError},
    ids::{ClusterId, MemberId},
};
use serde::Deserialize;

use crate::{
    CoordinatorConfig, Start,
    consensus::{disk, roster::Roster, snapshot::Meta},
    error::Cause,
};

const MEMBER_FILE: &str = "member.toml";
/// Covers the whole folder, the log's records included.
const VERSION: u32 = 1;
const MALFORMED_IDS: &str = "its ids must be 16 hexadecimal digits";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
pub(crate) enum Stage {
    /// Its files are being made. Nobody has heard of it, so it can be made afresh.
    New,
    /// The cluster may know it, but it has not been seen to vote.
    Joining,
    Member,
    /// It has a new id, and its log may still be that of the old one.
    Recovering,
}

#[derive(Deserialize)]
struct Stored {
    cluster_id: String,
    member_id: String,
    stage: Stage,
    #[serde(default)]
    superseded_by: u64,
}

/// A locked folder that holds a member.
pub(crate) struct Folder {
    pub(crate) dir: PathBuf,
    pub(crate) id: MemberId,
    pub(crate) stage: Stage,
    pub(crate) cluster: ClusterFile,
    /// A later generation of the catalogue that a node told of, or 0.
    pub(crate) superseded_by: u64,
    _lock: DirLock,
}

pub(crate) enum Found {
    Member(Folder),
    Vacant(DirLock),
}

impl Folder {
    /// Locks the folder and sees whether `start` may use it. Writes nothing in it.
    pub(crate) fn inspect(dir: &Path, start: &Start) -> Result<Found, Cause> {
        let (is_new, lock) = (!dir.exists(), DirLock::acquire(dir)?);
        // One that was there may have other uses, so only the member's own folders in it are closed.
        if is_new {
            files::make_dir_private(dir);
        }
        let (member_path, cluster_path) = (dir.join(MEMBER_FILE), dir.join(cluster_file::FILE_NAME));
        let stored: Option<Stored> = files::read_versioned_toml(&member_path, VERSION)?;
        let given = start.cluster();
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
            return Err(FileError::Malformed { path: member_path, problem: MALFORMED_IDS.to_owned() }.into());
        };
        check(cluster_id, given)?;
        check(cluster_id, own.as_ref())?;
        let cluster = own.or_else(|| given.cloned()).ok_or(Cause::NoClusterFile(cluster_path))?;
        let (Stored { stage, superseded_by, .. }, dir) = (stored, dir.to_owned());
        match start {
            Start::Restore(..) => Err(Cause::HoldsMember(dir)),
            Start::Init | Start::Join(_) if stage == Stage::Recovering => Err(Cause::HalfRecovered(dir)),
            Start::Init | Start::Join(_) if superseded_by > 0 => Err(Cause::Superseded(dir)),
            _ => Ok(Found::Member(Self { dir, id, stage, cluster, superseded_by, _lock: lock })),
        }
    }

    /// The member that a folder holds, which may be running.
    pub(crate) fn member_in(dir: &Path) -> Result<Option<MemberId>, FileError> {
        let path = dir.join(MEMBER_FILE);
        let stored = files::read_versioned_toml::<Stored>(&path, VERSION)?.filter(|stored| stored.stage != Stage::New);
        let malformed = |_| FileError::Malformed { path, problem: MALFORMED_IDS.to_owned() };
        stored.map(|stored| stored.member_id.parse().map_err(malformed)).transpose()
    }

    /// A member that a vacant folder is about to hold.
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
        let first =
            (stage == Stage::Member).then(|| Meta::first(folder.cluster.id, Roster::of_founder(folder.id, address)));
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
        self.write(stage, self.superseded_by)
    }

    /// Keeps the member from starting again, even where no node can tell it why not.
    pub(crate) fn record_superseded(&self, generation: u64) -> Result<(), FileError> {
        self.write(Stage::Member, generation)
    }

    fn write(&self, stage: Stage, superseded_by: u64) -> Result<(), FileError> {
        let Self { id, cluster: ClusterFile { id: cluster_id, .. }, .. } = self;
        let mut text = format!(
            "version = {VERSION}\ncluster_id = \"{cluster_id}\"\nmember_id = \"{id}\"\nstage = \"{stage:?}\"\n"
        );
        if superseded_by > 0 {
            text += &format!("superseded_by = {superseded_by}\n");
        }
        files::write_durably(&self.dir.join(MEMBER_FILE), text.as_bytes())
    }
}
