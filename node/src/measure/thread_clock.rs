//! Separates the time that a thread spent on or waiting for a processor from the time that it waited for a disk.

use std::{fs::File, os::unix::fs::FileExt};

/// The kernel's account of one thread, which any thread may read.
pub(crate) struct ThreadClock(Option<File>);

/// Totals since the thread began. Both stay 0 on a kernel that keeps no account.
#[derive(Clone, Copy, Default)]
pub(crate) struct ThreadTime {
    running_seconds: f64,
    pub(super) queued_seconds: f64,
}

impl ThreadTime {
    /// Returns the time spent on a processor, or waiting for one, since `before`.
    pub(crate) fn seconds_since(self, before: Self) -> f64 {
        (self.running_seconds + self.queued_seconds - before.running_seconds - before.queued_seconds).max(0.0)
    }
}

impl ThreadClock {
    pub(crate) fn for_this_thread() -> Self {
        Self(File::open("/proc/thread-self/schedstat").ok())
    }

    pub(crate) fn read(&self) -> ThreadTime {
        let mut line = [0; 80];
        let length = self.0.as_ref().and_then(|file| file.read_at(&mut line, 0).ok()).unwrap_or(0);
        let mut fields = str::from_utf8(&line[..length]).unwrap_or_default().split(' ');
        let mut seconds = || fields.next().and_then(|field| field.parse::<f64>().ok()).unwrap_or(0.0) / 1e9;
        ThreadTime { running_seconds: seconds(), queued_seconds: seconds() }
    }
}
