//! Stores an object in two steps, so that the caller can check the body after its last byte and before it is visible.

use capstan_client::{
    Client, ObjectInfo, Result,
    internal::{Ends, Upload, blocking, check_name, connection},
};

use super::details::{Condition, Description, Digests};
use capstan_proto::v1;
use tokio::io::AsyncRead;

/// An object whose bytes are durable but not yet visible. Dropping it frees them.
pub struct PendingObject {
    upload: Upload,
    key: String,
    ends: Ends,
    rate: Option<v1::MediaRate>,
}

/// Writes all that `source` yields, for a commit to make visible.
pub async fn write_object(client: &Client, bucket: &str, key: &str, source: impl AsyncRead) -> Result<PendingObject> {
    check_name(bucket, key)?;
    let request = v1::BeginUploadRequest { bucket: bucket.to_owned(), key: key.to_owned(), ..Default::default() };
    let (mut upload, mut ends) = (Upload::begin(connection(client).clone(), &request, None).await?, Ends::default());
    upload.write_all(source, |block| ends.push(block)).await?;
    Ok(PendingObject { upload, key: key.to_owned(), ends, rate: None })
}

impl PendingObject {
    /// For a copy: takes the original's bit rate, if it has one, instead of looking for it.
    pub fn keep_rate_of(&mut self, original: &ObjectInfo) {
        self.rate = original.bit_rate.zip(original.peak_bit_rate).map(|(mean, peak)| v1::MediaRate {
            mean_bits_per_second: mean.bits_per_second(),
            peak_bits_per_second: peak.bits_per_second(),
            duration_ms: original.duration.unwrap_or_default().as_millis() as u64,
        });
    }

    /// Makes the bytes the key's object, with their bit rate if they are media.
    pub async fn commit(self, description: Description, digests: Digests, condition: Condition) -> Result<ObjectInfo> {
        let (size, Self { upload, key, mut ends, rate }) = (self.upload.size(), self);
        let v1::Description { content_type, metadata, public } = description.for_key(&key)?;
        let rate = blocking(move || rate.or_else(|| capstan_media::probe(&mut ends, size))).await;
        let (digests, condition) = (Some(digests), condition.into_wire());
        let details =
            v1::CommitUploadRequest { content_type, rate, metadata, public, digests, condition, ..Default::default() };
        upload.commit(details).await
    }
}
