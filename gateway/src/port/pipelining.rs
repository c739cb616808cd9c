//! Protects the requests of a client that sends many on one connection, reads no answers, and then closes it. ffmpeg
//! does that with `-http_persistent 1`.
//!
//! An answer can destroy such requests in two ways. If the client's socket is closed with an answer unread, or gets one
//! afterwards, its kernel resets the connection and discards what it has yet to send. So answers are held back for as
//! long as further requests are arriving. And once the connection has been reset, a write fails, at which hyper would
//! drop the requests that have arrived. So that failure is hidden.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    sync::atomic::{AtomicBool, Ordering},
    task::{Context, Poll, ready},
    time::Duration,
};

use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    time::{Sleep, sleep},
};

/// Room for several thousand answers. Beyond it they are sent regardless.
const MAX_HELD_BYTES: usize = 1 << 20;
/// How long a client must send nothing before it gets the answers that were held back.
const QUIET_TIME: Duration = Duration::from_millis(500);

/// The extension of a short response whose client may never read it. The request's body must have been read to its end.
#[derive(Clone, Copy)]
pub(crate) struct MayBeUnread;

pub(super) struct Pipelined<'a, T> {
    transport: T,
    /// Whether the response that is being written has [`MayBeUnread`].
    may_be_unread: &'a AtomicBool,
    /// A byte that was read in order to learn whether any input is waiting.
    peeked: Option<u8>,
    /// Whether the client has ever sent a request before the last one's answer. From then on every answer is held back.
    /// ffmpeg takes at most one TLS record after each request, so it catches up only if answers share their records.
    has_pipelined: bool,
    held: Vec<u8>,
    quiet: Option<Pin<Box<Sleep>>>,
}

impl<'a, T: AsyncRead + AsyncWrite + Unpin> Pipelined<'a, T> {
    pub(super) fn new(transport: T, may_be_unread: &'a AtomicBool) -> Self {
        Self { transport, may_be_unread, peeked: None, has_pipelined: false, held: Vec::new(), quiet: None }
    }

    fn has_input(&mut self, cx: &mut Context<'_>) -> bool {
        if self.peeked.is_none() {
            let mut byte = [0];
            let mut buffer = ReadBuf::new(&mut byte);
            // If the connection has ended or failed, the next read finds it ended.
            let _ = Pin::new(&mut self.transport).poll_read(cx, &mut buffer);
            self.peeked = buffer.filled().first().copied();
            // The byte no longer makes the socket readable, so nothing else may wake the task that wants it.
            self.peeked.inspect(|_| cx.waker().wake_by_ref());
        }
        self.peeked.is_some()
    }

    /// Sends the answers that were held back, or drops them if the client has gone.
    fn poll_release(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if self.held.is_empty() {
            return Poll::Ready(());
        }
        while !self.held.is_empty() {
            match ready!(Pin::new(&mut self.transport).poll_write(cx, &self.held)) {
                Ok(written @ 1..) => drop(self.held.drain(..written)),
                _ => break,
            }
        }
        self.held = Vec::new();
        Pin::new(&mut self.transport).poll_flush(cx).map(drop)
    }
}

impl<T: AsyncRead + AsyncWrite + Unpin> AsyncRead for Pipelined<'_, T> {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let read = match self.peeked.take_if(|_| buffer.remaining() > 0) {
            Some(byte) => {
                buffer.put_slice(&[byte]);
                Poll::Ready(Ok(()))
            }
            None => Pin::new(&mut self.transport).poll_read(cx, buffer),
        };
        if read.is_ready() || self.held.is_empty() {
            self.quiet = None;
        } else if self.quiet.get_or_insert_with(|| Box::pin(sleep(QUIET_TIME))).as_mut().poll(cx).is_ready() {
            let _ = self.poll_release(cx);
        }
        read
    }
}

impl<T: AsyncRead + AsyncWrite + Unpin> AsyncWrite for Pipelined<'_, T> {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let may_be_unread = self.may_be_unread.load(Ordering::Relaxed);
        if !may_be_unread || self.held.len() >= MAX_HELD_BYTES {
            ready!(self.poll_release(cx));
        }
        let length = slices.iter().map(|slice| slice.len()).sum();
        if may_be_unread && (self.has_pipelined || self.has_input(cx)) {
            self.has_pipelined = true;
            slices.iter().for_each(|slice| self.held.extend_from_slice(slice));
            // The next read must be polled again, so that it starts the timer if the client is already quiet.
            cx.waker().wake_by_ref();
            return Poll::Ready(Ok(length));
        }
        let written = ready!(Pin::new(&mut self.transport).poll_write_vectored(cx, slices));
        Poll::Ready(if may_be_unread { written.or(Ok(length)) } else { written })
    }

    fn is_write_vectored(&self) -> bool {
        self.transport.is_write_vectored()
    }

    /// A failure to flush is hidden too. Hyper flushes at every turn, and the client's leaving shows in the next read or
    /// write anyway.
    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.transport).poll_flush(cx).map(|_| Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_release(cx));
        Pin::new(&mut self.transport).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use tokio::{
        io::{AsyncReadExt, AsyncWriteExt, duplex},
        time::timeout,
    };

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn answers_wait_until_the_client_is_quiet_and_a_client_that_has_gone_is_still_read() {
        let ((mut client, server), may_be_unread) = (duplex(100), AtomicBool::new(true));
        let mut server = Pipelined::new(server, &may_be_unread);
        server.write_all(b"1").await.unwrap();
        assert_eq!(client.read_u8().await.unwrap(), b'1');

        client.write_all(b"a").await.unwrap();
        server.write_all(b"2").await.unwrap();
        assert!(timeout(10 * QUIET_TIME, client.read_u8()).await.is_err());
        assert_eq!(server.read_u8().await.unwrap(), b'a');
        assert!(timeout(2 * QUIET_TIME, server.read_u8()).await.is_err());
        assert_eq!(timeout(QUIET_TIME, client.read_u8()).await.unwrap().unwrap(), b'2');

        let (gone, server) = duplex(100);
        let mut server = Pipelined::new(server, &may_be_unread);
        drop(gone);
        server.write_all(b"3").await.unwrap();
        may_be_unread.store(false, Ordering::Relaxed);
        assert!(server.write_all(b"4").await.is_err());
    }
}
