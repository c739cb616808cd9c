//! The local folder that is downloaded into. Nothing that is done through it can reach outside it.
//!
//! A path is opened one name at a time from the folder's own descriptor, and no symbolic link is followed. That holds
//! even for a link that is made while the sync runs, which a check of the path beforehand would miss.

use std::{
    fs::{File, TryLockError},
    io::{self, ErrorKind},
    os::unix::fs::MetadataExt,
    path::Path,
};

use rustix::{
    fs::{AtFlags, FileType, Mode, OFlags, mkdirat, openat, renameat, statat, unlinkat},
    io::Errno,
};

/// The longest name that Linux's file systems take.
const MAX_NAME_BYTES: usize = 255;
/// Without `NONBLOCK`, opening a pipe would wait for its other end.
const CAUTIOUS: OFlags = OFlags::NOFOLLOW.union(OFlags::NONBLOCK).union(OFlags::CLOEXEC);

/// Says why a path cannot be one under a folder, if it cannot. A folder's path ends with a slash.
pub(super) fn check_path(path: &str) -> Result<(), String> {
    path.strip_suffix('/').unwrap_or(path).split('/').try_for_each(|name| match name {
        ".." => Err("as a path, its .. could lead out of the folder".to_owned()),
        "" | "." => Err("no file can have this name, which has an empty part or a lone dot".to_owned()),
        _ if name.len() > MAX_NAME_BYTES => Err(format!("a file's name may have at most {MAX_NAME_BYTES} bytes")),
        _ => Ok(()),
    })
}

/// An open folder.
pub(super) struct Target(File);

impl Target {
    /// Opens the folder that the user named. That path is the user's own, so it may be a link.
    pub(super) fn open(path: &Path) -> io::Result<Self> {
        File::open(path).map(Self)
    }

    /// Finds the entry for a path, and with `makes_folders` makes those on the way.
    pub(super) fn entry(&self, path: &str, makes_folders: bool) -> io::Result<Entry> {
        check_path(path).map_err(|reason| io::Error::new(ErrorKind::InvalidFilename, reason))?;
        let mut names = path.strip_suffix('/').unwrap_or(path).split('/').map(String::from);
        let mut entry = Entry { folder: self.0.try_clone()?, name: names.next().unwrap_or_default() };
        for name in names {
            entry = Entry { folder: entry.open_folder(makes_folders)?, name };
        }
        Ok(entry)
    }
}

/// A name in an open folder, which need not exist.
pub(super) struct Entry {
    folder: File,
    name: String,
}

impl Entry {
    pub(super) fn name(&self) -> &str {
        &self.name
    }

    pub(super) fn open_folder(&self, makes_it: bool) -> io::Result<File> {
        let open = || openat(&self.folder, &self.name, OFlags::DIRECTORY | CAUTIOUS, Mode::empty());
        match open() {
            Err(Errno::NOENT) if makes_it => match mkdirat(&self.folder, &self.name, Mode::from_raw_mode(0o777)) {
                Ok(()) => self.folder.sync_all().and_then(|()| Ok(open()?.into())),
                // Another file's download has just made it.
                Err(Errno::EXIST) => Ok(open()?.into()),
                Err(errno) => Err(errno.into()),
            },
            opened => Ok(opened?.into()),
        }
    }

    pub(super) fn open_file(&self) -> io::Result<File> {
        regular(openat(&self.folder, &self.name, OFlags::RDONLY | CAUTIOUS, Mode::empty())?.into())
    }

    /// The permissions of the file that has this name, if there is one. Anything else with the name is an error.
    pub(super) fn mode(&self) -> io::Result<Option<u32>> {
        match statat(&self.folder, &self.name, AtFlags::SYMLINK_NOFOLLOW) {
            Ok(stat) if FileType::from_raw_mode(stat.st_mode).is_file() => Ok(Some(stat.st_mode & 0o777)),
            Ok(_) => Err(io::Error::other("a folder or a link is in its place")),
            Err(Errno::NOENT) => Ok(None),
            Err(errno) => Err(errno.into()),
        }
    }

    /// Opens or makes another file in the same folder, and locks it against other syncs.
    pub(super) fn open_partial(&self, name: &str, mode: u32) -> io::Result<File> {
        let flags = OFlags::RDWR | OFlags::CREATE | CAUTIOUS;
        let file = regular(openat(&self.folder, name, flags, Mode::from_raw_mode(mode))?.into())?;
        // A hard link could share its bytes with a file outside the folder.
        if file.metadata()?.nlink() > 1 {
            return Err(io::Error::other(format!("its temporary file {name} has other names too; remove that")));
        }
        lock(&file)?;
        Ok(file)
    }

    /// Durably gives this name to another file in the same folder.
    pub(super) fn replace_with(&self, name: &str) -> io::Result<()> {
        renameat(&self.folder, name, &self.folder, &self.name)?;
        self.folder.sync_all()
    }

    /// Removes an empty folder, or else a file or the link itself.
    pub(super) fn remove(&self, is_folder: bool) -> io::Result<()> {
        Ok(unlinkat(&self.folder, &self.name, if is_folder { AtFlags::REMOVEDIR } else { AtFlags::empty() })?)
    }
}

/// Fails if another process holds the file. On a file system that has no locks, nobody does.
pub(super) fn lock(file: &File) -> io::Result<()> {
    match file.try_lock() {
        Err(TryLockError::WouldBlock) => Err(io::Error::other("another sync is downloading it")),
        _ => Ok(()),
    }
}

fn regular(file: File) -> io::Result<File> {
    if file.metadata()?.is_file() { Ok(file) } else { Err(io::Error::other("it is not a regular file")) }
}

#[cfg(test)]
mod tests {
    use std::{fs, os::unix::fs::symlink};

    use super::*;

    #[test]
    fn no_path_or_link_leads_out_of_the_folder() {
        let (inside, outside) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        fs::write(outside.path().join("file"), "kept").unwrap();
        symlink(outside.path(), inside.path().join("folder")).unwrap();
        symlink(outside.path().join("file"), inside.path().join("soft")).unwrap();
        fs::hard_link(outside.path().join("file"), inside.path().join("hard")).unwrap();
        let target = Target::open(inside.path()).unwrap();
        for path in ["../a", "/a", "a/../../b", "..", "", "folder/file", "folder/new/file"] {
            assert!(target.entry(path, true).is_err(), "{path}");
        }
        let soft = target.entry("soft", false).unwrap();
        assert!(soft.open_file().is_err() && soft.mode().is_err());
        assert!(soft.open_partial("soft", 0o600).is_err() && soft.open_partial("hard", 0o600).is_err());
        soft.remove(false).unwrap();
        assert_eq!(fs::read_dir(outside.path()).unwrap().count(), 1);
        assert!(target.entry("a/b/c", true).is_ok() && inside.path().join("a/b").is_dir());
    }
}
