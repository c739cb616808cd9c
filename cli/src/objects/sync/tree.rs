//! One side of a sync as a tree of folders, whether it is read from a local folder or from a bucket.

use std::{
    collections::BTreeMap,
    fs::Metadata,
    path::Path,
    time::{SystemTime, UNIX_EPOCH},
};

use anyhow::Result;
use capstan_client::{Client, ObjectInfo};
use futures::TryStreamExt;
use indicatif::ProgressBar;
use walkdir::DirEntry;

use super::litter::{is_litter, is_partial_name};
use crate::{objects::walk::walk, values::Place};

/// What a sync compares of a file or an object.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct File {
    pub(super) size: u64,
    pub(super) modified: SystemTime,
    pub(super) kind: Kind,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Kind {
    Local,
    /// A symbolic link, a pipe or the like in the folder that is downloaded into. It is never opened.
    Special,
    /// Without a file's time, `modified` is when the object was stored.
    Object {
        crc32c: u32,
        has_file_time: bool,
    },
}

impl File {
    fn local(metadata: &Metadata) -> Self {
        let kind = if metadata.is_file() { Kind::Local } else { Kind::Special };
        Self { size: metadata.len(), modified: metadata.modified().unwrap_or(UNIX_EPOCH), kind }
    }

    pub(super) fn object(object: &ObjectInfo) -> Self {
        let kind = Kind::Object { crc32c: object.crc32c, has_file_time: object.file_modified.is_some() };
        Self { size: object.size, modified: object.file_modified.unwrap_or(object.modified), kind }
    }
}

/// Keys are split at every slash and not tidied. So in a bucket a name may be empty or `..`, and may be both a file's and
/// a folder's.
#[derive(Debug, Default)]
pub(super) struct Folder {
    pub(super) files: BTreeMap<String, File>,
    pub(super) folders: BTreeMap<String, Folder>,
    /// Whether it would still exist with nothing in it. In a bucket that takes an object whose key ends with a slash.
    pub(super) is_kept: bool,
}

impl Folder {
    /// Adds a file by its path, or with `None` a folder, whose path must be empty or end with a slash.
    pub(super) fn insert(&mut self, path: &str, file: Option<File>) {
        let mut names = path.split('/');
        let last = names.next_back().unwrap_or_default();
        let folder = names.fold(self, |folder, name| folder.folders.entry(name.to_owned()).or_default());
        match file {
            Some(file) => drop(folder.files.insert(last.to_owned(), file)),
            None => folder.is_kept = true,
        }
    }

    /// Whether it has a file that is not litter, at any depth.
    pub(super) fn has_files(&self) -> bool {
        self.files.keys().any(|name| !is_litter(name))
            || self.folders.iter().any(|(name, inner)| !is_litter(name) && inner.has_files())
    }

    /// Whether it holds nothing but litter.
    pub(super) fn is_empty(&self) -> bool {
        self.files.keys().chain(self.folders.keys()).all(|name| is_litter(name))
    }
}

/// All that was found on one side.
#[derive(Default)]
pub(super) struct Tree {
    pub(super) root: Folder,
    /// What could not be read. If there is any, the tree may be incomplete.
    pub(super) errors: Vec<anyhow::Error>,
    /// The paths of downloads that were interrupted.
    pub(super) partial_files: Vec<String>,
}

impl Tree {
    /// Lists the objects under a prefix. Any failure fails it all.
    pub(super) async fn of_bucket(client: &Client, place: &Place, bar: &ProgressBar) -> Result<Self> {
        let mut root = Folder { is_kept: place.key.is_empty(), ..Folder::default() };
        let mut objects = client.list(&place.bucket, &place.key);
        while let Some(object) = objects.try_next().await? {
            let is_folder = object.size == 0 && object.key.ends_with('/');
            root.insert(&object.key[place.key.len()..], (!is_folder).then(|| File::object(&object)));
            bar.inc(1);
        }
        Ok(Self { root, ..Self::default() })
    }

    /// Reads a folder that is to be stored. Symbolic links are followed, as `put` does.
    pub(super) fn of_source(folder: &Path, bar: &ProgressBar) -> Self {
        let mut tree = Self::default();
        for found in walk(folder, true, |entry| !has_litter_name(entry)) {
            let added = found.and_then(|found| {
                found.check_kind()?;
                tree.add(found.name_in(folder)?, &found.metadata, bar);
                Ok(())
            });
            tree.errors.extend(added.err());
        }
        tree
    }

    /// Reads a folder that is downloaded into. Symbolic links are not followed.
    pub(super) fn of_target(folder: &Path, bar: &ProgressBar) -> Self {
        let mut tree = Self::default();
        // Litter is listed, because it must be deleted with its folder. The exception is a volume's own folders, such as
        // `lost+found`, which only root can read.
        let is_wanted =
            |entry: &DirEntry| !(entry.depth() == 1 && entry.file_type().is_dir() && has_litter_name(entry));
        for found in walk(folder, false, is_wanted) {
            match found {
                // A name that is not text can be no object's, and is left alone.
                Ok(found) => found.name_in(folder).into_iter().for_each(|path| tree.add(path, &found.metadata, bar)),
                Err(error) => tree.errors.push(error),
            }
        }
        tree
    }

    fn add(&mut self, path: &str, metadata: &Metadata, bar: &ProgressBar) {
        if metadata.is_dir() {
            return self.root.insert(&format!("{path}/"), None);
        }
        if path.rsplit('/').next().is_some_and(is_partial_name) {
            self.partial_files.push(path.to_owned());
        }
        self.root.insert(path, Some(File::local(metadata)));
        bar.inc(1);
    }
}

fn has_litter_name(entry: &DirEntry) -> bool {
    is_litter(&entry.file_name().to_string_lossy())
}
