//! The bytes of one read, as they arrive. Any number of consumers may take them.

use std::{
    ops::Range,
    sync::{Arc, Weak},
};

use bytes::Bytes;
use futures::task::AtomicWaker;
use parking_lot::Mutex;

use crate::{Error, Result};

pub(super) struct Delivery {
    pub(super) range: Range<u64>,
    /// Otherwise its one consumer frees each chunk by taking it.
    is_shared: bool,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// Each with the offset of its end.
    chunks: Vec<(u64, Bytes)>,
    failure: Option<Error>,
    listeners: Vec<Weak<AtomicWaker>>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Stage {
    Awaited,
    Arriving,
    Whole,
    Failed,
}

impl Delivery {
    pub(super) fn new(range: Range<u64>, is_shared: bool) -> Arc<Self> {
        Arc::new(Self { range, is_shared, state: Mutex::default() })
    }

    pub(super) fn is_shared(&self) -> bool {
        self.is_shared
    }

    pub(super) fn stage(&self) -> Stage {
        self.stage_of(&self.state.lock())
    }

    fn stage_of(&self, state: &State) -> Stage {
        match state.chunks.last() {
            Some(&(end, _)) if end == self.range.end => Stage::Whole,
            _ if state.failure.is_some() => Stage::Failed,
            Some(_) => Stage::Arriving,
            None => Stage::Awaited,
        }
    }

    /// Wakes `listener` at every arrival, and at a failure.
    pub(super) fn tell(&self, listener: &Arc<AtomicWaker>) {
        let mut state = self.state.lock();
        if matches!(self.stage_of(&state), Stage::Awaited | Stage::Arriving) {
            if state.listeners.len() == state.listeners.capacity() {
                state.listeners.retain(|listener| listener.strong_count() > 0);
            }
            state.listeners.push(Arc::downgrade(listener));
        }
    }

    /// What has arrived from `offset` to the end of its chunk.
    pub(super) fn chunk_at(&self, offset: u64) -> Option<Result<Bytes>> {
        let State { chunks, failure, .. } = &mut *self.state.lock();
        let index = chunks.partition_point(|&(end, _)| end <= offset);
        let Some((end, chunk)) = chunks.get_mut(index) else { return failure.as_ref().map(|it| Err(it.echo())) };
        let skipped = chunk.len() - (*end - offset) as usize;
        Some(Ok(if self.is_shared { chunk.slice(skipped..) } else { std::mem::take(chunk) }))
    }

    pub(super) fn add(&self, chunks: impl IntoIterator<Item = Bytes>) {
        self.change(|state| {
            let mut end = state.chunks.last().map_or(self.range.start, |&(end, _)| end);
            state.chunks.extend(chunks.into_iter().map(|chunk| {
                end += chunk.len() as u64;
                (end, chunk)
            }));
        });
    }

    /// Only the first failure counts.
    pub(super) fn fail(&self, error: Error) {
        self.change(|state| state.failure = state.failure.take().or(Some(error)));
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        let mut state = self.state.lock();
        change(&mut state);
        state.listeners.iter().filter_map(Weak::upgrade).for_each(|listener| listener.wake());
        if matches!(self.stage_of(&state), Stage::Whole | Stage::Failed) {
            state.listeners = Vec::new();
        }
    }
}
