//! S3's multipart uploads. An upload's notes remember the algorithm and type of its checksum until it is completed.

use capstan_client::Client;
use capstan_proto::limits::{MAX_PARTS, MIB};
use http::HeaderMap;
use s3s::{
    S3Request, S3Result,
    crypto::{Checksum as _, Md5},
    dto::*,
    s3_error,
};

use super::{
    checksums::{ALGORITHM, Algorithm, TYPE, checksums_in, with_checksums},
    description::{condition, description},
    errors::translate,
    head::text,
    verifier::{self, BodyVerifier, Source, hex, stated_checksums},
    versions,
};
use crate::store::{self, ChosenParts, Completion, Digests, Fields, PartInfo, UploadName};

/// The least size of every part but the last.
const MIN_PART_BYTES: u64 = 5 * MIB as u64;

pub(super) fn upload_id(id: u64) -> String {
    format!("{id:016x}")
}

pub(super) fn upload_name(bucket: &str, key: &str, id: &str) -> S3Result<UploadName> {
    let id = u64::from_str_radix(id, 16).map_err(|_| s3_error!(NoSuchUpload, "that is not an upload's id"))?;
    Ok(UploadName { bucket: bucket.to_owned(), key: key.to_owned(), id })
}

pub(super) async fn create_multipart_upload(
    client: &Client,
    request: S3Request<CreateMultipartUploadInput>,
) -> S3Result<CreateMultipartUploadOutput> {
    let CreateMultipartUploadInput { bucket, key, checksum_algorithm, checksum_type, .. } = request.input;
    let mut notes = Fields::new();
    if let Some(name) = &checksum_algorithm {
        let algorithm = Algorithm::parse(name.as_str())?;
        let checksum_type = algorithm.choose_type(checksum_type.as_ref().map(ChecksumType::as_str))?;
        notes.extend([(ALGORITHM.into(), algorithm.name().into()), (TYPE.into(), checksum_type.into())]);
    } else if checksum_type.is_some() {
        return Err(s3_error!(InvalidRequest, "{TYPE} needs {ALGORITHM}"));
    }
    let description = description(client, &bucket, &key, &request.headers).await?;
    let checksum_type = notes.get(TYPE).cloned().map(Into::into);
    let upload = store::create_multipart(client, &bucket, &key, description, notes).await.map_err(translate)?;
    Ok(CreateMultipartUploadOutput {
        bucket: Some(bucket),
        key: Some(key),
        upload_id: Some(upload_id(upload.id)),
        checksum_algorithm,
        checksum_type,
        ..Default::default()
    })
}

pub(super) async fn upload_part(client: &Client, request: S3Request<UploadPartInput>) -> S3Result<UploadPartOutput> {
    let UploadPartInput { bucket, key, upload_id, part_number, body, .. } = request.input;
    let upload = upload_name(&bucket, &key, &upload_id)?;
    let verifier = BodyVerifier::of_body(&request.headers, request.trailing_headers)?;
    let part = store_part(client, &upload, part_number, verifier, verifier::source(body)).await?;
    Ok(with_checksums!(part.checksums, UploadPartOutput { e_tag: Some(ETag::Strong(part.etag)), ..Default::default() }))
}

pub(super) async fn store_part(
    client: &Client,
    upload: &UploadName,
    number: i32,
    mut verifier: BodyVerifier,
    source: Source,
) -> S3Result<PartInfo> {
    let number = part_number(Some(number))?;
    if let Some(name) = store::list_parts(client, upload, 0, 0).await.map_err(translate)?.upload.notes.get(ALGORITHM) {
        verifier.compute(Algorithm::parse(name)?);
    }
    let size = verifier.expected_bytes;
    let pending = store::write_part(client, upload, number, size, verifier.watch(source)).await.map_err(translate)?;
    pending.commit(verifier.finish()?).await.map_err(translate)
}

fn part_number(stated: Option<i32>) -> S3Result<u32> {
    let number = stated.and_then(|number| u32::try_from(number).ok()).filter(|number| (1..=MAX_PARTS).contains(number));
    number.ok_or_else(|| s3_error!(InvalidArgument, "a part's number must be from 1 to {MAX_PARTS}"))
}

pub(super) async fn abort_multipart_upload(
    client: &Client,
    request: S3Request<AbortMultipartUploadInput>,
) -> S3Result<AbortMultipartUploadOutput> {
    let AbortMultipartUploadInput { bucket, key, upload_id, .. } = &request.input;
    store::abort_multipart(client, &upload_name(bucket, key, upload_id)?).await.map_err(translate)?;
    Ok(Default::default())
}

