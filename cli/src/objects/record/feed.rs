//! Reads the source of a recording, a little ahead of its writing.

use std::{collections::VecDeque, io, time::Duration};

use anyhow::{Context, Result};
use tokio::{io::AsyncReadExt, sync::mpsc, time::sleep};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};

use super::camera::{Camera, Event};

/// That is about 15 s of a camera's frames, and at most 64 MiB of standard input.
const MAX_QUEUED: usize = 1024;
const READ_BYTES: usize = 64 << 10;
/// Ctrl-C reaches the program at the other end of a pipe too, which then writes its last frames.
const LAST_BYTES_TIME: Duration = Duration::from_secs(1);

pub(super) struct Feed {
    events: mpsc::Receiver<io::Result<Event>>,
    peeked: VecDeque<Event>,
    stopping: CancellationToken,
    _task: AbortOnDropHandle<()>,
}

impl Feed {
    pub(super) fn of_camera(mut camera: Camera) -> Self {
        Self::start(|sender, stopping| async move {
            while let Some(event) = stopping.run_until_cancelled(camera.next()).await
                && sender.send(Ok(event)).await.is_ok()
            {}
        })
    }

    pub(super) fn of_stdin() -> Self {
        Self::start(|sender, stopping| async move {
            let (mut stdin, mut buffer) = (tokio::io::stdin(), vec![0; READ_BYTES]);
            let mut stopped = std::pin::pin!(async {
                stopping.cancelled().await;
                sleep(LAST_BYTES_TIME).await;
            });
            loop {
                let read = tokio::select! {
                    biased;
                    () = &mut stopped => return,
                    read = stdin.read(&mut buffer) => read,
                };
                let event = read.map(|length| Event::Bytes(buffer[..length].to_vec().into()));
                let is_end = matches!(&event, Ok(Event::Bytes(bytes)) if bytes.is_empty());
                if is_end || sender.send(event).await.is_err() {
                    return;
                }
            }
        })
    }

    fn start<F>(read: impl FnOnce(mpsc::Sender<io::Result<Event>>, CancellationToken) -> F) -> Self
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let ((sender, events), stopping) = (mpsc::channel(MAX_QUEUED), CancellationToken::new());
        let _task = AbortOnDropHandle::new(tokio::spawn(read(sender, stopping.clone())));
        Self { events, peeked: VecDeque::new(), stopping, _task }
    }

    /// Cancelling this ends the feed, after what has already been read.
    pub(super) fn stopping(&self) -> CancellationToken {
        self.stopping.clone()
    }

    /// The next event, or `None` at the end.
    pub(super) async fn next(&mut self) -> Result<Option<Event>> {
        match self.peeked.pop_front() {
            Some(event) => Ok(Some(event)),
            None => self.receive().await,
        }
    }

    /// At least the first `bytes`, unless there are fewer. They are still to be taken.
    pub(super) async fn peek(&mut self, bytes: usize) -> Result<Vec<u8>> {
        let mut head = Vec::new();
        while head.len() < bytes
            && let Some(event) = self.receive().await?
        {
            if let Event::Bytes(more) = &event {
                head.extend_from_slice(more);
            }
            self.peeked.push_back(event);
        }
        Ok(head)
    }

    async fn receive(&mut self) -> Result<Option<Event>> {
        self.events.recv().await.transpose().context("cannot read stdin")
    }
}
