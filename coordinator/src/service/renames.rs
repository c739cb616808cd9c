//! The Catalogue service's calls that rename an object or a folder.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use capstan_proto::{failure::Failure, v1::*};
use capstan_rpc::trust::{Access::Write, Holder};
use tokio::time::sleep;

use super::call::Services;
use crate::{catalogue::renames, leader::Term};

/// How long one call waits for a folder's rename to finish, and how often it looks.
const LONGEST_WAIT: Duration = Duration::from_millis(400);
const POLL_INTERVAL: Duration = Duration::from_millis(25);

/// Refuses a caller that may not change both buckets, and a cluster that still has members of release 0.1.0.
async fn authorize(
    services: &Services,
    caller: &Holder,
    names: [Option<&ObjectName>; 2],
) -> Result<Arc<Term>, Failure> {
    names.iter().try_for_each(|name| caller.check_bucket(name.map_or("", |name| &name.bucket), Write))?;
    let term = services.leader.term().await?;
    term.releases.check_new_formats("renaming").await?;
    Ok(term)
}

pub(super) async fn object(
    services: &Services,
    caller: &Holder,
    request: RenameObjectRequest,
) -> Result<RenameObjectResponse, Failure> {
    let term = authorize(services, caller, [request.from.as_ref(), request.to.as_ref()]).await?;
    let reply = services.catalogue.change(renames::object(request)?).await?;
    // A repeated request id gets a remembered reply, which may be for somebody else's bucket.
    caller.check_bucket(&reply.bucket_name, Write)?;
    if capstan_media::needs_index(reply.object.rate_source()) {
        term.index_queue.lock().note_rename();
    }
    Ok(RenameObjectResponse { object: Some(reply.object.describe(reply.bucket_name, reply.key)) })
}

/// Begins a rename unless the request is a repeat, and waits briefly for it. The leader's loop over deferred work does
/// whatever the first command leaves, so nothing depends on the caller.
pub(super) async fn folder(
    services: &Services,
    caller: &Holder,
    request: RenameFolderRequest,
) -> Result<RenameFolderResponse, Failure> {
    let term = authorize(services, caller, [request.from.as_ref(), request.to.as_ref()]).await?;
    let (request_id, accepted, began) = (request.request_id, request.accepted, Instant::now());
    let change = renames::folder(request)?;
    let progress = || async {
        let known = services.catalogue.query(move |view| Ok(renames::progress(view, request_id)?)).await?;
        let message = "the rename has ended, but too long ago to say how; list both folders to see";
        known.ok_or_else(|| Failure::new(Reason::Conflict, message))?.into_result()
    };
    let mut reply = if accepted { progress().await? } else { services.catalogue.change(change).await? };
    while reply.is_pending && began.elapsed() < LONGEST_WAIT {
        sleep(POLL_INTERVAL).await;
        reply = progress().await?;
    }
    if !reply.is_pending {
        term.index_queue.lock().note_rename();
    }
    Ok(RenameFolderResponse { pending: reply.is_pending, renamed: reply.renamed, skipped: reply.skipped })
}
