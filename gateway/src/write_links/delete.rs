//! Deletes an object under a write link.

use std::time::{Duration, Instant};

use capstan_media::playlist::Format;
use http::{Response, StatusCode};
use tokio::time::sleep;

use super::{
    change::{Change, unchanged},
    order::Order,
    refusal::Refusal,
};
use crate::{body::Body, problem::Problem, store, upload_body::Unread};

const BACKLOG_TIMEOUT: Duration = Duration::from_secs(60);
const BACKLOG_CHECK_INTERVAL: Duration = Duration::from_millis(250);

pub(super) async fn delete(change: &Change<'_>, order: &Order, body: &mut Unread) -> Result<Response<Body>, Refusal> {
    // ffmpeg sends an empty chunked body.
    if body.next().await?.is_some() {
        return Err(Problem::BadRequest("a DELETE has no body".to_owned()).into());
    }
    // With `-http_persistent 1`, ffmpeg deletes on one connection while the segment may still be queued on another. So an
    // absent object is looked for again while there may be such a queue. The queue is hidden for a moment between its
    // requests, so two checks in a row must find none.
    let (began, mut at, mut had_backlog) = (Instant::now(), change.arrived_at, true);
    while !delete_if_present(change, order, at).await? {
        let has_backlog = order.may_have_backlog(&change.link.id);
        if !(has_backlog || had_backlog) || began.elapsed() > BACKLOG_TIMEOUT {
            return Err(Problem::NoSuchObject.into());
        }
        sleep(BACKLOG_CHECK_INTERVAL).await;
        (at, had_backlog) = (Instant::now(), has_backlog);
    }
    let mut response = Response::new(Body::default());
    *response.status_mut() = StatusCode::NO_CONTENT;
    Ok(response)
}

async fn delete_if_present(change: &Change<'_>, order: &Order, at: Instant) -> Result<bool, Refusal> {
    let ticket = order.enter(&change.link.id, &change.key, at, false)?;
    // The playlist that viewers can see may name the object until the earlier playlists have replaced it.
    ticket.after(|key| Format::of(key, "").is_some()).await?;
    let delete = async {
        let Some(found) = change.look_up().await? else { return Ok(false) };
        let keys = [store::DeleteTarget { key: change.key.clone(), condition: unchanged(Some(&found)), version: None }];
        let outcomes = store::delete_many(change.client, &change.bucket, &keys, Default::default()).await?;
        outcomes.into_iter().try_for_each(|outcome| outcome.map(drop))?;
        Ok(true)
    };
    ticket.commit(delete).await
}
