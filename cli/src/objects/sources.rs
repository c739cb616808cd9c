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

use crate::{exit::Stop, values::Place};

/// The bytes of one object.
pub(crate) struct Source {
    /// `None` for stdin.
    pub(crate) path: Option<PathBuf>,
    pub(crate) key: String,
    /// `None` for a pipe or a device.
    pub(crate) size: Option<u64>,
}

/// What a command's paths lead to. One file that cannot be stored does not hold up the others.
#[derive(Default)]
pub(crate) struct Sources {
    pub(crate) found: Vec<Source>,
    /// Why each of the others cannot be stored.
    pub(crate) skipped: Vec<anyhow::Error>,
}

/// Names are given as `cp -r` gives them, with a target that ends in `/` for a folder that exists.
pub(crate) fn find_sources(paths: &[PathBuf], target: &Place) -> Result<Sources> {
    if paths.len() > 1 && !target.is_folder() {
        return Err(Stop::usage(format!("several files cannot all be {}; end it with /", target.quoted())));
    }
    let mut sources = Sources::default();
    for path in paths {
        if path.as_os_str() == "-" {
            if target.is_folder() {
                return Err(Stop::usage("stdin has no name to store it under; use `capstan put - BUCKET/KEY`"));
            }
            sources.found.push(Source { path: None, key: target.key.clone(), size: None });
            continue;
        }
        // A name that is not there at all is a mistake in the command, and is better mended before anything is sent.
        fs::symlink_metadata(path).map_err(|error| unreadable(path, &error))?;
        if let Err(error) = sources.add(path, target) {
            sources.skipped.push(error);
        }
    }
    if sources.found.is_empty() && sources.skipped.len() == 1 {
        return Err(sources.skipped.remove(0));
    }
    if let ([first, ..], [], []) = (paths, &sources.found[..], &sources.skipped[..]) {
        return Err(anyhow!("there are no files in {first:?}; name a folder that has some"));
    }
    let mut keys = HashSet::new();
    if let Some(twin) = sources.found.iter().find(|source| !keys.insert(&source.key)) {
        return Err(Stop::usage(format!("two files would both be stored as {}; rename one", excerpt(&twin.key))));
    }
    Ok(sources)
}

impl Sources {
    /// Adds what the command line names, which may be a pipe or a device too.
    fn add(&mut self, path: &Path, target: &Place) -> Result<()> {
        let metadata = fs::metadata(path).map_err(|error| unreadable(path, &error))?;
        let key = if target.is_folder() { format!("{}{}", target.key, own_name(path)?) } else { target.key.clone() };
        if !metadata.is_dir() {
            self.found.push(checked(path, key, &metadata)?);
            return Ok(());
        }
        let prefix = target.with_key(key).folder();
        for entry in WalkDir::new(path).follow_links(true).sort_by_file_name() {
            match in_folder(path, &prefix, entry) {
                Ok(source) => self.found.extend(source),
                Err(error) => self.skipped.push(error),
            }
        }
        Ok(())
    }
}

/// `None` for a folder, whose own entries come next.
fn in_folder(folder: &Path, prefix: &str, entry: walkdir::Result<walkdir::DirEntry>) -> Result<Option<Source>> {
    let failed = |error: walkdir::Error| match (error.path().unwrap_or(folder), error.io_error()) {
        (path, Some(cause)) => unreadable(path, cause),
        (path, None) => anyhow!("the link {path:?} leads in a circle; remove it"),
    };
    let entry = entry.map_err(failed)?;
    let path = entry.path();
    if entry.file_type().is_dir() {
        return Ok(None);
    }
    anyhow::ensure!(entry.file_type().is_file(), "{path:?} is a socket, a pipe or a device, not a file");
    let key = format!("{prefix}{}", text(path.strip_prefix(folder)?, path)?);
    checked(path, key, &entry.metadata().map_err(failed)?).map(Some)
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
    path.file_name().filter(|_| !is_contents).map_or(Ok(""), |name| text(Path::new(name), path))
}

fn text<'a>(name: &'a Path, path: &Path) -> Result<&'a str> {
    name.to_str().ok_or_else(|| Stop::usage(format!("the name {path:?} is not UTF-8, as a key must be; rename it")))
}

fn unreadable(path: &Path, error: &io::Error) -> anyhow::Error {
    let advice = match error.kind() {
        io::ErrorKind::PermissionDenied => "its permissions",
        _ if path.is_symlink() => "where the link leads",
        _ => "the name",
    };
    anyhow!("cannot read {path:?}: {error}; check {advice}")
}
