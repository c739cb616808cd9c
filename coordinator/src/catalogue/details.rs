//! Checks the properties that users give objects and buckets, and the conditions on changing them, and builds the
//! commands that update or delete them.

use capstan_proto::{
    failure::Failure,
    limits::{MAX_CORS_BYTES, MAX_DELETE_OBJECTS, MAX_KEY_BYTES, MAX_METADATA_BYTES, MAX_NOTE_BYTES, MAX_OBJECT_TAGS},
    names,
    v1::{self, Reason, condition::Test, update_object_request::Update},
};

use super::{
    command::{Change, Condition, DeleteObjects, Digests, Target, UpdateBucket, UpdateObject},
    errors::{check_id, no_such_object, require},
    records::{Description, Metadata, Object},
    versions::check_lock,
};

const DEFAULT_CONTENT_TYPE: &str = "application/octet-stream";

impl Description {
    pub(crate) fn checked(given: v1::Description) -> Result<Self, Failure> {
        let v1::Description { content_type, metadata: fields, public, lock, tags } = given;
        let content_type = if content_type.is_empty() { DEFAULT_CONTENT_TYPE.to_owned() } else { content_type };
        names::check_content_type(&content_type)?;
        names::check_fields("metadata", &fields, MAX_METADATA_BYTES)?;
        names::check_tags(&tags, MAX_OBJECT_TAGS)?;
        Ok(Self { content_type, metadata: Metadata { fields, tags }, public, lock: check_lock(lock)? })
    }
}

impl Digests {
    pub(super) fn checked(given: Option<v1::Digests>) -> Result<Self, Failure> {
        let v1::Digests { etag, checksums } = given.unwrap_or_default();
        names::check_etag(&etag)?;
        names::check_fields("checksums", &checksums, MAX_NOTE_BYTES)?;
        Ok(Self { etag: Some(etag).filter(|etag| !etag.is_empty()), checksums })
    }
}

impl Condition {
    pub(super) fn checked(given: Option<v1::Condition>) -> Result<Self, Failure> {
        Ok(match given.and_then(|condition| condition.test) {
            None => Self::default(),
            Some(Test::Exists(exists)) => Self { exists: Some(exists), etag: None },
            Some(Test::Etag(etag)) => {
                require!(etag.len() <= MAX_KEY_BYTES, "{} is too long for an ETag", names::excerpt(&etag));
                Self { exists: Some(true), etag: Some(etag) }
            }
        })
    }

    pub(super) fn test(&self, bucket: &str, key: &str, current: Option<&Object>) -> Result<(), Failure> {
        let complaint = match current {
            None if self.exists == Some(true) => return Err(no_such_object(bucket, key)),
            Some(_) if self.exists == Some(false) => "exists already",
            Some(object) if self.etag.as_ref().is_some_and(|etag| *etag != object.shown_etag()) => "has another ETag",
            _ => return Ok(()),
        };
        let message = format!("the object {} {complaint}; nothing was changed", names::excerpt(key));
        Err(Failure::new(Reason::PreconditionFailed, message))
    }
}

pub(crate) fn update_bucket(request: v1::UpdateBucketRequest) -> Result<Change, Failure> {
    let v1::UpdateBucketRequest { request_id, name, public, cors } = request;
    check_id("request", request_id)?;
    names::check_bucket(&name)?;
    let cors_bytes = cors.as_ref().map_or(0, |cors| cors.len());
    require!(cors_bytes <= MAX_CORS_BYTES, "the CORS rules take {cors_bytes} bytes; the limit is {MAX_CORS_BYTES}");
    Ok(Change::UpdateBucket(UpdateBucket { request_id, name, public, cors: cors.map(Vec::from) }))
}

impl Target {
    fn checked(key: String, condition: Option<v1::Condition>, serial: Option<u64>) -> Result<Self, Failure> {
        names::check_key(&key)?;
        Ok(Self { key, condition: Condition::checked(condition)?, serial })
    }
}

pub(crate) fn update_object(request: v1::UpdateObjectRequest) -> Result<Change, Failure> {
    let v1::UpdateObjectRequest { request_id, bucket, key, condition, update, serial } = request;
    check_id("request", request_id)?;
    names::check_bucket(&bucket)?;
    let (public, description) = match update.ok_or_else(|| Failure::invalid("the request changes nothing"))? {
        Update::Public(public) => (public, None),
        Update::Description(description) => {
            require!(description.tags.is_empty(), "an object's tags are changed with SetObjectTags");
            (description.public, Some(Description::checked(description)?))
        }
    };
    require!(description.as_ref().is_none_or(|it| it.lock.is_none()), "a lock is changed by `SetLock`");
    let target = Target::checked(key, condition, serial)?;
    Ok(Change::UpdateObject(UpdateObject { request_id, bucket, target, public, description }))
}

pub(crate) fn delete_objects(request: v1::DeleteObjectsRequest) -> Result<Change, Failure> {
    let v1::DeleteObjectsRequest { request_id, bucket, targets, always_mark, bypass_governance } = request;
    check_id("request", request_id)?;
    names::check_bucket(&bucket)?;
    require!(targets.len() <= MAX_DELETE_OBJECTS, "delete at most {MAX_DELETE_OBJECTS} objects at a time");
    let targets = targets.into_iter().map(|target| Target::checked(target.key, target.condition, target.serial));
    let targets = targets.collect::<Result<_, _>>()?;
    Ok(Change::DeleteObjects(DeleteObjects { request_id, bucket, targets, always_mark, bypass_governance }))
}
