//! Walks a local folder, for `put` and `sync`. An entry that cannot be read is an error of its own, and the walk goes on.

use std::{
    fs::Metadata,
    io,
    path::{Path, PathBuf},
};

use anyhow::{Result, anyhow, ensure};
use walkdir::{DirEntry, WalkDir};

use crate::exit::Stop;

/// A file, a folder or anything else under the folder that is walked.
pub(super) struct Found {
    pub(super) path: PathBuf,
    pub(super) metadata: Metadata,
}

impl Found {
    /// Its path from the folder that is walked, as a key spells it.
    pub(super) fn name_in(&self, folder: &Path) -> Result<&str> {
        text(self.path.strip_prefix(folder)?, &self.path)
    }

    /// Fails unless it is something that a bucket can hold.
    pub(super) fn check_kind(&self) -> Result<()> {
        let Self { path, metadata } = self;
        ensure!(metadata.is_file() || metadata.is_dir(), "{path:?} is a socket, a pipe or a device, not a file");
        Ok(())
    }
}

/// Everything under `folder`, by name, with each subfolder before its contents. An entry that `is_wanted` refuses is left
/// out with all that is in it.
pub(super) fn walk(
    folder: &Path,
    follows_links: bool,
    is_wanted: impl Fn(&DirEntry) -> bool,
) -> impl Iterator<Item = Result<Found>> {
    let failed = move |error: walkdir::Error| match (error.path().unwrap_or(folder), error.io_error()) {
        (path, Some(cause)) => unreadable(path, cause),
        (path, None) => anyhow!("the link {path:?} leads in a circle; remove it"),
    };
    let entries = WalkDir::new(folder).min_depth(1).follow_links(follows_links).sort_by_file_name().into_iter();
    entries.filter_entry(move |entry| is_wanted(entry)).map(move |entry| {
        let entry = entry.map_err(failed)?;
        Ok(Found { metadata: entry.metadata().map_err(failed)?, path: entry.into_path() })
    })
}

/// `name`, which is a part of `path`, as text.
pub(super) fn text<'a>(name: &'a Path, path: &Path) -> Result<&'a str> {
    name.to_str().ok_or_else(|| Stop::usage(format!("the name {path:?} is not UTF-8, as a key must be; rename it")))
}

pub(super) fn unreadable(path: &Path, error: &io::Error) -> anyhow::Error {
    let advice = match error.kind() {
        io::ErrorKind::PermissionDenied => "its permissions",
        _ if path.is_symlink() => "where the link leads",
        _ => "the name",
    };
    anyhow!("cannot read {path:?}: {error}; check {advice}")
}
