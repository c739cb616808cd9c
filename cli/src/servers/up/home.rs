//! A machine's folder.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    fs, io,
    net::IpAddr,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use capstan_coordinator::Coordinator;
use capstan_proto::{
    cluster_file::{self, ClusterFile},
    files::{self, DirLock, FileError},
    ids::MemberId,
};
use serde::{Deserialize, Serialize};

const MEMORY_FILE: &str = "up.toml";
const VERSION: u32 = 1;
const CREDENTIALS_FILE: &str = "machine.toml";
const COORDINATOR_DIR: &str = "coordinator";
const ERASING_DIR: &str = "coordinator.removed";
const NODE_DIR: &str = "node";
/// What the other servers keep at the top of their folders.
const FOREIGN_FILES: [&str; 4] = [cluster_file::FILE_NAME, "dev.toml", "member.toml", "node.toml"];

/// What a machine remembers beside its credentials. Ids are in hexadecimal.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Memory {
    version: u32,
    /// It has begun to found a cluster, and has yet to make the bucket and the invitation.
    pub(super) founding: bool,
    /// The invitation that it joined with.
    pub(super) invitation: Option<String>,
    /// The address that it chose to advertise.
    pub(super) address: Option<IpAddr>,
    /// The interface that had that address.
    pub(super) interface: Option<String>,
    /// `--coordinators` at the last start.
    pub(super) given_seats: Option<u32>,
    /// The rest is the leader's plan of the seats.
    pub(super) seats: u32,
    pub(super) seats_chosen_unix_ms: u64,
    pub(super) occupants: BTreeMap<String, String>,
}

pub(super) struct Home {
    pub(super) dir: PathBuf,
    memory: RefCell<Memory>,
    is_saved: Cell<bool>,
    has_warned: Cell<bool>,
    _lock: DirLock,
}

impl Home {
    pub(super) fn open(dir: PathBuf) -> Result<Self> {
        let lock = DirLock::acquire(&dir)?;
        let stored: Option<Memory> = files::read_versioned_toml(&dir.join(MEMORY_FILE), VERSION)?;
        let is_own = stored.is_some() || dir.join(CREDENTIALS_FILE).exists();
        let is_foreign = !is_own && FOREIGN_FILES.iter().any(|name| dir.join(name).exists());
        ensure!(!is_foreign, "{dir:?} belongs to a server that `capstan up` did not start; choose another --dir");
        let memory = RefCell::new(Memory { version: VERSION, ..stored.unwrap_or_default() });
        Ok(Self { dir, memory, is_saved: Cell::new(false), has_warned: Cell::new(false), _lock: lock })
    }

    pub(super) fn memory(&self) -> Memory {
        self.memory.borrow().clone()
    }

    /// Changes the memory, durably.
    pub(super) fn record(&self, change: impl FnOnce(&mut Memory)) -> Result<()> {
        self.note(change);
        if !self.is_saved.get() {
            let text = toml::to_string(&self.memory())?;
            files::write_durably(&self.dir.join(MEMORY_FILE), text.as_bytes())?;
            self.is_saved.set(true);
        }
        Ok(())
    }

    /// Changes the memory, to be saved with the next record.
    pub(super) fn note(&self, change: impl FnOnce(&mut Memory)) {
        let mut memory = self.memory();
        change(&mut memory);
        if self.memory.replace(memory) != *self.memory.borrow() {
            self.is_saved.set(false);
        }
    }

    /// A machine whose folder is full or broken goes on serving.
    pub(super) fn tolerate(&self, outcome: Result<()>) {
        if let (false, Err(error)) = (self.has_warned.replace(outcome.is_err()), outcome) {
            tracing::warn!("{error:#}");
        }
    }

    pub(super) fn credentials(&self) -> Result<Option<ClusterFile>> {
        load_if_there(&self.dir.join(CREDENTIALS_FILE))
    }

    pub(super) fn save_credentials(&self, file: &ClusterFile) -> Result<()> {
        Ok(file.save(&self.dir.join(CREDENTIALS_FILE))?)
    }

    pub(super) fn node_dir(&self) -> PathBuf {
        self.dir.join(NODE_DIR)
    }

    pub(super) fn coordinator_dir(&self) -> PathBuf {
        self.dir.join(COORDINATOR_DIR)
    }

    /// The coordinator that it holds, and the administrator's file.
    pub(super) fn seat(&self) -> Result<Option<(MemberId, ClusterFile)>> {
        let dir = self.coordinator_dir();
        let Some(id) = Coordinator::member_in(&dir)? else { return Ok(None) };
        Ok(Some((id, ClusterFile::load(&dir.join(cluster_file::FILE_NAME))?)))
    }

    /// The file that the command line uses.
    pub(super) fn published_path(&self) -> PathBuf {
        self.dir.join(cluster_file::FILE_NAME)
    }

    pub(super) fn published(&self) -> Result<Option<ClusterFile>> {
        load_if_there(&self.published_path())
    }

    /// Gives the command line the administrator's file.
    pub(super) fn publish_seat(&self) -> Result<()> {
        let source = self.coordinator_dir().join(cluster_file::FILE_NAME);
        if source.exists() { self.publish(&source) } else { Ok(()) }
    }

    /// Gives the command line the machine's own file.
    pub(super) fn publish_credentials(&self) -> Result<()> {
        self.publish(&self.dir.join(CREDENTIALS_FILE))
    }

    /// Erases any coordinator, and both copies of the cluster's secret. Only the word of a living cluster may lead to
    /// this, since otherwise they may be the last.
    pub(super) fn vacate(&self) -> Result<()> {
        self.publish_credentials()?;
        let (dir, erasing) = (self.coordinator_dir(), self.dir.join(ERASING_DIR));
        let erase = || -> io::Result<()> {
            if erasing.exists() {
                fs::remove_dir_all(&erasing)?;
            }
            if dir.exists() {
                // Half a folder must never pass for a coordinator.
                fs::rename(&dir, &erasing)?;
                files::sync_dir(&self.dir)?;
                fs::remove_dir_all(&erasing)?;
            }
            Ok(())
        };
        erase().with_context(|| format!("cannot erase {dir:?}"))
    }

    fn publish(&self, source: &Path) -> Result<()> {
        let (content, target) = (fs::read(source).map_err(FileError::io("read", source))?, self.published_path());
        if fs::read(&target).ok().is_none_or(|old| old != content) {
            files::write_durably(&target, &content)?;
        }
        Ok(())
    }
}

fn load_if_there(path: &Path) -> Result<Option<ClusterFile>> {
    Ok(path.exists().then(|| ClusterFile::load(path)).transpose()?)
}
