//! Finds and lists a key's versions and delete markers, for `trash` and for gateways.

use std::time::Duration;

use capstan_proto::{
    ids::random_id,
    v1::{self, versions_client::VersionsClient},
};
use capstan_rpc::{leader::Coordinators, transport::Channel};
use futures::{Stream, TryStreamExt, stream};

use crate::{
    Client, Error, Result, VersionId,
    client::check_name,
    leader::{TIMEOUT, to_error, unless_too_old},
    listing::{Listing, Page},
};

/// Calls the leader's Versions service.
pub async fn call_versions<T, F>(
    coordinators: &Coordinators,
    time_limit: Duration,
    call: impl Fn(VersionsClient<Channel>) -> F,
) -> Result<T>
where
    F: Future<Output = Result<tonic::Response<T>, tonic::Status>>,
{
    let call = |channel| {
        let reply = call(VersionsClient::new(channel));
        async { unless_too_old(reply.await) }
    };
    coordinators.call(time_limit, call).await.map_err(to_error)
}

/// Changes what `request` states of a bucket's versioning. The request's id is filled in.
pub async fn set_versioning(client: &Client, request: v1::SetVersioningRequest) -> Result<()> {
    let request = &v1::SetVersioningRequest { request_id: random_id(), ..request };
    let set = |mut rpc: VersionsClient<_>| async move { rpc.set_versioning(request.clone()).await };
    call_versions(&client.connection.coordinators, TIMEOUT, set).await.map(drop)
}

/// Describes the version with this id, or else the key's newest. Either may be a delete marker.
pub async fn stat_version(
    client: &Client,
    bucket: &str,
    key: &str,
    id: Option<VersionId>,
) -> Result<Option<v1::ObjectVersion>> {
    check_name(bucket, key)?;
    let request = &v1::StatObjectVersionRequest { bucket: bucket.into(), key: key.into(), serial: id.map(|id| id.0) };
    let stat = |mut rpc: VersionsClient<_>| async move { rpc.stat_object_version(request.clone()).await };
    Ok(call_versions(&client.connection.coordinators, TIMEOUT, stat).await?.version)
}

/// A page of a bucket's versions, by key and then newest first. With `after_id` it begins with the older versions of
/// the key `listing.after`. With `old_only` it leaves out the current versions.
pub async fn list_versions(
    client: &Client,
    bucket: &str,
    listing: &Listing,
    after_id: Option<VersionId>,
    old_only: bool,
) -> Result<Page<v1::ObjectVersion>> {
    let (page, after_serial) = (Some(listing.request(bucket)), after_id.map(|id| id.0));
    let reply =
        fetch(&client.connection.coordinators, &v1::ListObjectVersionsRequest { page, after_serial, old_only }).await?;
    Ok(listing.page(reply.versions, reply.prefixes, reply.truncated, |version| {
        static NO_KEY: String = String::new();
        version.object.as_ref().map_or(&NO_KEY, |object| &object.key)
    }))
}

async fn fetch(
    coordinators: &Coordinators,
    request: &v1::ListObjectVersionsRequest,
) -> Result<v1::ListObjectVersionsResponse> {
    call_versions(coordinators, TIMEOUT, |mut rpc| async move { rpc.list_object_versions(request.clone()).await }).await
}

/// The old versions under a prefix, without delete markers. A leader of release 0.1.0 has none.
pub(crate) fn old_versions(
    coordinators: &Coordinators,
    bucket: &str,
    prefix: &str,
) -> impl Stream<Item = Result<v1::ObjectVersion>> + Send + Unpin + use<> {
    let page = v1::ListObjectsRequest { bucket: bucket.into(), prefix: prefix.into(), ..Default::default() };
    let first = v1::ListObjectVersionsRequest { page: Some(page), after_serial: None, old_only: true };
    let pages = stream::try_unfold((coordinators.clone(), Some(first)), |(coordinators, request)| async move {
        let Some(mut request) = request else { return Ok(None) };
        let reply = match fetch(&coordinators, &request).await {
            Err(Error::Incompatible(_)) => return Ok(None),
            outcome => outcome?,
        };
        let next =
            reply.versions.last().and_then(|last| last.object.as_ref()).filter(|_| reply.truncated).map(|last| {
                request.page.get_or_insert_default().start_after.clone_from(&last.key);
                v1::ListObjectVersionsRequest { after_serial: Some(last.serial), ..request }
            });
        let versions = reply.versions.into_iter().filter(|version| !version.delete_marker);
        Ok::<_, Error>(Some((stream::iter(versions.map(Ok)), (coordinators, next))))
    });
    Box::pin(pages.try_flatten())
}
