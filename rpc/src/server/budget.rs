//! Bounds the memory and the time that a connection's unfinished requests take.
//!
//! A call that would exceed the budget is refused. If it waited instead, its data would fill the connection's window
//! and keep the other calls from finishing.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use capstan_proto::{failure::Failure, limits::MIB};
use futures::stream::try_unfold;
use http_body_util::{BodyExt, Full, StreamBody};
use hyper::body::{Frame, Incoming};
use tokio::time::{Instant, timeout_at};
use tonic::{Status, body::Body};
use tower::BoxError;

use crate::transport::PREFIX_BYTES;

const BUDGET_BYTES: usize = 32 * MIB as usize;
/// The time that each message has to arrive, from when the server first waits for it.
const MESSAGE_TIMEOUT: Duration = Duration::from_secs(if cfg!(test) { 5 } else { 30 });

/// The memory budget of one connection.
#[derive(Default)]
pub(super) struct Budget {
    held_bytes: Arc<AtomicUsize>,
}

/// One call's part of the budget.
struct Charge {
    held_bytes: Arc<AtomicUsize>,
    bytes: usize,
}

impl Budget {
    /// Waits for a call's only message.
    pub(super) async fn single(&self, mut body: Incoming, limit_bytes: usize) -> Result<Body, Failure> {
        let (mut charge, mut message, deadline) = (self.charge(), Vec::new(), Instant::now() + MESSAGE_TIMEOUT);
        while let Some(frame) = timeout_at(deadline, body.frame()).await.map_err(|_| late())? {
            let frame = frame.map_err(|error| Failure::unavailable(format!("the request broke off: {error}")))?;
            let Some(data) = frame.data_ref() else { continue };
            if message.len() + data.len() > PREFIX_BYTES + limit_bytes {
                return Err(Failure::invalid(format!("the message is larger than the limit of {limit_bytes} bytes")));
            }
            charge.resize(message.len() + data.len())?;
            // A copy, since a short frame would keep the whole of its read buffer alive.
            message.extend_from_slice(data);
        }
        Ok(Body::new(Full::new(Bytes::from(message))))
    }

    /// Passes a streaming call's data on uncopied, and charges the budget for the part of the current message that has
    /// arrived. `counts_all` is for a call that can stay open for ever: its buffers never shrink, so everything that it
    /// has sent is charged.
    pub(super) fn stream(&self, body: Incoming, counts_all: bool) -> Body {
        let meter = Meter { body, charge: self.charge(), counts_all, framing: Framing::default(), deadline: None };
        let frames =
            try_unfold(
                meter,
                |mut meter| async move { Ok::<_, BoxError>(meter.next().await?.map(|frame| (frame, meter))) },
            );
        Body::new(StreamBody::new(frames))
    }

    fn charge(&self) -> Charge {
        Charge { held_bytes: self.held_bytes.clone(), bytes: 0 }
    }
}

impl Charge {
    fn resize(&mut self, bytes: usize) -> Result<(), Failure> {
        let old = self.bytes;
        let resized = |held: usize| Some(held - old + bytes).filter(|&held| held <= BUDGET_BYTES);
        self.held_bytes.fetch_update(Relaxed, Relaxed, resized).map_err(|_| {
            let budget_mib = BUDGET_BYTES / MIB as usize;
            Failure::unavailable(format!(
                "this connection has {budget_mib} MiB of unfinished messages; send fewer at once"
            ))
        })?;
        self.bytes = bytes;
        Ok(())
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.held_bytes.fetch_sub(self.bytes, Relaxed);
    }
}

struct Meter {
    body: Incoming,
    charge: Charge,
    counts_all: bool,
    framing: Framing,
    deadline: Option<Instant>,
}

impl Meter {
    /// Returns the next frame. The transport's errors are passed on unchanged, since tonic recognises a cancelled call
    /// by them.
    async fn next(&mut self) -> Result<Option<Frame<Bytes>>, BoxError> {
        let deadline = *self.deadline.get_or_insert_with(|| Instant::now() + MESSAGE_TIMEOUT);
        let frame = timeout_at(deadline, self.body.frame()).await.map_err(|_| Status::from(late()))?.transpose()?;
        if let Some(data) = frame.as_ref().and_then(Frame::data_ref) {
            if self.framing.advance(data) {
                self.deadline = None;
            }
            let bytes = if self.counts_all { self.charge.bytes + data.len() } else { self.framing.arrived_bytes };
            self.charge.resize(bytes).map_err(Status::from)?;
        }
        Ok(frame)
    }
}

/// Tracks where gRPC messages end in a call's data.
#[derive(Default)]
struct Framing {
    prefix: [u8; PREFIX_BYTES],
    /// How much of the unfinished message has arrived, including its prefix.
    arrived_bytes: usize,
}

impl Framing {
    /// Returns whether a message ended in `data`.
    fn advance(&mut self, mut data: &[u8]) -> bool {
        let mut has_ended = false;
        while !data.is_empty() {
            let (taken, rest) = data.split_at(data.len().min(self.expected_bytes() - self.arrived_bytes));
            if self.arrived_bytes < PREFIX_BYTES {
                self.prefix[self.arrived_bytes..][..taken.len()].copy_from_slice(taken);
            }
            (self.arrived_bytes, data) = (self.arrived_bytes + taken.len(), rest);
            if self.arrived_bytes == self.expected_bytes() {
                (self.arrived_bytes, has_ended) = (0, true);
            }
        }
        has_ended
    }

    /// The length of the unfinished message, or of its prefix while that is incomplete.
    fn expected_bytes(&self) -> usize {
        let [_, length @ ..] = self.prefix;
        let length = if self.arrived_bytes < PREFIX_BYTES { 0 } else { u32::from_be_bytes(length) };
        PREFIX_BYTES.saturating_add(length as usize)
    }
}

fn late() -> Failure {
    Failure::unavailable(format!("the request did not arrive within {MESSAGE_TIMEOUT:?}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_ends_of_messages_are_found_however_the_data_is_cut() {
        let message = |length: u32| [&[0][..], &length.to_be_bytes(), &vec![0xff; length as usize]].concat();
        let (data, ends) = ([3, 0, 300, 1].map(message).concat(), [0, 8, 13, 318, 324]);
        for step in 1..=data.len() {
            let (mut framing, mut offset) = (Framing::default(), 0);
            for piece in data.chunks(step) {
                let last_end = ends.into_iter().rfind(|&end| end <= offset + piece.len()).unwrap();
                assert_eq!(framing.advance(piece), last_end > offset);
                offset += piece.len();
                assert_eq!(framing.arrived_bytes, offset - last_end);
            }
        }
    }
}
