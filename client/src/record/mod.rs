//! Recording a live feed: the public calls. `docs/design/recordings.md` explains the design.
//!
//! A [`Recorder`] puts bytes in an `intake`. A task, in `writing`, takes them from there into a `chain` of blocks, and tells the
//! leader how far it has got. Each `block` is sent to its `disks` a little at a time, as it grows.

mod block;
mod chain;
mod disks;
mod intake;
mod options;
mod writing;

use std::{
    fmt,
    future::poll_fn,
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use futures::FutureExt;
use tokio::{io::AsyncWrite, task::JoinHandle};

pub use self::options::RecordOptions;
use self::{intake::Intake, writing::Writing};
use crate::{Client, Error, ObjectInfo, Result, client::check_name, tasks::joined, window::WindowSender};

/// A live feed that is being stored, as an [`AsyncWrite`]. Its object is visible and can be played while it grows.
///
/// The cluster has reserved disk time for the feed's rate. Bytes can be read a moment after they are written, and would
/// survive a power cut within 2 s, so a flush does nothing. The recorder holds a block and 12 s of the feed, and a write waits
/// only when that is full. Whatever comes at more than twice the rate is stored as the disks have time.
///
/// It goes on through the loss of a disk, a node or the leader, and for an hour with no leader at all. If it is dropped, the
/// recording is finished in the background. If the process dies, the leader finishes it.
///
/// Once the recording has failed, every call returns that failure, and what was recorded stays. The failure is
/// [`Error::NoSuchObject`] if the object was deleted, [`Error::Conflict`] if another writer has taken over, and
/// [`Error::NoSpace`] at a quota or on full disks. [`io::Error::downcast`] recovers the [`Error`] from an [`io::Error`].
#[must_use = "dropping a recorder ends its recording"]
pub struct Recorder {
    info: ObjectInfo,
    intake: Arc<Intake>,
    task: JoinHandle<Result<ObjectInfo>>,
    outcome: Option<Result<ObjectInfo>>,
    window: WindowSender,
}

impl Client {
    /// Begins a recording, or fails with [`Error::NoRoom`] if the cluster could not keep up with it. See [`Recorder`].
    ///
    /// If the key has a recording that is finished, this appends to it and notes a gap. It takes over from a writer that has
    /// died, or has had nothing to send for 10 s, which takes a few seconds. It fails with [`Error::Conflict`] if another
    /// writer is at work, or if the key has an object that is not a recording.
    pub async fn record(&self, bucket: &str, key: &str, options: RecordOptions) -> Result<Recorder> {
        check_name(bucket, key)?;
        let (writing, info) = Writing::begin(self.connection.clone(), options.request(bucket, key)?).await?;
        let window = WindowSender::start(&self.connection, &info);
        Ok(Recorder { info, window, intake: writing.intake(), task: tokio::spawn(writing.run()), outcome: None })
    }
}

impl RecordOptions {
    /// Gives the new recording the room of one that is about to be finished, so that it cannot be refused. This is how an
    /// endless feed is cut into files. It has no effect if the rate or the copies are greater.
    pub fn follows(mut self, recorder: &Recorder) -> Self {
        self.follows = Some(recorder.intake.writer());
        self
    }
}

impl Recorder {
    /// The object as it was at the start. Its size is 0 unless this recorder appends.
    pub fn info(&self) -> &ObjectInfo {
        &self.info
    }

    /// Notes that the feed's source was away for this long before the next byte.
    pub fn note_gap(&mut self, length: Duration) {
        self.intake.note_gap(length);
    }

    /// Stores the last bytes, and describes the finished object. [`shutdown`](tokio::io::AsyncWriteExt::shutdown) does the
    /// same. A new recording with no bytes leaves no object, and gives [`Error::Invalid`].
    pub async fn finish(mut self) -> Result<ObjectInfo> {
        self.intake.close();
        poll_fn(|cx| self.poll_outcome(cx)).await
    }

    fn poll_outcome(&mut self, cx: &mut Context<'_>) -> Poll<Result<ObjectInfo>> {
        let outcome = match &mut self.outcome {
            Some(outcome) => outcome,
            none => none.insert(match ready!(self.task.poll_unpin(cx)) {
                Err(error) if error.is_cancelled() => {
                    Err(Error::Other("the recorder's runtime has stopped".to_owned()))
                }
                ended => joined(ended),
            }),
        };
        Poll::Ready(outcome.as_ref().cloned().map_err(|error| error.with_prefix("")))
    }
}

impl AsyncWrite for Recorder {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        if let Some(written) = ready!(self.intake.poll_write(cx, bytes)) {
            self.window.push(&bytes[..written], self.intake.end());
            return Poll::Ready(Ok(written));
        }
        ready!(self.poll_outcome(cx))?;
        Poll::Ready(Err(Error::Invalid("cannot write to a recording that has been finished".to_owned()).into()))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        match self.poll_outcome(cx) {
            Poll::Ready(Err(error)) => Poll::Ready(Err(error.into())),
            _ => Poll::Ready(Ok(())),
        }
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.intake.close();
        self.poll_outcome(cx).map_ok(drop).map_err(io::Error::from)
    }
}

impl Drop for Recorder {
    fn drop(&mut self) {
        self.intake.close();
    }
}

impl fmt::Debug for Recorder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Recorder").field("key", &self.info.key).field("outcome", &self.outcome).finish_non_exhaustive()
    }
}
