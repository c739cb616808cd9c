//! A short hash that every gateway computes alike, whatever its release.

use sha2::{Digest, Sha256};

/// Hashes a sequence of fields. The result is never 0, which the leader takes for an absent value.
pub(crate) fn digest<const N: usize>(fields: [&[u8]; N]) -> u64 {
    let mut hasher = Sha256::new();
    for field in fields {
        hasher.update((field.len() as u64).to_be_bytes());
        hasher.update(field);
    }
    u64::from_be_bytes(*hasher.finalize().first_chunk().expect("a hash has 32 bytes")).max(1)
}

/// The id by which gateways and the leader know the title with this name.
pub(crate) fn title_id(bucket: &str, key: &str) -> u64 {
    digest([b"title", bucket.as_bytes(), key.as_bytes()])
}
