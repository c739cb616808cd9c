//! Records a feed under a write link. Unlike an upload it is visible at once, and whatever has arrived is kept however it ends.

use std::time::{Duration, SystemTime};

use capstan_client::{BitRate, Error, RecordOptions, Recorder};
use http::{Response, StatusCode};
use tokio::{io::AsyncWriteExt, time::sleep};
use tokio_util::sync::CancellationToken;

use super::{
    change::Change,
    put::{Source, check_head, passive_type, until_revoked},
    refusal::Refusal,
};
use crate::{
    body::Body,
    problem::{Problem, text_response},
    upload_body::Unread,
};

pub(super) async fn record(
    change: &Change<'_>,
    rate: BitRate,
    source: Source<'_>,
    stopping: &CancellationToken,
) -> Result<Response<Body>, Refusal> {
    check_head(change, source.length)?;
    if source.length == Some(0) {
        return Err(Refusal::Empty);
    }
    if stopping.is_cancelled() {
        return Err(Problem::Stopping.into());
    }
    let (found, max_bytes) = (change.look_up().await?, change.rights.max_bytes.unwrap_or(u64::MAX));
    if found.as_ref().is_some_and(|object| object.size >= max_bytes) {
        return Err(Refusal::TooLarge(max_bytes));
    }
    // The body has not been asked for yet, so a client that waits for `100 Continue` gets any refusal in its place.
    let options = RecordOptions::new(rate).content_type(passive_type(&change.key));
    let options = options.metadata(change.metadata(), !change.rights.replaces_any);
    let mut recorder = change.client.record(&change.bucket, &change.key, options).await.map_err(refusal)?;
    let (size_before, mut received_bytes) = (recorder.info().size, 0);
    let ended = tokio::select! {
        ended = receive(source.body, &mut recorder, max_bytes, &mut received_bytes) => ended,
        () = until_revoked(change) => Err(Problem::RevokedLink.into()),
        () = until_expired(change) => Err(Problem::ExpiredLink.into()),
        () = stopping.cancelled() => Err(Problem::Stopping.into()),
    };
    match (ended, recorder.finish().await) {
        (Ok(()), _) if received_bytes == 0 => Err(Refusal::Empty),
        (Ok(()), Ok(_)) => {
            let status = if size_before > 0 { StatusCode::OK } else { StatusCode::CREATED };
            Ok(text_response(status, &format!("recorded {received_bytes} bytes")))
        }
        (Err(cause), _) if received_bytes == 0 => Err(cause),
        (_, Err(error)) => Err(Refusal::CutOff(Box::new(refusal(error)))),
        (Err(cause), Ok(_)) => Err(Refusal::CutOff(Box::new(cause))),
    }
}

/// A recording holds reserved time, so unlike an upload it does not outlast its link.
async fn until_expired(change: &Change<'_>) {
    while SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs() <= change.link.expires_unix_s {
        sleep(Duration::from_secs(1)).await;
    }
}

async fn receive(
    body: &mut Unread,
    recorder: &mut Recorder,
    max_bytes: u64,
    received_bytes: &mut u64,
) -> Result<(), Refusal> {
    let room = max_bytes.saturating_sub(recorder.info().size);
    while let Some(piece) = body.next().await? {
        let fitting = &piece[..(piece.len() as u64).min(room - *received_bytes) as usize];
        *received_bytes += fitting.len() as u64;
        recorder.write_all(fitting).await.map_err(|error| error.downcast().map_or(Refusal::Failed, refusal))?;
        if fitting.len() < piece.len() {
            return Err(Refusal::TooLarge(max_bytes));
        }
    }
    Ok(())
}

fn refusal(error: Error) -> Refusal {
    match error {
        Error::NoRoom { reason, retry_after, .. } => {
            tracing::debug!(reason, "no room for a recording");
            Refusal::NoRoom(retry_after)
        }
        Error::Invalid(cause) => Problem::BadRequest(cause).into(),
        Error::NoSuchObject(_) => Refusal::Deleted,
        error => error.into(),
    }
}
