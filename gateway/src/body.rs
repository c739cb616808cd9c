//! The body of a response: a short text, or an object's bytes from a player or a reader.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use capstan_client::{BitRate, Error, Player, Reader};
use futures::{StreamExt, TryStreamExt, stream::BoxStream};
use http_body::Frame;
use metrics::Counter;

use crate::{leases::ActiveLease, meters};

/// Dropping a body, as hyper does when the viewer hangs up, cancels its reads.
#[derive(Default)]
pub(crate) struct Body {
    first: Option<Bytes>,
    rest: Option<Source>,
    /// The object's bit rate, if the body is a stream.
    pub(crate) rate: Option<BitRate>,
}

struct Source {
    chunks: BoxStream<'static, Result<Bytes, Error>>,
    sent_bytes: Counter,
    /// This field comes after `chunks`, so that the reads are dropped before the lease is passed on.
    _active: Option<ActiveLease>,
}

impl Body {
    pub(crate) fn text(text: impl Into<Bytes>) -> Self {
        Self { first: Some(text.into()).filter(|text: &Bytes| !text.is_empty()), ..Self::default() }
    }

    pub(crate) async fn stream(player: Player, active: ActiveLease) -> Result<Self, Error> {
        let rate = player.info().bit_rate;
        Ok(Self { rate, ..Self::start(player.boxed(), "stream", Some(active)).await? })
    }

    pub(crate) async fn best_effort(reader: Reader) -> Result<Self, Error> {
        Self::start(reader.boxed(), "best_effort", None).await
    }

    /// Waits for the first bytes before the headers are sent, so that a failure to read them can still be reported with
    /// a status. A viewer can do nothing with the headers before then anyway.
    async fn start(
        chunks: BoxStream<'static, Result<Bytes, Error>>,
        class: &'static str,
        active: Option<ActiveLease>,
    ) -> Result<Self, Error> {
        let sent_bytes = metrics::counter!(meters::SENT_BYTES, "class" => class);
        let mut source = Source { chunks, sent_bytes, _active: active };
        let first = source.chunks.try_next().await?;
        source.sent_bytes.increment(first.as_ref().map_or(0, Bytes::len) as u64);
        Ok(Self { first, rest: Some(source), rate: None })
    }
}

impl From<String> for Body {
    fn from(text: String) -> Self {
        Self::text(text)
    }
}

impl http_body::Body for Body {
    type Data = Bytes;
    type Error = Error;

    /// An error makes hyper close the connection short of the stated length.
    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Error>>> {
        if let Some(first) = self.first.take() {
            return Poll::Ready(Some(Ok(Frame::data(first))));
        }
        let Some(source) = &mut self.rest else { return Poll::Ready(None) };
        let next = ready!(source.chunks.poll_next_unpin(cx));
        match &next {
            Some(Ok(chunk)) => source.sent_bytes.increment(chunk.len() as u64),
            Some(Err(error)) => {
                metrics::counter!(meters::ABORTS).increment(1);
                tracing::warn!(%error, "a response was cut short");
            }
            None => {}
        }
        Poll::Ready(next.map(|chunk| chunk.map(Frame::data)))
    }

    fn is_end_stream(&self) -> bool {
        self.first.is_none() && self.rest.is_none()
    }
}
