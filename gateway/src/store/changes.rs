//! Changes to buckets and objects that move no data: access, CORS rules, metadata and deletion.

use super::details::{Condition, Description};
use bytes::Bytes;
use capstan_client::{
    Access, Client, Error, ObjectInfo, Result,
    internal::{self, TIMEOUT, check_name, connection, no_such_object, object_info, quoted_name},
};
use capstan_proto::{
    ids::random_id,
    limits::MAX_DELETE_OBJECTS,
    names,
    v1::{self, Reason, delete_objects_request::Target, update_object_request::Update},
};

/// Changes who may read a bucket.
pub async fn set_bucket_access(client: &Client, name: &str, access: Access) -> Result<()> {
    update_bucket(client, name, Some(access == Access::Public), None).await
}

/// Replaces a bucket's CORS rules, which the cluster stores as up to 64 KiB of opaque bytes.
pub async fn set_bucket_cors(client: &Client, name: &str, rules: Bytes) -> Result<()> {
    update_bucket(client, name, None, Some(rules)).await
}

async fn update_bucket(client: &Client, name: &str, public: Option<bool>, cors: Option<Bytes>) -> Result<()> {
    let request = &v1::UpdateBucketRequest { request_id: random_id(), name: name.to_owned(), public, cors };
    connection(client)
        .catalogue(TIMEOUT, |mut rpc| async move { rpc.update_bucket(request.clone()).await })
        .await
        .map(drop)
}

/// Changes whether anyone may read an object.
pub async fn set_object_public(client: &Client, bucket: &str, key: &str, public: bool) -> Result<()> {
    update_object(client, bucket, key, Update::Public(public), Condition::Always).await.map(drop)
}

/// Replaces an object's content type, metadata and access, and sets its time modified.
pub async fn replace_description(
    client: &Client,
    bucket: &str,
    key: &str,
    description: Description,
    condition: Condition,
) -> Result<ObjectInfo> {
    let metadata = description.metadata.clone();
    let object = update_object(client, bucket, key, Update::Description(description.for_key(key)?), condition).await?;
    Ok(object_info(v1::Object { metadata, ..object }))
}

async fn update_object(
    client: &Client,
    bucket: &str,
    key: &str,
    update: Update,
    condition: Condition,
) -> Result<v1::Object> {
    check_name(bucket, key)?;
    let (bucket, key, condition) = (bucket.to_owned(), key.to_owned(), condition.into_wire());
    let request = &v1::UpdateObjectRequest { request_id: random_id(), bucket, key, condition, update: Some(update) };
    let reply = connection(client)
        .catalogue(TIMEOUT, |mut rpc| async move { rpc.update_object(request.clone()).await })
        .await?;
    Ok(reply.object.unwrap_or_default())
}

/// Removes objects, up to 250 in a commit, and returns the outcome for each. If the whole call fails, some objects may
/// have been removed.
pub async fn delete_many(client: &Client, bucket: &str, keys: &[(String, Condition)]) -> Result<Vec<Result<()>>> {
    let mut outcomes = Vec::new();
    while let Some(batch) = keys[outcomes.len()..].chunks(MAX_DELETE_OBJECTS).next() {
        let targets = batch.iter().filter(|(key, _)| names::check_key(key).is_ok());
        let targets = targets.cloned().map(|(key, condition)| Target { key, condition: condition.into_wire() });
        let targets = targets.collect();
        let request = &v1::DeleteObjectsRequest { request_id: random_id(), bucket: bucket.to_owned(), targets };
        let reply = connection(client)
            .catalogue(TIMEOUT, |mut rpc| async move { rpc.delete_objects(request.clone()).await })
            .await?;
        let mut refusals = reply.refusals();
        for (key, _) in batch {
            match names::check_key(key).map(|()| refusals.next()) {
                // Objects with many parts have filled the commit, so the rest go in the next batch. A commit always
                // takes its first key, so the loop makes progress.
                Ok(Some(Reason::Unavailable)) => break,
                Ok(refusal) => outcomes.push(outcome(bucket, key, refusal)),
                Err(failure) => outcomes.push(Err(internal::error(failure))),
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
        _ => Err(Error::Other(format!("{} was not removed", name()))),
    }
}
