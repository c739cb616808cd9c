//! Reads and changes tags and policies.

use capstan_client::{
    Client, Result, VersionId,
    internal::{TIMEOUT, call_leader, check_name},
};
use capstan_proto::{
    ids::random_id,
    v1::{self, properties_client::PropertiesClient},
};

use super::details::Tags;

/// A policy's document, and the prefixes that it makes public. The default stands for no policy.
pub type BucketPolicy = v1::BucketPolicy;

macro_rules! call {
    ($client:expr, $method:ident($request:expr)) => {{
        let request = &$request;
        call_leader(
            $client,
            TIMEOUT,
            |channel| async move { PropertiesClient::new(channel).$method(request.clone()).await },
        )
        .await
    }};
}

/// Replaces the tags of a version of exactly this key, or else of its object. Returns which version that was.
pub async fn set_object_tags(
    client: &Client,
    bucket: &str,
    key: &str,
    version: Option<VersionId>,
    tags: Tags,
) -> Result<VersionId> {
    check_name(bucket, key)?;
    let (bucket, key, tags) = (bucket.to_owned(), key.to_owned(), Some(v1::Tags { values: tags }));
    let request =
        v1::SetObjectTagsRequest { request_id: random_id(), bucket, key, tags, serial: version.map(|id| id.0) };
    Ok(VersionId(call!(client, set_object_tags(request))?.serial))
}

/// A bucket's tags and its policy.
pub async fn bucket_properties(client: &Client, bucket: &str) -> Result<(Tags, BucketPolicy)> {
    let reply = call!(client, get_bucket_properties(v1::GetBucketPropertiesRequest { bucket: bucket.to_owned() }))?;
    Ok((reply.tags.unwrap_or_default().values, reply.policy.unwrap_or_default()))
}

/// Fails if a new object is to have tags while a member runs release 0.1.0, whose leader would silently drop them.
pub async fn check_taggable(client: &Client, bucket: &str, tags: &Tags) -> Result<()> {
    if tags.is_empty() { Ok(()) } else { bucket_properties(client, bucket).await.map(drop) }
}

/// Replaces a bucket's tags, its policy, or both. `None` leaves that one as it is.
pub async fn set_bucket_properties(
    client: &Client,
    bucket: &str,
    tags: Option<Tags>,
    policy: Option<BucketPolicy>,
) -> Result<()> {
    let (bucket, tags) = (bucket.to_owned(), tags.map(|values| v1::Tags { values }));
    let request = v1::SetBucketPropertiesRequest { request_id: random_id(), bucket, tags, policy };
    call!(client, set_bucket_properties(request)).map(drop)
}
