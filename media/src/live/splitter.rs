//! Cuts an endless transport stream into files, at key frames, or joins one at a key frame.

use std::time::Duration;

use bytes::{Bytes, BytesMut};

use super::{
    muxer::CLOCK_HERTZ,
    walker::{FrameStart, SIGNATURE_BYTES, Walker, is_transport_stream},
};

/// What becomes of a feed's bytes.
#[derive(Debug, PartialEq)]
pub enum Piece {
    /// They go on with the present file.
    Bytes(Bytes),
    /// A new file begins.
    Cut,
}

/// Passes on every byte of a feed, in order, with cuts between files. A file that would begin without program tables is
/// given a copy of them, and nothing else is added.
pub struct Splitter {
    walker: Walker,
    /// The last few packets, which may prove to be the beginning of the next file.
    held: BytesMut,
    clock: Clock,
}

/// Counts the playing time of the present file.
struct Clock {
    file_ticks: i64,
    /// The time until it should end. A file that overruns makes the next one shorter, so that the cuts do not drift.
    left_ticks: i64,
    has_key_frame: bool,
}

impl Splitter {
    /// Makes files that play for about `length`.
    pub fn new(length: Duration) -> Self {
        let clock = Clock { file_ticks: ticks(length).max(1), left_ticks: ticks(length), has_key_frame: false };
        Self { walker: Walker::default(), held: BytesMut::new(), clock }
    }

    /// Counts time in which the feed was away towards the present file's length.
    pub fn note_gap(&mut self, gap: Duration) {
        self.clock.left_ticks = self.clock.left_ticks.saturating_sub(ticks(gap));
    }

    /// Brings the next cut forward, if it is further away than `time`.
    pub fn cut_within(&mut self, time: Duration) {
        self.clock.left_ticks = self.clock.left_ticks.min(ticks(time));
    }

    /// Takes the next bytes of the feed.
    pub fn push(&mut self, bytes: &[u8]) -> Vec<Piece> {
        let (mut cuts, mut pieces) = (Vec::new(), Vec::new());
        self.held.extend_from_slice(bytes);
        self.walker.push(bytes, |frame| cuts.extend(self.clock.is_cut_at(&frame).then_some(frame)));
        for FrameStart { offset, tables, .. } in cuts {
            pieces.extend([self.release(offset), Piece::Cut, Piece::Bytes(tables)]);
        }
        pieces.push(self.release(self.walker.settled()));
        pieces.retain(|piece| !matches!(piece, Piece::Bytes(bytes) if bytes.is_empty()));
        pieces
    }

    /// The bytes that are still held back, for when the feed has ended.
    pub fn finish(&mut self) -> Bytes {
        self.held.split().freeze()
    }

    fn release(&mut self, until: u64) -> Piece {
        let kept = (self.walker.end() - until) as usize;
        Piece::Bytes(self.held.split_to(self.held.len().saturating_sub(kept)).freeze())
    }
}

impl Clock {
    fn is_cut_at(&mut self, frame: &FrameStart) -> bool {
        self.left_ticks = self.left_ticks.saturating_sub(frame.step_ticks.unwrap_or(0));
        let is_cut = frame.is_key && std::mem::replace(&mut self.has_key_frame, true) && self.left_ticks <= 0;
        if is_cut {
            self.left_ticks = self.file_ticks + self.left_ticks % self.file_ticks;
        }
        is_cut
    }
}

/// Finds the first place in a feed at which a player can start.
pub struct Entrance {
    head: Vec<u8>,
    splitter: Splitter,
}

impl Default for Entrance {
    fn default() -> Self {
        let clock = Clock { file_ticks: i64::MAX / 2, left_ticks: i64::MIN / 4, has_key_frame: true };
        Self { head: Vec::new(), splitter: Splitter { clock, ..Splitter::new(Duration::ZERO) } }
    }
}

impl Entrance {
    /// Takes the next bytes. Once it has found the place, it returns all from there on, and has done its work. A feed that
    /// is not a transport stream is entered at its first byte.
    pub fn push(&mut self, bytes: &[u8]) -> Option<Bytes> {
        if self.head.len() < SIGNATURE_BYTES {
            self.head.extend_from_slice(bytes);
            if self.head.len() >= SIGNATURE_BYTES && !is_transport_stream(&self.head) {
                return Some(std::mem::take(&mut self.head).into());
            }
        }
        let mut pieces = self.splitter.push(bytes).into_iter();
        pieces.find(|piece| *piece == Piece::Cut)?;
        let rest = pieces.filter_map(|piece| if let Piece::Bytes(bytes) = piece { Some(bytes) } else { None });
        Some(rest.chain([self.splitter.finish()]).collect::<Vec<_>>().concat().into())
    }
}

fn ticks(time: Duration) -> i64 {
    ((time.as_secs_f64() * CLOCK_HERTZ as f64) as i64).min(i64::MAX / 2)
}
