//! Keeps the files of a member that is replaced, since they may turn out to hold the only copy of some change.

use std::{
    fs,
    path::{Path, PathBuf},
};

use capstan_files::durable::{self, FileError};

use super::{
    folder::{LOG_DIR, SNAPSHOT_DIR, STATE_DIR, list, remove},
    watermark,
};

pub(crate) const DIR_NAME: &str = "set-aside";
const MAX_KEPT: usize = 3;

/// Makes the next numbered folder in `parent`'s `set-aside`, and deletes the oldest beyond the limit.
pub(crate) fn new_dir(parent: &Path) -> Result<PathBuf, FileError> {
    let root = parent.join(DIR_NAME);
    durable::create_dir_durably(&root).map_err(FileError::io("create the folder", &root))?;
    durable::make_dir_private(&root);
    let number = |path: &PathBuf| path.file_name()?.to_str()?.parse::<u32>().ok();
    let mut numbers: Vec<u64> = list(&root)?.iter().filter_map(number).map(u64::from).collect();
    numbers.sort_unstable();
    numbers.iter().rev().skip(MAX_KEPT - 1).try_for_each(|old| remove(&root.join(old.to_string())))?;
    let dir = root.join((numbers.last().unwrap_or(&0) + 1).to_string());
    durable::create_dir_durably(&dir).map_err(FileError::io("create the folder", &dir))?;
    Ok(dir)
}

/// Moves a member's log, snapshots and store into a new `set-aside` folder, except for the snapshot `kept`. Returns
/// that folder, or `None` if there was nothing to move.
pub(crate) fn contents(dir: &Path, kept: Option<&Path>) -> Result<Option<PathBuf>, FileError> {
    let mut paths = list(&dir.join(SNAPSHOT_DIR)).unwrap_or_default();
    paths.extend([watermark::FILE_NAME, LOG_DIR, STATE_DIR].map(|name| dir.join(name)));
    paths.retain(|path| path.exists() && Some(path.as_path()) != kept);
    if paths.is_empty() {
        return Ok(None);
    }
    let target = new_dir(dir)?;
    let relocate = |path: &Path| {
        let new = target.join(path.strip_prefix(dir).expect("it is in the folder"));
        let (from, to) = (path.parent().unwrap_or(dir), new.parent().unwrap_or(dir));
        durable::create_dir_durably(to)?;
        fs::rename(path, &new)?;
        durable::sync_dir(to).and_then(|()| durable::sync_dir(from))
    };
    paths.iter().try_for_each(|path| relocate(path).map_err(FileError::io("set aside", path)))?;
    Ok(Some(target))
}
