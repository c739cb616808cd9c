//! Carries a read's messages to its client one at a time, and can take back a message that the client has not
//! collected.

use std::{
    pin::Pin,
    sync::{Arc, Weak},
    task::{Context, Poll},
};

use capstan_proto::{failure::Failure, v1::ReadBlockResponse};
use futures::Stream;
use parking_lot::Mutex;
use tokio::sync::mpsc::{self, Receiver, Sender};
use tonic::Status;

type Message = Result<ReadBlockResponse, Status>;

pub(crate) struct Replies(Arc<Mutex<Receiver<Message>>>);

pub(super) struct ReplySender {
    sender: Sender<Message>,
    receiver: Weak<Mutex<Receiver<Message>>>,
}

pub(super) fn channel() -> (ReplySender, Replies) {
    let (sender, receiver) = mpsc::channel(1);
    let receiver = Arc::new(Mutex::new(receiver));
    (ReplySender { sender, receiver: Arc::downgrade(&receiver) }, Replies(receiver))
}

impl ReplySender {
    /// Waits until the client has dropped the call.
    pub(super) async fn abandoned(&self) {
        self.sender.closed().await;
    }

    /// Sends a message, unless an earlier one is still waiting.
    pub(super) fn offer(&self, message: ReadBlockResponse) {
        self.sender.try_send(Ok(message)).ok();
    }

    /// Sends a message, and waits until the client has collected it.
    pub(super) async fn deliver(&self, message: ReadBlockResponse) {
        self.sender.send(Ok(message)).await.ok();
        self.sender.reserve().await.ok();
    }

    /// Sends a failure in place of any waiting message, since that message keeps the read's whole buffer in memory.
    pub(super) fn fail(&self, failure: Failure) {
        if let Some(receiver) = self.receiver.upgrade() {
            receiver.lock().try_recv().ok();
            self.sender.try_send(Err(failure.into())).ok();
        }
    }
}

impl Stream for Replies {
    type Item = Message;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Message>> {
        self.0.lock().poll_recv(cx)
    }
}
