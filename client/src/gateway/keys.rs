//! The keys with which S3 requests are signed.

use std::{
    fmt,
    time::{Duration, SystemTime},
};

use capstan_proto::{
    ids::random_id,
    v1::{self, keys_client::KeysClient},
};

use crate::{Client, Error, Result, leader::TIMEOUT};

/// A key and its rights.
#[derive(Clone, PartialEq)]
pub struct AccessKey {
    /// What the operator calls it.
    pub name: String,
    /// What requests call it.
    pub access_key: String,
    /// Empty in a listing.
    pub secret_key: String,
    /// Empty for all.
    pub buckets: Vec<String>,
    /// It changes nothing.
    pub read_only: bool,
    /// When it was made.
    pub created: SystemTime,
}

impl From<v1::AccessKey> for AccessKey {
    fn from(key: v1::AccessKey) -> Self {
        let v1::AccessKey { name, access_key, secret_key, buckets, read_only, created_unix_ms } = key;
        let created = SystemTime::UNIX_EPOCH + Duration::from_millis(created_unix_ms);
        Self { name, access_key, secret_key, buckets, read_only, created }
    }
}

impl AccessKey {
    /// Whether it may read and list a bucket.
    pub fn may_read(&self, bucket: &str) -> bool {
        self.buckets.is_empty() || self.buckets.iter().any(|own| own == bucket)
    }

    /// Whether it may change a bucket and its objects.
    pub fn may_write(&self, bucket: &str) -> bool {
        !self.read_only && self.may_read(bucket)
    }

    /// Whether it may make buckets.
    pub fn may_make_buckets(&self) -> bool {
        !self.read_only && self.buckets.is_empty()
    }
}

impl fmt::Debug for AccessKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AccessKey").field("name", &self.name).finish_non_exhaustive()
    }
}

#[doc(hidden)]
impl Client {
    /// Makes a key for some buckets, or with none named, for all.
    pub async fn create_key(&self, name: &str, buckets: &[String], read_only: bool) -> Result<AccessKey> {
        let (name, buckets) = (name.to_owned(), buckets.to_vec());
        let request = &v1::CreateKeyRequest { request_id: random_id(), name, buckets, read_only };
        let create = |channel| async move { KeysClient::new(channel).create_key(request.clone()).await };
        let key = self.leader(TIMEOUT, create).await?.key;
        key.map(AccessKey::from).ok_or_else(|| Error::Other("the key was removed as soon as it was made".to_owned()))
    }

    /// All keys by name, without their secrets.
    pub async fn keys(&self) -> Result<Vec<AccessKey>> {
        let list = |channel| async move { KeysClient::new(channel).list_keys(v1::ListKeysRequest {}).await };
        Ok(self.leader(TIMEOUT, list).await?.keys.into_iter().map(AccessKey::from).collect())
    }

    /// Removes a key, given its name or its access key.
    pub async fn delete_key(&self, name: &str) -> Result<()> {
        let request = &v1::DeleteKeyRequest { request_id: random_id(), name: name.to_owned() };
        let delete = |channel| async move { KeysClient::new(channel).delete_key(request.clone()).await };
        self.leader(TIMEOUT, delete).await.map(drop)
    }
}
