//! Storing an object by writing to it, for programs that produce bytes instead of having a source to read from.
//!
//! A task runs the same upload as [`Client::put`], and the [`Writer`] feeds it through a bounded pipe.

use std::{
    fmt,
    future::poll_fn,
    io,
    pin::Pin,
    task::{Context, Poll, ready},
};

use futures::FutureExt;
use tokio::{
    io::{AsyncWrite, DuplexStream},
    sync::oneshot,
};
use tokio_util::task::AbortOnDropHandle;

use crate::{Client, Error, ObjectInfo, PutOptions, Result, tasks::joined};

const PIPE_BYTES: usize = 256 << 10;

/// An object that is being stored, as an [`AsyncWrite`].
///
/// Nothing is visible until [`finish`](Self::finish) or [`shutdown`](tokio::io::AsyncWriteExt::shutdown) commits the
/// object. If the writer is dropped before either is called, nothing ever is, and an older object with that key stays.
/// If it is dropped while one of them is under way, the object is stored whole or not at all.
///
/// A write waits while the disks catch up, so memory does not grow with the object. A flush makes nothing durable; only
/// the commit does. Once the upload has failed, every call returns that failure. [`io::Error::downcast`] recovers the
/// [`Error`] from an [`io::Error`].
#[must_use = "nothing is stored unless the writer is finished"]
pub struct Writer {
    pipe: DuplexStream,
    /// Tells the task that the end of the pipe is the end of the object. Dropping the writer also ends the pipe.
    commit: Option<oneshot::Sender<()>>,
    task: AbortOnDropHandle<Result<ObjectInfo>>,
    outcome: Option<Result<ObjectInfo>>,
}

impl Client {
    /// Begins an object that will take the place of any with that key. See [`Writer`].
    pub async fn write(&self, bucket: &str, key: &str, options: PutOptions) -> Result<Writer> {
        let mut upload = self.begin(bucket, key, None, &options).await?;
        let ((pipe, source), (commit, is_complete)) = (tokio::io::duplex(PIPE_BYTES), oneshot::channel());
        let key = key.to_owned();
        let task = tokio::spawn(async move {
            upload.write_all(source).await?;
            is_complete.await.map_err(|_| Error::Other("the writer was dropped".to_owned()))?;
            options.commit(upload, &key).await
        });
        Ok(Writer { pipe, commit: Some(commit), task: AbortOnDropHandle::new(task), outcome: None })
    }
}

impl Writer {
    /// Commits the object and describes it. On success every copy would survive a power cut.
    ///
    /// After a shutdown, this returns the outcome of that commit.
    pub async fn finish(mut self) -> Result<ObjectInfo> {
        poll_fn(|cx| self.poll_commit(cx)).await
    }

    fn poll_commit(&mut self, cx: &mut Context<'_>) -> Poll<Result<ObjectInfo>> {
        // Neither step can fail unless the task has ended, and then its outcome says why.
        let _ = ready!(Pin::new(&mut self.pipe).poll_shutdown(cx));
        let _ = self.commit.take().map(|commit| commit.send(()));
        self.poll_outcome(cx)
    }

    fn poll_outcome(&mut self, cx: &mut Context<'_>) -> Poll<Result<ObjectInfo>> {
        let outcome = match &mut self.outcome {
            Some(outcome) => outcome,
            none => none.insert(joined(ready!(self.task.poll_unpin(cx)))),
        };
        Poll::Ready(outcome.as_ref().cloned().map_err(|error| error.with_prefix("")))
    }
}

impl AsyncWrite for Writer {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        if let Ok(written) = ready!(Pin::new(&mut self.pipe).poll_write(cx, bytes)) {
            return Poll::Ready(Ok(written));
        }
        // The pipe is closed, either because the upload has failed or because of a shutdown.
        ready!(self.poll_outcome(cx))?;
        Poll::Ready(Err(Error::Invalid("cannot write to an object that has been committed".to_owned()).into()))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        match self.poll_outcome(cx) {
            Poll::Ready(Err(error)) => Poll::Ready(Err(error.into())),
            _ => Poll::Ready(Ok(())),
        }
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_commit(cx).map_ok(drop).map_err(io::Error::from)
    }
}

impl fmt::Debug for Writer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Writer").field("outcome", &self.outcome).finish_non_exhaustive()
    }
}
