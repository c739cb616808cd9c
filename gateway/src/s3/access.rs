//! Checks that a request's key has the right to its operation, and reserves memory for its body.

use std::sync::Arc;

use async_trait::async_trait;
use http::Method;
use s3s::{
    S3Result,
    access::{S3Access, S3AccessContext},
    auth::{S3Auth, SecretKey},
    s3_error,
};

use super::{
    head,
    operations::{Right, right_for},
    routes::Route,
    signature::{Verified, find_key},
};
use crate::{
    store::AccessKeys,
    upload_memory::{Progress, UploadMemory},
};

/// The memory for the buffers of all S3 uploads together.
const UPLOAD_MEMORY_MIB: u32 = 2048;

#[derive(Clone)]
pub(super) struct Authorizer {
    keys: Arc<AccessKeys>,
    upload_memory: Arc<UploadMemory>,
}

impl Authorizer {
    pub(super) fn new(keys: Arc<AccessKeys>) -> Self {
        Self { keys, upload_memory: UploadMemory::new(UPLOAD_MEMORY_MIB) }
    }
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
        let is_allowed = match right {
            Right::AnyKey => true,
            Right::Read => key.may_read(bucket),
            Right::Write => key.may_write(bucket),
            Right::MakeBuckets => key.may_make_buckets(),
        };
        if !is_allowed {
            return Err(s3_error!(AccessDenied, "this key has no right to {operation} in the bucket {bucket}"));
        }
        if [Method::PUT, Method::POST].contains(request.method()) {
            // These operations read objects whose length is not known yet, so they reserve the largest share.
            let reads = ["CopyObject", "UploadPartCopy", "CompleteMultipartUpload"].contains(&operation);
            let has_no_length = request.headers().contains_key("transfer-encoding");
            let stated = head::body_bytes(request.headers()).or((!has_no_length).then_some(0));
            let share = self.upload_memory.reserve(stated.filter(|_| !reads), &progress).await;
            let share = share.ok_or_else(|| s3_error!(SlowDown, "too many uploads are under way; try again"))?;
            request.extensions_mut().insert(Arc::new(share));
        }
        request.extensions_mut().insert(key);
        Ok(())
    }
}
