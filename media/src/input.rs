//! The bytes that a parser reads.
//!
//! Parsers are `async` functions, so that each can be written as a plain loop and still stop wherever the bytes so far
//! run out. No runtime is involved: the [`Indexer`](crate::Indexer) polls the parser after each piece.

use std::{
    collections::VecDeque,
    future::poll_fn,
    pin::pin,
    sync::Arc,
    task::{Context, Poll, Waker},
};

use bytes::{Buf, Bytes, BytesMut};
use capstan_proto::limits::MIB;
use parking_lot::Mutex;

/// The longest table or header that a parser may hold in memory.
const MAX_TAKE_BYTES: u64 = 64 * MIB as u64;

/// What passes between the indexer and its parser.
#[derive(Default)]
pub(crate) struct Feed {
    /// The next bytes, with their offset.
    pub(crate) piece: Option<(u64, Bytes)>,
    /// The pieces after that, if all were at hand from the start.
    queued: VecDeque<(u64, Bytes)>,
    /// The file's size, once there are no more bytes to come.
    pub(crate) size: Option<u64>,
    /// The parser ignores everything before this offset.
    pub(crate) wanted_offset: u64,
}

/// A reader that can only go forward.
pub(crate) struct Input {
    feed: Arc<Mutex<Feed>>,
    /// Unread bytes that are left from earlier pieces. They come just before `piece`.
    carried: BytesMut,
    piece: Bytes,
    /// The offset of the first unread byte.
    offset: u64,
    /// Holds a copy of bytes that lie across two pieces.
    joined: Vec<u8>,
}

impl Input {
    pub(crate) fn new(feed: Arc<Mutex<Feed>>) -> Self {
        Self { feed, carried: BytesMut::new(), piece: Bytes::new(), offset: 0, joined: Vec::new() }
    }

    /// Runs a parser over consecutive pieces that are all at hand, as if the file had no others.
    pub(crate) fn parse<T>(pieces: VecDeque<(u64, Bytes)>, parser: impl AsyncFnOnce(&mut Self) -> T) -> T {
        let offset = pieces.front().map_or(0, |(offset, _)| *offset);
        let size = Some(pieces.back().map_or(0, |(offset, piece)| offset + piece.len() as u64));
        let feed = Feed { queued: pieces, size, ..Feed::default() };
        let mut input = Self { offset, ..Self::new(Arc::new(Mutex::new(feed))) };
        match pin!(parser(&mut input)).poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(parsed) => parsed,
            Poll::Pending => unreachable!("a parser waits only while the size is unknown"),
        }
    }

    /// Whether the file ends before the last bytes that were skipped.
    pub(crate) async fn is_cut_short(&mut self) -> bool {
        self.fill(1).await;
        self.feed.lock().size.is_some_and(|size| self.offset > size)
    }

    /// The offset of the next byte. It is past the end if the parser skipped something that was cut short.
    pub(crate) fn offset(&self) -> u64 {
        self.offset
    }

    /// Ignores the rest of the file, and returns its size.
    pub(crate) async fn size(&mut self) -> u64 {
        self.skip(u64::MAX);
        self.fill(1).await;
        self.feed.lock().size.expect("only the end stops a wait for a byte that cannot exist")
    }

    /// The next bytes, which stay unread. There are at least `least` of them, unless the file ends first.
    pub(crate) async fn peek(&mut self, least: usize) -> &[u8] {
        self.fill(least).await;
        if self.carried.is_empty() {
            return &self.piece;
        } else if self.carried.len() >= least {
            return &self.carried;
        }
        self.joined.clear();
        self.joined.extend_from_slice(&self.carried);
        self.joined.extend_from_slice(&self.piece[..self.piece.len().min(least - self.carried.len())]);
        &self.joined
    }

    /// Reads exactly `N` bytes.
    pub(crate) async fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        let bytes = *self.peek(N).await.first_chunk()?;
        self.skip(N as u64);
        Some(bytes)
    }

    /// Reads exactly `length` bytes, if that is few enough to hold. They are a copy, and so keep no piece alive.
    pub(crate) async fn take(&mut self, length: u64) -> Option<Bytes> {
        let length = (length <= MAX_TAKE_BYTES).then_some(length as usize)?;
        self.fill(length).await;
        let missing = length.saturating_sub(self.carried.len());
        self.carried.extend_from_slice(self.piece.get(..missing)?);
        self.piece.advance(missing);
        self.offset += length as u64;
        Some(self.carried.split_to(length).freeze())
    }

    /// Passes over bytes, which need not have arrived yet.
    pub(crate) fn skip(&mut self, length: u64) {
        let from_carried = length.min(self.carried.len() as u64);
        self.carried.advance(from_carried as usize);
        self.piece.advance((length - from_carried).min(self.piece.len() as u64) as usize);
        self.offset = self.offset.saturating_add(length);
    }

    /// Skips to an offset, unless it has been passed.
    pub(crate) fn skip_to(&mut self, offset: u64) {
        self.skip(offset.saturating_sub(self.offset));
    }

    /// Skips to the next occurrence of `marker`, which is how parsers get past damage and padding.
    pub(crate) async fn find(&mut self, marker: &[u8]) -> Option<()> {
        loop {
            let bytes = self.peek(marker.len()).await;
            let searched = bytes.len().checked_sub(marker.len())? + 1;
            let found = memchr::memmem::find(bytes, marker);
            self.skip(found.unwrap_or(searched) as u64);
            if found.is_some() {
                return Some(());
            }
        }
    }

    /// Waits until `least` unread bytes are at hand, or the file has ended.
    async fn fill(&mut self, least: usize) {
        while self.carried.len() + self.piece.len() < least {
            // The few bytes that are left are copied, so that a waiting parser does not keep a whole block in memory.
            self.carried.extend_from_slice(&std::mem::take(&mut self.piece));
            let wanted_offset = self.offset.saturating_add(self.carried.len() as u64);
            let next = poll_fn(|_| {
                let mut feed = self.feed.lock();
                feed.wanted_offset = wanted_offset;
                let piece = feed.piece.take().or_else(|| feed.queued.pop_front());
                if piece.is_some() || feed.size.is_some() { Poll::Ready(piece) } else { Poll::Pending }
            });
            let Some((offset, piece)) = next.await else { return };
            assert!(offset <= wanted_offset, "the indexer left out bytes that the parser wants");
            self.piece = piece.slice((wanted_offset - offset).min(piece.len() as u64) as usize..);
        }
    }
}
