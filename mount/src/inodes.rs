//! The files and folders that the kernel knows, by inode number and by path. There is no I/O here.
//!
//! A file's inode stands for one version. When another version turns up under its path, the path gets a new inode, as if
//! a file had been renamed over it. The kernel caches pages by inode, so an open file never mixes two versions' bytes.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    hash::{DefaultHasher, Hash, Hasher},
    sync::Weak,
    time::SystemTime,
};

use capstan_client::ObjectInfo;
use capstan_proto::ids::random_id;
use fuser::{Errno, INodeNo};

use crate::{
    errno::Result,
    folder_time::{FolderSummary, FolderTime, Marker},
    write::Content,
};

#[derive(Clone, Copy)]
pub(crate) struct Attributes {
    pub(crate) size: u64,
    /// It is `None` for an object that was stored without permission bits.
    pub(crate) mode: Option<u32>,
    pub(crate) modified: SystemTime,
    pub(crate) changed: SystemTime,
}

impl Attributes {
    pub(crate) fn empty(mode: Option<u32>, time: SystemTime) -> Self {
        Self { size: 0, mode, modified: time, changed: time }
    }
}

/// What a listing or a look-up says of a file.
#[derive(Clone, Copy)]
pub(crate) struct FileSummary {
    pub(crate) version: u64,
    pub(crate) attributes: Attributes,
}

impl FileSummary {
    pub(crate) fn new(info: &ObjectInfo) -> Self {
        let modified = info.file_modified.unwrap_or(info.modified);
        let attributes = Attributes { size: info.size, mode: info.file_mode, modified, changed: info.modified };
        Self { version: info.version, attributes }
    }
}

/// Counts the changes made through this mount. An answer from the cluster must not undo a change that came after the
/// question.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
pub(crate) struct Epoch(u64);

pub(crate) enum Name {
    Path(String),
    /// It was removed through this mount. Those who have it open may go on, and what they write is thrown away.
    Unlinked,
    /// Its path has something else by now, or its changes could not be stored. It cannot be opened again.
    Stale,
}

pub(crate) struct Inode {
    pub(crate) name: Name,
    pub(crate) attributes: Attributes,
    /// An access time that has been set. The cluster does not keep it.
    pub(crate) accessed: Option<SystemTime>,
    /// It is `None` for a file.
    pub(crate) folder: Option<FolderTime>,
    /// The stored version of a file, or 0 if there is none yet.
    pub(crate) version: u64,
    /// The bytes of a file, for as long as it is open.
    pub(crate) content: Weak<Content>,
    /// Whether the file was created through this mount.
    pub(crate) is_new: bool,
    pub(crate) edited: Epoch,
    /// Whether it has changes that are not stored yet. If so, it stays under its path whatever the cluster has there.
    is_dirty: bool,
    /// How many handles may write to it.
    writers: u32,
    /// How often the kernel has been given it, less the times that it has forgotten.
    lookups: u64,
}

impl Inode {
    pub(crate) fn path(&self) -> Option<&str> {
        if let Name::Path(path) = &self.name { Some(path) } else { None }
    }

    pub(crate) fn is_being_written(&self) -> bool {
        self.is_dirty
    }
}

#[derive(Default)]
pub(crate) struct Inodes {
    all: HashMap<INodeNo, Inode>,
    by_path: BTreeMap<String, INodeNo>,
    being_written: HashSet<INodeNo>,
    epoch: Epoch,
}

impl Inodes {
    pub(crate) fn new(root: String, now: SystemTime) -> Self {
        let mut inodes = Self::default();
        inodes.insert(INodeNo::ROOT.0, root, Attributes::empty(None, now)).1.folder = Some(FolderTime::default());
        inodes
    }

    pub(crate) fn epoch(&self) -> Epoch {
        self.epoch
    }

    pub(crate) fn get(&mut self, ino: INodeNo) -> Result<&mut Inode> {
        self.all.get_mut(&ino).ok_or(Errno::ESTALE)
    }

    /// Returns an inode that is about to be changed through this mount.
    pub(crate) fn edit(&mut self, ino: INodeNo, now: SystemTime) -> Result<&mut Inode> {
        self.epoch.0 += 1;
        let inode = self.all.get_mut(&ino).ok_or(Errno::ESTALE)?;
        (inode.edited, inode.attributes.changed) = (self.epoch, now);
        Ok(inode)
    }

    /// Notes that a file's changes have become this version.
    pub(crate) fn set_version(&mut self, ino: INodeNo, version: u64) -> Result<()> {
        let changed = self.get(ino)?.attributes.changed;
        self.edit(ino, changed)?.version = version;
        self.set_dirty(ino, false)
    }

    /// Notes that a file is about to be changed. That fails if its path has another version by now.
    pub(crate) fn begin_change(&mut self, ino: INodeNo) -> Result<()> {
        if matches!(self.get(ino)?.name, Name::Stale) { Err(Errno::ESTALE) } else { self.set_dirty(ino, true) }
    }

