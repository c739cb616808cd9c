//! Stores the files that are uploaded through the console, streaming each into the cluster as it arrives.

use std::{io, sync::Arc, time::Duration};

use bytes::Bytes;
use capstan_client::{Client, internal::stat_exactly};
use capstan_proto::names::excerpt;
use futures::{Stream, StreamExt, stream};
use http::StatusCode;
use hyper::body::{Body as _, Incoming};
use serde_json::Value;
use tokio_util::io::StreamReader;

use super::{
    library::describe_object,
    reply::{Arguments, Refusal},
};
use crate::{
    store::{self, Condition, Description, Digests},
    upload_body::Unread,
    upload_memory::{LONG_UPLOAD_MIB, Progress, UploadMemory},
};

/// Room for four uploads of any length.
pub(super) const MEMORY_MIB: u32 = 4 * LONG_UPLOAD_MIB;
const SILENCE: Duration = Duration::from_secs(60);

/// A body that is cut short is an error, so it stores nothing.
pub(super) async fn store(
    client: &Client,
    memory: &Arc<UploadMemory>,
    arguments: &Arguments,
    body: Incoming,
) -> Result<Value, Refusal> {
    let (bucket, key) = (arguments.text("bucket"), arguments.text("key"));
    let may_replace = arguments.flag("replace")?;
    // The commit's condition is what protects an existing object. This check only saves sending the body.
    if !may_replace && stat_exactly(client, bucket, key).await?.is_some() {
        return Err(Refusal::new(StatusCode::CONFLICT, format!("{} exists already", excerpt(key))));
    }
    let (progress, busy) = (Progress::default(), "the console is busy with other uploads; try again");
    let share = memory.reserve(body.size_hint().exact(), &progress).await;
    let _share = share.ok_or_else(|| Refusal::unavailable(busy))?;
    let stated = store::Stated::of_size(body.size_hint().exact());
    let pending =
        store::write_stated(client, (bucket, key), stated, StreamReader::new(chunks(body, progress).boxed())).await?;
    let condition = if may_replace { Condition::Always } else { Condition::Absent };
    Ok(describe_object(&pending.commit(Description::default(), Digests::default(), condition).await?))
}

fn chunks(body: Incoming, progress: Progress) -> impl Stream<Item = io::Result<Bytes>> + Send {
    stream::try_unfold(Unread::new(body, false, SILENCE, progress), |mut body| async move {
        Ok(body.next().await.map_err(io::Error::other)?.map(|piece| (piece, body)))
    })
    .fuse()
}
