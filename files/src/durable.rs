//! Small files that must survive a power cut, and folders that one process owns.

use std::{
    fs::{self, File, Permissions, TryLockError},
    io::{self, ErrorKind, Read, Write},
    os::unix::fs::PermissionsExt,
    path::Path,
};

use serde::{Deserialize, de::DeserializeOwned};

pub use crate::error::FileError;

pub(crate) const MAX_TOML_BYTES: u64 = 1 << 20;

pub(crate) fn parent_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Makes a folder's entries durable.
pub fn sync_dir(dir: &Path) -> io::Result<()> {
    File::open(dir)?.sync_all()
}

/// Creates a folder and its missing parents, durably.
pub fn create_dir_durably(dir: &Path) -> io::Result<()> {
    if dir.is_dir() {
        return Ok(());
    }
    let parent = parent_of(dir);
    if !parent.exists() {
        create_dir_durably(parent)?;
    }
    match fs::create_dir(dir) {
        Err(error) if !(error.kind() == ErrorKind::AlreadyExists && dir.is_dir()) => Err(error),
        _ => sync_dir(parent),
    }
}

/// Closes a folder to other users. Some file systems have no modes, so a failure is only logged.
pub fn make_dir_private(dir: &Path) {
    if fs::metadata(dir).is_ok_and(|found| found.permissions().mode() & 0o077 != 0)
        && let Err(cause) = fs::set_permissions(dir, Permissions::from_mode(0o700))
    {
        tracing::warn!("cannot close {dir:?} to other users: {cause}");
    }
}

/// Replaces a file atomically and durably. Only its owner can read it.
pub fn write_durably(path: &Path, content: &[u8]) -> Result<(), FileError> {
    let write = || {
        let mut file = tempfile::NamedTempFile::new_in(parent_of(path))?;
        file.write_all(content)?;
        file.as_file().sync_all()?;
        file.persist(path)?;
        sync_dir(parent_of(path))
    };
    write().map_err(FileError::io("write", path))
}

/// Reads a small text file, however an editor saved it. Its lines end in `\n`. `None` if it is absent.
pub fn read_text(path: &Path) -> Result<Option<String>, FileError> {
    let malformed = |problem: String| FileError::Malformed { path: path.to_owned(), problem };
    let mut bytes = Vec::new();
    match File::open(path).and_then(|file| file.take(MAX_TOML_BYTES + 1).read_to_end(&mut bytes)) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        result => result.map_err(FileError::io("read", path))?,
    };
    if bytes.len() as u64 > MAX_TOML_BYTES {
        return Err(malformed("it is larger than 1 MiB".to_owned()));
    }
    let encoding = match bytes[..] {
        [_, 0, ..] => encoding_rs::UTF_16LE,
        [0, _, ..] => encoding_rs::UTF_16BE,
        _ => encoding_rs::UTF_8,
    };
    // A byte-order mark overrides the encoding.
    let (text, ..) = encoding.decode(&bytes);
    if text.contains('\0') {
        return Err(malformed("it is not text in UTF-8 or UTF-16".to_owned()));
    }
    Ok(Some(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n")))
}

/// Reads a TOML file with a top-level `version`, however an editor saved it. `None` if it is absent.
pub fn read_versioned_toml<T: DeserializeOwned>(path: &Path, supported: u32) -> Result<Option<T>, FileError> {
    read_text(path)?.map(|text| parse_versioned_toml(path, &text, supported)).transpose()
}

/// Parses the text of such a file. The path is only for errors.
pub fn parse_versioned_toml<T: DeserializeOwned>(path: &Path, text: &str, supported: u32) -> Result<T, FileError> {
    #[derive(Deserialize)]
    struct Versioned {
        version: u32,
    }

    let malformed = |problem: String| FileError::Malformed { path: path.to_owned(), problem };
    // toml's own rendering quotes the line, which may hold a secret.
    let explain = |error: toml::de::Error| {
        let line = error.span().map_or(1, |span| text[..span.start].matches('\n').count() + 1);
        let has_hidden_space = text.split('\n').nth(line - 1).is_some_and(|line| line.contains('\u{a0}'));
        let advice = if has_hidden_space { "; the line has a no-break space" } else { "" };
        malformed(format!("line {line}: {}{advice}", error.message().replace('\n', "; ")))
    };
    let Versioned { version } = toml::from_str(text).map_err(explain)?;
    if version > supported {
        return Err(FileError::TooNew { path: path.to_owned(), found: version, supported });
    }
    toml::from_str(text).map_err(explain)
}

/// An exclusive lock on a folder, which lasts until it is dropped or the process ends.
#[derive(Debug)]
pub struct DirLock(File);

impl DirLock {
    /// Creates the folder if need be, and locks it without writing in it.
    pub fn acquire(dir: &Path) -> Result<Self, FileError> {
        crate::paths::check_new_folder(dir)?;
        create_dir_durably(dir).map_err(FileError::io("create the folder", dir))?;
        let file = File::open(dir).map_err(FileError::io("open", dir))?;
        match file.try_lock() {
            Ok(()) => Ok(Self(file)),
            Err(TryLockError::WouldBlock) => Err(FileError::InUse(dir.to_owned())),
            Err(TryLockError::Error(cause)) => Err(FileError::io("lock", dir)(cause)),
        }
    }
}

impl Drop for DirLock {
    fn drop(&mut self) {
        // Closing is not enough while a child process between fork and exec shares the file.
        let _ = self.0.unlock();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_folder_has_one_owner_at_a_time() {
        let root = tempfile::tempdir().unwrap();
        let dir = root.path().join("a/b");
        let lock = DirLock::acquire(&dir).unwrap();
        assert!(matches!(DirLock::acquire(&dir), Err(FileError::InUse(_))));
        drop(lock);
        DirLock::acquire(&dir).unwrap();
    }
}