    fn set_dirty(&mut self, ino: INodeNo, is_dirty: bool) -> Result<()> {
        self.get(ino)?.is_dirty = is_dirty;
        if is_dirty {
            self.being_written.insert(ino);
        } else {
            self.being_written.remove(&ino);
        }
        Ok(())
    }

    /// Notes that a name in a folder has been made or removed through this mount.
    pub(crate) fn edit_folder(&mut self, ino: INodeNo, now: SystemTime) {
        if let Ok(Inode { folder: Some(folder), attributes, .. }) = self.edit(ino, now) {
            folder.note_change(now);
            attributes.modified = now;
        }
    }

    pub(crate) fn path(&mut self, ino: INodeNo) -> Result<String> {
        self.get(ino)?.path().map(str::to_owned).ok_or(Errno::ENOENT)
    }

    pub(crate) fn find(&self, path: &str) -> Option<INodeNo> {
        self.by_path.get(path).copied()
    }

    /// The number that a path has, or would probably get. It is the same in every mount of the cluster.
    pub(crate) fn number_for(&self, path: &str, version: Option<u64>) -> INodeNo {
        self.find(path).unwrap_or_else(|| INodeNo(first_number(path, version)))
    }

    /// The paths under a folder of the files with changes that are not stored. The cluster may not have them yet.
    pub(crate) fn being_written_under(&self, folder: &str) -> impl Iterator<Item = &str> {
        self.being_written.iter().filter_map(|ino| self.all[ino].path()).filter(move |path| path.starts_with(folder))
    }

    /// Counts a look-up of a file that is being written, whose state here is newer than the cluster's.
    pub(crate) fn look_up_written(&mut self, path: &str) -> Option<INodeNo> {
        let ino = self.find(path).filter(|ino| self.being_written.contains(ino))?;
        self.get(ino).ok()?.lookups += 1;
        Some(ino)
    }

    /// Counts a look-up of a file that the cluster described when `asked`.
    pub(crate) fn observe_file(&mut self, path: String, file: FileSummary, asked: Epoch) -> INodeNo {
        if let Some(ino) = self.find(&path)
            && let Some(inode) = self.all.get_mut(&ino)
        {
            let is_newer_here = inode.is_being_written() || inode.edited > asked;
            if !is_newer_here && inode.version == file.version {
                // The commit of this mount's own change came a little after the change, and is not another.
                let (old, new) = (inode.attributes, file.attributes);
                if (old.mode, old.modified) != (new.mode, new.modified) {
                    inode.attributes = Attributes { changed: old.changed.max(new.changed), ..new };
                }
            }
            if is_newer_here || inode.version == file.version {
                inode.lookups += 1;
                return ino;
            }
        }
        let (ino, inode) = self.insert(first_number(&path, Some(file.version)), path, file.attributes);
        inode.version = file.version;
        ino
    }

    /// Counts a look-up of a folder. With nothing else to go by, its time is `default_time`.
    pub(crate) fn look_up_folder(&mut self, path: String, default_time: SystemTime) -> INodeNo {
        if let Some(ino) = self.find(&path)
            && let Ok(inode) = self.get(ino)
        {
            inode.lookups += 1;
            return ino;
        }
        let (ino, inode) = self.insert(first_number(&path, None), path, Attributes::empty(None, default_time));
        inode.folder = Some(FolderTime::default());
        ino
    }

    /// Takes in what the cluster said of a folder when `asked`.
    pub(crate) fn observe_folder(&mut self, ino: INodeNo, mut summary: FolderSummary, asked: Epoch, now: SystemTime) {
        let Ok(inode) = self.get(ino) else { return };
        let is_top_of_bucket = inode.path() == Some("");
        let Some(folder) = inode.folder.as_mut().filter(|_| inode.edited <= asked) else { return };
        // No object can have the empty key, so the top of a bucket has its marker only here.
        if is_top_of_bucket {
            summary.marker = folder.marker;
        }
        let modified = folder.observe(summary, now).unwrap_or(inode.attributes.modified);
        let changed = inode.attributes.changed.max(modified.min(now));
        inode.attributes = Attributes { size: 0, mode: summary.marker.and_then(|it| it.mode), modified, changed };
    }

    /// Notes a marker that this mount has stored.
    pub(crate) fn set_marker(&mut self, ino: INodeNo, marker: Marker, now: SystemTime) -> Result<()> {
        let inode = self.edit(ino, now)?;
        (inode.attributes.mode, inode.attributes.modified) = (marker.mode, marker.modified);
        inode.folder = Some(FolderTime::with_marker(marker));
        Ok(())
    }

    /// Adds a file that the cluster does not have yet, and counts a look-up of it.
    pub(crate) fn create(&mut self, path: String, attributes: Attributes) -> INodeNo {
        let (ino, inode) = self.insert(first_number(&path, Some(random_id())), path, attributes);
        inode.is_new = true;
        ino
    }

    fn insert(&mut self, first_number: u64, path: String, attributes: Attributes) -> (INodeNo, &mut Inode) {
        let mut ino = INodeNo(first_number);
        while self.all.contains_key(&ino) {
            ino.0 += 1;
        }
        self.detach(&path, Name::Stale);
        self.by_path.insert(path.clone(), ino);
        let inode = Inode {
            name: Name::Path(path),
            attributes,
            accessed: None,
            folder: None,
            version: 0,
            content: Weak::new(),
            is_new: false,
            edited: Epoch::default(),
            is_dirty: false,
            writers: 0,
            lookups: 1,
        };
        (ino, self.all.entry(ino).or_insert(inode))
    }

