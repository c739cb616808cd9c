//! S3's operations that store and delete whole objects.

use capstan_client::{Client, Error};
use s3s::{S3Request, S3Result, dto, dto::*, s3_error};

use super::{
    checksums::{FULL_OBJECT, TYPE, with_checksums},
    description::{condition, description},
    errors::translate,
    verifier::{self, BodyVerifier},
};
use crate::store::{self, Condition, Digests};

const MAX_DELETED_KEYS: usize = 1000;

pub(super) async fn put_object(client: &Client, request: S3Request<PutObjectInput>) -> S3Result<PutObjectOutput> {
    let PutObjectInput { bucket, key, body, .. } = request.input;
    let description = description(&key, &request.headers)?;
    let condition = condition(client, &bucket, &key, &request.headers).await?;
    let mut verifier = BodyVerifier::of_body(&request.headers, request.trailing_headers)?;
    let pending =
        store::write_object(client, &bucket, &key, verifier.watch(verifier::source(body))).await.map_err(translate)?;
    let stored = pending.commit(description, of_whole(verifier.finish()?), condition).await.map_err(translate)?;
    let checksum_type = stored.checksums.get(TYPE).cloned().map(Into::into);
    let output = PutObjectOutput { e_tag: Some(ETag::Strong(stored.etag)), checksum_type, ..Default::default() };
    Ok(with_checksums!(stored.checksums, output))
}

/// Marks any checksums as covering the whole object's bytes.
pub(super) fn of_whole(mut digests: Digests) -> Digests {
    if !digests.checksums.is_empty() {
        digests.checksums.insert(TYPE.to_owned(), FULL_OBJECT.to_owned());
    }
    digests
}

pub(super) async fn delete_object(
    client: &Client,
    request: S3Request<DeleteObjectInput>,
) -> S3Result<DeleteObjectOutput> {
    let DeleteObjectInput { bucket, key, .. } = &request.input;
    let condition = condition(client, bucket, key, &request.headers).await?;
    let outcomes = store::delete_many(client, bucket, &[(key.clone(), condition.clone())]).await;
    deleted(outcomes.and_then(|outcomes| outcomes.into_iter().collect()), &condition)?;
    Ok(Default::default())
}

pub(super) async fn delete_objects(
    client: &Client,
    request: S3Request<DeleteObjectsInput>,
) -> S3Result<DeleteObjectsOutput> {
    let Delete { objects, quiet } = request.input.delete;
    if !(1..=MAX_DELETED_KEYS).contains(&objects.len()) {
        return Err(s3_error!(MalformedXML, "name from 1 to {MAX_DELETED_KEYS} keys"));
    }
    let mut keys = Vec::new();
    for ObjectIdentifier { key, e_tag, version_id, size, last_modified_time } in objects {
        if version_id.is_some_and(|version| version != "null") || size.is_some() || last_modified_time.is_some() {
            return Err(s3_error!(NotImplemented, "deleting by version, size or time is not implemented"));
        }
        keys.push((key, e_tag.map_or(Condition::Always, |tag| Condition::Matches(tag.into_value()))));
    }
    let outcomes = store::delete_many(client, &request.input.bucket, &keys).await.map_err(translate)?;
    let (mut gone, mut errors) = (Vec::new(), Vec::new());
    for ((key, condition), outcome) in keys.into_iter().zip(outcomes) {
        match deleted(outcome, &condition) {
            Ok(()) => gone.push(DeletedObject { key: Some(key), ..Default::default() }),
            Err(error) => errors.push(dto::Error {
                key: Some(key),
                code: Some(error.code().as_str().to_owned()),
                message: error.message().map(String::from),
                version_id: None,
            }),
        }
    }
    Ok(DeleteObjectsOutput {
        deleted: (quiet != Some(true)).then_some(gone),
        errors: Some(errors),
        ..Default::default()
    })
}

/// In S3, deleting a key that has no object succeeds, unless a condition asked for one.
fn deleted(outcome: Result<(), Error>, condition: &Condition) -> S3Result {
    match (outcome, condition) {
        (Err(Error::NoSuchObject(_)), Condition::Always | Condition::Absent) => Ok(()),
        (outcome, _) => outcome.map_err(translate),
    }
}

/// No object has tags, but the AWS CLI asks before it copies one.
pub(super) async fn get_object_tagging(
    client: &Client,
    request: S3Request<GetObjectTaggingInput>,
) -> S3Result<GetObjectTaggingOutput> {
    client.stat(&request.input.bucket, &request.input.key).await.map_err(translate)?;
    Ok(Default::default())
}
