//! Storing an object in two steps, so that the caller has the last word after the last byte.

use std::fmt;

use capstan_proto::v1;
use tokio::io::AsyncRead;

use super::{Condition, Description, Digests};
use crate::{
    Client, ObjectInfo, PutOptions, Result,
    client::blocking,
    put::{Ends, Upload},
};

/// Bytes that are durable but not visible. Dropping it frees them.
pub struct Staged {
    upload: Upload,
    key: String,
    ends: Ends,
    rate: Option<v1::MediaRate>,
}

#[doc(hidden)]
impl Client {
    /// Writes all that `source` yields, for a commit to make visible.
    pub async fn stage(&self, bucket: &str, key: &str, source: impl AsyncRead) -> Result<Staged> {
        let (mut upload, mut ends) = (self.begin(bucket, key, &PutOptions::new()).await?, Ends::default());
        upload.write_all(source, |block| ends.push(block)).await?;
        Ok(Staged { upload, key: key.to_owned(), ends, rate: None })
    }
}

impl Staged {
    /// How many bytes there are.
    pub fn size(&self) -> u64 {
        self.upload.size()
    }

    /// Their CRC32C.
    pub fn crc32c(&self) -> u32 {
        self.upload.checksum()
    }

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
        let (size, Self { upload, key, mut ends, rate }) = (self.size(), self);
        let v1::Description { content_type, metadata, public } = description.for_key(&key)?;
        let rate = blocking(move || rate.or_else(|| capstan_media::probe(&mut ends, size))).await;
        let (digests, condition) = (digests.into_wire(), condition.into_wire());
        let details =
            v1::CommitUploadRequest { content_type, rate, metadata, public, digests, condition, ..Default::default() };
        upload.commit(details).await
    }
}

impl fmt::Debug for Staged {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Staged").field("key", &self.key).field("size", &self.size()).finish_non_exhaustive()
    }
}
