//! The body of a response: a text, or an object's bytes from a player or a reader.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use capstan_client::{BitRate, Error};
use futures::{StreamExt, TryStreamExt, stream::BoxStream};
use http_body::Frame;
use metrics::Counter;

use crate::{access_log::Record, meters};

type Chunks = BoxStream<'static, Result<Bytes, Error>>;

/// Dropping a body, as hyper does when the viewer hangs up, cancels its reads.
#[derive(Default)]
pub(crate) struct Body {
    first: Option<Bytes>,
    rest: Option<Source>,
    /// The title's bit rate, if the body is a stream.
    pub(crate) rate: Option<BitRate>,
    /// The fastest that it should be sent, if there is a limit.
    pub(crate) most_rate: Option<BitRate>,
    pub(crate) record: Option<Record>,
}

struct Source {
    chunks: Chunks,
    sent_bytes: Counter,
}

impl Body {
    pub(crate) fn text(text: impl Into<Bytes>) -> Self {
        Self { first: Some(text.into()).filter(|text: &Bytes| !text.is_empty()), ..Self::default() }
    }

    /// A text that is written as it is sent.
    pub(crate) fn long_text(start: String, chunks: Chunks) -> Self {
        Self { rest: Some(Source { chunks, sent_bytes: Counter::noop() }), ..Self::text(start) }
    }

    pub(crate) async fn stream(chunks: Chunks, rate: BitRate, most_rate: Option<BitRate>) -> Result<Self, Error> {
        Ok(Self { rate: Some(rate), most_rate, ..Self::start(chunks, "stream").await? })
    }

    pub(crate) async fn best_effort(chunks: Chunks) -> Result<Self, Error> {
        Self::start(chunks, "best_effort").await
    }

    /// Ends the body early if `end` comes.
    pub(crate) fn until(mut self, end: impl Future<Output = ()> + Send + 'static) -> Self {
        self.rest = self.rest.map(|source| Source { chunks: source.chunks.take_until(end).boxed(), ..source });
        self
    }

    /// Waits for the first bytes before the headers are sent, so that a failure to read them can still be reported with
    /// a status. A viewer can do nothing with the headers before then anyway.
    async fn start(chunks: Chunks, class: &'static str) -> Result<Self, Error> {
        let sent_bytes = metrics::counter!(meters::SENT_BYTES, "class" => class);
        let mut source = Source { chunks, sent_bytes };
        let first = source.chunks.try_next().await?;
        source.sent_bytes.increment(first.as_ref().map_or(0, Bytes::len) as u64);
        Ok(Self { first, rest: Some(source), ..Self::default() })
    }
}

impl Source {
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Bytes, Error>>> {
        let next = ready!(self.chunks.poll_next_unpin(cx));
        match &next {
            Some(Ok(chunk)) => self.sent_bytes.increment(chunk.len() as u64),
            Some(Err(error)) => {
                metrics::counter!(meters::ABORTS).increment(1);
                tracing::warn!(%error, "a response was cut short");
            }
            None => {}
        }
        Poll::Ready(next)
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
        let next = match (self.first.take(), &mut self.rest) {
            (Some(first), _) => Some(Ok(first)),
            (None, Some(source)) => ready!(source.poll(cx)),
            (None, None) => None,
        };
        if let (Some(Ok(chunk)), Some(record)) = (&next, &mut self.record) {
            record.note_sent(chunk.len());
        }
        Poll::Ready(next.map(|chunk| chunk.map(Frame::data)))
    }

    fn is_end_stream(&self) -> bool {
        self.first.is_none() && self.rest.is_none()
    }
}
