//! Tells whether a `close` ends the writing of a file.
//!
//! The kernel reports the closing of every descriptor alike, and the last one only after its program has gone on. But a
//! shell that redirects output closes a duplicate before anything is written, and a child closes whatever it inherits.
//! Storing the file then would put an empty or half-written object in place of a whole one. So `/proc` is asked whether the
//! processes concerned still have the file open. If this wrongly says no, the file is stored a moment after its last close.

use std::{fs, io, path::Path, time::Duration};

use capstan_client::internal::blocking;
use rustix::fs::OFlags;
use tokio::time::timeout;

/// A process that is starting a program may keep its part of `/proc` locked until this very close is answered.
const PROC_TIMEOUT: Duration = Duration::from_secs(1);

/// The closing of one descriptor. The ids are those of threads, and 0 for one that this process cannot see.
#[derive(Clone, Copy)]
pub(crate) struct Close {
    pub(crate) ino: u64,
    pub(crate) closer_pid: u32,
    pub(crate) opener_pid: u32,
    /// The last to write through the same handle.
    pub(crate) writer_pid: Option<u32>,
    pub(crate) replaces_object: bool,
    /// Whether the file has been opened for writing more than once, so that other descriptors prove nothing.
    pub(crate) has_other_handles: bool,
}

impl Close {
    pub(crate) async fn ends_writing(self) -> bool {
        let judged = timeout(PROC_TIMEOUT, blocking(move || self.judge())).await;
        judged.unwrap_or(self.writer_pid == Some(self.closer_pid))
    }

    fn judge(self) -> bool {
        if self.has_other_handles {
            return self.writer_pid.is_some() && self.guess();
        }
        // A process that has written nothing may have opened the file for a child.
        let mut others = self.writer_pid.map_or_else(|| children(self.closer_pid), |writer| vec![writer]);
        others.push(self.opener_pid);
        others.retain(|&pid| pid != self.closer_pid);
        if others.into_iter().any(|pid| is_writing(pid, self.ino).unwrap_or(false)) {
            return false;
        }
        is_writing(self.closer_pid, self.ino).map_or_else(|_| self.guess(), |is_writing| !is_writing)
    }

    /// For a process whose descriptors cannot be seen, as it is another user's or is exiting.
    fn guess(self) -> bool {
        match self.writer_pid {
            Some(writer) => [writer, self.opener_pid].into_iter().any(|pid| may_share_process(pid, self.closer_pid)),
            None => !self.replaces_object,
        }
    }
}

/// Whether a process has a descriptor that can write to the inode. A mount's inode numbers are long and random, so the
/// number alone identifies the file, even in a container that has the mount under another name.
fn is_writing(pid: u32, ino: u64) -> io::Result<bool> {
    for descriptor in fs::read_dir(format!("/proc/{pid}/fdinfo"))? {
        let info = match fs::read_to_string(descriptor?.path()) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
            info => info?,
        };
        let field = |name: &str, radix| {
            let value = info.lines().find_map(|line| line.strip_prefix(name));
            // Linux states the inode from 5.14 on.
            value.and_then(|value| u64::from_str_radix(value.trim(), radix).ok()).ok_or(io::ErrorKind::Unsupported)
        };
        if field("ino:", 10)? == ino && field("flags:", 8)? & u64::from(OFlags::ACCMODE.bits()) != 0 {
            return Ok(true);
        }
    }
    Ok(false)
}

fn children(pid: u32) -> Vec<u32> {
    let listed = fs::read_to_string(format!("/proc/{pid}/task/{pid}/children")).unwrap_or_default();
    listed.split_whitespace().filter_map(|child| child.parse().ok()).collect()
}

fn may_share_process(a: u32, b: u32) -> bool {
    let exists = |path: String| Path::new(&path).exists();
    exists(format!("/proc/{a}/task/{b}")) || !exists(format!("/proc/{a}")) || !exists(format!("/proc/{b}"))
}
