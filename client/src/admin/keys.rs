//! The access keys with which S3 clients sign their requests.

use std::{
    fmt,
    time::{Duration, SystemTime},
};

use capstan_proto::{
    ids::random_id,
    v1::{self, keys_client::KeysClient},
};

use super::connection::{Admin, call};
use crate::{Error, Result};

/// The rights of a new access key. By default it may read and write every bucket, and make buckets.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct KeyOptions {
    buckets: Vec<String>,
    read_only: bool,
}

impl KeyOptions {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// Limits the key to these buckets. An empty list means all buckets.
    pub fn buckets(self, buckets: impl IntoIterator<Item: Into<String>>) -> Self {
        Self { buckets: buckets.into_iter().map(Into::into).collect(), ..self }
    }

    /// Lets the key read and list, and change nothing.
    pub fn read_only(self, read_only: bool) -> Self {
        Self { read_only, ..self }
    }
}

/// An access key and its rights. `Debug` does not show the secret.
#[derive(Clone, PartialEq)]
#[non_exhaustive]
pub struct AccessKey {
    /// The name that the operator gave it.
    pub name: String,
    /// The id by which requests refer to it: `AWS_ACCESS_KEY_ID`.
    pub access_key: String,
    /// `AWS_SECRET_ACCESS_KEY`. It is empty in a listing.
    pub secret_key: String,
    /// The buckets that it may use. An empty list means all buckets.
    pub buckets: Vec<String>,
    /// Whether it may only read and list.
    pub read_only: bool,
    /// When it was made.
    pub created: SystemTime,
}

#[doc(hidden)]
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

impl Admin {
    /// Makes an access key. Its secret is returned only this once.
    pub async fn create_key(&self, name: &str, options: KeyOptions) -> Result<AccessKey> {
        let KeyOptions { buckets, read_only } = options;
        let request = v1::CreateKeyRequest { request_id: random_id(), name: name.to_owned(), buckets, read_only };
        let key = call!(self, KeysClient.create_key(request)).await?.key;
        key.map(AccessKey::from).ok_or_else(|| Error::Other("the key was removed as soon as it was made".to_owned()))
    }

    /// All access keys in order of name, without their secrets.
    pub async fn keys(&self) -> Result<Vec<AccessKey>> {
        let keys = call!(self, KeysClient.list_keys(v1::ListKeysRequest {})).await?.keys;
        Ok(keys.into_iter().map(AccessKey::from).collect())
    }

    /// Removes an access key, given its name or its id. Gateways refuse it within two seconds.
    pub async fn delete_key(&self, name: &str) -> Result<()> {
        let request = v1::DeleteKeyRequest { request_id: random_id(), name: name.to_owned() };
        call!(self, KeysClient.delete_key(request)).await.map(drop)
    }
}
