//! Changes to buckets and objects that move no data.

use bytes::Bytes;
use capstan_proto::{
    ids::random_id,
    limits::MAX_DELETE_OBJECTS,
    names,
    v1::{self, Reason, delete_objects_request::Target, update_object_request::Update},
};

use super::{Condition, Description};
use crate::{
    Access, BucketInfo, Client, Error, ObjectInfo, Result,
    client::{TIMEOUT, check_name, no_such_object},
    info::quoted_name,
};

#[doc(hidden)]
impl Client {
    /// Describes a bucket.
    pub async fn bucket(&self, name: &str) -> Result<BucketInfo> {
        let request = &v1::StatBucketRequest { name: name.to_owned() };
        let reply = self.catalogue(TIMEOUT, |mut rpc| async move { rpc.stat_bucket(request.clone()).await }).await?;
        Ok(BucketInfo::new(reply.bucket.unwrap_or_default()))
    }

    /// Changes who may read a bucket.
    pub async fn set_bucket_access(&self, name: &str, access: Access) -> Result<()> {
        self.update_bucket(name, Some(access == Access::Public), None).await
    }

    /// Stores up to 64 KiB as a bucket's `cors`.
    pub async fn set_bucket_cors(&self, name: &str, rules: Bytes) -> Result<()> {
        self.update_bucket(name, None, Some(rules)).await
    }

    async fn update_bucket(&self, name: &str, public: Option<bool>, cors: Option<Bytes>) -> Result<()> {
        let request = &v1::UpdateBucketRequest { request_id: random_id(), name: name.to_owned(), public, cors };
        self.catalogue(TIMEOUT, |mut rpc| async move { rpc.update_bucket(request.clone()).await }).await.map(drop)
    }

    /// Changes whether anyone may read an object.
    pub async fn set_object_public(&self, bucket: &str, key: &str, public: bool) -> Result<()> {
        self.update_object(bucket, key, Update::Public(public), Condition::Always).await.map(drop)
    }

    /// Replaces all that is said of an object, and sets its time modified.
    pub async fn replace_description(
        &self,
        bucket: &str,
        key: &str,
        description: Description,
        condition: Condition,
    ) -> Result<ObjectInfo> {
        let metadata = description.metadata.clone();
        let object = self.update_object(bucket, key, Update::Description(description.for_key(key)?), condition).await?;
        Ok(ObjectInfo::new(v1::Object { metadata, ..object }))
    }

    async fn update_object(&self, bucket: &str, key: &str, update: Update, condition: Condition) -> Result<v1::Object> {
        check_name(bucket, key)?;
        let (bucket, key, condition) = (bucket.to_owned(), key.to_owned(), condition.into_wire());
        let request =
            &v1::UpdateObjectRequest { request_id: random_id(), bucket, key, condition, update: Some(update) };
        let reply = self.catalogue(TIMEOUT, |mut rpc| async move { rpc.update_object(request.clone()).await }).await?;
        Ok(reply.object.unwrap_or_default())
    }

    /// Removes an object if a condition holds.
    pub async fn delete_if(&self, bucket: &str, key: &str, condition: Condition) -> Result<()> {
        self.delete_many(bucket, &[(key.to_owned(), condition)]).await?.into_iter().collect()
    }

    /// Removes objects, up to 250 to a commit, and says how each fared. If the whole fails, some may have gone.
    pub async fn delete_many(&self, bucket: &str, keys: &[(String, Condition)]) -> Result<Vec<Result<()>>> {
        let mut outcomes = Vec::new();
        while let Some(batch) = keys[outcomes.len()..].chunks(MAX_DELETE_OBJECTS).next() {
            let targets = batch.iter().filter(|(key, _)| names::check_key(key).is_ok());
            let targets = targets.cloned().map(|(key, condition)| Target { key, condition: condition.into_wire() });
            let targets = targets.collect();
            let request = &v1::DeleteObjectsRequest { request_id: random_id(), bucket: bucket.to_owned(), targets };
            let reply =
                self.catalogue(TIMEOUT, |mut rpc| async move { rpc.delete_objects(request.clone()).await }).await?;
            let mut refusals = reply.refusals();
            for (key, _) in batch {
                match names::check_key(key).map(|()| refusals.next()) {
                    // Objects of many parts have filled the commit. It always takes the first.
                    Ok(Some(Reason::Unavailable)) => break,
                    Ok(refusal) => outcomes.push(outcome(bucket, key, refusal)),
                    Err(failure) => outcomes.push(Err(Error::from_failure(failure))),
                }
            }
        }
        Ok(outcomes)
    }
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
