//! Tells a disk that has a file system to itself, and so may claim all of it, from a folder that shares one.

use std::{fs, io, os::unix::fs::MetadataExt, path::Path};

use super::{device_number, mounts};

/// These file systems keep a file where they first put it.
const IN_PLACE_FILE_SYSTEMS: [&str; 2] = ["ext4", "xfs"];
/// A new file system's own records take less than its size divided by this.
const RECORDS_PART: u64 = 40;

/// Whether `dir` is the top of a file system that holds next to nothing but the disk's `own_bytes`.
pub(crate) fn is_dedicated_file_system(dir: &Path, own_bytes: u64) -> bool {
    let find_out = || -> io::Result<bool> {
        let (device, space) = (fs::metadata(dir)?.dev(), rustix::fs::statvfs(dir)?);

        let used_blocks = space.f_blocks.saturating_sub(space.f_bfree);
        Ok(fs::metadata(dir.join(".."))?.dev() != device
            && used_blocks.saturating_sub(own_bytes / space.f_frsize.max(1)) < space.f_blocks / RECORDS_PART
            && is_mounted_from_root(&mounts::read_table(), &device_number(dir)?))
    };
    find_out().unwrap_or(false)
}

/// Says whether every mount of `device` shows the root of an in-place file system. A container's volume looks like the
/// top of a file system, but may be just one folder of it.
fn is_mounted_from_root(table: &str, device: &str) -> bool {
    let mut of_device = mounts::parse(table).into_iter().filter(|mount| mount.number == device).peekable();
    of_device.peek().is_some()
        && of_device.all(|mount| mount.is_from_root && IN_PLACE_FILE_SYSTEMS.contains(&mount.kind.as_str()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_file_system_of_a_steady_kind_counts() {
        let mounts = "\
31 1 8:1 / /mnt/a rw shared:1 - ext4 /dev/sda1 rw
32 1 8:17 /volumes/b /mnt/b rw - xfs /dev/sdb1 rw
33 1 0:40 / /mnt/c rw - btrfs /dev/sdc1 rw";
        let whole = ["8:1", "8:17", "0:40", "8:33"].map(|device| is_mounted_from_root(mounts, device));
        assert_eq!(whole, [true, false, false, false]);
        assert!(!is_dedicated_file_system(tempfile::tempdir().unwrap().path(), 0));
    }
}
