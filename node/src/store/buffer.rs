//! Page-aligned buffers for direct I/O, reused because faulting in a fresh one costs more than filling it.

use std::{collections::VecDeque, mem, sync::Arc};

use parking_lot::Mutex;

use super::geometry::PAGE;

/// Smaller buffers are left to the allocator.
const MIN_POOLED_BYTES: usize = 128 << 10;
/// Pooled buffers are rounded up to a multiple of this, so that similar requests can share them.
const SIZE_STEP_BYTES: usize = 16 << 10;
const MAX_IDLE_BYTES: usize = 64 << 20;

/// A pool of idle buffers, oldest first. Clones share the pool.
#[derive(Clone, Default)]
pub(crate) struct BufferPool(Arc<Mutex<VecDeque<Vec<u8>>>>);

impl BufferPool {
    /// Returns a buffer of `length` bytes, which may still hold old content.
    pub(super) fn take(&self, length: usize) -> Buffer {
        let padded = length + PAGE;
        let memory = if padded < MIN_POOLED_BYTES {
            vec![0; padded]
        } else {
            let rounded = padded.next_multiple_of(SIZE_STEP_BYTES);
            let mut idle = self.0.lock();
            // Only a close fit is reused: a gateway in this process may keep the buffer, and counts only what it asked
            // for.
            let fits = rounded..=rounded + rounded / 32;
            let fitting = idle.iter().enumerate().filter(|(_, memory)| fits.contains(&memory.len()));
            let closest = fitting.rev().min_by_key(|(_, memory)| memory.len()).map(|(at, _)| at);
            let reused = closest.and_then(|at| idle.remove(at));
            drop(idle);
            reused.unwrap_or_else(|| vec![0; rounded])
        };
        let start = memory.as_ptr().addr().wrapping_neg() % PAGE;
        Buffer { memory, start, length, pool: self.clone() }
    }
}

pub(super) struct Buffer {
    memory: Vec<u8>,
    start: usize,
    length: usize,
    pool: BufferPool,
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.memory[self.start..][..self.length]
    }
}

impl AsMut<[u8]> for Buffer {
    fn as_mut(&mut self) -> &mut [u8] {
        &mut self.memory[self.start..][..self.length]
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if (MIN_POOLED_BYTES..=MAX_IDLE_BYTES).contains(&self.memory.len()) {
            let mut idle = self.pool.0.lock();
            idle.push_back(mem::take(&mut self.memory));
            while idle.iter().map(Vec::len).sum::<usize>() > MAX_IDLE_BYTES {
                idle.pop_front();
            }
        }
    }
}
