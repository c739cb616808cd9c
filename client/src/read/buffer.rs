//! Holds the bytes of one read as they arrive, between the job that receives them and the consumers that take them.

use std::{
    ops::Range,
    sync::{Arc, Weak},
};

use bytes::Bytes;
use futures::task::AtomicWaker;
use parking_lot::Mutex;

use crate::{Error, Result};

/// The bytes of one read. A job adds chunks to it, and each consumer takes them through a `Fetch`.
pub struct ReadBuffer {
    /// The offsets in the object that the read covers.
    pub range: Range<u64>,
    /// Whether a cache may give the read to several consumers. If not, its one consumer frees each chunk by taking it.
    is_shared: bool,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The chunks in order, each with the offset of its end.
    chunks: Vec<(u64, Bytes)>,
    failure: Option<Error>,
    listeners: Vec<Weak<AtomicWaker>>,
}

/// How much of a read has arrived.
#[derive(Clone, Copy, PartialEq)]
pub enum Progress {
    /// No byte has arrived, so the read may still be in a disk's queue.
    Awaited,
    /// Some bytes have arrived.
    Arriving,
    /// Every byte has arrived.
    Whole,
    /// The rest will never arrive.
    Failed,
}

impl ReadBuffer {
    /// Makes an empty buffer. A shared one keeps its chunks for later consumers.
    pub fn new(range: Range<u64>, is_shared: bool) -> Arc<Self> {
        Arc::new(Self { range, is_shared, state: Mutex::default() })
    }

    pub(super) fn is_shared(&self) -> bool {
        self.is_shared
    }

    /// How much has arrived.
    pub fn progress(&self) -> Progress {
        self.progress_of(&self.state.lock())
    }

    fn progress_of(&self, state: &State) -> Progress {
        match state.chunks.last() {
            Some(&(end, _)) if end == self.range.end => Progress::Whole,
            _ if state.failure.is_some() => Progress::Failed,
            Some(_) => Progress::Arriving,
            None => Progress::Awaited,
        }
    }

    /// Arranges for `listener` to be woken at every arrival, and at a failure.
    pub(super) fn tell(&self, listener: &Arc<AtomicWaker>) {
        let mut state = self.state.lock();
        if matches!(self.progress_of(&state), Progress::Awaited | Progress::Arriving) {
            // Pruning only when the list would have to grow keeps the cost for each listener constant.
            if state.listeners.len() == state.listeners.capacity() {
                state.listeners.retain(|listener| listener.strong_count() > 0);
            }
            state.listeners.push(Arc::downgrade(listener));
        }
    }

    /// Returns the bytes from `offset` to the end of their chunk, or `None` if they are still to come. Bytes that
    /// arrived before a failure are still returned.
    pub(super) fn chunk_at(&self, offset: u64) -> Option<Result<Bytes>> {
        let State { chunks, failure, .. } = &mut *self.state.lock();
        let index = chunks.partition_point(|&(end, _)| end <= offset);
        let Some((end, chunk)) = chunks.get_mut(index) else { return failure.as_ref().map(|it| Err(it.echo())) };
        let skipped = chunk.len() - (*end - offset) as usize;
        Some(Ok(if self.is_shared { chunk.slice(skipped..) } else { std::mem::take(chunk) }))
    }

    /// Appends the next chunks, and wakes the consumers.
    pub fn add(&self, chunks: impl IntoIterator<Item = Bytes>) {
        self.change(|state| {
            let mut end = state.chunks.last().map_or(self.range.start, |&(end, _)| end);
            state.chunks.extend(chunks.into_iter().map(|chunk| {
                end += chunk.len() as u64;
                (end, chunk)
            }));
        });
    }

    /// Ends the read with an error. Only the first failure is kept.
    pub fn fail(&self, error: Error) {
        self.change(|state| state.failure = state.failure.take().or(Some(error)));
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        let mut state = self.state.lock();
        change(&mut state);
        state.listeners.iter().filter_map(Weak::upgrade).for_each(|listener| listener.wake());
        if matches!(self.progress_of(&state), Progress::Whole | Progress::Failed) {
            state.listeners = Vec::new();
        }
    }
}
