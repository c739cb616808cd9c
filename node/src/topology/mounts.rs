//! The mount table, reduced to what is needed to find the drives under a folder.

use std::{
    fs,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use procfs_core::process::MountInfo;

#[derive(Clone, Default)]
pub(super) struct Mount {
    /// The file system's device number, as `MAJOR:MINOR`.
    pub(super) number: String,
    /// Whether the mount shows the file system from its root, and not just one of its folders.
    pub(super) is_from_root: bool,
    pub(super) point: PathBuf,
    pub(super) kind: String,
    pub(super) source: String,
    /// The folder to which an overlay or a FUSE passthrough hands its files, if it names one.
    pub(super) lower_folder: Option<PathBuf>,
}

/// Reads the table lossily, so that one mount point that is not UTF-8 does not hide the others.
pub(super) fn read_table() -> String {
    String::from_utf8_lossy(&fs::read("/proc/self/mountinfo").unwrap_or_default()).into_owned()
}

/// Lists the mounts in the order in which they were made, skipping any line that cannot be parsed.
pub(super) fn parse(table: &str) -> Vec<Mount> {
    let convert = |mut info: MountInfo| {
        let source = unescape(&info.mount_source.unwrap_or_default());
        let upper = info.super_options.remove("upperdir").flatten().map(|folder| unescape(&folder));
        let lower = if info.fs_type.starts_with("fuse") { Some(source.clone()) } else { upper };
        // mergerfs lists several folders, and a source in /dev is a block device.
        let lower = lower.filter(|it| it.starts_with('/') && !it.contains(':') && !it.starts_with("/dev/"));
        let (point, lower_folder) = (unescape(&info.mount_point.to_string_lossy()).into(), lower.map(PathBuf::from));
        Mount { number: info.majmin, is_from_root: info.root == "/", point, kind: info.fs_type, source, lower_folder }
    };
    table.lines().filter_map(|line| MountInfo::from_line(line).ok()).map(convert).collect()
}

/// Decodes the kernel's octal escapes, which `procfs_core` leaves in place.
fn unescape(field: &str) -> String {
    let escapes = [("\\040", " "), ("\\011", "\t"), ("\\012", "\n"), ("\\134", "\\")];
    escapes.iter().fold(field.to_owned(), |field, (escape, plain)| field.replace(escape, plain))
}

/// Returns the device number, as `MAJOR:MINOR`, of the file system that holds `path`.
pub(crate) fn device_number(path: &Path) -> std::io::Result<String> {
    let number = fs::metadata(path)?.dev();
    Ok(format!("{}:{}", rustix::fs::major(number), rustix::fs::minor(number)))
}

/// Returns the index of the mount that holds `path`. Of several mounts at one point, the last hides the others.
pub(super) fn mount_of(mounts: &[Mount], path: &Path) -> Option<usize> {
    let above = (0..mounts.len()).filter(|&at| path.starts_with(&mounts[at].point));
    above.max_by_key(|&at| mounts[at].point.as_os_str().len())
}
