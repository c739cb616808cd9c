//! A part of a file that is in memory.

use std::{collections::VecDeque, ops::Range};

use bytes::Bytes;

/// Consecutive bytes of a file, in the pieces in which they were read. Nothing is copied.
#[derive(Clone, Debug, Default)]
pub struct Excerpt {
    start: u64,
    /// Each piece with its offset.
    pieces: VecDeque<(u64, Bytes)>,
}

impl Excerpt {
    /// An empty excerpt that begins at this offset.
    pub fn at(start: u64) -> Self {
        Self { start, pieces: VecDeque::new() }
    }

    /// Adds the next bytes.
    pub fn push(&mut self, bytes: Bytes) {
        self.pieces.push_back((self.range().end, bytes));
    }

    /// The offsets that it holds.
    pub fn range(&self) -> Range<u64> {
        self.start..self.pieces.back().map_or(self.start, |(offset, piece)| offset + piece.len() as u64)
    }

    /// As much as it holds from `offset` on, which is nothing unless it holds that very byte.
    pub fn rest_from(&self, offset: u64) -> Self {
        Self { start: offset, pieces: self.slices(offset..self.range().end).unwrap_or_default() }
    }

    /// The pieces of a range, each with its offset. Returns `None` unless it holds all of the range.
    pub(super) fn slices(&self, range: Range<u64>) -> Option<VecDeque<(u64, Bytes)>> {
        let first = self.pieces.partition_point(|(offset, piece)| offset + piece.len() as u64 <= range.start);
        let slice = |(offset, piece): &(u64, Bytes)| {
            let (start, end) = (range.start.max(*offset), range.end.min(offset + piece.len() as u64));
            (start < end).then(|| (start, piece.slice((start - offset) as usize..(end - offset) as usize)))
        };
        let is_held = self.start <= range.start && range.end <= self.range().end;
        is_held.then(|| self.pieces.range(first..).map_while(slice).collect())
    }
}
