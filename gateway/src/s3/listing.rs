//! S3's operations that list objects, versions, multipart uploads and parts.

use base64_simd::URL_SAFE_NO_PAD as BASE64;
use capstan_client::{
    Client, ObjectInfo, VersionId,
    internal::{list_versions, object_info},
};
use percent_encoding::utf8_percent_encode;
use s3s::{S3Request, S3Result, dto::*, s3_error};

use super::{
    acl::owner,
    checksums::{ALGORITHM, TYPE, with_checksums},
    errors::translate,
    multipart::{upload_id, upload_name},
    versions,
};
use crate::{
    store::{self, Listing, PartInfo, UploadInfo},
    url::ESCAPED_BUT_SLASHES,
};

const MAX_PAGE: i32 = 1000;
const STANDARD: &str = "STANDARD";

/// How keys are written in the answer.
#[derive(Clone, Copy)]
struct KeyEncoding {
    is_escaped: bool,
}

impl KeyEncoding {
    fn new(asked: Option<&EncodingType>) -> S3Result<Self> {
        match asked.map(EncodingType::as_str) {
            None | Some("url") => Ok(Self { is_escaped: asked.is_some() }),
            Some(_) => Err(s3_error!(InvalidArgument, "encoding-type must be url")),
        }
    }

    fn of(self, text: &str) -> Option<String> {
        Some(if self.is_escaped { utf8_percent_encode(text, ESCAPED_BUT_SLASHES).to_string() } else { text.to_owned() })
    }

    fn unless_empty(self, text: &str) -> Option<String> {
        self.of(text).filter(|text| !text.is_empty())
    }

    fn prefixes(self, prefixes: &[String]) -> Option<Vec<CommonPrefix>> {
        Some(prefixes.iter().map(|prefix| CommonPrefix { prefix: self.of(prefix) }).collect())
    }

    fn objects(self, objects: Vec<ObjectInfo>, has_owner: bool) -> Option<Vec<Object>> {
        let entry = |object: ObjectInfo| Object {
            key: self.of(&object.key),
            size: Some(object.size as i64),
            e_tag: Some(ETag::Strong(object.etag)),
            last_modified: Some(object.modified.into()),
            storage_class: Some(ObjectStorageClass::from_static(STANDARD)),
            owner: has_owner.then(owner),
            ..Default::default()
        };
        Some(objects.into_iter().map(entry).collect())
    }
}

pub(super) fn limit(asked: Option<i32>) -> S3Result<u32> {
    let limit = asked.unwrap_or(MAX_PAGE).min(MAX_PAGE);
    limit.try_into().map_err(|_| s3_error!(InvalidArgument, "a page cannot have {limit} entries"))
}

fn listing(texts: [Option<String>; 3], asked: Option<i32>) -> S3Result<Listing> {
    let [prefix, delimiter, after] = texts.map(Option::unwrap_or_default);
    Ok(Listing { prefix, delimiter, after, limit: limit(asked)?, omit_file_attributes: true })
}

pub(super) async fn list_objects(client: &Client, request: S3Request<ListObjectsInput>) -> S3Result<ListObjectsOutput> {
    let ListObjectsInput { bucket, prefix, delimiter, marker, max_keys, encoding_type, .. } = request.input;
    let (encoding, listing) =
        (KeyEncoding::new(encoding_type.as_ref())?, listing([prefix, delimiter, marker], max_keys)?);
    let page = store::list_page(client, &bucket, &listing).await.map_err(translate)?;
    Ok(ListObjectsOutput {
        name: Some(bucket),
        // boto3 does not unescape this field, so it is never escaped.
        prefix: Some(listing.prefix),
        delimiter: encoding.unless_empty(&listing.delimiter),
        marker: encoding.of(&listing.after),
        max_keys: max_keys.or(Some(MAX_PAGE)),
        is_truncated: Some(page.next.is_some()),
        next_marker: page.next.and_then(|next| encoding.of(&next)),
        common_prefixes: encoding.prefixes(&page.prefixes),
        contents: encoding.objects(page.items, true),
        encoding_type,
        ..Default::default()
    })
}

