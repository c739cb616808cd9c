//! Reads the body of an upload, with or without a stated length, for S3, write links and the console.

use std::time::Duration;

use bytes::Bytes;
use http_body::Body as _;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use tokio::{runtime::Handle, time::timeout};

use crate::upload_memory::{Progress, TooSlow};

const DRAIN_TIME: Duration = Duration::from_secs(5);

/// Why a body did not arrive whole.
#[derive(Debug, thiserror::Error)]
pub(crate) enum BodyError {
    #[error("nothing was sent for {} s", .0.as_secs())]
    Silent(Duration),
    #[error(transparent)]
    TooSlow(#[from] TooSlow),
    #[error("the body ended early")]
    CutShort,
}

/// The part of a body that has yet to arrive. If the request is refused, the body is still read for a while. Many
/// clients look for an answer only when they have sent everything, and would otherwise see a broken connection.
pub(crate) struct Unread {
    body: Option<Incoming>,
    /// Whether the client is waiting for `100 Continue` before it sends the body.
    is_held_back: bool,
    /// How long the client may send nothing when the gateway is ready for more.
    silence: Duration,
    progress: Progress,
}

impl Unread {
    pub(crate) fn new(body: Incoming, is_held_back: bool, silence: Duration, progress: Progress) -> Self {
        Self { body: Some(body).filter(|body| !body.is_end_stream()), is_held_back, silence, progress }
    }

    /// Whether nothing more will be read.
    pub(crate) fn is_finished(&self) -> bool {
        self.body.is_none()
    }

    /// The next piece, or `None` at the end. After an error the body must not be read again.
    pub(crate) async fn next(&mut self) -> Result<Option<Bytes>, BodyError> {
        self.is_held_back = false;
        let Some(body) = &mut self.body else { return Ok(None) };
        let frame = match timeout(self.silence, self.progress.next_frame(body)).await {
            Ok(Ok(frame)) => frame.transpose().map_err(|_| BodyError::CutShort),
            Ok(Err(too_slow)) => Err(too_slow.into()),
            Err(_) => Err(BodyError::Silent(self.silence)),
        };
        self.body.take_if(|body| !matches!(frame, Ok(Some(_))) || body.is_end_stream());
        Ok(frame?.map(|frame| frame.into_data().unwrap_or_default()))
    }
}

impl Drop for Unread {
    fn drop(&mut self) {
        if let (Some(mut body), false, Ok(runtime)) = (self.body.take(), self.is_held_back, Handle::try_current()) {
            runtime.spawn(
                async move { timeout(DRAIN_TIME, async { while let Some(Ok(_)) = body.frame().await {} }).await },
            );
        }
    }
}
