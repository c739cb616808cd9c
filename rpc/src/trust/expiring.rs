//! Ends a connection to a server once the authority that certified the server is retired.
//!
//! A real server closes such a connection itself. One that somebody runs with the old secret would not.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    task::{Context, Poll},
};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::{AuthorityKey, Secret};

pub(crate) struct Expiring<S> {
    stream: S,
    /// The caller's credentials and the server's authority, unless the connection is for one call.
    certified_by: Option<(Secret, AuthorityKey)>,
}

impl<S: Unpin> Expiring<S> {
    pub(crate) fn new(stream: S, certified_by: Option<(Secret, AuthorityKey)>) -> Self {
        Self { stream, certified_by }
    }

    fn stream(self: Pin<&mut Self>) -> io::Result<Pin<&mut S>> {
        let Self { stream, certified_by } = self.get_mut();
        if certified_by.as_ref().is_some_and(|(secret, authority)| !secret.accepts(*authority)) {
            return Err(io::Error::new(io::ErrorKind::ConnectionAborted, "the cluster's secret has been rotated"));
        }
        Ok(Pin::new(stream))
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Expiring<S> {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        self.stream()?.poll_read(cx, buffer)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Expiring<S> {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, data: &[u8]) -> Poll<io::Result<usize>> {
        self.stream()?.poll_write(cx, data)
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.stream()?.poll_write_vectored(cx, data)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.stream()?.poll_flush(cx)
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.get_mut().stream).poll_shutdown(cx)
    }
}