pub(super) async fn list_objects_v2(
    client: &Client,
    request: S3Request<ListObjectsV2Input>,
) -> S3Result<ListObjectsV2Output> {
    let input = request.input;
    let after = match input.continuation_token.as_deref().filter(|token| !token.is_empty()) {
        Some(token) => {
            let after = BASE64.decode_to_vec(token).ok().and_then(|key| String::from_utf8(key).ok());
            Some(after.ok_or_else(|| s3_error!(InvalidArgument, "the continuation token is malformed"))?)
        }
        None => input.start_after.clone(),
    };
    let encoding = KeyEncoding::new(input.encoding_type.as_ref())?;
    let listing = listing([input.prefix, input.delimiter, after], input.max_keys)?;
    let page = store::list_page(client, &input.bucket, &listing).await.map_err(translate)?;
    Ok(ListObjectsV2Output {
        name: Some(input.bucket),
        prefix: encoding.of(&listing.prefix),
        delimiter: encoding.unless_empty(&listing.delimiter),
        start_after: input.start_after.and_then(|key| encoding.of(&key)),
        continuation_token: input.continuation_token,
        max_keys: input.max_keys.or(Some(MAX_PAGE)),
        key_count: Some((page.items.len() + page.prefixes.len()) as i32),
        is_truncated: Some(page.next.is_some()),
        next_continuation_token: page.next.map(|next| BASE64.encode_to_string(next)),
        common_prefixes: encoding.prefixes(&page.prefixes),
        contents: encoding.objects(page.items, input.fetch_owner == Some(true)),
        encoding_type: input.encoding_type,
        ..Default::default()
    })
}

pub(super) async fn list_object_versions(
    client: &Client,
    request: S3Request<ListObjectVersionsInput>,
) -> S3Result<ListObjectVersionsOutput> {
    let input = request.input;
    let encoding = KeyEncoding::new(input.encoding_type.as_ref())?;
    let listing = listing([input.prefix, input.delimiter, input.key_marker], input.max_keys)?;
    let after_id = versions::parse_id(input.version_id_marker.as_deref().filter(|id| !id.is_empty()))?;
    if after_id.is_some() && listing.after.is_empty() {
        return Err(s3_error!(InvalidArgument, "version-id-marker needs key-marker"));
    }
    let page = list_versions(client, &input.bucket, &listing, after_id, false).await.map_err(translate)?;
    let last = page.items.last().and_then(|last| last.object.as_ref());
    let next_id = last.filter(|last| Some(&last.key) == page.next.as_ref()).map(|last| VersionId(last.serial));
    let (mut versions, mut delete_markers) = (Vec::new(), Vec::new());
    for version in page.items {
        let (object, is_latest) = (object_info(version.object.unwrap_or_default()), Some(version.latest));
        let (key, version_id) = (encoding.of(&object.key), Some(object.version_id.to_string()));
        let (last_modified, owner) = (Some(object.modified.into()), Some(owner()));
        if version.delete_marker {
            delete_markers.push(DeleteMarkerEntry { key, version_id, is_latest, last_modified, owner });
            continue;
        }
        versions.push(ObjectVersion {
            key,
            version_id,
            is_latest,
            last_modified,
            owner,
            size: Some(object.size as i64),
            e_tag: Some(ETag::Strong(object.etag)),
            storage_class: Some(ObjectVersionStorageClass::from_static(STANDARD)),
            ..Default::default()
        });
    }
    Ok(ListObjectVersionsOutput {
        name: Some(input.bucket),
        prefix: encoding.of(&listing.prefix),
        delimiter: encoding.unless_empty(&listing.delimiter),
        key_marker: encoding.of(&listing.after),
        version_id_marker: Some(input.version_id_marker.unwrap_or_default()),
        max_keys: input.max_keys.or(Some(MAX_PAGE)),
        is_truncated: Some(page.next.is_some()),
        next_key_marker: page.next.as_deref().and_then(|next| encoding.of(next)),
        next_version_id_marker: next_id.map(|id| id.to_string()),
        common_prefixes: encoding.prefixes(&page.prefixes),
        versions: Some(versions),
        delete_markers: Some(delete_markers),
        encoding_type: input.encoding_type,
        ..Default::default()
    })
}

