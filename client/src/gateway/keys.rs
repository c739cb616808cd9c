//! The keys with which S3 requests are signed.

use std::{collections::HashMap, fmt, sync::Arc, time::SystemTime};

use capstan_proto::{
    ids::random_id,
    limits::MAX_ACCESS_KEYS,
    names,
    timing::ACCESS_KEY_TRUST,
    v1::{self, keys_client::KeysClient},
};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::time;
use crate::{Client, Error, Result, client::TIMEOUT};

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

impl AccessKey {
    fn new(key: v1::AccessKey) -> Self {
        let v1::AccessKey { name, access_key, secret_key, buckets, read_only, created_unix_ms } = key;
        Self { name, access_key, secret_key, buckets, read_only, created: time(created_unix_ms) }
    }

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

/// The keys that have been found, by access key, each with when it was asked after. Others are not remembered, so
/// strangers cannot fill it.
#[derive(Default)]
pub(crate) struct KeyCache(Mutex<HashMap<String, (Arc<AccessKey>, Instant)>>);

impl KeyCache {
    fn get(&self, access_key: &str) -> Option<Arc<AccessKey>> {
        let known = self.0.lock();
        known.get(access_key).filter(|(_, asked_at)| asked_at.elapsed() < ACCESS_KEY_TRUST).map(|(key, _)| key.clone())
    }

    fn insert(&self, key: Arc<AccessKey>, asked_at: Instant) {
        let mut known = self.0.lock();
        // Only keys that were removed can make so many.
        if known.len() >= 2 * MAX_ACCESS_KEYS {
            known.clear();
        }
        known.insert(key.access_key.clone(), (key, asked_at));
    }
}

#[doc(hidden)]
impl Client {
    /// Looks a key up. One that is removed is not found from 2 s later, so with no leader this then fails.
    pub async fn access_key(&self, access_key: &str) -> Result<Option<Arc<AccessKey>>> {
        if names::check_access_key_name(access_key).is_err() {
            return Ok(None);
        }
        if let Some(key) = self.shared.keys.get(access_key) {
            return Ok(Some(key));
        }
        let (request, asked_at) = (&v1::GetKeyRequest { access_key: access_key.to_owned() }, Instant::now());
        let get = |channel| async move { KeysClient::new(channel).get_key(request.clone()).await };
        let key = self.leader(TIMEOUT, get).await?.key.map(|key| Arc::new(AccessKey::new(key)));
        Ok(key.inspect(|key| self.shared.keys.insert(key.clone(), asked_at)))
    }

    /// Makes a key for some buckets, or with none named, for all.
    pub async fn create_key(&self, name: &str, buckets: &[String], read_only: bool) -> Result<AccessKey> {
        let (name, buckets) = (name.to_owned(), buckets.to_vec());
        let request = &v1::CreateKeyRequest { request_id: random_id(), name, buckets, read_only };
        let create = |channel| async move { KeysClient::new(channel).create_key(request.clone()).await };
        let key = self.leader(TIMEOUT, create).await?.key;
        key.map(AccessKey::new).ok_or_else(|| Error::Other("the key was removed as soon as it was made".to_owned()))
    }

    /// All keys by name, without their secrets.
    pub async fn keys(&self) -> Result<Vec<AccessKey>> {
        let list = |channel| async move { KeysClient::new(channel).list_keys(v1::ListKeysRequest {}).await };
        Ok(self.leader(TIMEOUT, list).await?.keys.into_iter().map(AccessKey::new).collect())
    }

    /// Removes a key, given its name or its access key.
    pub async fn delete_key(&self, name: &str) -> Result<()> {
        let request = &v1::DeleteKeyRequest { request_id: random_id(), name: name.to_owned() };
        let delete = |channel| async move { KeysClient::new(channel).delete_key(request.clone()).await };
        self.leader(TIMEOUT, delete).await.map(drop)
    }
}
