//! `capstan mount`, through the kernel and with real programs. `tests/mount/run` adds fsx and pjdfstest.

mod conformance;
mod names;
mod reading;
mod starting;
mod writing;

use std::{
    fs, io,
    os::unix::process::CommandExt,
    path::PathBuf,
    process::{Child, Command, Stdio},
};

use rustix::io::Errno;

use crate::harness::{Sandbox, Server};

/// A running mount. Whatever becomes of the test, its folder is unmounted before the sandbox is removed.
struct Mounted {
    server: Server,
    folder: PathBuf,
    /// It unmounts once its stdin closes, which happens even if the test is killed.
    unmounter: Child,
}

impl Mounted {
    /// Mounts on a new folder of the sandbox, with staging in `staging`.
    fn new(sandbox: &Sandbox, place: &str, folder: &str, options: &str) -> Self {
        [folder, "staging"].iter().for_each(|name| fs::create_dir_all(sandbox.path(name)).unwrap());
        let line = format!("mount {place} {folder} --staging staging --metrics {}:0 {options}", sandbox.ip);
        Self::guard(Server::start(sandbox, &line), sandbox.path(folder))
    }

    fn guard(server: Server, folder: PathBuf) -> Self {
        let mut command = Command::new("sh");
        command.args(["-c", "cat; fusermount3 -uzq \"$0\""]).arg(&folder).process_group(0);
        Self { server, folder, unmounter: command.stdin(Stdio::piped()).spawn().unwrap() }
    }

    fn path(&self, relative: &str) -> PathBuf {
        self.folder.join(relative)
    }

    fn is_mounted(&self) -> bool {
        fs::read_to_string("/proc/mounts").unwrap().contains(&format!(" {} fuse.capstan ", self.folder.display()))
    }
}

impl Drop for Mounted {
    fn drop(&mut self) {
        // Waiting closes its stdin.
        let _ = self.unmounter.wait();
    }
}

#[track_caller]
fn assert_errno<T>(outcome: io::Result<T>, errno: Errno) {
    assert_eq!(outcome.err().and_then(|error| Errno::from_io_error(&error)), Some(errno));
}
