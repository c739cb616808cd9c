//! Works out which files `capstan put` stores under which keys. All are checked before the first is sent.

use std::{
    collections::HashSet,
    fs::{self, File, Metadata},
    path::{Path, PathBuf},
};

use anyhow::{Result, anyhow};
use capstan_proto::names::{check_key, excerpt};

use super::walk::{Found, text, unreadable, walk};
use crate::{exit::Stop, values::Place};

/// One file, or stdin, and the key to store it under.
pub(crate) struct Source {
    /// This is `None` for stdin.
    pub(crate) path: Option<PathBuf>,
    pub(crate) key: String,
    /// This is `None` for a pipe or a device, whose length is unknown.
    pub(crate) size: Option<u64>,
}

/// The files that a command's paths lead to. A file that cannot be stored does not hold up the others.
#[derive(Default)]
pub(crate) struct Sources {
    pub(crate) found: Vec<Source>,
    /// The reason for each file that cannot be stored.
    pub(crate) skipped: Vec<anyhow::Error>,
}

/// Chooses keys as `cp -r` chooses names. A target that ends in `/` is treated as a folder that exists.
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
        // A path that does not exist is a mistake in the command, so it fails before anything is sent.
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
    /// Adds a path from the command line, which unlike the entries of a folder may be a pipe or a device.
    fn add(&mut self, path: &Path, target: &Place) -> Result<()> {
        let metadata = fs::metadata(path).map_err(|error| unreadable(path, &error))?;
        let key = if target.is_folder() { format!("{}{}", target.key, own_name(path)?) } else { target.key.clone() };
        if !metadata.is_dir() {
            self.found.push(checked(path, key, &metadata)?);
            return Ok(());
        }
        let prefix = target.with_key(key).folder();
        for found in walk(path, true, |_| true) {
            match found.and_then(|found| in_folder(path, &prefix, &found)) {
                Ok(source) => self.found.extend(source),
                Err(error) => self.skipped.push(error),
            }
        }
        Ok(())
    }
}

/// Checks one entry under `folder`. Returns `None` for a subfolder, whose own entries come next in the walk.
fn in_folder(folder: &Path, prefix: &str, found: &Found) -> Result<Option<Source>> {
    found.check_kind()?;
    if found.metadata.is_dir() {
        return Ok(None);
    }
    checked(&found.path, format!("{prefix}{}", found.name_in(folder)?), &found.metadata).map(Some)
}

fn checked(path: &Path, key: String, metadata: &Metadata) -> Result<Source> {
    check_key(&key).map_err(|failure| Stop::usage(format!("cannot store {path:?}: {failure}; rename it")))?;
    // Only regular files are opened as a test, because opening and closing a pipe would end its writer.
    if metadata.is_file() {
        File::open(path).map_err(|error| unreadable(path, &error))?;
    }
    Ok(Source { path: Some(path.to_owned()), key, size: metadata.is_file().then_some(metadata.len()) })
}

/// The path's last part. It is empty for a path such as `.` or `show/.`, which stands for a folder's contents.
fn own_name(path: &Path) -> Result<&str> {
    let is_contents = path.as_os_str().as_encoded_bytes().ends_with(b"/.");
    path.file_name().filter(|_| !is_contents).map_or(Ok(""), |name| text(Path::new(name), path))
}
