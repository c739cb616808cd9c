//! Stores an object in two steps, so that the caller can check the body after its last byte and before it is visible.

use capstan_client::{
    Client, ObjectInfo, Result,
    internal::{Upload, check_name, connection, rate_of},
};

use super::details::{Condition, Description, Digests};
use capstan_proto::v1;
use tokio::io::AsyncRead;

/// An object whose bytes are durable but not yet visible. Dropping it frees them.
pub struct PendingObject {
    upload: Upload,
    key: String,
    /// The rate of the object that this one is a copy of, and that rate's source.
    original_rate: (Option<v1::MediaRate>, v1::RateSource),
}

/// Writes all that `source` yields, for a commit to make visible.
pub async fn write_object(client: &Client, bucket: &str, key: &str, source: impl AsyncRead) -> Result<PendingObject> {
    check_name(bucket, key)?;
    let request = v1::BeginUploadRequest { bucket: bucket.to_owned(), key: key.to_owned(), ..Default::default() };
    let mut upload = Upload::begin(connection(client).clone(), &request, None).await?;
    upload.write_all(source).await?;
    Ok(PendingObject { upload, key: key.to_owned(), original_rate: Default::default() })
}

impl PendingObject {
    /// For a copy: keeps the original's bit rate if somebody chose it.
    pub fn keep_rate_of(&mut self, original: &ObjectInfo) {
        self.original_rate = rate_of(original);
    }

    /// Makes the bytes the key's object, with their bit rate if they are media.
    pub async fn commit(self, description: Description, digests: Digests, condition: Condition) -> Result<ObjectInfo> {
        let Self { upload, key, original_rate: (rate, source) } = self;
        let v1::Description { content_type, metadata, public } = description.for_key(&key)?;
        let (digests, condition, rate_source) = (Some(digests), condition.into_wire(), source.into());
        let details = v1::CommitUploadRequest {
            content_type,
            rate,
            rate_source,
            metadata,
            public,
            digests,
            condition,
            ..Default::default()
        };
        upload.commit(details).await
    }
}
