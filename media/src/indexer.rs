//! Runs the parsers over bytes that arrive a piece at a time.

use std::{
    fmt,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, Waker},
};

use bytes::Bytes;
use parking_lot::Mutex;

use crate::{
    container,
    index::Index,
    input::{Feed, Input},
};

/// Builds the [`Index`] of a file from one pass over its bytes.
///
/// It holds a few megabytes at most, and an MP4's sample tables or the text of subtitles, which may be up to 64 MiB.
pub struct Indexer {
    feed: Arc<Mutex<Feed>>,
    /// `None` once the parser has found that the file is not media.
    parser: Option<Pin<Box<dyn Future<Output = Option<container::Parsed>> + Send + Sync>>>,
    parsed: Option<container::Parsed>,
    offset: u64,
}

impl Indexer {
    /// An indexer at the start of a file.
    pub fn new() -> Self {
        let feed = Arc::<Mutex<Feed>>::default();
        Self { parser: Some(Box::pin(container::parse(Input::new(feed.clone())))), feed, parsed: None, offset: 0 }
    }

    /// Takes the next bytes of the file.
    pub fn push(&mut self, bytes: Bytes) {
        let offset = self.offset;
        self.offset += bytes.len() as u64;
        if self.parser.is_some() {
            self.feed.lock().piece = Some((offset, bytes));
            self.run();
        }
    }

    /// For a caller that can seek: passes over the bytes that the index does not depend on, and returns the offset from
    /// which to push next. That may be past the end of the file. Returns `None` if no more bytes are needed.
    pub fn skip_ahead(&mut self) -> Option<u64> {
        self.offset = self.offset.max(self.feed.lock().wanted_offset);
        (self.parser.is_some() && self.offset < u64::MAX).then_some(self.offset)
    }

    /// The index of the bytes that were pushed, or `None` if they are not media of a known kind.
    pub fn finish(self) -> Option<Index> {
        let size = self.offset;
        self.finish_at(size)
    }

    /// Like [`finish`](Self::finish), for a file of `size` bytes whose end was skipped or not read. If the index
    /// depends on bytes that were not read, it [is an estimate](Index::is_estimate).
    pub fn finish_at(mut self, size: u64) -> Option<Index> {
        let read_to = self.skip_ahead().unwrap_or(size).min(size);
        self.feed.lock().size = Some(size);
        self.run();
        assert!(self.parser.is_none(), "a parser waited for bytes after the end of the file");
        let parsed = self.parsed?;
        parsed.builder.finish(parsed.container, parsed.end_offset.min(read_to), read_to, size)
    }

    fn run(&mut self) {
        let Some(parser) = &mut self.parser else { return };
        if let Poll::Ready(parsed) = parser.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            (self.parser, self.parsed, self.feed.lock().piece) = (None, parsed, None);
        }
    }
}

impl Default for Indexer {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Indexer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Indexer").field("offset", &self.offset).finish_non_exhaustive()
    }
}