pub(super) async fn complete_multipart_upload(
    client: &Client,
    request: S3Request<CompleteMultipartUploadInput>,
) -> S3Result<CompleteMultipartUploadOutput> {
    let CompleteMultipartUploadInput { bucket, key, upload_id, multipart_upload, mpu_object_size, .. } = request.input;
    let upload = upload_name(&bucket, &key, &upload_id)?;
    let listed = multipart_upload.and_then(|upload| upload.parts).unwrap_or_default();
    let chosen = choose(&listed)?;
    let etag = etag_of(&chosen)?;
    let stored = match store::choose_parts(client, &upload, &chosen).await.map_err(translate)? {
        Completion::Done(stored) if stored.etag == etag => stored,
        Completion::Done(_) => return Err(s3_error!(NoSuchUpload, "the upload has been completed with other parts")),
        Completion::Ready(ready) => {
            check_parts(&ready.parts, &listed, mpu_object_size)?;
            let digests = Digests { etag, checksums: checksums_of(&ready, &request.headers)? };
            let condition = condition(client, &bucket, &key, &request.headers).await?;
            ready.commit(digests, condition).await.map_err(translate)?
        }
    };
    let scheme = request.extensions.get::<http::uri::Scheme>().map_or("http", |scheme| scheme.as_str());
    let output = CompleteMultipartUploadOutput {
        location: text(&request.headers, "host").map(|host| format!("{scheme}://{host}{}", request.uri.path())),
        bucket: Some(bucket),
        key: Some(key),
        version_id: versions::id_of(&stored),
        e_tag: Some(ETag::Strong(stored.etag)),
        checksum_type: stored.checksums.get(TYPE).cloned().map(Into::into),
        ..Default::default()
    };
    Ok(with_checksums!(stored.checksums, output))
}

/// The number and ETag of each part.
fn choose(listed: &[CompletedPart]) -> S3Result<Vec<(u32, String)>> {
    let named = |part: &CompletedPart| {
        let etag = part.e_tag.as_ref().ok_or_else(|| s3_error!(MalformedXML, "each part needs its ETag"))?;
        Ok((part_number(part.part_number)?, etag.value().to_owned()))
    };
    let chosen = listed.iter().map(named).collect::<S3Result<Vec<_>>>()?;
    if chosen.is_empty() {
        return Err(s3_error!(MalformedXML, "name at least one part"));
    }
    if !chosen.is_sorted_by(|earlier, later| earlier.0 < later.0) {
        return Err(s3_error!(InvalidPartOrder, "the parts must be in the order of their numbers"));
    }
    Ok(chosen)
}

/// A multipart object's ETag, which is the MD5 of the parts' MD5s followed by their number.
fn etag_of(chosen: &[(u32, String)]) -> S3Result<String> {
    let mut md5 = Md5::new();
    for (number, etag) in chosen {
        md5.update(
            &hex_simd::decode_to_vec(etag).map_err(|_| s3_error!(InvalidPart, "part {number} has another ETag"))?,
        );
    }
    Ok(format!("{}-{}", hex(&md5.finalize()), chosen.len()))
}

fn check_parts(parts: &[PartInfo], listed: &[CompletedPart], stated_bytes: Option<i64>) -> S3Result {
    for (part, listed) in parts.iter().zip(listed) {
        if checksums_in!(listed).iter().any(|(name, value)| part.checksums.get(name) != Some(value)) {
            return Err(s3_error!(InvalidPart, "part {} has another checksum", part.number));
        }
    }
    if let Some(small) = parts.iter().rev().skip(1).find(|part| part.size < MIN_PART_BYTES) {
        return Err(s3_error!(EntityTooSmall, "part {} is under 5 MiB, and is not the last", small.number));
    }
    let size: u64 = parts.iter().map(|part| part.size).sum();
    match stated_bytes {
        Some(stated) if stated != size as i64 => {
            Err(s3_error!(InvalidRequest, "the parts have {size} bytes, not {stated}"))
        }
        _ => Ok(()),
    }
}

/// Works out the object's checksum, if the upload or its completion asks for one. It fails if the request states a
/// different value.
fn checksums_of(ready: &ChosenParts, headers: &HeaderMap) -> S3Result<Fields> {
    let (notes, stated) = (&ready.upload.notes, stated_checksums(headers));
    if notes.get(TYPE).zip(text(headers, TYPE)).is_some_and(|(begun, asked)| begun != asked) {
        return Err(s3_error!(InvalidRequest, "the upload was begun with another {TYPE}"));
    }
    let Some(name) = notes.get(ALGORITHM).or(stated.keys().next()) else { return Ok(Fields::new()) };
    let algorithm = Algorithm::parse(name)?;
    let checksum_type = algorithm.choose_type(notes.get(TYPE).map(String::as_str).or(text(headers, TYPE)))?;
    let checksum = algorithm.combine(&ready.parts, checksum_type);
    let checksum = checksum.ok_or_else(|| s3_error!(InvalidRequest, "not every part has a {}", algorithm.name()))?;
    // A client may leave the number of parts off the end of the value.
    let is_right = |value: &str| value == checksum || Some(value) == checksum.split('-').next();
    if let Some((name, _)) = stated.iter().find(|(name, value)| **name != algorithm.header() || !is_right(value)) {
        return Err(s3_error!(BadDigest, "the object does not match its {name}"));
    }
    Ok(Fields::from([(algorithm.header(), checksum), (TYPE.to_owned(), checksum_type.to_owned())]))
}
