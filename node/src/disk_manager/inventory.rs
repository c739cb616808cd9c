//! Finds out what is at each of a node's disk paths. Nothing is changed until every path has passed its checks.

use std::{
    collections::{HashMap, HashSet},
    fs,
    io::ErrorKind,
    path::{self, Path, PathBuf},
    sync::{Arc, mpsc},
    thread,
    time::{Duration, Instant},
};

use capstan_files::durable::{DirLock, FileError};
use capstan_proto::ids::ClusterId;

use crate::{
    DiskConfig, NodeConfig, NodeError,
    identity::{AddedDisk, Identity, KnownDisk},
    label::{HexId, Label},
    store,
};

/// An operator creates this file to say that a blank folder is a replacement disk, and not a bare mount point.
pub(crate) const REPLACED_MARKER: &str = "new-disk";

/// How long a disk that has been in service may take to show its label before the node starts without it.
const LABEL_TIMEOUT: Duration = Duration::from_secs(5);

/// What is at a disk's path.
pub(crate) enum PathStatus {
    Blank,
    Labelled(Label),
    /// The node had this disk at the path, and cannot use it now for the reason given.
    Missing(KnownDisk, String),
}

pub(crate) struct Inventory {
    pub(crate) identity: Identity,
    /// Each disk, with its path made absolute, and what is there.
    pub(crate) disks: Vec<(DiskConfig, PathStatus)>,
    /// The folders' locks. They are kept by resolved path, since the node's folder may also be a disk's.
    locks: HashMap<PathBuf, Arc<DirLock>>,
    /// Known paths that hang, and so must not be touched.
    hung: HashSet<PathBuf>,
    /// The ids in the labels that can be read, which a disk that has lost its own must not be given.
    labels: Vec<HexId>,
}

impl Inventory {
    /// Locks and reads the folders that exist.
    pub(crate) fn take(config: &NodeConfig) -> Result<Self, NodeError> {
        let cluster = config.cluster.id;
        let (disks, locks, hung, labels) = Default::default();
        let mut inventory = Self { identity: Identity::new(cluster), disks, locks, hung, labels };
        inventory.lock_if_present(&config.dir)?;
        if let Some(identity) = Identity::load(&config.dir)? {
            if identity.cluster_id.0 != cluster.0 {
                return Err(NodeError::OtherCluster(config.dir.clone()));
            }
            inventory.hung = find_hung(identity.disks.iter().map(|known| known.path.clone()).collect());
            inventory.identity = identity;
        }
        if config.cluster.secret.root().is_none() {
            // A node with issued credentials takes its id from them. Its disks follow it, as they would to any node.
            inventory.identity.node_id.0 = config.cluster.secret.holder().id;
        }
        let added = inventory.identity.added.iter().map(|added| &added.path);
        let paths =
            config.disks.iter().map(|disk| &disk.path).chain(added).filter_map(|path| path::absolute(path).ok());
        let answering = paths.filter(|path| !inventory.hung.contains(path));
        inventory.labels = answering.filter_map(|path| Some(Label::load(&path).ok()??.label_id)).collect();
        for disk in &config.disks {
            if inventory.has_removed(&disk.path) {
                tracing::warn!(
                    path = ?disk.path,
                    "that disk was removed from the cluster, and is left out; to use the folder as a new disk, empty \
                     it, create a file {REPLACED_MARKER} in it and start again"
                );
            } else {
                inventory.include(disk, cluster)?;
            }
        }
        for AddedDisk { path, size_bytes, .. } in inventory.identity.added.clone() {
            // A refusal here is only logged, since no change of the command line could get the node past it.
            match inventory.include(&config.further_disk(path, size_bytes.map(i64::unsigned_abs)), cluster) {
                Ok(()) | Err(NodeError::SameDisk(..)) => {}
                Err(error) => tracing::error!("a disk that was added is left out: {error}"),
            }
        }
        inventory.drop_moved();
        Ok(inventory)
    }

