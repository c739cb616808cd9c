//! S3's operations that store whole objects.

use capstan_client::{Client, ObjectInfo};
use capstan_proto::v1::UploadOrigin;
use http::HeaderMap;
use s3s::{S3Request, S3Result, dto::*};

use super::{
    checksums::{FULL_OBJECT, TYPE, with_checksums},
    description::{condition, description},
    errors::translate,
    verifier::{self, BodyVerifier, Source},
    versions,
};
use crate::store::{self, Digests};

pub(super) async fn put_object(client: &Client, request: S3Request<PutObjectInput>) -> S3Result<PutObjectOutput> {
    let PutObjectInput { bucket, key, body, .. } = request.input;
    let verifier = BodyVerifier::of_body(&request.headers, request.trailing_headers)?;
    let stored = store_object(
        client,
        (&bucket, &key),
        UploadOrigin::Unspecified,
        &request.headers,
        verifier,
        verifier::source(body),
    )
    .await?;
    let checksum_type = stored.checksums.get(TYPE).cloned().map(Into::into);
    let version_id = versions::id_of(&stored);
    let output =
        PutObjectOutput { version_id, e_tag: Some(ETag::Strong(stored.etag)), checksum_type, ..Default::default() };
    Ok(with_checksums!(stored.checksums, output))
}

/// Stores the body of a PUT or the file of a form, as `headers` describe it.
pub(super) async fn store_object(
    client: &Client,
    (bucket, key): (&str, &str),
    origin: UploadOrigin,
    headers: &HeaderMap,
    mut verifier: BodyVerifier,
    source: Source,
) -> S3Result<ObjectInfo> {
    let description = description(client, bucket, key, headers).await?;
    let condition = condition(client, bucket, key, headers).await?;
    let stated = store::Stated { size: verifier.expected_bytes, origin };
    let pending =
        store::write_stated(client, (bucket, key), stated, verifier.watch(source)).await.map_err(translate)?;
    pending.commit(description, of_whole(verifier.finish()?), condition).await.map_err(translate)
}

/// Marks any checksums as covering the whole object's bytes.
pub(super) fn of_whole(mut digests: Digests) -> Digests {
    if !digests.checksums.is_empty() {
        digests.checksums.insert(TYPE.to_owned(), FULL_OBJECT.to_owned());
    }
    digests
}
