//! Who may do what, and how much may be on its way in at once.

use std::sync::Arc;

use async_trait::async_trait;
use capstan_client::{Client, gateway::AccessKey};
use http::{Extensions, Method};
use s3s::{
    S3Result,
    access::{S3Access, S3AccessContext},
    auth::{S3Auth, SecretKey},
    s3_error,
};

use super::{errors::translate, operations::right_for, routes::Route, screen, signature::Verified};
use crate::upload_memory::{Progress, UploadMemory};

/// For all uploads' buffers.
const UPLOAD_MEMORY_MIB: u32 = 2048;

/// What an operation asks of a key.
#[derive(Clone, Copy)]
pub(super) enum Right {
    AnyKey,
    Read,
    Write,
    MakeBuckets,
}

#[derive(Clone)]
pub(super) struct Guard {
    client: Client,
    upload_memory: Arc<UploadMemory>,
}

impl Guard {
    pub(super) fn new(client: Client) -> Self {
        Self { client, upload_memory: UploadMemory::new(UPLOAD_MEMORY_MIB) }
    }
}

pub(super) async fn find_key(client: &Client, access_key: &str) -> S3Result<Arc<AccessKey>> {
    let key = client.access_key(access_key).await.map_err(translate)?;
    key.ok_or_else(|| s3_error!(InvalidAccessKeyId, "there is no such key; make one with `capstan key create`"))
}

/// The key that signed a request which the guard has let through.
pub(super) fn signer(request: &Extensions) -> &AccessKey {
    request.get::<Arc<AccessKey>>().expect("the guard comes before every operation")
}

#[async_trait]
impl S3Auth for Guard {
    async fn get_secret_key(&self, access_key: &str) -> S3Result<SecretKey> {
        Ok(find_key(&self.client, access_key).await?.secret_key.as_str().into())
    }
}

#[async_trait]
impl S3Access for Guard {
    /// Runs once the signature has been checked, and before the body is read.
    async fn check(&self, request: &mut S3AccessContext<'_>) -> S3Result {
        let extensions = request.extensions_mut();
        let key = extensions.get::<Verified>().and_then(|verified| verified.key.clone());
        let key = key.ok_or_else(|| s3_error!(AccessDenied, "this request must be signed"))?;
        let screened_as = extensions.get::<&Route>().map(|route| route.operation);
        let progress = extensions.get::<Progress>().cloned().unwrap_or_default();
        let (operation, bucket) = (request.s3_op().name(), request.s3_path().get_bucket_name().unwrap_or_default());
        let right = right_for(operation).ok_or_else(|| s3_error!(NotImplemented, "{operation} is not implemented"))?;
        if screened_as != Some(operation) {
            // Its headers and parameters were checked against another operation's.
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
            // These read objects, of a length that is not known yet.
            let reads = ["CopyObject", "UploadPartCopy", "CompleteMultipartUpload"].contains(&operation);
            let has_no_length = request.headers().contains_key("transfer-encoding");
            let stated = screen::body_bytes(request.headers()).or((!has_no_length).then_some(0));
            let share = self.upload_memory.reserve(stated.filter(|_| !reads), &progress).await;
            let share = share.ok_or_else(|| s3_error!(SlowDown, "too many uploads are under way; try again"))?;
            request.extensions_mut().insert(Arc::new(share));
        }
        request.extensions_mut().insert(key);
        Ok(())
    }
}
