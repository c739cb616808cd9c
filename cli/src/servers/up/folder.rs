//! The folder of a machine that runs `capstan up`. It holds the machine's credentials, its saved state, the folders of
//! its node and coordinator, and a published cluster file for other commands to use.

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

const STATE_FILE: &str = "up.toml";
const VERSION: u32 = 1;
const CREDENTIALS_FILE: &str = "machine.toml";
const COORDINATOR_DIR: &str = "coordinator";
const NODE_DIR: &str = "node";
/// The files that the other server commands keep at the top of their folders.
const FOREIGN_FILES: [&str; 4] = [cluster_file::FILE_NAME, "dev.toml", "member.toml", "node.toml"];

/// The contents of `up.toml`. Ids are in hexadecimal. A "seat" is the stored name for a place among the coordinators.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct SavedState {
    version: u32,
    /// The machine has begun to found a cluster, and has yet to make the bucket and the invitation.
    pub(super) founding: bool,
    /// The id of the invitation with which the machine joined.
    pub(super) invitation: Option<String>,
    /// The address that the machine chose to advertise.
    pub(super) address: Option<IpAddr>,
    /// The interface that had that address.
    pub(super) interface: Option<String>,
    /// `--coordinators` at the last start.
    pub(super) given_seats: Option<u32>,
    /// This field and the next two copy the leader's membership plan: how many coordinators the cluster keeps, when
    /// that number was chosen, and which machine runs each member.
    pub(super) seats: u32,
    pub(super) seats_chosen_unix_ms: u64,
    pub(super) occupants: BTreeMap<String, String>,
}

pub(super) struct MachineFolder {
    pub(super) path: PathBuf,
    state: RefCell<SavedState>,
    is_saved: Cell<bool>,
    has_warned: Cell<bool>,
    _lock: DirLock,
}

impl MachineFolder {
    pub(super) fn open(dir: PathBuf) -> Result<Self> {
        let lock = DirLock::acquire(&dir)?;
        let stored = match state_file::read::<SavedState>(&dir.join(STATE_FILE), VERSION) {
            Err(error @ FileError::Damaged(_)) => {
                // The state only caches what the leader knows, so a damaged file need not stop the machine.
                tracing::warn!("{error}; what it held is learnt again from the leader");
                Some(SavedState::default())
            }
            stored => stored?,
        };
        let is_own = stored.is_some() || ClusterFile::exists(&dir.join(CREDENTIALS_FILE));
        let is_foreign = !is_own && FOREIGN_FILES.iter().any(|name| dir.join(name).exists());
        ensure!(!is_foreign, "{dir:?} belongs to a server that `capstan up` did not start; choose another --dir");
        let state = RefCell::new(SavedState { version: VERSION, ..stored.unwrap_or_default() });
        Ok(Self { path: dir, state, is_saved: Cell::new(false), has_warned: Cell::new(false), _lock: lock })
    }

    pub(super) fn state(&self) -> SavedState {
        self.state.borrow().clone()
    }

    /// Changes the state and writes it to disk, along with any earlier change that is not yet written.
    pub(super) fn save(&self, change: impl FnOnce(&mut SavedState)) -> Result<()> {
        self.update(change);
        if !self.is_saved.get() {
            let text = toml::to_string(&self.state())?;
            state_file::write(&self.path.join(STATE_FILE), &text)?;
            self.is_saved.set(true);
        }
        Ok(())
    }

    /// Changes the state in memory only. The next save writes the change.
    pub(super) fn update(&self, change: impl FnOnce(&mut SavedState)) {
        let mut state = self.state();
        change(&mut state);
        if self.state.replace(state) != *self.state.borrow() {
            self.is_saved.set(false);
        }
    }

    /// Logs the first of a run of errors and carries on, so that a machine whose folder is full or broken keeps
    /// serving.
    pub(super) fn warn_on_error(&self, outcome: Result<()>) {
        if let (false, Err(error)) = (self.has_warned.replace(outcome.is_err()), outcome) {
            tracing::warn!("{error:#}");
        }
    }

