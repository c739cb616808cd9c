//! The one queue into the driver's thread.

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
/// Requests alone cannot fill the queue, so they never crowd out Raft's own messages.
pub(super) const CAPACITY: usize = 2 * MAX_REQUESTS;

pub(crate) type ReplySender = oneshot::Sender<Result<Vec<u8>, Failure>>;
pub(crate) type SnapshotReply = oneshot::Sender<Result<File, Failure>>;

pub(crate) enum Input {
    Request(Request, ReplySender),
    Messages(Envelope, Vec<Message>),
    /// With the sender's address.
    Snapshot(String, Box<(Message, Received)>),
    Unreachable(MemberId),
    SnapshotSent(MemberId, Delivery),
    SnapshotTaken(Meta, Option<u64>),
    /// Asks for a snapshot of all that has been applied.
    WantSnapshot(SnapshotReply),
    /// Another member says that this one has been removed.
    Removed,
    /// Answered with whether a handover has begun.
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

    /// Returns whether the input was taken.
    pub(crate) fn offer(&self, input: Input) -> bool {
        self.0.try_send(input).is_ok()
    }

    /// For an input that must not be lost while the driver runs.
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
