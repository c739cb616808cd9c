//! Indexes, in the background, the objects that an earlier release stored or that have only an estimate.
//!
//! The leader gives each object to one gateway, which reads it at bulk priority and reports what it found. A gateway
//! works on one object at a time.

use std::time::Duration;

use capstan_client::{
    Client, Object, ObjectInfo, Result,
    internal::{TIMEOUT, blocking, connection, object_info, open_version, quoted_name},
};
use capstan_media::{Index, Indexer};
use capstan_proto::{
    limits::MIB,
    v1::{self, titles_client::TitlesClient},
};
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::task::AbortOnDropHandle;
use tonic::Response;

use crate::store::push_to_indexer;

const IDLE_PAUSE: Duration = Duration::from_secs(2);
/// The pause between objects, which keeps a library of small files from flooding the Raft log.
const BUSY_PAUSE: Duration = Duration::from_millis(20);
/// Disks put streams first, but links do not, so reading is held to this speed.
const MAX_BYTES_PER_SECOND: f64 = 32.0 * MIB as f64;
/// A shorter gap is read through, since most of it has been read ahead already.
const MIN_JUMP_BYTES: u64 = 16 * MIB as u64;

/// Runs until it is dropped.
pub(crate) async fn run(client: Client) {
    let claim = |channel| async {
        match TitlesClient::new(channel).claim_title(v1::ClaimTitleRequest {}).await {
            // A leader of 0.1.0 keeps no indexes.
            Err(status) if capstan_proto::version::lacks_call(&status) => Ok(Response::new(Default::default())),
            outcome => outcome,
        }
    };
    loop {
        sleep(IDLE_PAUSE).await;
        while let Ok(v1::ClaimTitleResponse { object, has_more }) = connection(&client).leader(TIMEOUT, claim).await {
            if let Some(object) = object {
                let name = quoted_name(&object.bucket, &object.key);
                // In a task of its own, a parser's panic costs one index and not the gateway.
                match AbortOnDropHandle::new(tokio::spawn(index_object(client.clone(), object))).await {
                    Ok(Ok(())) => tracing::debug!(object = %name, "indexed an object"),
                    Ok(Err(error)) => tracing::warn!(object = %name, %error, "an object could not be indexed"),
                    Err(error) => tracing::warn!(object = %name, %error, "an object could not be indexed"),
                }
            }
            if !has_more {
                break;
            }
            sleep(BUSY_PAUSE).await;
        }
    }
}

async fn index_object(client: Client, object: v1::Object) -> Result<()> {
    let object = open_version(&client, object_info(object))?;
    let index = read_index(&object, u64::MAX, Some(MAX_BYTES_PER_SECOND)).await?;
    store_index(client, object.info(), index.as_ref()).await
}

/// Gives the leader an object's index, or tells it that the object is not media.
pub(crate) fn store_index(
    client: Client,
    info: &ObjectInfo,
    index: Option<&Index>,
) -> impl Future<Output = Result<()>> + use<> {
    let (bucket, key, version_id) = (info.bucket.clone(), info.key.clone(), info.version);
    let request = v1::SetIndexRequest { bucket, key, version_id, index: index.map(Index::to_message) };
    async move {
        let request = &request;
        let set = |channel| async move { TitlesClient::new(channel).set_index(request.clone()).await };
        connection(&client).leader(TIMEOUT, set).await.map(drop)
    }
}

/// Reads as much of an object as its index depends on, up to `most_bytes`. Returns `None` if it is not media.
pub(crate) async fn read_index(
    object: &Object,
    most_bytes: u64,
    bytes_per_second: Option<f64>,
) -> Result<Option<Index>> {
    let (size, mut indexer, mut read_bytes) = (object.info().size, Indexer::new(), 0);
    let mut reader = object.read_bulk(..).await?;
    while let Some(wanted) = indexer.skip_ahead().filter(|&offset| offset < size && read_bytes < most_bytes) {
        if wanted - (size - reader.remaining()) >= MIN_JUMP_BYTES {
            reader = object.read_bulk(wanted..).await?;
        }
        let (gap, began) = ((wanted - (size - reader.remaining())) as usize, Instant::now());
        let Some(chunk) = reader.chunk().await? else { break };
        if gap < chunk.len() {
            indexer = push_to_indexer(indexer, chunk.slice(gap..)).await;
        }
        read_bytes += chunk.len() as u64;
        if let Some(rate) = bytes_per_second {
            sleep_until(began + Duration::from_secs_f64(chunk.len() as f64 / rate)).await;
        }
    }
    Ok(blocking(move || indexer.finish_at(size)).await)
}