    /// Takes a path from the inode that has it, if any does.
    pub(crate) fn detach(&mut self, path: &str, name: Name) {
        if let Some(inode) = self.by_path.remove(path).and_then(|ino| self.all.get_mut(&ino)) {
            inode.name = name;
        }
    }

    pub(crate) fn make_stale(&mut self, ino: INodeNo) {
        if let Ok(path) = self.path(ino) {
            self.detach(&path, Name::Stale);
        }
    }

    /// Renames a file, or a folder with all that is known under it.
    pub(crate) fn rename(&mut self, from: &str, to: &str, now: SystemTime) {
        let is_moved = |path: &&String| *path == from || from.ends_with('/') && path.starts_with(from);
        let known = self.by_path.range(from.to_owned()..).map(|(path, _)| path);
        let moved: Vec<_> = known.take_while(is_moved).cloned().collect();
        self.detach(to, Name::Unlinked);
        for old in moved {
            let (new, ino) = (format!("{to}{}", &old[from.len()..]), self.by_path.remove(&old));
            let ino = ino.expect("the path has just been listed");
            self.detach(&new, Name::Stale);
            self.by_path.insert(new.clone(), ino);
            self.all.get_mut(&ino).expect("every path has its inode").name = Name::Path(new);
        }
        self.find(to).map(|ino| self.edit(ino, now));
    }

    pub(crate) fn add_writer(&mut self, ino: INodeNo) -> Result<()> {
        self.get(ino)?.writers += 1;
        Ok(())
    }

    pub(crate) fn remove_writer(&mut self, ino: INodeNo) {
        let inode = self.all.get_mut(&ino).expect("an inode is kept while it has writers");
        inode.writers -= 1;
        if inode.writers == 0 {
            inode.is_dirty = false;
            self.being_written.remove(&ino);
            self.forget(ino, 0);
        }
    }

    pub(crate) fn forget(&mut self, ino: INodeNo, lookups: u64) {
        let Ok(inode) = self.get(ino) else { return };
        inode.lookups = inode.lookups.saturating_sub(lookups);
        if inode.lookups == 0 && inode.writers == 0 && ino != INodeNo::ROOT {
            self.make_stale(ino);
            self.all.remove(&ino);
        }
    }
}

/// A file's number follows from its version, so it survives a rename, and a folder's from its path. The result is never
/// the root's, and is positive for programs that keep it in a signed integer.
fn first_number(path: &str, version: Option<u64>) -> u64 {
    let hash_of_path = || {
        let mut hasher = DefaultHasher::new();
        path.hash(&mut hasher);
        hasher.finish()
    };
    version.unwrap_or_else(hash_of_path) >> 2 | 1 << 61
}

#[cfg(test)]
mod tests {
    use std::time::UNIX_EPOCH;

    use super::*;

    fn observe(inodes: &mut Inodes, path: &str, version: u64, asked: Epoch) -> INodeNo {
        let file = FileSummary { version, attributes: Attributes::empty(None, UNIX_EPOCH) };
        inodes.observe_file(path.to_owned(), file, asked)
    }

    #[test]
    fn another_version_gets_another_inode_unless_this_mount_knows_better() {
        let inodes = &mut Inodes::new(String::new(), UNIX_EPOCH);
        let before = inodes.epoch();
        let first = observe(inodes, "a", 1, before);
        assert_eq!(observe(inodes, "a", 1, before), first);
        let second = observe(inodes, "a", 2, before);
        assert!(second != first && matches!(inodes.get(first).unwrap().name, Name::Stale));

        inodes.set_version(second, 3).unwrap();
        assert_eq!(observe(inodes, "a", 2, before), second, "a late answer undid a change");
        inodes.add_writer(second).unwrap();
        inodes.begin_change(second).unwrap();
        assert_eq!(inodes.begin_change(first), Err(Errno::ESTALE));
        assert_eq!(observe(inodes, "a", 4, inodes.epoch()), second, "a writer lost its path");

        inodes.forget(first, 2);
        inodes.forget(second, 3);
        assert_eq!(inodes.find("a"), Some(second));
        inodes.remove_writer(second);
        assert_eq!((inodes.all.len(), inodes.by_path.len()), (1, 1));
    }

    #[test]
    fn a_rename_takes_along_only_what_lies_under_a_folder() {
        let inodes = &mut Inodes::new(String::new(), UNIX_EPOCH);
        let known = ["a", "a/b", "a/c/d", "ab"].map(|path| observe(inodes, path, 1, Epoch::default()));
        inodes.rename("a/", "x/y/", UNIX_EPOCH);
        inodes.rename("a", "z", UNIX_EPOCH);
        assert_eq!(known.map(|ino| inodes.path(ino).unwrap()), ["z", "x/y/b", "x/y/c/d", "ab"]);
    }
}