pub(super) async fn list_multipart_uploads(
    client: &Client,
    request: S3Request<ListMultipartUploadsInput>,
) -> S3Result<ListMultipartUploadsOutput> {
    let input = request.input;
    let encoding = KeyEncoding::new(input.encoding_type.as_ref())?;
    let listing = listing([input.prefix, input.delimiter, input.key_marker], input.max_uploads)?;
    let marker = input.upload_id_marker.as_deref().filter(|id| !id.is_empty() && !listing.after.is_empty());
    let after_id = marker.map(|id| u64::from_str_radix(id, 16)).transpose();
    let after_id = after_id.map_err(|_| s3_error!(InvalidArgument, "upload-id-marker is not an upload's id"))?;
    let page = store::list_multiparts(client, &input.bucket, &listing, after_id).await.map_err(translate)?;
    let last = page.items.last().filter(|last| Some(&last.name.key) == page.next.as_ref());
    let entry = |upload: &UploadInfo| MultipartUpload {
        key: encoding.of(&upload.name.key),
        upload_id: Some(upload_id(upload.name.id)),
        initiated: Some(upload.created.into()),
        checksum_algorithm: upload.notes.get(ALGORITHM).cloned().map(Into::into),
        checksum_type: upload.notes.get(TYPE).cloned().map(Into::into),
        storage_class: Some(StorageClass::from_static(STANDARD)),
        owner: Some(owner()),
        initiator: Some(initiator()),
    };
    Ok(ListMultipartUploadsOutput {
        bucket: Some(input.bucket),
        prefix: encoding.of(&listing.prefix),
        delimiter: encoding.unless_empty(&listing.delimiter),
        key_marker: encoding.of(&listing.after),
        upload_id_marker: input.upload_id_marker,
        max_uploads: Some(listing.limit as i32),
        is_truncated: Some(page.next.is_some()),
        next_key_marker: page.next.as_deref().and_then(|next| encoding.of(next)),
        next_upload_id_marker: last.map(|last| upload_id(last.name.id)),
        common_prefixes: encoding.prefixes(&page.prefixes),
        uploads: Some(page.items.iter().map(entry).collect()),
        encoding_type: input.encoding_type,
        ..Default::default()
    })
}

pub(super) async fn list_parts(client: &Client, request: S3Request<ListPartsInput>) -> S3Result<ListPartsOutput> {
    let ListPartsInput { bucket, key, upload_id, part_number_marker, max_parts, .. } = request.input;
    let (after, limit) = (part_number_marker.unwrap_or_default().max(0), limit(max_parts)?);
    let upload = upload_name(&bucket, &key, &upload_id)?;
    let page = store::list_parts(client, &upload, after as u32, limit).await.map_err(translate)?;
    let entry = |part: &PartInfo| {
        let entry = Part {
            part_number: Some(part.number as i32),
            size: Some(part.size as i64),
            e_tag: Some(ETag::Strong(part.etag.clone())),
            last_modified: Some(part.modified.into()),
            ..Default::default()
        };
        with_checksums!(part.checksums, entry)
    };
    Ok(ListPartsOutput {
        bucket: Some(bucket),
        key: Some(key),
        upload_id: Some(upload_id),
        part_number_marker: Some(after),
        next_part_number_marker: page.parts.last().map(|last| last.number as i32),
        max_parts: Some(limit as i32),
        is_truncated: Some(page.truncated && limit > 0),
        parts: Some(page.parts.iter().map(entry).collect()),
        checksum_algorithm: page.upload.notes.get(ALGORITHM).cloned().map(Into::into),
        checksum_type: page.upload.notes.get(TYPE).cloned().map(Into::into),
        storage_class: Some(StorageClass::from_static(STANDARD)),
        owner: Some(owner()),
        initiator: Some(initiator()),
        ..Default::default()
    })
}

fn initiator() -> Initiator {
    let Owner { id, display_name } = owner();
    Initiator { id, display_name }
}
