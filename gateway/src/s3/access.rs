//! Checks that a request's key has the right to its operation, and reserves memory for its body.

use std::sync::Arc;

use async_trait::async_trait;
use capstan_client::admin::AccessKey;
use capstan_proto::names::excerpt;
use http::{HeaderMap, Method};
use s3s::{
    S3Request, S3Result,
    access::{S3Access, S3AccessContext},
    auth::{S3Auth, SecretKey},
    dto::DeleteObjectsInput,
    s3_error,
};

use super::{
    acl, head,
    operations::{Right, right_for},
    routes::Route,
    signature::{Verified, find_key, signer},
};
use crate::{
    store::AccessKeys,
    upload_memory::{Progress, Reservation, UploadMemory},
};

#[derive(Clone)]
pub(super) struct Authorizer {
    pub(super) keys: Arc<AccessKeys>,
    upload_memory: Arc<UploadMemory>,
}

impl Authorizer {
    pub(super) fn new(keys: Arc<AccessKeys>, upload_memory: Arc<UploadMemory>) -> Self {
        Self { keys, upload_memory }
    }

    /// Waits for the share of an upload of `bytes`, or of unknown length.
    pub(super) async fn reserve_memory(&self, bytes: Option<u64>, progress: &Progress) -> S3Result<Reservation> {
        let share = self.upload_memory.reserve(bytes, progress).await;
        share.ok_or_else(|| s3_error!(SlowDown, "too many uploads are under way; try again"))
    }
}

/// Refuses unless `key` has a right to `name`, which is an object's key, a listing's prefix, or empty for the bucket.
pub(super) fn require(key: &AccessKey, right: Right, operation: &str, bucket: &str, name: &str) -> S3Result {
    let may_write = |name| key.may_read_under(bucket, name) && key.may_upload(bucket, name);
    let is_allowed = match right {
        Right::AnyKey => true,
        Right::Use => key.may_use(bucket),
        Right::Read | Right::List => key.may_read_under(bucket, name),
        Right::Write => may_write(name),
        Right::Upload => key.may_upload(bucket, name),
        Right::ReadOrUpload => key.may_read_under(bucket, name) || key.may_upload(bucket, name),
        Right::WriteNamed => may_write(&key.prefix),
        Right::MakeBuckets => key.may_make_buckets(),
    };
    let limit = match () {
        () if is_allowed => return Ok(()),
        () if !name.starts_with(&key.prefix) => format!("; it is limited to the prefix {}", excerpt(&key.prefix)),
        () if key.write_only => "; it may only upload".to_owned(),
        () => String::new(),
    };
    Err(s3_error!(AccessDenied, "this key has no right to {operation} in the bucket {bucket}{limit}"))
}

/// Refuses an upload that states a lock or a public ACL, unless `key` could also set that afterwards. A key that may only
/// upload is given to strangers, who must not be able to publish, or to store what nobody can remove.
pub(super) fn require_for_headers(key: &AccessKey, headers: &HeaderMap, bucket: &str, name: &str) -> S3Result {
    if headers.keys().any(|header| header.as_str().starts_with("x-amz-object-lock-")) {
        require(key, Right::Write, "lock an object", bucket, name)?;
    }
    if key.write_only && acl::is_public(headers, None)? {
        require(key, Right::Write, "make an object public", bucket, name)?;
    }
    Ok(())
}

#[async_trait]
impl S3Auth for Authorizer {
    async fn get_secret_key(&self, access_key: &str) -> S3Result<SecretKey> {
        Ok(find_key(&self.keys, access_key).await?.secret_key.as_str().into())
    }
}

#[async_trait]
impl S3Access for Authorizer {
    /// Runs once the signature has been checked, and before the body is read.
    async fn check(&self, request: &mut S3AccessContext<'_>) -> S3Result {
        let extensions = request.extensions_mut();
        let key = extensions.get::<Verified>().and_then(|verified| verified.key.clone());
        let key = key.ok_or_else(|| s3_error!(AccessDenied, "this request must be signed"))?;
        let validated_as = extensions.get::<&Route>().map(|route| route.operation);
        let progress = extensions.get::<Progress>().cloned().unwrap_or_default();
        let (operation, bucket) = (request.s3_op().name(), request.s3_path().get_bucket_name().unwrap_or_default());
        let right = right_for(operation).ok_or_else(|| s3_error!(NotImplemented, "{operation} is not implemented"))?;
        if validated_as != Some(operation) {
            // `s3s` has parsed the request as another operation than the one that it was validated as.
            return Err(s3_error!(InvalidURI, "the slash after a bucket's name must not be escaped"));
        }
        let object = request.s3_path().get_object_key();
        let mut parameters = form_urlencoded::parse(request.uri().query().unwrap_or_default().as_bytes());
        let listed = parameters.find(|(name, _)| name == "prefix").map(|(_, prefix)| prefix);
        let name = if matches!(right, Right::List) { listed.as_deref() } else { object };
        require(&key, right, operation, bucket, name.unwrap_or_default())?;
        require_for_headers(&key, request.headers(), bucket, name.unwrap_or_default())?;
        if [Method::PUT, Method::POST].contains(request.method()) {
            // These operations read objects whose length is not known yet, so they reserve the largest share.
            let reads = ["CopyObject", "UploadPartCopy", "CompleteMultipartUpload"].contains(&operation);
            let stated = head::expected_bytes(request.headers());
            let share = self.reserve_memory(stated.filter(|_| !reads), &progress).await?;
            request.extensions_mut().insert(Arc::new(share));
        }
        request.extensions_mut().insert(key);
        Ok(())
    }

    /// One key that is out of reach refuses the whole request, so nothing is deleted.
    async fn delete_objects(&self, request: &mut S3Request<DeleteObjectsInput>) -> S3Result {
        let (key, DeleteObjectsInput { bucket, delete, .. }) = (signer(&request.extensions), &request.input);
        delete.objects.iter().try_for_each(|object| require(key, Right::Write, "DeleteObjects", bucket, &object.key))
    }
}
