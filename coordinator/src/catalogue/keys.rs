//! Builds the commands and answers the queries for the access keys with which S3 requests are signed.

use std::collections::BTreeMap;

use capstan_proto::{
    failure::Failure,
    limits::{MAX_ACCESS_KEY_BUCKETS, MAX_ACCESS_KEY_PREFIX_BYTES},
    names, v1,
};
use capstan_rpc::cluster_file::Secret;
use rand::{
    CryptoRng,
    distr::{Alphanumeric, SampleString},
};

use super::{
    command::{Change, CreateKey, DeleteKey, SealKeys},
    errors::{check_id, require},
    records::AccessKey,
    tables::KEYS,
};
use crate::consensus::kv::{KvError, View};

/// Keys have the same lengths as Amazon's, because some tools insist on that.
const ACCESS_KEY_CHARS: usize = 20;
const SECRET_KEY_CHARS: usize = 40;

impl std::fmt::Debug for AccessKey {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("AccessKey").field("name", &self.name).finish_non_exhaustive()
    }
}

impl AccessKey {
    /// Describes the key without its secret.
    fn describe(self) -> v1::AccessKey {
        let Self { name, access_key, buckets, read_only, created_unix_ms, prefix, write_only, .. } = self;
        v1::AccessKey {
            name,
            access_key,
            secret_key: String::new(),
            buckets,
            read_only,
            created_unix_ms,
            prefix,
            write_only,
        }
    }

    /// Whether the key has a limit that release 0.1.0 does not know.
    pub(super) fn is_narrow(&self) -> bool {
        self.write_only || !self.prefix.is_empty()
    }

    pub(super) fn is_sealed(&self) -> bool {
        !self.sealed_secret_key.is_empty()
    }

    /// Returns the key's secret, or `None` if it was sealed under neither `secret` nor one of its predecessors.
    fn open(&self, secret: &Secret) -> Option<String> {
        if !self.is_sealed() {
            return Some(self.secret_key.clone());
        }
        String::from_utf8(secret.unseal(&self.access_key, &self.sealed_secret_key)?).ok()
    }
}

/// Builds the change that seals every key whose secret is in the clear, or is sealed under an earlier secret of the
/// cluster. Returns `None` if there is no such key.
pub(crate) fn seal_exposed(view: &dyn View, secret: &Secret) -> Result<Option<Change>, KvError> {
    let mut sealed = BTreeMap::new();
    for row in KEYS.scan(view, "", "") {
        let key = row?.1;
        if !secret.has_sealed(&key.access_key, &key.sealed_secret_key)
            && let Some(bytes) = key.open(secret).and_then(|plain| secret.seal(&key.access_key, plain.as_bytes()))
        {
            sealed.insert(key.access_key, bytes);
        }
    }
    Ok((!sealed.is_empty()).then_some(Change::SealKeys(SealKeys { sealed })))
}

/// Builds the change that creates a random key. The key's secret is stored in the clear unless there is a `sealer`.
pub(crate) fn create(
    request: v1::CreateKeyRequest,
    sealer: Option<&Secret>,
    rng: &mut impl CryptoRng,
) -> Result<Change, Failure> {
    let v1::CreateKeyRequest { request_id, name, mut buckets, read_only, prefix, write_only } = request;
    check_id("request", request_id)?;
    names::check_access_key_name(&name)?;
    require!(buckets.len() <= MAX_ACCESS_KEY_BUCKETS, "a key names at most {MAX_ACCESS_KEY_BUCKETS} buckets");
    buckets.iter().try_for_each(|bucket| names::check_bucket(bucket))?;
    require!(!(read_only && write_only), "a key cannot be both read-only and write-only");
    require!(
        prefix.len() <= MAX_ACCESS_KEY_PREFIX_BYTES,
        "a key's prefix has at most {MAX_ACCESS_KEY_PREFIX_BYTES} bytes"
    );
    if !prefix.is_empty() {
        names::check_key(&prefix)?;
    }
    buckets.sort_unstable();
    buckets.dedup();
    let access_key = Alphanumeric.sample_string(rng, ACCESS_KEY_CHARS).to_ascii_uppercase();
    let secret_key = Alphanumeric.sample_string(rng, SECRET_KEY_CHARS);
    let (secret_key, sealed_secret_key) = match sealer.and_then(|it| it.seal(&access_key, secret_key.as_bytes())) {
        Some(sealed) => (String::new(), sealed),
        None => (secret_key, Vec::new()),
    };
    let key = AccessKey {
        name,
        access_key,
        secret_key,
        buckets,
        read_only,
        created_unix_ms: 0,
        sealed_secret_key,
        prefix,
        write_only,
    };
    Ok(Change::CreateKey(CreateKey { request_id, key }))
}

pub(crate) fn delete(v1::DeleteKeyRequest { request_id, name }: v1::DeleteKeyRequest) -> Result<Change, Failure> {
    check_id("request", request_id)?;
    names::check_access_key_name(&name)?;
    Ok(Change::DeleteKey(DeleteKey { request_id, name }))
}

/// A gateway of release 0.1.0 would give a narrow key all the rights to its buckets, so it is told that there is none.
pub(crate) fn get(
    view: &dyn View,
    request: &v1::GetKeyRequest,
    secret: &Secret,
) -> Result<Option<v1::AccessKey>, Failure> {
    let key = KEYS.get(view, request.access_key.as_str())?;
    let Some(key) = key.filter(|key| request.knows_narrow_keys || !key.is_narrow()) else { return Ok(None) };
    let Some(secret_key) = key.open(secret) else {
        let (name, advice) = (&key.name, "restore with the cluster file of the backup's time, or make the key anew");
        let complaint = format!("the key {name:?} is sealed under another secret than the cluster's; {advice}");
        return Err(Failure::new(v1::Reason::Corrupt, complaint));
    };
    Ok(Some(v1::AccessKey { secret_key, ..key.describe() }))
}

/// Lists the keys in order of name, without their secrets.
pub(crate) fn list(view: &dyn View) -> Result<Vec<v1::AccessKey>, KvError> {
    let keys = KEYS.scan(view, "", "").map(|row| Ok(row?.1.describe()));
    let mut keys = keys.collect::<Result<Vec<_>, KvError>>()?;
    keys.sort_unstable_by(|a, b| a.name.cmp(&b.name));
    Ok(keys)
}
