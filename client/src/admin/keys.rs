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
    prefix: String,
    write_only: bool,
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

    /// Limits the key to the objects whose keys begin with `prefix`, such as `camera-1/`. It can then change nothing
    /// about a bucket itself.
    pub fn prefix(self, prefix: impl Into<String>) -> Self {
        Self { prefix: prefix.into(), ..self }
    }

    /// Lets the key upload objects, but not read, list or delete any.
    pub fn write_only(self, write_only: bool) -> Self {
        Self { write_only, ..self }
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
    /// What the keys of the objects that it may use begin with. It is empty if the key has no such limit.
    pub prefix: String,
    /// Whether it may only upload.
    pub write_only: bool,
    /// When it was made.
    pub created: SystemTime,
}

#[doc(hidden)]
impl From<v1::AccessKey> for AccessKey {
    fn from(key: v1::AccessKey) -> Self {
        let v1::AccessKey { name, access_key, secret_key, buckets, read_only, created_unix_ms, prefix, write_only } =
            key;
        let created = SystemTime::UNIX_EPOCH + Duration::from_millis(created_unix_ms);
        Self { name, access_key, secret_key, buckets, read_only, prefix, write_only, created }
    }
}

impl AccessKey {
    /// Whether it may read and list the whole of a bucket.
    pub fn may_read(&self, bucket: &str) -> bool {
        self.may_read_under(bucket, "")
    }

    /// Whether it may change a bucket and all its objects.
    pub fn may_write(&self, bucket: &str) -> bool {
        !self.read_only && self.may_read(bucket)
    }

    /// Whether it may make buckets.
    pub fn may_make_buckets(&self) -> bool {
        !self.read_only && self.buckets.is_empty() && !self.write_only && self.prefix.is_empty()
    }

    /// Whether it has any right in a bucket.
    pub fn may_use(&self, bucket: &str) -> bool {
        self.buckets.is_empty() || self.buckets.iter().any(|own| own == bucket)
    }

    /// Whether it may read and list every object whose key is `prefix` or begins with it.
    pub fn may_read_under(&self, bucket: &str, prefix: &str) -> bool {
        !self.write_only && self.may_use(bucket) && prefix.starts_with(&self.prefix)
    }

    /// Whether it may store an object under this key.
    pub fn may_upload(&self, bucket: &str, key: &str) -> bool {
        !self.read_only && self.may_use(bucket) && key.starts_with(&self.prefix)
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
        let (KeyOptions { buckets, read_only, prefix, write_only }, name) = (options, name.to_owned());
        let limits = (prefix.clone(), write_only);
        let request = v1::CreateKeyRequest { request_id: random_id(), name, buckets, read_only, prefix, write_only };
        let key = call!(self, KeysClient.create_key(request)).await?.key.map(AccessKey::from);
        let key = key.ok_or_else(|| Error::Other("the key was removed as soon as it was made".to_owned()))?;
        if (&key.prefix, key.write_only) != (&limits.0, limits.1) {
            // A leader of release 0.1.0 has ignored the limits, and made a key with more rights than were asked for.
            self.delete_key(&key.access_key).await?;
            let complaint = "a key with a prefix, or only for writing, takes Capstan 0.1.1 on every member";
            return Err(Error::Incompatible(complaint.to_owned()));
        }
        Ok(key)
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