    /// Makes an inventory with which a running node can examine one more disk.
    pub(crate) fn of_running(identity: Identity, dir: &Path, dir_lock: Arc<DirLock>) -> Self {
        let (disks, hung, labels) = Default::default();
        Self { identity, disks, locks: HashMap::from([(resolve(dir), dir_lock)]), hung, labels }
    }

    fn include(&mut self, disk: &DiskConfig, cluster: ClusterId) -> Result<(), NodeError> {
        let path: PathBuf =
            path::absolute(&disk.path).map_err(FileError::io("find", &disk.path))?.components().collect();
        if path.to_str().is_none() {
            return Err(NodeError::Disk { path, problem: "its path is not valid UTF-8".to_owned() });
        }
        let status = self.examine(&path, cluster)?;
        self.check_distinct(&path, &status)?;
        self.disks.push((DiskConfig { path, ..disk.clone() }, status));
        Ok(())
    }

    pub(crate) fn examine(&mut self, path: &Path, cluster: ClusterId) -> Result<PathStatus, NodeError> {
        let resolved = self.resolve(path);
        let known = self.identity.disks.iter().rfind(|known| self.resolve(&known.path) == resolved);
        let known = known.map(|known| KnownDisk { path: path.to_owned(), ..known.clone() });
        if let Some(known) = known.as_ref().filter(|_| self.hung.contains(path)) {
            return Ok(PathStatus::Missing(known.clone(), no_answer(path)));
        }
        let (is_declared_new, has_store) = (|| path.join(REPLACED_MARKER).exists(), || store::is_started_in(path));
        let remembered = known.as_ref().map(|known| known.label(cluster));
        let loaded = self.lock_if_present(path).and_then(|()| Label::load(path));
        match (loaded, known) {
            (Ok(Some(label)), _) => match remembered.filter(|remembered| label.is_damaged_form_of(remembered, path)) {
                Some(remembered) => Ok(PathStatus::Labelled(remembered)),
                None if label.cluster_id.0 != cluster.0 => Err(NodeError::OtherCluster(path.to_owned())),
                None => Ok(PathStatus::Labelled(label)),
            },
            // The label is lost, but the blocks are not. Under a new label the leader finds them as unmapped copies.
            (Ok(None) | Err(FileError::Damaged(_) | FileError::Malformed { .. }), _) if has_store() => {
                let is_free = |label: &Label| !self.labels.contains(&label.label_id) && !is_declared_new();
                Ok(PathStatus::Labelled(remembered.filter(is_free).unwrap_or_else(|| Label::new(cluster))))
            }
            (Ok(None), Some(known)) if !is_declared_new() => {
                let trouble = format!(
                    "{path:?} has no disk label; mount the disk, or if this is a replacement, \
                     create an empty file named {REPLACED_MARKER} in that folder"
                );
                Ok(PathStatus::Missing(known, trouble))
            }
            (Ok(None), _) => Ok(capstan_files::paths::check_new_folder(path).map(|()| PathStatus::Blank)?),
            (Err(FileError::Damaged(_)), None) => Ok(PathStatus::Labelled(Label::new(cluster))),
            (
                Err(error @ (FileError::Io { .. } | FileError::Malformed { .. } | FileError::Damaged(_))),
                Some(known),
            ) => Ok(PathStatus::Missing(known, error.to_string())),
            (Err(error), _) => Err(error.into()),
        }
    }

    /// Says whether a path on the command line is that of a removed disk, with no other disk in its place. Such a path
    /// is left alone, whatever has become of it. This blocks, unless the path is known to hang.
    fn has_removed(&self, path: &Path) -> bool {
        let path = path::absolute(path).unwrap_or_else(|_| path.to_owned());
        let Some(known) =
            self.identity.disks.iter().find(|it| it.path == path && self.identity.removed.contains(&it.label_id))
        else {
            return false;
        };
        self.hung.contains(&path)
            || match Label::load(&path) {
                Ok(Some(label)) => label.label_id == known.label_id || label.cluster_id != self.identity.cluster_id,
                Ok(None) => !path.join(REPLACED_MARKER).exists(),
                Err(_) => true,
            }
    }

