//! The byte ranges that a consumer is going to take, in order: one range in normal play, or the pieces of a scan.

use std::{collections::VecDeque, ops::Range};

use super::scan::Scan;

pub(super) struct Ranges {
    /// The pieces that are known so far. No piece is empty, and there is at least one until the consumer reaches the
    /// end.
    ahead: VecDeque<Range<u64>>,
    /// Where further pieces come from.
    scan: Option<Box<Scan>>,
    end: u64,
}

impl Ranges {
    pub(super) fn straight(range: Range<u64>) -> Self {
        Self { end: range.end, ahead: Some(range).filter(|range| !range.is_empty()).into_iter().collect(), scan: None }
    }

    pub(super) fn scanning(mut scan: Scan) -> Self {
        Self { end: scan.end(), ahead: scan.next().into_iter().collect(), scan: Some(Box::new(scan)) }
    }

    pub(super) fn is_scan(&self) -> bool {
        self.scan.is_some()
    }

    /// The offset of the next byte.
    pub(super) fn position(&self) -> u64 {
        self.ahead.front().map_or(self.end, |piece| piece.start)
    }

    /// The bytes left in the present piece. It is 0 only at the end.
    pub(super) fn remaining(&self) -> u64 {
        self.ahead.front().map_or(0, |piece| piece.end - piece.start)
    }

    /// The rest of the piece that the consumer will be in after taking `distance` bytes.
    pub(super) fn beyond(&mut self, mut distance: u64) -> Option<Range<u64>> {
        for piece in &self.ahead {
            match distance.checked_sub(piece.end - piece.start) {
                Some(further) => distance = further,
                None => return Some(piece.start + distance..piece.end),
            }
        }
        debug_assert_eq!(distance, 0, "reads are asked for in order");
        let piece = self.scan.as_mut()?.next()?;
        self.ahead.push_back(piece.clone());
        Some(piece)
    }

    /// Notes that the consumer has taken `bytes` of the present piece.
    pub(super) fn advance(&mut self, bytes: u64) {
        self.ahead[0].start += bytes;
        self.ahead.pop_front_if(|piece| piece.is_empty());
        // If that was the last known piece, the scan chooses the next, so that the position is always known.
        self.beyond(0);
    }
}
