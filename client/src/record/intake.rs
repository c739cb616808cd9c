//! The buffer between a recorder and its task. It also counts the bytes that have moved on into blocks, until those are stored,
//! so it bounds all of a recording's memory.

use std::{
    task::{Context, Poll, Waker},
    time::{Duration, SystemTime},
};

use bytes::{Buf, Bytes, BytesMut};
use capstan_proto::{
    recording::{MAX_GAPS, TAIL_PIECE_BYTES},
    v1::{Gap, WriterName},
};
use parking_lot::Mutex;
use tokio::{sync::Notify, time::Instant};

/// An empty buffer that has grown past this is freed.
const KEPT_CAPACITY: usize = TAIL_PIECE_BYTES as usize;

pub(super) struct Intake {
    state: Mutex<State>,
    most_bytes: usize,
    /// Notified when there is enough to send at once, or nothing more will come.
    pub(super) urgent: Notify,
}

struct State {
    waiting: BytesMut,
    /// The waiting bytes, and those in blocks that are not stored yet.
    held_bytes: usize,
    /// The position after the last byte that was written.
    end: u64,
    written_at: Instant,
    gaps: Vec<Gap>,
    writer: WriterName,
    is_closed: bool,
    waker: Option<Waker>,
}

impl Intake {
    pub(super) fn new(most_bytes: u64, writer: WriterName, end: u64) -> Self {
        let (waiting, written_at, gaps) = (BytesMut::new(), Instant::now(), Vec::new());
        let state = State { waiting, held_bytes: 0, end, written_at, gaps, writer, is_closed: false, waker: None };
        Self { state: Mutex::new(state), most_bytes: most_bytes as usize, urgent: Notify::new() }
    }

    /// Returns how many of the bytes it took, or `None` if it is closed.
    pub(super) fn poll_write(&self, cx: &Context<'_>, bytes: &[u8]) -> Poll<Option<usize>> {
        let mut state = self.state.lock();
        let length = bytes.len().min(self.most_bytes.saturating_sub(state.held_bytes));
        if state.is_closed || bytes.is_empty() {
            return Poll::Ready((!state.is_closed).then_some(0));
        } else if length == 0 {
            state.waker = Some(cx.waker().clone());
            return Poll::Pending;
        }
        state.waiting.extend_from_slice(&bytes[..length]);
        (state.held_bytes, state.end, state.written_at) =
            (state.held_bytes + length, state.end + length as u64, Instant::now());
        if state.waiting.len() >= TAIL_PIECE_BYTES as usize {
            self.urgent.notify_one();
        }
        Poll::Ready(Some(length))
    }

    pub(super) fn close(&self) {
        let mut state = self.state.lock();
        state.is_closed = true;
        state.waker.take().into_iter().for_each(Waker::wake);
        self.urgent.notify_one();
    }

    /// Returns how many bytes wait, and whether they are the last.
    pub(super) fn waiting(&self) -> (usize, bool) {
        let state = self.state.lock();
        (state.waiting.len(), state.is_closed)
    }

    /// Takes bytes that are waiting. They are copied, since a slice would keep the whole buffer alive.
    pub(super) fn take(&self, length: usize) -> Bytes {
        let mut state = self.state.lock();
        let piece = Bytes::copy_from_slice(&state.waiting[..length]);
        state.waiting.advance(length);
        if state.waiting.is_empty() && state.waiting.try_reclaim(KEPT_CAPACITY + 1) {
            state.waiting = BytesMut::new();
        }
        piece
    }

    /// Notes that bytes which were taken are no longer held.
    pub(super) fn release(&self, length: usize) {
        let mut state = self.state.lock();
        state.held_bytes -= length;
        state.waker.take().into_iter().for_each(Waker::wake);
    }

    /// Makes all that was taken and not released wait again, as `pieces`, which begin at `start`. The recording goes on under
    /// `writer` from `position`, so bytes before that are left out. If it is before `start`, bytes have been lost.
    pub(super) fn rewind(&self, pieces: Vec<Bytes>, start: u64, (writer, position): (WriterName, u64)) {
        let mut state = self.state.lock();
        let mut waiting: BytesMut = pieces.into_iter().fold(BytesMut::new(), |mut all, piece| {
            all.extend_from_slice(&piece);
            all
        });
        waiting.extend_from_slice(&state.waiting);
        waiting.advance((position.saturating_sub(start) as usize).min(waiting.len()));
        (state.held_bytes, state.end, state.writer) = (waiting.len(), position + waiting.len() as u64, writer);
        state.waiting = waiting;
        state.waker.take().into_iter().for_each(Waker::wake);
    }

    /// The position after the last byte that was written.
    pub(super) fn end(&self) -> u64 {
        self.state.lock().end
    }

    pub(super) fn note_gap(&self, length: Duration) {
        self.note_gap_at(self.end(), length);
    }

    /// Gaps that come faster than the leader takes them are joined, as are those with no byte between them.
    pub(super) fn note_gap_at(&self, position: u64, length: Duration) {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let (began_unix_ms, length_ms) = (now.saturating_sub(length).as_millis() as u64, length.as_millis() as u64);
        let gaps = &mut self.state.lock().gaps;
        let is_full = gaps.len() == MAX_GAPS;
        match gaps.last_mut().filter(|last| is_full || last.position >= position) {
            Some(last) => last.length_ms = last.length_ms.saturating_add(length_ms),
            None => gaps.push(Gap { position, began_unix_ms, length_ms }),
        }
    }

    pub(super) fn gaps(&self) -> Vec<Gap> {
        self.state.lock().gaps.clone()
    }

    pub(super) fn forget_gaps(&self, count: usize) {
        self.state.lock().gaps.drain(..count);
    }

    /// How long the feed has had nothing to write. One that is kept waiting is not idle.
    pub(super) fn idle(&self) -> Duration {
        let state = self.state.lock();
        if state.waker.is_some() { Duration::ZERO } else { state.written_at.elapsed() }
    }

    pub(super) fn writer(&self) -> WriterName {
        self.state.lock().writer
    }
}
