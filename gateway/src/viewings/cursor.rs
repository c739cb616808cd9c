//! A player that outlives a response, so that the next one goes on from the same disk reads.

use std::{
    collections::VecDeque,
    ops::Range,
    task::{Context, Poll, ready},
    time::Instant,
};

use bytes::Bytes;
use capstan_client::{Error, Lease, Object, Player, Result, internal};
use capstan_proto::limits::PROBE_BYTES;
use futures::StreamExt;

pub(super) struct Cursor {
    player: Player,
    /// The last chunks that the player gave, each with its offset. A viewer who hangs up never gets the bytes that
    /// were on their way, and asks for them again.
    recent: VecDeque<(u64, Bytes)>,
    /// How far back `recent` reaches.
    recent_bytes: u64,
}

impl Cursor {
    /// See [`internal::play`] for `due`.
    pub(super) fn new(lease: &Lease, object: &Object, offset: u64, due: Option<Instant>) -> Self {
        let recent_bytes = PROBE_BYTES.min(u64::from(internal::read_bytes(lease)) / 4);
        Self {
            player: internal::play(lease, object, offset, due.map(Into::into)),
            recent: VecDeque::new(),
            recent_bytes,
        }
    }

    /// See [`internal::set_segments`].
    pub(super) fn with_segments(mut self, segments: internal::Segments) -> Self {
        internal::set_segments(&mut self.player, segments);
        self
    }

    /// Whether it can give the byte at `offset` without starting afresh. A short step forward is read through.
    pub(super) fn reaches(&self, object: &Object, offset: u64) -> bool {
        let position = self.player.position();
        let first = self.recent.front().map_or(position, |(start, _)| *start);
        // A recording grows under one version, and a player ends at the size that it began with.
        let (played, wanted) = (self.player.info(), object.info());
        (played.version, played.size) == (wanted.version, wanted.size)
            && (first..=position + self.recent_bytes).contains(&offset)
    }

    /// The next bytes from the start of `range`, which it must reach.
    pub(super) fn poll(&mut self, cx: &mut Context<'_>, range: &Range<u64>) -> Poll<Result<Bytes>> {
        while self.player.position() <= range.start {
            let start = self.player.position();
            let ended = || Err(Error::Other("the object ended before the range did".to_owned()));
            self.recent.push_back((start, ready!(self.player.poll_next_unpin(cx)).unwrap_or_else(ended)?));
            while self.recent.get(1).is_some_and(|(second, _)| second + self.recent_bytes <= start) {
                self.recent.pop_front();
            }
        }
        let (start, chunk) = &self.recent[self.recent.partition_point(|(start, _)| *start <= range.start) - 1];
        Poll::Ready(Ok(
            chunk.slice((range.start - start) as usize..(range.end - start).min(chunk.len() as u64) as usize)
        ))
    }
}
