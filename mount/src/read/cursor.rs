//! One position in a version, from which the kernel's small and slightly disordered reads are served.
//!
//! A cursor begins with short reads that double, so a scan fetches at most about twice what it asks for. Once the reader
//! has gone on for a while, it reads ahead in whole blocks: as a download, or as a stream if it is given a lease.

use std::{collections::VecDeque, ops::Range};

use bytes::Bytes;
use capstan_client::{Lease, Object, Player, Reader, Result, internal};
use capstan_proto::limits::{CHUNK_BYTES, MIB, PIECE_BYTES, PROBE_BYTES};
use futures::FutureExt;

/// How far a read may be behind or ahead of the bytes in hand, and still continue the cursor.
const REACH_BYTES: u64 = MIB as u64;
/// A cursor that has gone this far reads ahead.
const PROBING_BYTES: u64 = 2 * MIB as u64;
/// The most that is kept of what an old source has read ahead.
const SALVAGE_BYTES: u64 = 8 * MIB as u64;

pub(super) struct Cursor {
    object: Object,
    start: u64,
    /// The latest chunks, each with its offset.
    chunks: VecDeque<(u64, Bytes)>,
    /// The offset after the last chunk, where the source goes on.
    end: u64,
    source: Source,
}

enum Source {
    None,
    BestEffort(Reader),
    Stream(Player),
}

impl Cursor {
    pub(super) fn new(object: Object, offset: u64) -> Self {
        // A disk reads whole checksummed chunks in any case.
        let start = offset - offset % u64::from(CHUNK_BYTES);
        Self { object, start, chunks: VecDeque::new(), end: start, source: Source::None }
    }

    pub(super) fn reaches(&self, offset: u64) -> bool {
        let first = self.chunks.front().map_or(self.end, |(start, _)| *start);
        (first..=self.end + REACH_BYTES).contains(&offset)
    }

    /// How far the reader will have gone in order once it is at `offset`.
    pub(super) fn run_to(&self, offset: u64) -> u64 {
        offset.saturating_sub(self.start)
    }

    pub(super) fn is_at_end(&self) -> bool {
        self.end == self.object.info().size
    }

    pub(super) fn is_stream(&self) -> bool {
        matches!(self.source, Source::Stream(_))
    }

    /// Goes on as a stream, whose first reads are sent at once.
    pub(super) fn play(&mut self, lease: &Lease) {
        self.salvage();
        self.source = Source::Stream(internal::play(lease, &self.object, self.end, None));
        self.take_arrived();
    }

    /// Goes on as best effort.
    pub(super) fn stop_playing(&mut self) {
        if self.is_stream() {
            self.salvage();
            self.cancel();
        }
    }

    /// Cancels the reads that are ahead of the reader.
    pub(super) fn cancel(&mut self) {
        self.source = Source::None;
    }

    fn salvage(&mut self) {
        let first = self.chunks.front().map_or(self.end, |(start, _)| *start);
        while self.end < first + SALVAGE_BYTES && self.take_arrived() {}
    }

    /// Takes one chunk if that needs no waiting. An error is left for the next read to meet again.
    fn take_arrived(&mut self) -> bool {
        let Some(Ok(Some(chunk))) = self.next_chunk().now_or_never() else { return false };
        self.push(chunk);
        true
    }

    /// Waits until a stream has begun to arrive.
    pub(super) async fn await_start(&mut self) -> Result<()> {
        if matches!(&self.source, Source::Stream(player) if player.stats().startup.is_none())
            && let Some(chunk) = self.next_chunk().await?
        {
            self.push(chunk);
        }
        Ok(())
    }

    /// Reads a range of the object, whose start the cursor must reach. Nothing is lost if the future is dropped.
    pub(super) async fn read(&mut self, range: Range<u64>) -> Result<Bytes> {
        assert!(self.reaches(range.start) && !range.is_empty() && range.end <= self.object.info().size);
        let is_passed = |(start, chunk): &mut (u64, Bytes)| *start + chunk.len() as u64 + REACH_BYTES <= range.start;
        while self.chunks.pop_front_if(is_passed).is_some() {}
        while self.end < range.end {
            match self.next_chunk().await? {
                Some(chunk) => self.push(chunk),
                None => self.source = Source::BestEffort(self.object.read(self.next_range(range.end)).await?),
            }
        }
        let first = self.chunks.partition_point(|(start, _)| *start <= range.start) - 1;
        let touched = self.chunks.range(first..).take_while(|(start, _)| *start < range.end);
        let part = |(start, chunk): &(u64, Bytes)| {
            chunk.slice(range.start.saturating_sub(*start) as usize..chunk.len().min((range.end - start) as usize))
        };
        Ok(join(touched.map(part).collect()))
    }

    /// What to ask for next as best effort, for a reader who needs the bytes before `needed`.
    fn next_range(&self, needed: u64) -> Range<u64> {
        let run = self.run_to(self.end);
        if run >= PROBING_BYTES {
            return self.end..u64::MAX;
        }
        let length = run.max(needed - self.end).next_multiple_of(PIECE_BYTES.into());
        self.end..self.end + length.min(PROBE_BYTES)
    }

    async fn next_chunk(&mut self) -> Result<Option<Bytes>> {
        match &mut self.source {
            Source::None => Ok(None),
            Source::BestEffort(reader) => reader.chunk().await,
            Source::Stream(player) => player.chunk().await,
        }
    }

    fn push(&mut self, chunk: Bytes) {
        let start = self.end;
        self.end += chunk.len() as u64;
        self.chunks.push_back((start, chunk));
    }
}

/// Joins bytes, with no copy if they are in one part.
pub(crate) fn join(mut parts: Vec<Bytes>) -> Bytes {
    if parts.len() == 1 { parts.remove(0) } else { parts.concat().into() }
}
