//! A hash that is the same in every release.

/// Hashes with FNV-1a. Fingerprints are stored, and the standard hasher may change between releases.
pub(crate) fn fingerprint(bytes: impl IntoIterator<Item = u8>) -> u64 {
    bytes.into_iter().fold(0xcbf2_9ce4_8422_2325, |hash, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3))
}
