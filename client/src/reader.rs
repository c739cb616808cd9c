//! Best-effort reading of a range.

use std::fmt;

use bytes::Bytes;

use crate::{
    ObjectInfo, Result,
    read::{Pipeline, impl_stream_and_async_read},
};

/// A range of one version, read ahead from several nodes at once.
///
/// Take it chunk by chunk, as a [`Stream`](futures::Stream) or as an
/// [`AsyncRead`](tokio::io::AsyncRead). It may be left waiting for any length of time. After an
/// error, reading again tries again from the same byte.
pub struct Reader {
    pipeline: Pipeline,
}

impl Reader {
    pub(crate) fn new(pipeline: Pipeline) -> Self {
        Self { pipeline }
    }

    /// The version being read.
    pub fn info(&self) -> &ObjectInfo {
        &self.pipeline.version().info
    }

    /// How many bytes are still to come.
    pub fn remaining(&self) -> u64 {
        self.pipeline.remaining()
    }

    /// The next bytes, or `None` at the end. Nothing is lost if the future is dropped.
    pub async fn chunk(&mut self) -> Result<Option<Bytes>> {
        futures::TryStreamExt::try_next(self).await
    }

    /// All that is still to come, in memory.
    pub async fn bytes(mut self) -> Result<Bytes> {
        let mut all = Vec::new();
        while let Some(chunk) = self.chunk().await? {
            all.extend_from_slice(&chunk);
        }
        Ok(all.into())
    }
}

impl_stream_and_async_read!(Reader);

impl fmt::Debug for Reader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reader").field("key", &self.info().key).field("remaining", &self.remaining()).finish()
    }
}
