//! The streams that wait for room, first come first served.

use std::time::Instant;

use super::{limit::Limit, stream::Stream};

pub(super) const MAX_WAITERS: usize = 1024;

/// A stream in the queue.
pub(super) struct Waiter {
    pub(super) stream: Stream,
    /// When the client last asked. It loses its place unless it keeps asking.
    pub(super) asked: Instant,
    /// What it waits for; `None` until it has been tried.
    pub(super) limit: Option<Limit>,
    pub(super) line: Line,
}

/// Where a stream joins the queue.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Line {
    Back,
    /// Ahead of all newcomers, for a viewer who has been admitted before.
    Front,
}

#[derive(Default)]
pub(super) struct Queue(Vec<Waiter>);

impl Queue {
    /// Adds a waiter at the end of its line. If the queue is full, the last in it loses its place.
    pub(super) fn join(&mut self, waiter: Waiter) {
        self.0.insert(self.count_ahead_of(waiter.line), waiter);
        self.0.truncate(MAX_WAITERS);
    }

    fn count_ahead_of(&self, line: Line) -> usize {
        self.0.partition_point(|other| line == Line::Back || other.line == Line::Front)
    }

    /// What the streams wait for that would be ahead of one that joined this line.
    pub(super) fn limits_ahead_of(&self, line: Line) -> Vec<Limit> {
        self.0[..self.count_ahead_of(line)].iter().filter_map(|waiter| waiter.limit).collect()
    }

    pub(super) fn find(&mut self, stream: &Stream) -> Option<&mut Waiter> {
        self.0.iter_mut().find(|waiter| waiter.stream.is(stream))
    }

    /// A stream's place in the queue, from 1.
    pub(super) fn place_of(&self, stream: &Stream) -> Option<u32> {
        self.streams().position(|queued| queued.is(stream)).map(|index| index as u32 + 1)
    }

    pub(super) fn streams(&self) -> impl Iterator<Item = &Stream> {
        self.0.iter().map(|waiter| &waiter.stream)
    }

    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    pub(super) fn retain(&mut self, mut is_kept: impl FnMut(&Stream) -> bool) {
        self.0.retain(|waiter| is_kept(&waiter.stream));
    }

    /// Empties the queue, and returns its waiters in order.
    pub(super) fn take_all(&mut self) -> Vec<Waiter> {
        std::mem::take(&mut self.0)
    }
}
