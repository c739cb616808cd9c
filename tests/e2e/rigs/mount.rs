//! A small file system of a given kind.

use std::{
    io::{BufRead, BufReader},
    os::unix::process::CommandExt,
    path::Path,
    process::{Child, Command, Stdio},
};

const SCRIPT: &str = include_str!("mount.sh");

/// It is unmounted when this is dropped.
pub(crate) struct Mount(Child);

impl Mount {
    /// `kind` is as in `/proc/filesystems`.
    pub(crate) fn new(kind: &str, dir: &Path) -> Self {
        super::require_root();
        let mut script = Command::new("bash");
        // In a group of its own, which the signal that ends a test run does not reach.
        script.args(["-c", SCRIPT, "mount.sh", kind]).arg(dir).process_group(0);
        let mut mount = Self(script.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap());
        let said = BufReader::new(mount.0.stdout.take().unwrap()).lines().next();
        assert!(said.is_some_and(|line| line.is_ok_and(|line| line == "mounted")), "cannot mount {kind}");
        mount
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        // Waiting closes its stdin.
        self.0.wait().ok();
    }
}
