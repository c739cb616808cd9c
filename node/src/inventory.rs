//! Looks over a node's folders, changing nothing until all of them have passed.

use std::{
    collections::HashMap,
    fs,
    io::ErrorKind,
    path::{self, Path, PathBuf},
    sync::Arc,
};

use capstan_proto::{
    files::{DirLock, FileError},
    ids::ClusterId,
};

use crate::{
    DiskConfig, NodeConfig, NodeError,
    identity::{Identity, KnownDisk},
    label::Label,
    store,
};

/// An operator's word, given on the disk itself, that a blank folder is a replacement and not a bare mount point.
const REPLACED_MARKER: &str = "new-disk";

/// What is at a disk's path.
pub(crate) enum Finding {
    Blank,
    Labelled(Label),
    /// The node had this disk there, and cannot use it now for this reason.
    Missing(KnownDisk, String),
}

pub(crate) struct Inventory {
    pub(crate) identity: Identity,
    /// With absolute paths.
    pub(crate) disks: Vec<(DiskConfig, Finding)>,
    /// By resolved path, since the node's folder may be a disk's too.
    locks: HashMap<PathBuf, Arc<DirLock>>,
}

impl Inventory {
    /// Locks and reads the folders that exist.
    pub(crate) fn take(config: &NodeConfig) -> Result<Self, NodeError> {
        let cluster = config.cluster.id;
        let mut inventory = Self { identity: Identity::new(cluster), disks: Vec::new(), locks: HashMap::new() };
        inventory.lock_if_present(&config.dir)?;
        if let Some(identity) = Identity::load(&config.dir)? {
            if identity.cluster_id.0 != cluster.0 {
                return Err(NodeError::OtherCluster(config.dir.clone()));
            }
            inventory.identity = identity;
        }
        for disk in &config.disks {
            let path: PathBuf =
                path::absolute(&disk.path).map_err(FileError::io("find", &disk.path))?.components().collect();
            if path.to_str().is_none() {
                return Err(NodeError::Disk { path, problem: "its path is not valid UTF-8".to_owned() });
            }
            let finding = inventory.examine(&path, cluster)?;
            inventory.check_distinct(&path, &finding)?;
            inventory.disks.push((DiskConfig { path, ..disk.clone() }, finding));
        }
        inventory.drop_moved();
        Ok(inventory)
    }

    fn examine(&mut self, path: &Path, cluster: ClusterId) -> Result<Finding, NodeError> {
        let resolved = resolve(path);
        let known = self.identity.disks.iter().rfind(|known| resolve(&known.path) == resolved);
        let known = known.map(|known| KnownDisk { path: path.to_owned(), ..known.clone() });
        match (self.lock_if_present(path).and_then(|()| Label::load(path)), known) {
            (Ok(Some(label)), _) if label.cluster_id.0 != cluster.0 => Err(NodeError::OtherCluster(path.to_owned())),
            (Ok(Some(label)), _) => Ok(Finding::Labelled(label)),
            (Ok(None), Some(known)) if !path.join(REPLACED_MARKER).exists() => {
                let trouble = format!(
                    "{path:?} has no disk label; mount the disk and restart the node, or if this is a replacement, \
                     first create an empty file named {REPLACED_MARKER} in that folder"
                );
                Ok(Finding::Missing(known, trouble))
            }
            (Ok(None), _) if store::is_started_in(path) => {
                let problem = "it holds a block index but no label; restore disk.toml, or empty the folder".to_owned();
                Err(NodeError::Disk { path: path.to_owned(), problem })
            }
            (Ok(None), _) => Ok(Finding::Blank),
            (Err(error @ (FileError::Io { .. } | FileError::Malformed { .. })), Some(known)) => {
                Ok(Finding::Missing(known, error.to_string()))
            }
            (Err(error), _) => Err(error.into()),
        }
    }

    fn check_distinct(&self, path: &Path, finding: &Finding) -> Result<(), NodeError> {
        let is_same = |(other, found): &&(DiskConfig, Finding)| match (finding, found) {
            (Finding::Labelled(ours), Finding::Labelled(theirs)) => ours.label_id == theirs.label_id,
            _ => resolve(&other.path) == resolve(path),
        };
        match self.disks.iter().find(is_same) {
            Some((other, _)) => Err(NodeError::SameDisk(other.path.clone(), path.to_owned())),
            None => Ok(()),
        }
    }

    /// A disk that is found at another path is not missing, and one that is missing from two is missing once.
    fn drop_moved(&mut self) {
        let label_id = |(_, finding): &(_, Finding)| match finding {
            Finding::Labelled(label) => Some(label.label_id),
            _ => None,
        };
        let mut accounted_for: Vec<_> = self.disks.iter().filter_map(label_id).collect();
        self.disks.retain(|(_, finding)| {
            let Finding::Missing(known, trouble) = finding else { return true };
            let has_moved = accounted_for.contains(&known.label_id);
            if has_moved {
                tracing::warn!("{trouble}");
            }
            accounted_for.push(known.label_id);
            !has_moved
        });
    }

    fn lock_if_present(&mut self, dir: &Path) -> Result<(), FileError> {
        match fs::read_dir(dir) {
            Ok(_) => self.lock(dir).map(drop),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            Err(error) => Err(FileError::io("open the folder", dir)(error)),
        }
    }

    /// Creates the folder if need be.
    pub(crate) fn lock(&mut self, dir: &Path) -> Result<Arc<DirLock>, FileError> {
        let resolved = resolve(dir);
        if !self.locks.contains_key(&resolved) {
            self.locks.insert(resolved.clone(), Arc::new(DirLock::acquire(dir)?));
        }
        Ok(self.locks[&resolved].clone())
    }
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

/// The path without links, as far as it exists.
fn resolve(path: &Path) -> PathBuf {
    let path = path::absolute(path).unwrap_or_else(|_| path.to_owned());
    let through = |ancestor: &Path| Some(ancestor.canonicalize().ok()?.join(path.strip_prefix(ancestor).ok()?));
    path.ancestors().find_map(through).unwrap_or_else(|| path.clone())
}
