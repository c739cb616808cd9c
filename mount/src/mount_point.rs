//! Prepares the folder to mount on, and explains why a mount was refused.

use std::{
    fs, io,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
    process::Command,
};

/// The mount's type is `fuse.` and this.
pub(crate) const SUBTYPE: &str = "capstan";

/// Returns the folder's real path, once it has been cleared of the mount that a killed process has left there.
pub(crate) fn prepare(folder: &Path) -> io::Result<PathBuf> {
    // A dead mount answers nothing about itself, so then only the folder above it is resolved.
    let absolute = std::path::absolute(folder)?;
    let folder = absolute.canonicalize().or_else(|error| match absolute.parent().zip(absolute.file_name()) {
        Some((parent, name)) if error.kind() == io::ErrorKind::NotConnected => Ok(parent.canonicalize()?.join(name)),
        _ => Err(error),
    })?;
    if is_listed(&fs::read("/proc/self/mounts")?, &folder) {
        // The kernel may answer `stat` from its cache, but it never does so for `statfs`.
        if !matches!(rustix::fs::statfs(&folder), Err(rustix::io::Errno::NOTCONN)) {
            return Err(io::Error::other("a bucket is mounted there already; unmount it with `fusermount3 -u`"));
        }
        tracing::info!(?folder, "removing the mount that an earlier run has left");
        detach(&folder)?;
    }
    if fs::metadata(&folder)?.is_dir() { Ok(folder) } else { Err(io::Error::other("it is not a folder")) }
}

fn is_listed(mounts: &[u8], folder: &Path) -> bool {
    let escape =
        |&byte: &u8| if b" \t\n\\".contains(&byte) { format!("\\{byte:03o}").into_bytes() } else { vec![byte] };
    let folder: Vec<u8> = folder.as_os_str().as_bytes().iter().flat_map(escape).collect();
    let kind = format!("fuse.{SUBTYPE}");
    let is_ours = |line: &[u8]| line.split(|&byte| byte == b' ').skip(1).take(2).eq([&folder[..], kind.as_bytes()]);
    mounts.split(|&byte| byte == b'\n').any(is_ours)
}

/// Unmounts lazily, since programs may still have files open there.
fn detach(folder: &Path) -> io::Result<()> {
    let is_root = rustix::process::geteuid().is_root();
    let (program, options) = if is_root { ("umount", "-cl") } else { ("fusermount3", "-uz") };
    let output = Command::new(program).args([options, "--"]).arg(folder).output()?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    if output.status.success() { Ok(()) } else { Err(io::Error::other(format!("a dead mount is there: {complaint}"))) }
}

/// Puts a refusal on one line, with advice for the usual ones.
pub(crate) fn explain(error: &io::Error) -> String {
    let cause = error.to_string().split_whitespace().collect::<Vec<_>>().join(" ");
    let advice = if cause.contains("user_allow_other") {
        "; add the line user_allow_other to /etc/fuse.conf, or mount as root"
    } else if cause.contains("fusermount") && cause.contains("not permitted") {
        "; this system lets only root mount, or does not let fusermount3 run as root"
    } else if cause.contains("mount helper") {
        "; install the package fuse3"
    } else if cause.contains("/dev/fuse") {
        "; it needs the device /dev/fuse, which a container must be given"
    } else {
        ""
    };
    cause + advice
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_bucket_on_that_very_folder_is_found() {
        let mounts = b"media /mnt/my\\040films fuse.capstan rw 0 0\nhost: /mnt/other fuse.sshfs rw 0 0\n";
        let found = ["/mnt/my films", "/mnt/my", "/mnt/other"].map(|folder| is_listed(mounts, folder.as_ref()));
        assert_eq!(found, [true, false, false]);
    }
}
