//! Takes one consumer's part of a read out of the read's buffer, chunk by chunk.

use std::{
    ops::Range,
    sync::Arc,
    task::{Context, Poll},
};

use bytes::Bytes;
use capstan_proto::limits::{CHUNK_BYTES, PIECE_BYTES};
use futures::task::AtomicWaker;
use tokio_util::task::AbortOnDropHandle;

use super::buffer::ReadBuffer;
use crate::Result;

/// The most that a consumer may still be holding, unsent, after it has taken the whole of a read.
const TAIL_BYTES: u64 = 2 * CHUNK_BYTES as u64;

/// The task that does a read. It finishes whether or not anyone polls, so a paused consumer holds up no connection. It
/// is cancelled when the last of its consumers is dropped.
pub type Task = AbortOnDropHandle<()>;

/// One consumer's position in a [`ReadBuffer`].
pub struct Fetch {
    buffer: Arc<ReadBuffer>,
    /// The offsets that the consumer has yet to take.
    range: Range<u64>,
    next: Bytes,
    waker: Arc<AtomicWaker>,
    _task: Option<Arc<Task>>,
}

impl Fetch {
    /// Makes a fetch for `range`, which must lie within the buffer's range. The fetch keeps `task` alive.
    pub fn new(buffer: Arc<ReadBuffer>, range: Range<u64>, task: Option<Arc<Task>>) -> Self {
        let waker = Arc::default();
        buffer.tell(&waker);
        Self { buffer, range, next: Bytes::new(), waker, _task: task }
    }

    /// The offset at which this fetch ends.
    pub fn end(&self) -> u64 {
        self.range.end
    }

    /// Ready when [`Self::take`] has something to give.
    pub fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<()>> {
        if self.next.is_empty() {
            // The waker is registered only after a miss. The second look catches a chunk that arrived in between.
            let arrived = self.buffer.chunk_at(self.range.start).or_else(|| {
                self.waker.register(cx.waker());
                self.buffer.chunk_at(self.range.start)
            });
            let Some(chunk) = arrived else { return Poll::Pending };
            self.next = chunk?;
            self.next.truncate((self.range.end - self.range.start) as usize);
        }
        Poll::Ready(Ok(()))
    }

    /// Takes up to `limit` of the bytes that are ready, without copying them.
    pub fn take(&mut self, limit: usize) -> Bytes {
        let chunk = self.next.split_to(limit.min(self.next.len()));
        self.range.start += chunk.len() as u64;
        chunk
    }

    /// Whether the chunk just taken could keep a long read's whole buffer in memory after the next has been asked for.
    pub(super) fn is_at_tail_of_long_read(&self) -> bool {
        let whole = &self.buffer.range;
        self.range.end - self.range.start < TAIL_BYTES && whole.end - whole.start > PIECE_BYTES.into()
    }

    /// Whether every byte has been taken.
    pub fn is_finished(&self) -> bool {
        self.range.is_empty()
    }
}
