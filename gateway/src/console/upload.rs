//! Stores a request's body as it arrives.

use std::{io, time::Duration};

use bytes::Bytes;
use capstan_client::{
    Client, Error,
    gateway::{Condition, Description, Digests},
};
use capstan_proto::names::excerpt;
use futures::{Stream, StreamExt, stream};
use http::StatusCode;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use serde_json::Value;
use tokio::{sync::Semaphore, time::timeout};
use tokio_util::io::StreamReader;

use super::{
    library::describe_object,
    reply::{Arguments, Refusal},
};

/// Each holds some blocks in memory.
const MAX_UPLOADS: usize = 4;
const SILENCE: Duration = Duration::from_secs(60);

pub(super) struct Uploads {
    client: Client,
    places: Semaphore,
}

impl Uploads {
    pub(super) fn new(client: Client) -> Self {
        Self { client, places: Semaphore::new(MAX_UPLOADS) }
    }

    /// A body that is cut short is an error, so it stores nothing.
    pub(super) async fn store(&self, arguments: &Arguments, body: Incoming) -> Result<Value, Refusal> {
        let busy = |_| Refusal::unavailable("the console is busy with other uploads; try again");
        let _place = self.places.try_acquire().map_err(busy)?;
        let (bucket, key) = (arguments.text("bucket"), arguments.text("key"));
        let may_replace = arguments.flag("replace")?;
        // The commit decides; this only refuses early.
        if !may_replace {
            match self.client.stat(bucket, key).await {
                Ok(_) => return Err(Refusal::new(StatusCode::CONFLICT, format!("{} exists already", excerpt(key)))),
                Err(Error::NoSuchObject(_)) => {}
                Err(error) => return Err(error.into()),
            }
        }
        let staged = self.client.stage(bucket, key, StreamReader::new(chunks(body).boxed())).await?;
        let condition = if may_replace { Condition::Always } else { Condition::Absent };
        Ok(describe_object(&staged.commit(Description::default(), Digests::default(), condition).await?))
    }
}

fn chunks(body: Incoming) -> impl Stream<Item = io::Result<Bytes>> + Send {
    stream::try_unfold(body, |mut body| async move {
        let silent = |_| io::Error::new(io::ErrorKind::TimedOut, "the upload stopped arriving");
        match timeout(SILENCE, body.frame()).await.map_err(silent)? {
            Some(frame) => Ok(Some((frame.map_err(io::Error::other)?.into_data().unwrap_or_default(), body))),
            None => Ok(None),
        }
    })
    .fuse()
}
