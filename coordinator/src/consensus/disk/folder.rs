//! The subfolders of a member's folder, and helpers to list and remove files in them.

use std::{
    fs,
    io::ErrorKind,
    path::{Path, PathBuf},
};

use capstan_files::durable::FileError;

pub(super) const LOG_DIR: &str = "log";
pub(super) const SNAPSHOT_DIR: &str = "snapshots";
pub(super) const STATE_DIR: &str = "state";
/// The folders that a member makes inside its own.
pub(crate) const SUBFOLDERS: [&str; 3] = [LOG_DIR, SNAPSHOT_DIR, STATE_DIR];

pub(crate) fn remove(path: &Path) -> Result<(), FileError> {
    match if path.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) } {
        Err(error) if error.kind() != ErrorKind::NotFound => Err(FileError::io("remove", path)(error)),
        _ => Ok(()),
    }
}

pub(crate) fn list(dir: &Path) -> Result<Vec<PathBuf>, FileError> {
    let paths = fs::read_dir(dir).and_then(|items| items.map(|item| Ok(item?.path())).collect());
    paths.map_err(FileError::io("list", dir))
}
