//! Playing a recording while it grows: the public calls. The `cursor` does the reading.

mod cursor;

use std::{
    fmt, io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use tokio::io::{AsyncRead, ReadBuf};

use self::cursor::Cursor;
use crate::{Client, Lease, RecordingInfo, Result, grant::Grant, recording_info, version::OpenVersion};

/// How to play a recording. The default starts at the first byte that is kept, and fails at once if the cluster is full.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct LiveOptions {
    position: u64,
    wait: Duration,
    is_best_effort: bool,
}

impl LiveOptions {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// Starts at this [position](RecordingInfo), or at the first that is kept. [`RecordingInfo::end`] is the live edge, and a
    /// later position is waited for.
    pub fn start_at(self, position: u64) -> Self {
        Self { position, ..self }
    }

    /// If the cluster is full, stands in line for up to this long.
    pub fn wait(self, wait: Duration) -> Self {
        Self { wait, ..self }
    }

    /// Reserves nothing, so it is never refused, and reads on the disk time that streams leave.
    pub fn best_effort(self) -> Self {
        Self { is_best_effort: true, ..self }
    }
}

/// A stream of a recording that waits for new bytes, and ends when the recording is finished.
///
/// Take it chunk by chunk, as a [`Stream`] or as an [`AsyncRead`]. The newest bytes come from the nodes' memory, a fraction of a
/// second after they were written. It follows the recording through renames, and fails with
/// [`Error::NoSuchObject`](crate::Error::NoSuchObject) if that is deleted or if retention overtakes it. After any other error,
/// reading again tries again from the same byte.
pub struct LivePlayer {
    info: RecordingInfo,
    chunks: Pin<Box<dyn Stream<Item = Result<Bytes>> + Send>>,
    /// What is left of the last chunk, and its position.
    rest: Bytes,
    position: u64,
}

impl Client {
    /// Plays a recording, whether or not it is still growing. It is admitted as a viewer at the recording's rate, or fails with
    /// [`Error::NoRoom`](crate::Error::NoRoom). See [`LivePlayer`].
    pub async fn play_live(&self, bucket: &str, key: &str, options: LiveOptions) -> Result<LivePlayer> {
        start(self, bucket, key, options, None).await
    }
}

/// Like [`Client::play_live`], under a lease that the caller has, beside that lease's other players.
pub async fn play_live(client: &Client, bucket: &str, key: &str, position: u64, lease: &Lease) -> Result<LivePlayer> {
    start(client, bucket, key, LiveOptions::new().start_at(position), Some(lease.grant.clone())).await
}

async fn start(
    client: &Client,
    bucket: &str,
    key: &str,
    options: LiveOptions,
    mut grant: Option<Arc<Grant>>,
) -> Result<LivePlayer> {
    let found = recording_info::look_up(&client.connection, bucket, key).await?;
    let info = RecordingInfo::new(found.recording.clone().unwrap_or_default());
    if grant.is_none() && !options.is_best_effort {
        let version = OpenVersion::new(&client.connection, info.object.clone())?;
        grant = Some(Grant::admit(&version, info.object.peak_bit_rate.unwrap_or(info.bit_rate), options.wait).await?);
    }
    let position = options.position.max(info.object.trimmed);
    let next = |mut cursor: Cursor| async { cursor.next().await.transpose().map(|chunk| (chunk, cursor)) };
    let chunks = stream::unfold(Cursor::new(client.connection.clone(), found, position, grant), next).fuse().boxed();
    Ok(LivePlayer { info, chunks, rest: Bytes::new(), position })
}

impl LivePlayer {
    /// The recording as it was at the start.
    pub fn info(&self) -> &RecordingInfo {
        &self.info
    }

    /// The [position](RecordingInfo) of the next byte.
    pub fn position(&self) -> u64 {
        self.position
    }

    /// The next bytes, or `None` at the end. Nothing is lost if the future is dropped.
    pub async fn chunk(&mut self) -> Result<Option<Bytes>> {
        self.try_next().await
    }

    fn poll_chunk(&mut self, cx: &mut Context<'_>, limit: usize) -> Poll<Option<Result<Bytes>>> {
        if self.rest.is_empty() {
            match ready!(self.chunks.poll_next_unpin(cx)) {
                Some(Ok(chunk)) => self.rest = chunk,
                end => return Poll::Ready(end),
            }
        }
        let chunk = self.rest.split_to(limit.min(self.rest.len()));
        self.position += chunk.len() as u64;
        Poll::Ready(Some(Ok(chunk)))
    }
}

impl Stream for LivePlayer {
    type Item = Result<Bytes>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.poll_chunk(cx, usize::MAX)
    }
}

impl AsyncRead for LivePlayer {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        if let Some(chunk) = ready!(self.poll_chunk(cx, buffer.remaining())) {
            buffer.put_slice(&chunk?);
        }
        Poll::Ready(Ok(()))
    }
}

impl fmt::Debug for LivePlayer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LivePlayer").field("key", &self.info.object.key).field("position", &self.position).finish()
    }
}
