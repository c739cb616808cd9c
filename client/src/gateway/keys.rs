//! The keys with which S3 requests are signed.

use std::{
    collections::HashMap,
    fmt,
    sync::Arc,
    time::{Duration, SystemTime},
};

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
use crate::{Client, Error, Result, client::PATIENCE};

/// How long a request with a known key waits for a leader before it goes on without.
const RECHECK_PATIENCE: Duration = Duration::from_secs(1);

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

/// The keys that have been found, by access key. Others are not remembered, so strangers cannot fill it.
#[derive(Default)]
pub(crate) struct KeyCache(Mutex<HashMap<String, Arc<Known>>>);

struct Known {
    key: Arc<AccessKey>,
    /// When it was last asked after, or `None` once it is known to be gone. Locked while it is being asked after.
    checked_at: tokio::sync::Mutex<Option<Instant>>,
}

impl KeyCache {
    fn insert(&self, key: Arc<AccessKey>, checked_at: Instant) {
        let mut known = self.0.lock();
        // Only keys that were removed, and not used since, can make so many.
        if known.len() >= 2 * MAX_ACCESS_KEYS {
            known.clear();
        }
        known.insert(key.access_key.clone(), Arc::new(Known { key, checked_at: Some(checked_at).into() }));
    }
}

#[doc(hidden)]
impl Client {
    /// Looks a key up. One that is removed is not found from 2 s later; while no leader answers, one that has been
    /// found before still is.
    pub async fn access_key(&self, access_key: &str) -> Result<Option<Arc<AccessKey>>> {
        if names::check_access_key_name(access_key).is_err() {
            return Ok(None);
        }
        let known = self.shared.keys.0.lock().get(access_key).cloned();
        let Some(known) = known else {
            let asked_at = Instant::now();
            let key = self.fetch_key(access_key, PATIENCE).await?.map(Arc::new);
            return Ok(key.inspect(|key| self.shared.keys.insert(key.clone(), asked_at)));
        };
        let mut checked_at = known.checked_at.lock().await;
        if checked_at.is_some_and(|at| at.elapsed() >= ACCESS_KEY_TRUST) {
            let asked_at = Instant::now();
            *checked_at = match self.fetch_key(access_key, RECHECK_PATIENCE).await {
                Ok(key) => key.map(|_| asked_at),
                Err(Error::Unavailable(_)) => Some(Instant::now()),
                Err(error) => return Err(error),
            };
        }
        Ok(checked_at.map(|_| known.key.clone()))
    }

    async fn fetch_key(&self, access_key: &str, patience: Duration) -> Result<Option<AccessKey>> {
        let request = &v1::GetKeyRequest { access_key: access_key.to_owned() };
        let get = |channel| async move { KeysClient::new(channel).get_key(request.clone()).await };
        Ok(self.leader(patience, get).await?.key.map(AccessKey::new))
    }

    /// Makes a key for some buckets, or with none named, for all.
    pub async fn create_key(&self, name: &str, buckets: &[String], read_only: bool) -> Result<AccessKey> {
        let (name, buckets) = (name.to_owned(), buckets.to_vec());
        let request = &v1::CreateKeyRequest { request_id: random_id(), name, buckets, read_only };
        let create = |channel| async move { KeysClient::new(channel).create_key(request.clone()).await };
        let key = self.leader(PATIENCE, create).await?.key;
        key.map(AccessKey::new).ok_or_else(|| Error::Other("the key was removed as soon as it was made".to_owned()))
    }

    /// All keys by name, without their secrets.
    pub async fn keys(&self) -> Result<Vec<AccessKey>> {
        let list = |channel| async move { KeysClient::new(channel).list_keys(v1::ListKeysRequest {}).await };
        Ok(self.leader(PATIENCE, list).await?.keys.into_iter().map(AccessKey::new).collect())
    }

    /// Removes a key, given its name or its access key.
    pub async fn delete_key(&self, name: &str) -> Result<()> {
        let request = &v1::DeleteKeyRequest { request_id: random_id(), name: name.to_owned() };
        let delete = |channel| async move { KeysClient::new(channel).delete_key(request.clone()).await };
        self.leader(PATIENCE, delete).await.map(drop)
    }
}
