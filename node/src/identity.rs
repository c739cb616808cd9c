//! `node.toml`: what a node remembers between runs, such as its id, its disks and where the coordinators are.

use std::{
    fs,
    path::{Path, PathBuf},
};

use capstan_files::{durable::FileError, state_file};
use capstan_proto::ids::{ClusterId, random_id};
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use crate::label::{HexId, Label};

const FILE_NAME: &str = "node.toml";
const VERSION: u32 = 1;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Identity {
    version: u32,
    pub(crate) cluster_id: HexId,
    pub(crate) node_id: HexId,
    /// The coordinators' addresses, as last learnt from the leader.
    pub(crate) coordinators: Vec<String>,
    /// The latest generation of the catalogue. Coordinators of an earlier one have been replaced.
    #[serde(default)]
    pub(crate) generation: u64,
    /// Every path at which the node has had a registered disk, and the last that it had there.
    pub(crate) disks: Vec<KnownDisk>,
    /// The disks that were added while the node ran, which it uses besides those in its configuration.
    #[serde(default)]
    pub(crate) added: Vec<AddedDisk>,
    /// The label ids of those `disks` that were removed from the cluster while the node went on with others.
    #[serde(default)]
    pub(crate) removed: Vec<HexId>,
    /// The holders of revoked credentials, so that they stay refused through a restart with no leader.
    #[serde(default)]
    pub(crate) revoked: Vec<HexId>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct AddedDisk {
    /// The path is absolute, and is valid UTF-8.
    pub(crate) path: PathBuf,
    pub(crate) size_bytes: Option<i64>,
    /// The id of the disk that this one was added to replace.
    pub(crate) replaces: Option<u32>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct KnownDisk {
    /// The path is absolute, and is valid UTF-8.
    pub(crate) path: PathBuf,
    pub(crate) label_id: HexId,
    /// The id that the leader gave the disk, or 0 until it is registered.
    pub(crate) disk_id: u32,
}

impl KnownDisk {
    /// Returns the label that the node remembers this disk to have.
    pub(crate) fn label(&self, cluster: ClusterId) -> Label {
        Label { label_id: self.label_id, disk_id: self.disk_id, ..Label::new(cluster) }
    }
}

impl Identity {
    pub(crate) fn new(cluster: ClusterId) -> Self {
        let (cluster_id, node_id) = (HexId(cluster.0), HexId(random_id()));
        Self { version: VERSION, cluster_id, node_id, ..Self::default() }
    }

    /// Loads the file. If both its copies are damaged, the node starts as a new one: the disks' labels say which they
    /// are, and the leader knows the rest.
    pub(crate) fn load(dir: &Path) -> Result<Option<Self>, FileError> {
        let path = dir.join(FILE_NAME);
        match state_file::peek(&path, VERSION) {
            Err(error @ (FileError::Damaged(_) | FileError::Malformed { .. })) => {
                let kept = path.with_added_extension("damaged");
                fs::copy(&path, &kept).ok();
                tracing::error!(
                    "{error}; it is kept as {kept:?}, and the node joins anew with the disks on its command line. \
                     `capstan doctor` says how to add any others again"
                );
                Ok(None)
            }
            result => result,
        }
    }

    /// Repairs a damaged copy of the file from the other copy.
    pub(crate) fn repair(dir: &Path) -> Result<(), FileError> {
        state_file::read::<Self>(&dir.join(FILE_NAME), VERSION).map(drop)
    }

    pub(crate) fn save(&self, dir: &Path) -> Result<(), FileError> {
        state_file::write_toml(&dir.join(FILE_NAME), self)
    }

    /// Saves the identity. Of two saves at once the older may land last, so each repeats until it has stored the
    /// latest.
    pub(crate) fn save_latest(identity: &watch::Receiver<Self>, dir: &Path) -> Result<(), FileError> {
        let mut saved = None;
        loop {
            let latest = identity.borrow().clone();
            if saved.as_ref() == Some(&latest) {
                return Ok(());
            }
            latest.save(dir)?;
            saved = Some(latest);
        }
    }

    pub(crate) fn was_added_for(&self, path: &Path, old_id: u32) -> bool {
        self.added.iter().any(|added| added.path == path && added.replaces == Some(old_id))
    }

    pub(crate) fn has_registered(&self) -> bool {
        !self.disks.is_empty()
    }

    /// Notes a generation, and returns whether it is a later one.
    pub(crate) fn follow(&mut self, generation: u64) -> bool {
        let is_later = generation > self.generation;
        self.generation = self.generation.max(generation);
        is_later
    }

    /// Records the disk at a path, and returns whether that changed anything.
    pub(crate) fn remember(&mut self, disk: KnownDisk) -> bool {
        let is_new = !self.disks.contains(&disk);
        if is_new {
            self.disks.retain(|known| known.path != disk.path);
            self.disks.push(disk);
        }
        is_new
    }
}
