//! Changes to buckets and objects that move no data: access, CORS rules, metadata and deletion.

use super::details::{Condition, Description};
use bytes::Bytes;
use capstan_client::{
    Client, Error, ObjectInfo, Result, VersionId,
    internal::{self, TIMEOUT, connection, no_such_object, quoted_name, update_object},
};
use capstan_proto::{
    ids::random_id,
    limits::MAX_DELETE_OBJECTS,
    names,
    v1::{self, Reason, delete_objects_request::Target, update_object_request::Update},
};

/// Replaces a bucket's CORS rules, which the cluster stores as up to 64 KiB of opaque bytes.
pub async fn set_bucket_cors(client: &Client, name: &str, rules: Bytes) -> Result<()> {
    let (name, cors) = (name.to_owned(), Some(rules));
    let request = &v1::UpdateBucketRequest { request_id: random_id(), name, cors, ..Default::default() };
    connection(client)
        .catalogue(TIMEOUT, |mut rpc| async move { rpc.update_bucket(request.clone()).await })
        .await
        .map(drop)
}

/// Changes whether anyone may read an object, or one of its versions once that is current.
pub async fn set_object_public(
    client: &Client,
    bucket: &str,
    key: &str,
    version: Option<VersionId>,
    public: bool,
) -> Result<()> {
    update_object(client, bucket, key, version, Update::Public(public), None).await.map(drop)
}

/// Replaces an object's content type, metadata and access, and sets its time modified.
pub async fn replace_description(
    client: &Client,
    bucket: &str,
    key: &str,
    description: Description,
    condition: Condition,
) -> Result<ObjectInfo> {
    update_object(client, bucket, key, None, Update::Description(description.for_key(key)?), condition.into_wire())
        .await
}

/// A key to delete, or one of its versions to remove for good.
#[derive(Clone, Debug, Default)]
pub struct DeleteTarget {
    pub key: String,
    pub condition: Condition,
    pub version: Option<VersionId>,
}

/// `DeleteObjectsRequest` in `catalogue.proto` describes the fields.
#[derive(Clone, Copy, Debug, Default)]
pub struct DeleteOptions {
    pub always_mark: bool,
    pub bypass_governance: bool,
}

/// The delete marker that a delete has added, or the version that it has removed. It is empty without versioning.
pub type Deletion = v1::Deletion;

/// Deletes up to 250 targets in a commit, and returns the outcome for each. If the whole call fails, some
/// may have been deleted.
pub async fn delete_many(
    client: &Client,
    bucket: &str,
    targets: &[DeleteTarget],
    DeleteOptions { always_mark, bypass_governance }: DeleteOptions,
) -> Result<Vec<Result<Deletion>>> {
    // Release 0.1.0 would take any version for the current one, so no id is sent for a bucket without versioning.
    let sends_ids = targets.iter().any(|target| target.version.is_some())
        && client.bucket(bucket).await?.versioning.state() != v1::VersioningState::Off;
    let check = |DeleteTarget { key, version, .. }: &DeleteTarget| match version {
        Some(id) if !sends_ids && *id != VersionId::NULL => Err(no_such_object(bucket, key)),
        _ => names::check_key(key).map_err(internal::error),
    };
    let to_wire = |DeleteTarget { key, condition, version }| Target {
        key,
        condition: condition.into_wire(),
        serial: version.filter(|_| sends_ids).map(|id| id.0),
    };
    let mut outcomes = Vec::new();
    while let Some(batch) = targets[outcomes.len()..].chunks(MAX_DELETE_OBJECTS).next() {
        let request = &v1::DeleteObjectsRequest {
            request_id: random_id(),
            bucket: bucket.to_owned(),
            targets: batch.iter().filter(|target| check(target).is_ok()).cloned().map(to_wire).collect(),
            always_mark,
            bypass_governance,
        };
        let reply = connection(client)
            .catalogue(TIMEOUT, |mut rpc| async move { rpc.delete_objects(request.clone()).await })
            .await?;
        let (mut refusals, mut deletions) = (reply.refusals(), reply.deletions.iter().copied());
        for target in batch {
            match check(target).map(|()| (refusals.next(), deletions.next().unwrap_or_default())) {
                // Objects with many parts have filled the commit, so the rest go in the next batch. A commit always
                // takes its first key, so the loop makes progress.
                Ok((Some(Reason::Unavailable), _)) => break,
                Ok((refusal, deletion)) => outcomes.push(outcome(bucket, &target.key, refusal).map(|()| deletion)),
                Err(error) => outcomes.push(Err(error)),
            }
        }
    }
    Ok(outcomes)
}

fn outcome(bucket: &str, key: &str, refusal: Option<Reason>) -> Result<()> {
    let name = || quoted_name(bucket, key);
    match refusal {
        Some(Reason::Unspecified) => Ok(()),
        Some(Reason::NoSuchObject) => Err(no_such_object(bucket, key)),
        Some(Reason::PreconditionFailed) => {
            Err(Error::PreconditionFailed(format!("{} does not meet the condition, and stays", name())))
        }
        Some(Reason::Forbidden) => {
            Err(Error::Forbidden(format!("that version of {} is locked by its retention or a legal hold", name())))
        }
        _ => Err(Error::Other(format!("{} was not removed", name()))),
    }
}
