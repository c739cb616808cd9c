//! The read path, from an offset in an object to bytes in the consumer's hands.
//!
//! A [`Pipeline`] keeps reads in flight ahead of its consumer. `ranges` says which bytes come next, `unit` cuts them
//! into reads, `clock` and `schedule` give each read a deadline, and `window` limits how many are outstanding.
//!
//! Each read is a `job`, which runs in a task of its own. It asks the best `source` of the block, and `hedge` asks
//! another if the first is late or fails. A source is a `copy`, or the rest of the block's parity group, from which it
//! can `decode` the block. The job puts the bytes in a `buffer`, from which the pipeline takes them through a `fetch`.
//! In a gateway, a `cache` lets many fetches share one buffer.

mod buffer;
mod cache;
mod channels;
mod clock;
mod copy;
mod decode;
mod fetch;
mod hedge;
mod job;
mod pipeline;
mod ranges;
mod request;
mod scan;
mod schedule;
mod slot;
mod source;
mod unit;
mod urgency;
mod window;

pub use buffer::{Progress, ReadBuffer};
pub use cache::{ReadCache, StartRead};
pub(crate) use channels::ReadChannels;
pub use clock::PlayStats;
pub use fetch::{Fetch, Task};
pub use pipeline::Segments;
pub(crate) use pipeline::{Pipeline, Service};
pub use urgency::Urgency;

/// Makes a type with a `pipeline` field a `Stream` of chunks and an `AsyncRead`.
macro_rules! impl_stream_and_async_read {
    ($name:ty) => {
        impl futures::Stream for $name {
            type Item = $crate::Result<bytes::Bytes>;

            fn poll_next(
                mut self: std::pin::Pin<&mut Self>,
                cx: &mut std::task::Context<'_>,
            ) -> std::task::Poll<Option<Self::Item>> {
                self.pipeline.poll_chunk(cx, usize::MAX)
            }
        }

        impl tokio::io::AsyncRead for $name {
            fn poll_read(
                mut self: std::pin::Pin<&mut Self>,
                cx: &mut std::task::Context<'_>,
                buffer: &mut tokio::io::ReadBuf<'_>,
            ) -> std::task::Poll<std::io::Result<()>> {
                if let Some(chunk) = std::task::ready!(self.pipeline.poll_chunk(cx, buffer.remaining())) {
                    buffer.put_slice(&chunk?);
                }
                std::task::Poll::Ready(Ok(()))
            }
        }
    };
}

pub(crate) use impl_stream_and_async_read;
