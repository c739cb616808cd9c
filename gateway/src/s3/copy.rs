//! Copying objects and parts. The bytes pass through the gateway, as best effort. A copy keeps the protection of its
//! original, because S3's clients rename by copying.

use std::{ops::Range, time::SystemTime};

use capstan_client::{Client, Object, ObjectInfo, internal::open_in_bucket};
use futures::{StreamExt, TryStreamExt};
use http::{HeaderMap, HeaderName};
use s3s::{S3ErrorCode, S3Request, S3Result, dto::*, s3_error};

use super::{
    checksums::{Algorithm, TYPE, with_checksums},
    description::{STORAGE_CLASS, condition, description},
    errors::translate,
    multipart::{store_part, upload_name},
    objects::of_whole,
    read::quote_tags,
    signature::signer,
    tags,
    verifier::{BodyVerifier, Source},
    versions,
};
use crate::{
    conditions::{Validators, Verdict},
    objects::Opened,
    problem::Problem,
    store::{self, Condition, Description},
};

pub(super) async fn copy_object(client: &Client, request: S3Request<CopyObjectInput>) -> S3Result<CopyObjectOutput> {
    let CopyObjectInput { bucket, key, copy_source, metadata_directive, checksum_algorithm, .. } = &request.input;
    let (stated, condition) = (
        description(client, bucket, key, &request.headers).await?,
        condition(client, bucket, key, &request.headers).await?,
    );
    let algorithm = checksum_algorithm.as_ref().map(|name| Algorithm::parse(name.as_str())).transpose()?;
    let Opened { object: source, bucket: source_bucket, .. } = open(client, &request, copy_source).await?;
    let (original, has_versioning) = (source.info(), versions::has_versioning(&source_bucket));
    // To copy a named version onto its own key is how S3 brings that version back.
    let is_named = has_versioning && matches!(copy_source, CopySource::Bucket { version_id: Some(_), .. });
    let is_itself = (&original.bucket, &original.key) == (bucket, key) && !is_named;
    let changes_class = stated.metadata.get(STORAGE_CLASS) != original.metadata.get(STORAGE_CLASS);
    let tags = tags::for_copy(&request, original, &stated.tags)?;
    let mut description = match metadata_directive.as_ref().map(MetadataDirective::as_str) {
        Some("REPLACE") => stated,
        None | Some("COPY") if is_itself && algorithm.is_none() && !changes_class => {
            return Err(s3_error!(InvalidRequest, "a copy of an object onto itself must replace its metadata"));
        }
        None | Some("COPY") => {
            let (content_type, mut metadata) = (Some(original.content_type.clone()), original.metadata.clone());
            // Like the ACL, the storage class comes from the request and not from the original.
            metadata.remove(STORAGE_CLASS);
            metadata.extend(stated.metadata.into_iter().filter(|(name, _)| name == STORAGE_CLASS));
            Description { content_type, metadata, ..stated }
        }
        Some(_) => return Err(s3_error!(InvalidArgument, "x-amz-metadata-directive must be COPY or REPLACE")),
    };

    // A copy onto itself is how S3 changes metadata, so no bytes need to move, unless the old version must stay.
    let stored = if is_itself && !has_versioning && algorithm.is_none() && matches!(condition, Condition::Always) {
        description.tags.clear();
        let unchanged = Condition::Matches(original.etag.clone());
        let stored = store::replace_description(client, bucket, key, description, unchanged).await;
        if stored.is_ok() && tags != original.tags {
            store::set_object_tags(client, bucket, key, None, tags).await.map_err(translate)?;
        }
        stored
    } else {
        description.tags = tags;
        let mut verifier = BodyVerifier::new(Some(original.size));
        if let Some(algorithm) = algorithm.or(Algorithm::used_in(&original.checksums)) {
            verifier.compute(algorithm);
        }
        let bytes = read(&source, 0..original.size).await?;
        let pending =
            store::write_copy(client, original, (bucket, key), verifier.watch(bytes)).await.map_err(translate)?;
        pending.commit(description, of_whole(verifier.finish()?), condition).await
    };
    let stored = stored.map_err(translate)?;
    let (version_id, copy_source_version_id) = (versions::id_of(&stored), versions::id_of(original));
    let ObjectInfo { etag, modified, checksums, .. } = stored;
    let result = CopyObjectResult {
        e_tag: Some(ETag::Strong(etag)),
        last_modified: Some(modified.into()),
        checksum_type: checksums.get(TYPE).cloned().map(Into::into),
        ..Default::default()
    };
    let copy_object_result = Some(with_checksums!(checksums, result));
    Ok(CopyObjectOutput { copy_object_result, version_id, copy_source_version_id, ..Default::default() })
}

