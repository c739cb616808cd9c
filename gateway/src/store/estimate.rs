//! Indexes parts that are not an object yet, by reading a bounded amount of them.
//!
//! Parts arrive in any order and at any gateway, so nobody sees their bytes in one pass. A file with sample tables, or
//! a small one, gets its whole index here. Any other gets an estimate, which `backfill` soon replaces.

use std::time::Duration;

use bytes::Bytes;
use capstan_client::{Client, Error, Result, internal::blocking};
use capstan_media::{Index, Indexer};
use capstan_proto::{
    limits::{CHUNK_BYTES, MIB, PROBE_BYTES},
    v1::RateSource,
};
use tokio::time::{Instant, timeout_at};

use super::multipart::{PartInfo, UploadName};

/// No further read is begun after this many bytes, or after `READING_TIME`.
const MAX_BYTES: u64 = 32 * MIB as u64;
const READING_TIME: Duration = Duration::from_secs(5);
/// The limit for a read that has begun. S3's clients wait a minute for the answer.
const TIMEOUT: Duration = Duration::from_secs(30);

/// Returns the index, if the parts are media, and how far it can be trusted. If a read failed and no index was made,
/// this fails too, since a film stored with no rate would play without a lease.
pub(super) async fn index(
    client: &Client,
    upload: &UploadName,
    parts: &[PartInfo],
) -> Result<(Option<Index>, RateSource)> {
    let ends: Vec<_> = parts.iter().scan(0, |end, part| Some(*end + part.size).inspect(|&next| *end = next)).collect();
    let (size, began) = (ends.last().copied().unwrap_or(0), Instant::now());
    let (mut indexer, mut position, mut read_bytes, mut failure) = (Indexer::new(), 0, 0, None);
    let is_whole = loop {
        let Some(offset) = indexer.skip_ahead().filter(|&offset| offset < size) else { break true };
        if read_bytes >= MAX_BYTES || began.elapsed() > READING_TIME {
            break false;
        }
        // After a jump the parser may want only a header. `PROBE_BYTES` is the most that goes ahead of bulk work.
        let length = if offset == position { PROBE_BYTES } else { CHUNK_BYTES.into() };
        let at = ends.partition_point(|&end| end <= offset);
        let start = parts[at].size - (ends[at] - offset);
        let read = async { parts[at].open(client, upload)?.read(start..start + length).await?.bytes().await };
        let late = |_| Err(Error::Unavailable("the parts could not be read in time; try again".to_owned()));
        match timeout_at(began + TIMEOUT, read).await.unwrap_or_else(late) {
            Ok(bytes) => {
                (position, read_bytes) = (offset + bytes.len() as u64, read_bytes + bytes.len() as u64);
                indexer = push(indexer, bytes).await;
            }
            Err(error) => {
                failure = Some(error);
                break false;
            }
        }
    };
    match (blocking(move || indexer.finish_at(size)).await, failure) {
        (None, Some(error)) => Err(error),
        (index, _) => Ok((index, if is_whole { RateSource::Measured } else { RateSource::Estimated })),
    }
}

/// Gives the indexer its next bytes, on a blocking thread.
pub(crate) async fn push(mut indexer: Indexer, bytes: Bytes) -> Indexer {
    blocking(move || {
        indexer.push(bytes);
        indexer
    })
    .await
}
