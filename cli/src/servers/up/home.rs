//! A machine's folder.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    fs,
    net::IpAddr,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, anyhow, ensure};
use capstan_coordinator::Coordinator;
use capstan_files::{
    durable::{self, DirLock, FileError},
    state_file,
};
use capstan_proto::ids::MemberId;
use capstan_rpc::cluster_file::{self, ClusterFile};
use serde::{Deserialize, Serialize};

const MEMORY_FILE: &str = "up.toml";
const VERSION: u32 = 1;
const CREDENTIALS_FILE: &str = "machine.toml";
const COORDINATOR_DIR: &str = "coordinator";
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
        let stored = match state_file::read::<Memory>(&dir.join(MEMORY_FILE), VERSION) {
            Err(error @ FileError::Damaged(_)) => {
                tracing::warn!("{error}; what it held is learnt again from the leader");
                Some(Memory::default())
            }
            stored => stored?,
        };
        let is_own = stored.is_some() || ClusterFile::exists(&dir.join(CREDENTIALS_FILE));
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
            state_file::write(&self.dir.join(MEMORY_FILE), &text)?;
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
        ClusterFile::load_kept(&self.dir.join(CREDENTIALS_FILE)).map_err(|error| match error {
            FileError::Damaged(_) => {
                anyhow!("{error}; delete both, and join with a new invitation from `capstan invite`")
            }
            error => error.into(),
        })
    }

    pub(super) fn save_credentials(&self, file: &ClusterFile) -> Result<()> {
        Ok(file.keep(&self.dir.join(CREDENTIALS_FILE))?)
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
        let admin = ClusterFile::load(&dir.join(cluster_file::FILE_NAME)).or_else(|error| {
            let published = self.published_admin().filter(|_| !matches!(error, FileError::TooNew { .. }));
            published.ok_or(error)
        });
        Ok(Some((id, admin.context("the administrator's cluster file is lost; copy it there from elsewhere")?)))
    }

    /// The command line's file, if it is the administrator's and agrees with the machine's credentials.
    pub(super) fn published_admin(&self) -> Option<ClusterFile> {
        let (admin, own) = (self.published().ok()??, self.credentials().ok()??);
        let signature = admin.secret.vouch(&[])?;
        (admin.id == own.id && own.secret.is_vouched_for(&[], &signature)).then_some(admin)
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
        // `capstan secret rotate` writes the new secret here before the coordinator switches to it.
        if let (Ok(Some(published)), Ok(kept)) = (self.published(), ClusterFile::load(&source))
            && published.secret.succeeds(&kept.secret)
        {
            return Ok(());
        }
        if ClusterFile::exists(&source) { self.publish(&source) } else { Ok(()) }
    }

    /// Gives the command line the machine's own file.
    pub(super) fn publish_credentials(&self) -> Result<()> {
        self.publish(&self.dir.join(CREDENTIALS_FILE))
    }

    /// Mends the command line's file, which is only a copy. But one with the secret may be the last, and stays.
    pub(super) fn republish(&self) -> Result<()> {
        if ClusterFile::exists(&self.coordinator_dir().join(cluster_file::FILE_NAME)) {
            self.publish_seat()
        } else if self.published().is_ok_and(|file| file.is_some_and(|file| file.secret.root().is_some())) {
            Ok(())
        } else {
            self.publish_credentials()
        }
    }

    /// Sets any coordinator aside, and erases the cluster's secret. Only the word of a living cluster may lead to this,
    /// since otherwise this copy may be the last.
    pub(super) fn vacate(&self) -> Result<()> {
        self.publish_credentials()?;
        self.set_coordinator_aside()
    }

    pub(super) fn set_coordinator_aside(&self) -> Result<()> {
        if let Some(kept) = Coordinator::set_aside(&self.coordinator_dir())? {
            tracing::info!("this machine's former coordinator is set aside in {kept:?}");
        }
        Ok(())
    }

    fn publish(&self, source: &Path) -> Result<()> {
        let content = state_file::peek_text(source)?.with_context(|| format!("{source:?} is missing"))?;
        let target = self.published_path();
        if fs::read(&target).ok().is_none_or(|old| old != content.as_bytes()) {
            durable::write_durably(&target, content.as_bytes())?;
        }
        Ok(())
    }
}

fn load_if_there(path: &Path) -> Result<Option<ClusterFile>> {
    Ok(path.exists().then(|| ClusterFile::load(path)).transpose()?)
}
