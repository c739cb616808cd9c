//! Copying objects and parts. The bytes pass through the gateway, as best effort.

use std::{ops::Range, time::SystemTime};

use capstan_client::{Client, Object, ObjectInfo, internal::open_in_bucket};
use futures::{StreamExt, TryStreamExt};
use http::{HeaderMap, HeaderName};
use s3s::{S3Request, S3Result, dto::*, s3_error};

use super::{
    checksums::{Algorithm, TYPE, with_checksums},
    description::{STORAGE_CLASS, condition, description},
    errors::translate,
    multipart::{store_part, upload_name},
    objects::of_whole,
    read::quote_tags,
    signature::signer,
    verifier::{BodyVerifier, Source},
};
use crate::{
    conditions::{Validators, Verdict},
    objects::Opened,
    problem::Problem,
    store::{self, Condition, Description},
};

pub(super) async fn copy_object(client: &Client, request: S3Request<CopyObjectInput>) -> S3Result<CopyObjectOutput> {
    let CopyObjectInput { bucket, key, copy_source, metadata_directive, checksum_algorithm, .. } = &request.input;
    let (stated, condition) =
        (description(key, &request.headers)?, condition(client, bucket, key, &request.headers).await?);
    let algorithm = checksum_algorithm.as_ref().map(|name| Algorithm::parse(name.as_str())).transpose()?;
    let source = open(client, &request, copy_source).await?;
    let original = source.info();
    let is_itself = (&original.bucket, &original.key) == (bucket, key);
    let changes_class = stated.metadata.get(STORAGE_CLASS) != original.metadata.get(STORAGE_CLASS);
    let description = match metadata_directive.as_ref().map(MetadataDirective::as_str) {
        Some("REPLACE") => stated,
        None | Some("COPY") if is_itself && algorithm.is_none() && !changes_class => {
            return Err(s3_error!(InvalidRequest, "a copy of an object onto itself must replace its metadata"));
        }
        None | Some("COPY") => {
            let (content_type, mut metadata) = (Some(original.content_type.clone()), original.metadata.clone());
            // Like the ACL, the storage class comes from the request and not from the original.
            metadata.remove(STORAGE_CLASS);
            metadata.extend(stated.metadata.into_iter().filter(|(name, _)| name == STORAGE_CLASS));
            Description { content_type, metadata, public: stated.public }
        }
        Some(_) => return Err(s3_error!(InvalidArgument, "x-amz-metadata-directive must be COPY or REPLACE")),
    };

    // A copy onto itself is how S3 changes metadata, so no bytes need to move.
    let stored = if is_itself && algorithm.is_none() && matches!(condition, Condition::Always) {
        store::replace_description(client, bucket, key, description, Condition::Matches(original.etag.clone())).await
    } else {
        let mut verifier = BodyVerifier::new(original.size);
        if let Some(algorithm) = algorithm.or(Algorithm::used_in(&original.checksums)) {
            verifier.compute(algorithm);
        }
        let bytes = read(&source, 0..original.size).await?;
        let mut pending = store::write_object(client, bucket, key, verifier.watch(bytes)).await.map_err(translate)?;
        pending.keep_rate_of(original);
        pending.commit(description, of_whole(verifier.finish()?), condition).await
    };
    let ObjectInfo { etag, modified, checksums, .. } = stored.map_err(translate)?;
    let result = CopyObjectResult {
        e_tag: Some(ETag::Strong(etag)),
        last_modified: Some(modified.into()),
        checksum_type: checksums.get(TYPE).cloned().map(Into::into),
        ..Default::default()
    };
    Ok(CopyObjectOutput { copy_object_result: Some(with_checksums!(checksums, result)), ..Default::default() })
}

pub(super) async fn upload_part_copy(
    client: &Client,
    request: S3Request<UploadPartCopyInput>,
) -> S3Result<UploadPartCopyOutput> {
    let UploadPartCopyInput { bucket, key, upload_id, part_number, copy_source, copy_source_range, .. } =
        &request.input;
    let upload = upload_name(bucket, key, upload_id)?;
    let source = open(client, &request, copy_source).await?;
    let size = source.info().size;
    let range = copy_source_range.as_deref().map_or(Some(0..size), |asked| exact_range(asked, size));
    let wanted = "x-amz-copy-source-range must be bytes=FIRST-LAST, within the source's";
    let range = range.ok_or_else(|| s3_error!(InvalidArgument, "{wanted} {size} bytes"))?;
    let verifier = BodyVerifier::new(range.end - range.start);
    let part = store_part(client, &upload, *part_number, verifier, read(&source, range).await?).await?;
    let (e_tag, last_modified) = (Some(ETag::Strong(part.etag)), Some(part.modified.into()));
    let result = with_checksums!(part.checksums, CopyPartResult { e_tag, last_modified, ..Default::default() });
    Ok(UploadPartCopyOutput { copy_part_result: Some(result), ..Default::default() })
}

/// Opens the source of a copy, if the signer may read it and it meets the request's conditions.
async fn open<T>(client: &Client, request: &S3Request<T>, source: &CopySource) -> S3Result<Object> {
    let (bucket, key) = match source {
        CopySource::Bucket { bucket, key, version_id } if version_id.as_deref().is_none_or(|id| id == "null") => {
            (bucket, key)
        }
        _ => return Err(s3_error!(NotImplemented, "the source of a copy must be BUCKET/KEY")),
    };
    let (bucket, object) = open_in_bucket(client, bucket, key).await.map_err(translate)?;
    let object = Opened::new(&bucket, object, signer(&request.extensions).may_read(&bucket.name))?.object;

    let renamed = |name: &HeaderName| HeaderName::try_from(name.as_str().strip_prefix("x-amz-copy-source-")?).ok();
    let mut conditions: HeaderMap =
        request.headers.iter().filter_map(|(name, value)| Some((renamed(name)?, value.clone()))).collect();
    quote_tags(&mut conditions);
    let validators = Validators::new(&object.info().etag, object.info().modified, SystemTime::now());
    match validators.ok_or(Problem::Unreadable)?.judge(&conditions) {
        Verdict::Send => Ok(object),
        Verdict::NotModified | Verdict::Failed => Err(Problem::PreconditionFailed.into()),
    }
}

async fn read(source: &Object, range: Range<u64>) -> S3Result<Source> {
    Ok(source.read_bulk(range).await.map_err(translate)?.map_err(translate).boxed())
}

/// Parses the range of a part's source. Unlike a read's range, it is refused if it reaches past the end.
fn exact_range(text: &str, size: u64) -> Option<Range<u64>> {
    let (first, last) = text.strip_prefix("bytes=")?.split_once('-')?;
    let (first, last): (u64, u64) = (first.parse().ok()?, last.parse().ok()?);
    (first <= last && last < size).then(|| first..last + 1)
}
