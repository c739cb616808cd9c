//! Which files to store under which keys, all checked before the first is sent.

use std::{
    collections::HashSet,
    fs::{self, File, Metadata},
    io,
    path::{Path, PathBuf},
};

use anyhow::{Result, anyhow};
use capstan_proto::names::{check_key, excerpt};
use walkdir::WalkDir;

use crate::{exit::Stop, output, values::Place};

/// The bytes of one object.
pub(crate) struct Source {
    /// `None` for stdin.
    pub(crate) path: Option<PathBuf>,
    pub(crate) key: String,
    /// `None` for a pipe or a device.
    pub(crate) size: Option<u64>,
}

/// Names are given as `cp -r` gives them, with a target that ends in `/` for a folder that exists.
pub(crate) fn find_sources(paths: &[PathBuf], target: &Place) -> Result<Vec<Source>> {
    if paths.len() > 1 && !target.is_folder() {
        return Err(Stop::usage(format!("several files cannot all be {}; end it with /", target.quoted())));
    }
    let mut sources = Vec::new();
    for path in paths {
        if path.as_os_str() == "-" {
            if target.is_folder() {
                return Err(Stop::usage("stdin has no name to store it under; use `capstan put - BUCKET/KEY`"));
            }
            sources.push(Source { path: None, key: target.key.clone(), size: None });
            continue;
        }
        let metadata = fs::metadata(path).map_err(|error| unreadable(path, &error))?;
        let key = if target.is_folder() { format!("{}{}", target.key, own_name(path)?) } else { target.key.clone() };
        if metadata.is_dir() {
            walk(path, &Place { key, ..target.clone() }.folder(), &mut sources)?;
        } else {
            sources.push(checked(path, key, &metadata)?);
        }
    }
    let mut keys = HashSet::new();
    if let Some(twin) = sources.iter().find(|source| !keys.insert(&source.key)) {
        return Err(Stop::usage(format!("two files would both be stored as {}; rename one", excerpt(&twin.key))));
    }
    Ok(sources)
}

fn walk(folder: &Path, prefix: &str, sources: &mut Vec<Source>) -> Result<()> {
    let count_before = sources.len();
    let failed = |error: walkdir::Error| match (error.path(), error.io_error()) {
        (Some(path), Some(cause)) => unreadable(path, cause),
        (path, _) => anyhow!("the link {:?} leads in a circle; remove it", path.unwrap_or(folder)),
    };
    for entry in WalkDir::new(folder).follow_links(true).sort_by_file_name() {
        let entry = entry.map_err(failed)?;
        if entry.file_type().is_file() {
            let key = format!("{prefix}{}", text(entry.path().strip_prefix(folder)?)?);
            sources.push(checked(entry.path(), key, &entry.metadata().map_err(failed)?)?);
        } else if !entry.file_type().is_dir() {
            output::note(format_args!("note: leaving out {:?}, which is not a file", entry.path()));
        }
    }
    anyhow::ensure!(sources.len() > count_before, "there are no files in {folder:?}; name a folder that has some");
    Ok(())
}

fn checked(path: &Path, key: String, metadata: &Metadata) -> Result<Source> {
    check_key(&key).map_err(|failure| Stop::usage(format!("cannot store {path:?}: {failure}; rename it")))?;
    // To open a pipe only to close it would end its writer.
    if metadata.is_file() {
        File::open(path).map_err(|error| unreadable(path, &error))?;
    }
    Ok(Source { path: Some(path.to_owned()), key, size: metadata.is_file().then_some(metadata.len()) })
}

/// Empty for a path such as `.` or `show/.`, which stands for what a folder holds.
fn own_name(path: &Path) -> Result<&str> {
    let is_contents = path.as_os_str().as_encoded_bytes().ends_with(b"/.");
    path.file_name().filter(|_| !is_contents).map_or(Ok(""), |name| text(Path::new(name)))
}

fn text(name: &Path) -> Result<&str> {
    name.to_str().ok_or_else(|| Stop::usage(format!("the name {name:?} is not UTF-8, as a key must be; rename it")))
}

fn unreadable(path: &Path, error: &io::Error) -> anyhow::Error {
    let advice = if error.kind() == io::ErrorKind::PermissionDenied { "its permissions" } else { "the name" };
    anyhow!("cannot read {path:?}: {error}; check {advice}")
}
