//! Builds the commands that set tags and policies, and reads a bucket's.
//!
//! An object's tags are kept with its metadata, under the id of its version, so they follow it through a rename.

use capstan_proto::{
    failure::Failure,
    limits::{MAX_BUCKET_TAGS, MAX_OBJECT_TAGS, MAX_POLICY_BYTES, MAX_PUBLIC_PREFIXES},
    names, v1,
};

use super::{
    command::{Change, SetBucketProperties, SetObjectTags},
    errors::{check_id, no_such_bucket, require},
    records::{BucketProperties, Metadata},
    tables::{BUCKET_PROPERTIES, BUCKETS},
};
use crate::consensus::kv::View;

impl Metadata {
    pub(super) fn is_empty(&self) -> bool {
        self.fields.is_empty() && self.tags.is_empty()
    }
}

pub(crate) fn set_object_tags(request: v1::SetObjectTagsRequest) -> Result<Change, Failure> {
    let v1::SetObjectTagsRequest { request_id, bucket, key, tags, serial } = request;
    check_id("request", request_id)?;
    names::check_bucket(&bucket)?;
    names::check_key(&key)?;
    let tags = tags.unwrap_or_default().values;
    names::check_tags(&tags, MAX_OBJECT_TAGS)?;
    Ok(Change::SetObjectTags(SetObjectTags { request_id, bucket, key, tags, serial }))
}

pub(crate) fn set_for_bucket(request: v1::SetBucketPropertiesRequest) -> Result<Change, Failure> {
    let v1::SetBucketPropertiesRequest { request_id, bucket, tags, policy } = request;
    check_id("request", request_id)?;
    names::check_bucket(&bucket)?;
    tags.iter().try_for_each(|tags| names::check_tags(&tags.values, MAX_BUCKET_TAGS))?;
    if let Some(v1::BucketPolicy { document, public_prefixes }) = &policy {
        require!(document.len() <= MAX_POLICY_BYTES, "a policy may have at most {MAX_POLICY_BYTES} bytes");
        require!(public_prefixes.len() <= MAX_PUBLIC_PREFIXES, "at most {MAX_PUBLIC_PREFIXES} prefixes may be public");
        // This bounds the prefixes, and keeps anything from being public in a bucket that shows no policy.
        let prefix_bytes: usize = public_prefixes.iter().map(|prefix| prefix.len() + 1).sum();
        require!(prefix_bytes <= document.len(), "the public prefixes must be those of the policy's document");
    }
    Ok(Change::SetBucketProperties(SetBucketProperties { request_id, bucket, tags, policy }))
}

pub(crate) fn of_bucket(view: &dyn View, name: &str) -> Result<v1::GetBucketPropertiesResponse, Failure> {
    names::check_bucket(name)?;
    BUCKETS.get(view, name)?.ok_or_else(|| no_such_bucket(name))?;
    let BucketProperties { tags, policy } = BUCKET_PROPERTIES.get(view, name)?.unwrap_or_default();
    Ok(v1::GetBucketPropertiesResponse { tags: Some(tags), policy: Some(policy) })
}
