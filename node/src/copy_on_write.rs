//! Asks a file system to overwrite the store's files in place, and tells when it will not.
//!
//! The store reuses the space of deleted blocks, and rewrites its index, on a file system that it has filled. A file
//! system that copies on write needs new space for that. btrfs can be told not to, but only for a file that is still
//! empty. The store trims the files that stay copy-on-write, such as all those on ZFS.

use std::{
    fs::File,
    io::{self, BufRead, BufReader, Write},
    path::Path,
};

use capstan_files::durable::sync_dir;
use rustix::fs::{IFlags, fstatfs, ioctl_getflags, ioctl_setflags};

// The magic numbers that `statfs` gives.
const BTRFS: u32 = 0x9123_683e;
const BCACHEFS: u32 = 0xca45_1a4e;
const OVERLAY: u32 = 0x794c_7630;
const ZFS: u32 = 0x2fc1_2fc1;

fn file_system(file: &File) -> Option<u32> {
    Some(fstatfs(file).ok()?.f_type as u32)
}

pub(crate) fn is_on_btrfs(file: &File) -> bool {
    file_system(file) == Some(BTRFS)
}

/// Turns copy-on-write off for a file that is empty. It does nothing where that has no meaning.
pub(crate) fn prefer_in_place(file: &File) {
    // An overlay passes the request on to the file system under it.
    if matches!(file_system(file), Some(BTRFS | OVERLAY))
        && file.metadata().is_ok_and(|metadata| metadata.len() == 0)
        && let Ok(flags) = ioctl_getflags(file)
    {
        ioctl_setflags(file, (flags - IFlags::COMPRESSED) | IFlags::NOCOW).ok();
    }
}

/// Whether overwriting a part of the file takes new space.
pub(crate) fn is_copy_on_write(file: &File) -> bool {
    matches!(file_system(file), Some(BTRFS | BCACHEFS | ZFS))
        && !ioctl_getflags(file).is_ok_and(|flags| flags.contains(IFlags::NOCOW))
}

/// Replaces a small file that btrfs copies on write by one with the same bytes that it overwrites in place, and returns
/// the file to use. If that cannot be done, for lack of space say, the old file stays.
pub(crate) fn convert(file: File, dir: &Path, name: &str) -> io::Result<File> {
    if !is_on_btrfs(&file) || !is_copy_on_write(&file) {
        return Ok(file);
    }
    let replace = || -> io::Result<File> {
        // The name is fixed, so that what a crash leaves is used again.
        let draft = dir.join(format!("{name}.new"));
        std::fs::remove_file(&draft).ok();
        let mut copy = tempfile::Builder::new().prefix(&format!("{name}.new")).rand_bytes(0).tempfile_in(dir)?;
        prefer_in_place(copy.as_file());
        // `io::copy` is avoided, because it would make the two files share their extents.
        let mut reader = BufReader::with_capacity(1 << 20, &file);
        while let piece @ [_, ..] = reader.fill_buf()? {
            copy.write_all(piece)?;
            let bytes = piece.len();
            reader.consume(bytes);
        }
        copy.as_file().sync_all()?;
        Ok(copy.persist(dir.join(name))?)
    };
    match replace() {
        Ok(copy) => sync_dir(dir).map(|()| copy),
        Err(error) => {
            tracing::warn!(disk = ?dir, "{name} stays copy-on-write: {error}");
            Ok(file)
        }
    }
}
