//! S3's tags, on objects and on buckets.

use capstan_client::{Client, Error, ObjectInfo, VersionId};
use capstan_proto::{
    limits::{MAX_BUCKET_TAGS, MAX_OBJECT_TAGS},
    names::{self, excerpt},
};
use http::HeaderMap;
use percent_encoding::percent_decode;
use s3s::{S3Request, S3Result, dto::*, s3_error};

use super::{errors::translate, signature::signer, versions};
use crate::store::{self, Tags};

/// Reads the tags of a new object from `x-amz-tagging`, which is written like a URL's query.
pub(super) fn in_header(headers: &HeaderMap) -> S3Result<Tags> {
    let stated = headers.get("x-amz-tagging").map_or(&[][..], |value| value.as_bytes());
    // The parser would put a replacement character in place of bad bytes, and so store other tags than were sent.
    if percent_decode(stated).decode_utf8().is_err() {
        return Err(s3_error!(InvalidArgument, "x-amz-tagging must be UTF-8, encoded as a URL's query is"));
    }
    collect(form_urlencoded::parse(stated).into_owned(), MAX_OBJECT_TAGS)
}

pub(super) fn in_document(tagging: Tagging, most: usize) -> S3Result<Tags> {
    let pair = |tag: Tag| (tag.key.unwrap_or_default(), tag.value.unwrap_or_default());
    collect(tagging.tag_set.into_iter().map(pair), most)
}

fn collect(pairs: impl Iterator<Item = (String, String)>, most: usize) -> S3Result<Tags> {
    let mut tags = Tags::new();
    for (name, value) in pairs {
        if tags.contains_key(&name) {
            return Err(s3_error!(InvalidTag, "the tag {} is given twice", excerpt(&name)));
        }
        tags.insert(name, value);
    }
    names::check_tags(&tags, most).map_err(|failure| s3_error!(InvalidTag, "{}", failure.message))?;
    Ok(tags)
}

fn tag_set(tags: Tags) -> TagSet {
    tags.into_iter().map(|(name, value)| Tag { key: Some(name), value: Some(value) }).collect()
}

/// The tags that a copy is to have: the original's, unless the request asks to replace them with `stated`.
pub(super) fn for_copy(request: &S3Request<CopyObjectInput>, original: &ObjectInfo, stated: &Tags) -> S3Result<Tags> {
    if request.input.tagging_directive.as_ref().is_some_and(|it| it.as_str() == TaggingDirective::REPLACE) {
        return Ok(stated.clone());
    }
    if !stated.is_empty() && *stated != original.tags {
        return Err(s3_error!(InvalidArgument, "x-amz-tagging on a copy needs x-amz-tagging-directive: REPLACE"));
    }
    // A public object's bytes are for anyone to read, but its tags are not.
    if !original.tags.is_empty() && !signer(&request.extensions).may_read_under(&original.bucket, &original.key) {
        return Err(s3_error!(
            AccessDenied,
            "this key may not read the source's tags; use x-amz-tagging-directive: REPLACE"
        ));
    }
    Ok(original.tags.clone())
}

pub(super) async fn get_object_tagging(
    client: &Client,
    request: S3Request<GetObjectTaggingInput>,
) -> S3Result<GetObjectTaggingOutput> {
    let GetObjectTaggingInput { bucket, key, version_id, .. } = &request.input;
    let object = versions::stat(client, bucket, key, version_id.as_deref()).await?;
    Ok(GetObjectTaggingOutput { version_id: versions::id_of(&object), tag_set: tag_set(object.tags) })
}

pub(super) async fn put_object_tagging(
    client: &Client,
    request: S3Request<PutObjectTaggingInput>,
) -> S3Result<PutObjectTaggingOutput> {
    let PutObjectTaggingInput { bucket, key, version_id, tagging, .. } = request.input;
    let tags = in_document(tagging, MAX_OBJECT_TAGS)?;
    Ok(PutObjectTaggingOutput { version_id: replace(client, &bucket, &key, version_id, tags).await? })
}

pub(super) async fn delete_object_tagging(
    client: &Client,
    request: S3Request<DeleteObjectTaggingInput>,
) -> S3Result<DeleteObjectTaggingOutput> {
    let DeleteObjectTaggingInput { bucket, key, version_id, .. } = request.input;
    Ok(DeleteObjectTaggingOutput { version_id: replace(client, &bucket, &key, version_id, Tags::new()).await? })
}

/// Replaces the tags of the version with this id, or else of the key's object. Returns the id to state in the answer.
async fn replace(client: &Client, bucket: &str, key: &str, id: Option<String>, tags: Tags) -> S3Result<Option<String>> {
    match store::set_object_tags(client, bucket, key, versions::parse_id(id.as_deref())?, tags).await {
        Ok(changed) => Ok((changed != VersionId::NULL).then(|| changed.to_string())),
        Err(Error::NoSuchObject(_)) if id.is_some() => Err(s3_error!(NoSuchVersion, "the key has no such version")),
        Err(error) => Err(translate(error)),
    }
}

pub(super) async fn get_bucket_tagging(
    client: &Client,
    request: S3Request<GetBucketTaggingInput>,
) -> S3Result<GetBucketTaggingOutput> {
    match store::bucket_properties(client, &request.input.bucket).await.map_err(translate)? {
        (tags, _) if tags.is_empty() => Err(s3_error!(NoSuchTagSet, "the bucket has no tags")),
        (tags, _) => Ok(GetBucketTaggingOutput { tag_set: tag_set(tags) }),
    }
}

pub(super) async fn put_bucket_tagging(
    client: &Client,
    request: S3Request<PutBucketTaggingInput>,
) -> S3Result<PutBucketTaggingOutput> {
    let tags = in_document(request.input.tagging, MAX_BUCKET_TAGS)?;
    store::set_bucket_properties(client, &request.input.bucket, Some(tags), None).await.map_err(translate)?;
    Ok(Default::default())
}

pub(super) async fn delete_bucket_tagging(
    client: &Client,
    request: S3Request<DeleteBucketTaggingInput>,
) -> S3Result<DeleteBucketTaggingOutput> {
    store::set_bucket_properties(client, &request.input.bucket, Some(Tags::new()), None).await.map_err(translate)?;
    Ok(Default::default())
}
