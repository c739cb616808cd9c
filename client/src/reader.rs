//! Best-effort reading of a range.

use std::{
    fmt,
    io::{self, SeekFrom},
    ops::Range,
    pin::Pin,
    task::{Context, Poll, Waker},
};

use bytes::Bytes;
use tokio::io::AsyncSeek;

use crate::{
    Error, ObjectInfo, Result,
    read::{Pipeline, impl_stream_and_async_read},
};

/// A forward seek of up to this many bytes may land in what has been read ahead.
const SHORT_SEEK_BYTES: u64 = 1 << 20;

/// A range of one version, read ahead from several nodes at once.
///
/// Take it chunk by chunk, as a [`Stream`](futures::Stream) or as an
/// [`AsyncRead`](tokio::io::AsyncRead). It may be left waiting for any length of time. After an
/// error, reading again tries again from the same byte.
///
/// As an [`AsyncSeek`] it acts like a file that holds just the range: position 0 is the range's first byte. A seek past
/// the end is allowed, and reads there return nothing. A seek before the start fails and changes nothing. A seek never
/// waits, so cancelling one is safe; so is cancelling a read.
pub struct Reader {
    pipeline: Pipeline,
    /// The offsets in the object that the reader was opened on.
    range: Range<u64>,
    /// How far the last seek went beyond the end of the range.
    past_end: u64,
}

impl Reader {
    pub(crate) fn new(pipeline: Pipeline) -> Self {
        let start = pipeline.position();
        Self { range: start..start + pipeline.remaining(), pipeline, past_end: 0 }
    }

    /// The version being read.
    pub fn info(&self) -> &ObjectInfo {
        &self.pipeline.version().info
    }

    /// How many bytes are still to come.
    pub fn remaining(&self) -> u64 {
        self.pipeline.remaining()
    }

    /// The next bytes, or `None` at the end. Nothing is lost if the future is dropped.
    pub async fn chunk(&mut self) -> Result<Option<Bytes>> {
        futures::TryStreamExt::try_next(self).await
    }

    /// All that is still to come, in memory.
    pub async fn bytes(mut self) -> Result<Bytes> {
        let mut all = Vec::new();
        while let Some(chunk) = self.chunk().await? {
            all.extend_from_slice(&chunk);
        }
        Ok(all.into())
    }

    fn length(&self) -> u64 {
        self.range.end - self.range.start
    }

    fn position(&self) -> u64 {
        self.length() - self.remaining() + self.past_end
    }

    /// Discards bytes that have already arrived, until only `remaining` are left. Returns whether that was enough.
    fn skip_to(&mut self, remaining: u64) -> bool {
        let mut cx = Context::from_waker(Waker::noop());
        while let Some(gap @ 1..=SHORT_SEEK_BYTES) = self.remaining().checked_sub(remaining)
            && let Poll::Ready(Some(Ok(_))) = self.pipeline.poll_chunk(&mut cx, gap as usize)
        {}
        self.remaining() == remaining
    }
}

impl_stream_and_async_read!(Reader);

impl AsyncSeek for Reader {
    fn start_seek(mut self: Pin<&mut Self>, target: SeekFrom) -> io::Result<()> {
        let position = match target {
            SeekFrom::Start(position) => Some(position),
            SeekFrom::End(distance) => self.length().checked_add_signed(distance),
            SeekFrom::Current(distance) => self.position().checked_add_signed(distance),
        };
        let position =
            position.ok_or_else(|| Error::Invalid("cannot seek to a negative or overflowing position".to_owned()))?;
        let remaining = self.length().saturating_sub(position);
        // Parsers make many short hops, and starting afresh for each would read the same bytes from the disks again.
        if !self.skip_to(remaining) {
            self.pipeline = self.pipeline.for_range(self.range.end - remaining..self.range.end);
        }
        self.past_end = position.saturating_sub(self.length());
        Ok(())
    }

    fn poll_complete(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<u64>> {
        Poll::Ready(Ok(self.position()))
    }
}

impl fmt::Debug for Reader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reader").field("key", &self.info().key).field("remaining", &self.remaining()).finish()
    }
}
