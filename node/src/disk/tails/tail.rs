//! One tail: its bytes, and how far they have got towards the disk.

use bytes::Bytes;
use capstan_proto::{
    checksum::{crc32c, crc32c_append},
    failure::Failure,
    ids::BlockId,
    recording::TAIL_PIECE_BYTES,
    v1::{ReadTailResponse, TailPlace},
};
use tokio::{sync::watch, time::Instant};

use crate::store::LogRecord;

/// What a tail and each of its pieces take in memory besides their bytes.
const TAIL_OVERHEAD_BYTES: u64 = 1024;
pub(super) const PIECE_OVERHEAD_BYTES: u64 = 64;

/// Each instant is when the tail was sealed, or for the last stage when it was stored.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Stage {
    Open,
    Sealed(Instant),
    Storing(Instant),
    /// It stays in memory a little longer, for readers who are about to reach its end.
    Stored(Instant),
}

/// How soon a sealed tail must be stored.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Urgency {
    /// None of it is in the log, and storing it soon saves putting it there.
    Unlogged,
    /// The log keeps it safe, so it can wait for streams.
    Logged,
    /// Its writer is above its reserved rate.
    Excess,
}

pub(super) struct Tail {
    pub(super) pieces: Vec<Bytes>,
    pub(super) length: u32,
    pub(super) checksum: u32,
    pub(super) stage: Stage,
    /// Its writer has ended the block. A tail that is read from the log stays open all the same until somebody asks
    /// for it, since its block may have been stored and deleted long ago.
    pub(super) is_whole: bool,
    pub(super) is_excess: bool,
    /// Its recording's rate, or 0 if it is a short block.
    pub(super) bytes_per_second: f64,
    /// Its writer has been asked to seal it soon.
    pub(super) is_over_budget: bool,
    pub(super) next: Option<TailPlace>,
    /// How many of its bytes are durable in the log, and whether its end is.
    pub(super) logged: (u32, bool),
    /// The number of the first segment of the log that it needs.
    pub(super) first_segment: Option<u64>,
    pub(super) opened_at: Instant,
    pub(super) written_at: Instant,
    /// Why the last attempt to store it failed.
    pub(super) failure: Option<Failure>,
    changed: watch::Sender<()>,
}

impl Tail {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            pieces: Vec::new(),
            length: 0,
            checksum: 0,
            stage: Stage::Open,
            is_whole: false,
            is_excess: false,
            bytes_per_second: 0.0,
            is_over_budget: false,
            next: None,
            logged: (0, false),
            first_segment: None,
            opened_at: now,
            written_at: now,
            failure: None,
            changed: watch::Sender::new(()),
        }
    }

    /// Adds whatever of `data` lies past the end, unless that would leave a hole. It is copied, since a slice would keep
    /// the whole of its buffer alive.
    pub(super) fn extend(&mut self, offset: u32, data: &[u8]) {
        let new = self.length.checked_sub(offset).and_then(|known| data.get(known as usize..));
        if let Some(new) = new.filter(|new| !new.is_empty()) {
            self.checksum = crc32c_append(self.checksum, crc32c(new), new.len() as u64);
            self.length += new.len() as u32;
            self.pieces.push(Bytes::copy_from_slice(new));
            self.notify();
        }
    }

    pub(super) fn memory_bytes(&self) -> u64 {
        TAIL_OVERHEAD_BYTES + u64::from(self.length) + PIECE_OVERHEAD_BYTES * self.pieces.len() as u64
    }

    pub(super) fn notify(&self) {
        self.changed.send_replace(());
    }

    pub(super) fn changes(&self) -> watch::Receiver<()> {
        self.changed.subscribe()
    }

    pub(super) fn urgency(&self) -> Urgency {
        match self {
            Self { is_excess: true, .. } => Urgency::Excess,
            Self { logged: (0, _), failure: None, .. } => Urgency::Unlogged,
            _ => Urgency::Logged,
        }
    }

    /// The rate at which it makes the disk write, as far as the budget has not counted it among short blocks.
    pub(super) fn written_bytes_per_second(&self) -> f64 {
        match self.stage {
            Stage::Open if self.is_over_budget => self.bytes_per_second,
            Stage::Open => 2.0 * self.bytes_per_second,
            _ => 0.0,
        }
    }

    /// Whether the log is what keeps the tail safe.
    pub(super) fn needs_log(&self) -> bool {
        match self.stage {
            Stage::Open => !self.is_excess,
            Stage::Sealed(_) | Stage::Storing(_) => self.urgency() == Urgency::Logged,
            Stage::Stored(_) => false,
        }
    }

    /// Returns the pieces from `offset` on, each with its own offset.
    fn pieces_from(&self, offset: u32) -> impl Iterator<Item = (u32, Bytes)> {
        let ends = self.pieces.iter().scan(0, |end, piece| {
            *end += piece.len() as u32;
            Some((*end, piece))
        });
        ends.filter(move |&(end, _)| end > offset).map(move |(end, piece)| {
            let length = (end - offset).min(piece.len() as u32);
            (end - length, piece.slice(piece.len() - length as usize..))
        })
    }

    pub(super) fn log_records(&self, block: BlockId, from: u32) -> impl Iterator<Item = LogRecord> {
        let pieces =
            self.pieces_from(from).map(move |(offset, data)| LogRecord { block, offset, data, ends_block: false });
        pieces.chain(self.is_whole.then(|| LogRecord {
            block,
            offset: self.length,
            data: Bytes::new(),
            ends_block: true,
        }))
    }

    pub(super) fn read(&self, offset: u32) -> ReadTailResponse {
        let mut data = Vec::new();
        for (_, piece) in self.pieces_from(offset) {
            data.extend_from_slice(&piece[..piece.len().min(TAIL_PIECE_BYTES as usize - data.len())]);
        }
        let next = self.next.clone().filter(|_| offset.saturating_add(data.len() as u32) == self.length);
        ReadTailResponse { checksum: crc32c(&data), data: data.into(), next }
    }
}
