//! S3's operations that delete objects and versions.

use capstan_client::{Client, Error, VersionId};
use http::Extensions;
use s3s::{S3Request, S3Result, dto, dto::*, s3_error};

use super::{description::condition, errors::translate, locks, versions};
use crate::store::{self, Condition, DeleteOptions, DeleteTarget, Deletion};

const MAX_DELETED_KEYS: usize = 1000;

pub(super) async fn delete_object(
    client: &Client,
    request: S3Request<DeleteObjectInput>,
) -> S3Result<DeleteObjectOutput> {
    let DeleteObjectInput { bucket, key, version_id, bypass_governance_retention, .. } = request.input;
    let version = versions::parse_id(version_id.as_deref())?;
    let target = DeleteTarget { condition: condition(client, &bucket, &key, &request.headers).await?, key, version };
    let options = options(bypass_governance_retention, &request.extensions);
    let outcome = store::delete_many(client, &bucket, std::slice::from_ref(&target), options).await;
    let deletion = deleted(outcome.and_then(|mut outcomes| outcomes.remove(0)), &target)?;
    Ok(DeleteObjectOutput {
        delete_marker: deletion.delete_marker.then_some(true),
        version_id: deletion.serial.map(|serial| VersionId(serial).to_string()).or(version_id),
        ..Default::default()
    })
}

pub(super) async fn delete_objects(
    client: &Client,
    request: S3Request<DeleteObjectsInput>,
) -> S3Result<DeleteObjectsOutput> {
    let DeleteObjectsInput { bucket, delete: Delete { objects, quiet }, bypass_governance_retention, .. } =
        request.input;
    if !(1..=MAX_DELETED_KEYS).contains(&objects.len()) {
        return Err(s3_error!(MalformedXML, "name from 1 to {MAX_DELETED_KEYS} keys"));
    }
    let (mut targets, mut gone, mut errors) = (Vec::new(), Vec::new(), Vec::new());
    let mut refuse = |key, version_id, error: s3s::S3Error| {
        let (code, message) = (Some(error.code().as_str().to_owned()), error.message().map(String::from));
        errors.push(dto::Error { key: Some(key), code, message, version_id });
    };
    for ObjectIdentifier { key, e_tag, version_id, size, last_modified_time } in objects {
        if size.is_some() || last_modified_time.is_some() {
            return Err(s3_error!(NotImplemented, "deleting by size or time is not implemented"));
        }
        let condition = e_tag.map_or(Condition::Always, |tag| Condition::Matches(tag.into_value()));
        match versions::parse_id(version_id.as_deref().filter(|id| !id.is_empty())) {
            Ok(version) => targets.push(DeleteTarget { key, condition, version }),
            Err(_) => refuse(key, version_id, s3_error!(NoSuchVersion, "that is not a version's id")),
        }
    }
    let options = options(bypass_governance_retention, &request.extensions);
    let outcomes = store::delete_many(client, &bucket, &targets, options).await.map_err(translate)?;
    for (target, outcome) in targets.into_iter().zip(outcomes) {
        let version_id = target.version.map(|id| id.to_string());
        match deleted(outcome, &target) {
            Ok(Deletion { serial, delete_marker }) => gone.push(DeletedObject {
                key: Some(target.key),
                version_id,
                delete_marker: delete_marker.then_some(true),
                delete_marker_version_id: serial.filter(|_| delete_marker).map(|it| VersionId(it).to_string()),
            }),
            Err(error) => refuse(target.key, version_id, error),
        }
    }
    let deleted = (quiet != Some(true)).then_some(gone);
    Ok(DeleteObjectsOutput { deleted, errors: Some(errors), ..Default::default() })
}

fn options(asks_to_bypass: Option<bool>, extensions: &Extensions) -> DeleteOptions {
    DeleteOptions { always_mark: true, bypass_governance: locks::bypasses(asks_to_bypass, extensions) }
}

/// In S3, deleting what is not there succeeds, unless a condition asked for an object.
fn deleted(outcome: Result<Deletion, Error>, target: &DeleteTarget) -> S3Result<Deletion> {
    match (outcome, &target.condition) {
        (Err(Error::NoSuchObject(_)), Condition::Always | Condition::Absent) => Ok(Deletion::default()),
        (outcome, _) => outcome.map_err(translate),
    }
}
