//! Keeps glibc's heap close to what is in use.
//!
//! Blocks are allocated on one thread and freed on another. With eight arenas for each core, every arena grows to hold
//! a busy moment's blocks and keeps them, so resident memory would grow with the machine and never fall.

#![allow(unsafe_code, reason = "the allocator has only a C interface")]

use std::{thread, time::Duration};

const MAX_ARENAS: i32 = 4;
/// How much free memory the heap keeps. By default a busy process gives pages back at once, and then spends much of its
/// time faulting them in again.
const KEPT_FREE_BYTES: i32 = 32 << 20;
const TRIM_INTERVAL: Duration = Duration::from_secs(5);

/// Limits the arenas, and starts a thread that returns free pages. It must be called before any other thread starts.
pub(crate) fn limit_growth() {
    if std::env::var_os("MALLOC_ARENA_MAX").is_none() {
        // SAFETY: it takes no pointers, and no other thread is allocating.
        unsafe { libc::mallopt(libc::M_ARENA_MAX, MAX_ARENAS) };
    }
    for threshold in [libc::M_TRIM_THRESHOLD, libc::M_MMAP_THRESHOLD] {
        // SAFETY: as above.
        unsafe { libc::mallopt(threshold, KEPT_FREE_BYTES) };
    }
    // If this thread cannot start, the process only keeps more memory, so the error is ignored.
    let _ = thread::Builder::new().name("heap".to_owned()).spawn(|| {
        loop {
            thread::sleep(TRIM_INTERVAL);
            // SAFETY: it takes no pointers, locks each arena, and gives up only pages that are free.
            unsafe { libc::malloc_trim(0) };
        }
    });
}