    fn check_distinct(&self, path: &Path, status: &PathStatus) -> Result<(), NodeError> {
        let is_same = |(other, found): &&(DiskConfig, PathStatus)| match (status, found) {
            (PathStatus::Labelled(ours), PathStatus::Labelled(theirs)) => ours.label_id == theirs.label_id,
            _ => self.resolve(&other.path) == self.resolve(path),
        };
        match self.disks.iter().find(is_same) {
            Some((other, _)) => Err(NodeError::SameDisk(other.path.clone(), path.to_owned())),
            None => Ok(()),
        }
    }

    /// A disk that is found at another path is not missing, and one that is missing from two is missing once.
    fn drop_moved(&mut self) {
        let label_id = |(_, status): &(_, PathStatus)| match status {
            PathStatus::Labelled(label) => Some(label.label_id),
            _ => None,
        };
        let mut accounted_for: Vec<_> = self.disks.iter().filter_map(label_id).collect();
        self.disks.retain(|(_, status)| {
            let PathStatus::Missing(known, trouble) = status else { return true };
            let has_moved = accounted_for.contains(&known.label_id);
            if has_moved {
                tracing::warn!("{trouble}");
            }
            accounted_for.push(known.label_id);
            !has_moved
        });
    }

    fn resolve(&self, path: &Path) -> PathBuf {
        if self.hung.contains(path) { path.to_owned() } else { resolve(path) }
    }

    fn lock_if_present(&mut self, dir: &Path) -> Result<(), FileError> {
        match fs::read_dir(dir) {
            Ok(_) => self.lock(dir).map(drop),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            Err(error) => Err(FileError::io("open the folder", dir)(error)),
        }
    }

    /// Locks a folder, creating it if need be.
    pub(crate) fn lock(&mut self, dir: &Path) -> Result<Arc<DirLock>, FileError> {
        let resolved = resolve(dir);
        if !self.locks.contains_key(&resolved) {
            self.locks.insert(resolved.clone(), Arc::new(DirLock::acquire(dir)?));
        }
        Ok(self.locks[&resolved].clone())
    }
}

pub(crate) fn no_answer(path: &Path) -> String {
    format!("{path:?} does not answer; it will be used once it does")
}

/// Returns the folders whose labels cannot be read in time. Each leaves a thread behind, stuck in the attempt.
fn find_hung(mut paths: HashSet<PathBuf>) -> HashSet<PathBuf> {
    let ((sender, answers), deadline) = (mpsc::channel(), Instant::now() + LABEL_TIMEOUT);
    for path in paths.clone() {
        let sender = sender.clone();
        thread::spawn(move || {
            Label::load(&resolve(&path)).ok();
            sender.send(path).ok();
        });
    }
    drop(sender);
    while let Ok(path) = answers.recv_timeout(deadline.saturating_duration_since(Instant::now())) {
        paths.remove(&path);
    }
    paths
}

/// Gives a blank, locked folder its label.
pub(crate) fn label_blank(path: &Path, cluster: ClusterId) -> Result<Label, NodeError> {
    // A folder that did not exist could not be locked when it was examined.
    if Label::load(path)?.is_some() {
        return Err(FileError::InUse(path.to_owned()).into());
    }
    let label = Label::new(cluster);
    label.save(path)?;
    fs::remove_file(path.join(REPLACED_MARKER)).ok();
    Ok(label)
}

/// Resolves the links in a path, as far as the path exists.
pub(crate) fn resolve(path: &Path) -> PathBuf {
    let path = path::absolute(path).unwrap_or_else(|_| path.to_owned());
    let through = |ancestor: &Path| Some(ancestor.canonicalize().ok()?.join(path.strip_prefix(ancestor).ok()?));
    path.ancestors().find_map(through).unwrap_or_else(|| path.clone())
}
