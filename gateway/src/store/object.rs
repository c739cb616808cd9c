//! Stores an object in two steps, so that the caller can check the body after its last byte and before it is visible.

use capstan_client::{
    Client, ObjectInfo, Result,
    internal::{Upload, check_name, connection},
};

use super::details::{Condition, Description, Digests};
use capstan_proto::v1;
use tokio::io::AsyncRead;

/// An object whose bytes are durable but not yet visible. Dropping it frees them.
pub struct PendingObject {
    pub(crate) upload: Upload,
    key: String,
}

/// Writes all that `source` yields, for a commit to make visible.
pub async fn write_object(client: &Client, bucket: &str, key: &str, source: impl AsyncRead) -> Result<PendingObject> {
    write_stated(client, (bucket, key), Stated::default(), source).await
}

/// What is known of an upload before its bytes arrive.
#[derive(Clone, Copy, Default)]
pub(crate) struct Stated {
    /// A quota can refuse this at once.
    pub(crate) size: Option<u64>,
    pub(crate) origin: v1::UploadOrigin,
}

impl Stated {
    pub(crate) fn of_size(size: Option<u64>) -> Self {
        Self { size, ..Self::default() }
    }
}

/// Like [`write_object`], for a caller that knows more.
pub(crate) async fn write_stated(
    client: &Client,
    (bucket, key): (&str, &str),
    stated: Stated,
    source: impl AsyncRead,
) -> Result<PendingObject> {
    let mut pending = begin_object(client, bucket, key, stated).await?;
    pending.upload.write_all(source).await?;
    Ok(pending)
}

/// The first step of [`write_object`], for a caller that writes to the upload itself.
pub(crate) async fn begin_object(client: &Client, bucket: &str, key: &str, stated: Stated) -> Result<PendingObject> {
    check_name(bucket, key)?;
    let request = v1::BeginUploadRequest {
        bucket: bucket.to_owned(),
        key: key.to_owned(),
        origin: stated.origin.into(),
        expected_size: stated.size.unwrap_or(0),
        ..Default::default()
    };
    let upload = Upload::begin(connection(client).clone(), &request, None).await?;
    Ok(PendingObject { upload, key: key.to_owned() })
}

/// Like [`write_object`], where `source` yields the bytes of `original`. The copy keeps its protection and bit rate.
pub async fn write_copy(
    client: &Client,
    original: &ObjectInfo,
    (bucket, key): (&str, &str),
    source: impl AsyncRead,
) -> Result<PendingObject> {
    check_name(bucket, key)?;
    let mut upload = Upload::begin_copy(connection(client).clone(), original, bucket, key).await?;
    upload.write_all(source).await?;
    Ok(PendingObject { upload, key: key.to_owned() })
}

impl PendingObject {
    /// Makes the bytes the key's object, with their bit rate if they are media.
    pub async fn commit(self, description: Description, digests: Digests, condition: Condition) -> Result<ObjectInfo> {
        let Self { upload, key } = self;
        let v1::Description { content_type, metadata, public, lock, tags } = description.for_key(&key)?;
        let (digests, condition) = (Some(digests), condition.into_wire());
        let details = v1::CommitUploadRequest {
            content_type,
            metadata,
            public,
            lock,
            tags,
            digests,
            condition,
            ..Default::default()
        };
        upload.commit(details).await
    }
}