    pub(super) fn credentials(&self) -> Result<Option<ClusterFile>> {
        ClusterFile::load_kept(&self.path.join(CREDENTIALS_FILE)).map_err(|error| match error {
            FileError::Damaged(_) => {
                anyhow!("{error}; delete both, and join with a new invitation from `capstan invite`")
            }
            error => error.into(),
        })
    }

    pub(super) fn save_credentials(&self, file: &ClusterFile) -> Result<()> {
        Ok(file.keep(&self.path.join(CREDENTIALS_FILE))?)
    }

    pub(super) fn node_dir(&self) -> PathBuf {
        self.path.join(NODE_DIR)
    }

    pub(super) fn coordinator_dir(&self) -> PathBuf {
        self.path.join(COORDINATOR_DIR)
    }

    /// Returns the id of the coordinator in this folder and the administrator's cluster file, if there is a
    /// coordinator.
    pub(super) fn stored_coordinator(&self) -> Result<Option<(MemberId, ClusterFile)>> {
        let dir = self.coordinator_dir();
        let Some(id) = Coordinator::member_in(&dir)? else { return Ok(None) };
        let admin = ClusterFile::load(&dir.join(cluster_file::FILE_NAME)).or_else(|error| {
            let published = self.published_admin().filter(|_| !matches!(error, FileError::TooNew { .. }));
            published.ok_or(error)
        });
        Ok(Some((id, admin.context("the administrator's cluster file is lost; copy it there from elsewhere")?)))
    }

    /// Returns the published cluster file if it is the administrator's and agrees with the machine's credentials.
    pub(super) fn published_admin(&self) -> Option<ClusterFile> {
        let (admin, own) = (self.published().ok()??, self.credentials().ok()??);
        let signature = admin.secret.vouch(&[])?;
        (admin.id == own.id && own.secret.is_vouched_for(&[], &signature)).then_some(admin)
    }

    /// The path of the published cluster file, which other commands on this machine use.
    pub(super) fn published_path(&self) -> PathBuf {
        self.path.join(cluster_file::FILE_NAME)
    }

    pub(super) fn published(&self) -> Result<Option<ClusterFile>> {
        let path = self.published_path();
        Ok(path.exists().then(|| ClusterFile::load(&path)).transpose()?)
    }

    /// Publishes the administrator's cluster file from the coordinator's folder.
    pub(super) fn publish_admin(&self) -> Result<()> {
        let source = self.coordinator_dir().join(cluster_file::FILE_NAME);
        // `capstan secret rotate` writes the new secret to the published file before the coordinator switches to it, so
        // a newer secret there must not be overwritten.
        if let (Ok(Some(published)), Ok(kept)) = (self.published(), ClusterFile::load(&source))
            && published.secret.succeeds(&kept.secret)
        {
            return Ok(());
        }
        if ClusterFile::exists(&source) { self.publish(&source) } else { Ok(()) }
    }

    /// Publishes the machine's own credentials, which do not include the cluster's secret.
    pub(super) fn publish_credentials(&self) -> Result<()> {
        self.publish(&self.path.join(CREDENTIALS_FILE))
    }

    /// Repairs the published file, which is only a copy. If it holds the secret and the coordinator's file is gone, it
    /// may be the last copy of the secret, so it is left alone.
    pub(super) fn republish(&self) -> Result<()> {
        if ClusterFile::exists(&self.coordinator_dir().join(cluster_file::FILE_NAME)) {
            self.publish_admin()
        } else if self.published().is_ok_and(|file| file.is_some_and(|file| file.secret.root().is_some())) {
            Ok(())
        } else {
            self.publish_credentials()
        }
    }

    /// Sets any coordinator aside and erases the cluster's secret. Call this only after the cluster has answered,
    /// because otherwise this machine may hold the last copy.
    pub(super) fn erase_secret(&self) -> Result<()> {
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
