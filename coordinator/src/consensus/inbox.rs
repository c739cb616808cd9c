//! The queue through which everything reaches the driver's thread: requests, Raft's messages and finished background
//! work.

use std::{
    fs::File,
    sync::mpsc::{self, Receiver, SyncSender, TrySendError},
};

use capstan_proto::{failure::Failure, ids::MemberId, v1::Envelope};
use raft::eraftpb::Message;
use tokio::sync::oneshot;

use super::{
    replica::{Delivery, Received, Request, TICK},
    snapshot::Meta,
};

/// The most requests that may be in progress. A long command counts as several.
pub(super) const MAX_REQUESTS: usize = 4096;
/// Requests can fill only half of the queue, so they never displace Raft's own messages.
pub(super) const CAPACITY: usize = 2 * MAX_REQUESTS;

pub(crate) type ReplySender = oneshot::Sender<Result<Vec<u8>, Failure>>;
pub(crate) type SnapshotReply = oneshot::Sender<Result<File, Failure>>;

pub(crate) enum Input {
    Request(Request, ReplySender),
    Messages(Envelope, Vec<Message>),
    /// A snapshot has arrived from the member at this address.
    Snapshot(String, Box<(Message, Received)>),
    Unreachable(MemberId),
    SnapshotSent(MemberId, Delivery),
    SnapshotTaken(Meta, Option<u64>),
    /// Asks for a snapshot of all that has been applied.
    WantSnapshot(SnapshotReply),
    /// Another member says that this one has been removed.
    Removed,
    /// Asks for a handover of the leadership. The answer says whether one has begun.
    HandOver(oneshot::Sender<bool>),
    Stop,
}

#[derive(Clone)]
pub(crate) struct Inbox(SyncSender<Input>);

impl Inbox {
    pub(super) fn new() -> (Self, Receiver<Input>) {
        let (sender, receiver) = mpsc::sync_channel(CAPACITY);
        (Self(sender), receiver)
    }

    /// Queues the input unless the queue is full or closed, and returns whether it did.
    pub(crate) fn offer(&self, input: Input) -> bool {
        self.0.try_send(input).is_ok()
    }

    /// Waits for room in the queue. Use this for an input that must not be lost while the driver runs.
    pub(crate) async fn deliver(&self, mut input: Input) {
        while let Err(TrySendError::Full(refused)) = self.0.try_send(input) {
            input = refused;
            tokio::time::sleep(TICK).await;
        }
    }

    /// Like `deliver`, for a thread that may block.
    pub(super) fn deliver_blocking(&self, input: Input) {
        let _ = self.0.send(input);
    }
}
