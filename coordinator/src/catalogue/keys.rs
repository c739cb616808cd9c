//! Access keys: their record, commands and queries. These messages are a file format: a tag never changes its meaning.

use capstan_proto::{failure::Failure, limits::MAX_ACCESS_KEY_BUCKETS, names, v1};
use prost::Message;
use rand::{
    CryptoRng,
    distr::{Alphanumeric, SampleString},
};

use super::{
    command::Change,
    requests::{check_id, require},
    tables::KEYS,
};
use crate::consensus::kv::{KvError, View};

/// The lengths that S3's own keys have, which some tools insist on.
const ACCESS_KEY_CHARS: usize = 20;
const SECRET_KEY_CHARS: usize = 40;

#[derive(Clone, PartialEq, Message)]
#[prost(skip_debug)]
pub(crate) struct AccessKey {
    #[prost(string, tag = 1)]
    pub(super) name: String,
    #[prost(string, tag = 2)]
    pub(super) access_key: String,
    /// In the clear, since checking a signature takes the secret itself.
    #[prost(string, tag = 3)]
    secret_key: String,
    #[prost(string, repeated, tag = 4)]
    buckets: Vec<String>,
    #[prost(bool, tag = 5)]
    read_only: bool,
    #[prost(uint64, tag = 6)]
    pub(super) created_unix_ms: u64,
}

impl std::fmt::Debug for AccessKey {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("AccessKey").field("name", &self.name).finish_non_exhaustive()
    }
}

impl AccessKey {
    fn describe(self) -> v1::AccessKey {
        let Self { name, access_key, secret_key, buckets, read_only, created_unix_ms } = self;
        v1::AccessKey { name, access_key, secret_key, buckets, read_only, created_unix_ms }
    }
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct CreateKey {
    #[prost(fixed64, tag = 1)]
    pub(super) request_id: u64,
    #[prost(message, required, tag = 2)]
    pub(super) key: AccessKey,
}

pub(crate) fn create(request: v1::CreateKeyRequest, rng: &mut impl CryptoRng) -> Result<Change, Failure> {
    let v1::CreateKeyRequest { request_id, name, mut buckets, read_only } = request;
    check_id("request", request_id)?;
    names::check_access_key_name(&name)?;
    require!(buckets.len() <= MAX_ACCESS_KEY_BUCKETS, "a key names at most {MAX_ACCESS_KEY_BUCKETS} buckets");
    buckets.iter().try_for_each(|bucket| names::check_bucket(bucket))?;
    buckets.sort_unstable();
    buckets.dedup();
    let access_key = Alphanumeric.sample_string(rng, ACCESS_KEY_CHARS).to_ascii_uppercase();
    let secret_key = Alphanumeric.sample_string(rng, SECRET_KEY_CHARS);
    let key = AccessKey { name, access_key, secret_key, buckets, read_only, created_unix_ms: 0 };
    Ok(Change::CreateKey(CreateKey { request_id, key }))
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct DeleteKey {
    #[prost(fixed64, tag = 1)]
    pub(super) request_id: u64,
    /// Its name or its access key.
    #[prost(string, tag = 2)]
    pub(super) name: String,
}

pub(crate) fn delete(v1::DeleteKeyRequest { request_id, name }: v1::DeleteKeyRequest) -> Result<Change, Failure> {
    check_id("request", request_id)?;
    names::check_access_key_name(&name)?;
    Ok(Change::DeleteKey(DeleteKey { request_id, name }))
}

pub(crate) fn get(view: &dyn View, access_key: &str) -> Result<Option<v1::AccessKey>, KvError> {
    Ok(KEYS.get(view, access_key)?.map(AccessKey::describe))
}

/// By name, without their secrets.
pub(crate) fn list(view: &dyn View) -> Result<Vec<v1::AccessKey>, KvError> {
    let keys = KEYS.scan(view, "", "").map(|row| Ok(v1::AccessKey { secret_key: String::new(), ..row?.1.describe() }));
    let mut keys = keys.collect::<Result<Vec<_>, KvError>>()?;
    keys.sort_unstable_by(|a, b| a.name.cmp(&b.name));
    Ok(keys)
}