pub(super) async fn upload_part_copy(
    client: &Client,
    request: S3Request<UploadPartCopyInput>,
) -> S3Result<UploadPartCopyOutput> {
    let UploadPartCopyInput { bucket, key, upload_id, part_number, copy_source, copy_source_range, .. } =
        &request.input;
    let upload = upload_name(bucket, key, upload_id)?;
    let source = open(client, &request, copy_source).await?.object;
    let size = source.info().size;
    let range = copy_source_range.as_deref().map_or(Ok(0..size), |asked| exact_range(asked, size))?;
    store::protect_like(client, &upload, source.info()).await.map_err(translate)?;
    let verifier = BodyVerifier::new(Some(range.end - range.start));
    let part = store_part(client, &upload, *part_number, verifier, read(&source, range).await?).await?;
    let (e_tag, last_modified) = (Some(ETag::Strong(part.etag)), Some(part.modified.into()));
    let result = with_checksums!(part.checksums, CopyPartResult { e_tag, last_modified, ..Default::default() });
    let copy_source_version_id = versions::id_of(source.info());
    Ok(UploadPartCopyOutput { copy_part_result: Some(result), copy_source_version_id, ..Default::default() })
}

/// Opens the source of a copy, if the signer may read it and it meets the request's conditions.
async fn open<T>(client: &Client, request: &S3Request<T>, source: &CopySource) -> S3Result<Opened> {
    let CopySource::Bucket { bucket, key, version_id } = source else {
        return Err(s3_error!(NotImplemented, "the source of a copy must be BUCKET/KEY"));
    };
    let id = versions::parse_id(version_id.as_deref())?;
    let has_right = |key: &str| signer(&request.extensions).may_read_under(bucket, key);
    let found = open_in_bucket(client, bucket, key).await.map_err(translate)?;
    let opened = versions::choose(client, found, key, id, has_right).await.map_err(|error| match error.code() {
        S3ErrorCode::MethodNotAllowed => s3_error!(InvalidRequest, "the source of a copy cannot be a delete marker"),
        _ => error,
    })?;

    let renamed = |name: &HeaderName| HeaderName::try_from(name.as_str().strip_prefix("x-amz-copy-source-")?).ok();
    let mut conditions: HeaderMap =
        request.headers.iter().filter_map(|(name, value)| Some((renamed(name)?, value.clone()))).collect();
    quote_tags(&mut conditions);
    let validators = Validators::new(&opened.object.info().etag, opened.object.info().modified, SystemTime::now());
    match validators.ok_or(Problem::Unreadable)?.judge(&conditions) {
        Verdict::Send => Ok(opened),
        Verdict::NotModified | Verdict::Failed => Err(Problem::PreconditionFailed.into()),
    }
}

async fn read(source: &Object, range: Range<u64>) -> S3Result<Source> {
    Ok(source.read_bulk(range).await.map_err(translate)?.map_err(translate).boxed())
}

/// Parses the range of a part's source. Unlike a read's range, it is refused if it reaches past the end.
fn exact_range(text: &str, size: u64) -> S3Result<Range<u64>> {
    let ends = text.strip_prefix("bytes=").and_then(|ends| ends.split_once('-'));
    match ends.map(|(first, last)| (first.parse::<u64>(), last.parse::<u64>())) {
        Some((Ok(first), Ok(last))) if first <= last && last < size => Ok(first..last + 1),
        Some((Ok(first), Ok(last))) if first <= last => {
            Err(s3_error!(InvalidRange, "x-amz-copy-source-range reaches past the source's {size} bytes"))
        }
        _ => Err(s3_error!(InvalidArgument, "x-amz-copy-source-range must be bytes=FIRST-LAST")),
    }
}
