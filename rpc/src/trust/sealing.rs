//! Encrypts what the catalogue must keep but a backup must not show, under a key that derives from the cluster's secret.
//!
//! A secret that a rotation made ends with the sealing keys of the secrets before it, so the latest cluster file also
//! opens older backups. Those keys give nothing else of the former secrets away.

use base64_simd::URL_SAFE_NO_PAD;
use ring::{
    aead::{AES_128_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey},
    hmac,
};

use super::Secret;

/// The most sealing keys of earlier secrets that fit in a secret of 256 characters.
const MAX_FORMER_KEYS: usize = 8;

type SealingKey = [u8; 16];

fn own_key(secret: &str) -> SealingKey {
    let tag = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()), b"capstan sealing");
    *tag.as_ref().first_chunk().expect("the tag has 32 bytes")
}

/// The sealing keys of the earlier secrets, the latest first.
fn former_keys(secret: &str) -> impl Iterator<Item = SealingKey> {
    secret.split('.').skip(1).filter_map(|text| URL_SAFE_NO_PAD.decode_to_vec(text).ok()?.try_into().ok())
}

fn cipher(key: SealingKey) -> LessSafeKey {
    LessSafeKey::new(UnboundKey::new(&AES_128_GCM, &key).expect("the key has 16 bytes"))
}

fn open(key: SealingKey, context: &str, sealed: &[u8]) -> Option<Vec<u8>> {
    let (nonce, sealed) = sealed.split_first_chunk::<NONCE_LEN>()?;
    let mut buffer = sealed.to_vec();
    Some(
        cipher(key).open_in_place(Nonce::assume_unique_for_key(*nonce), Aad::from(context), &mut buffer).ok()?.to_vec(),
    )
}

impl Secret {
    /// Makes a random secret to follow this one. Like the methods below, it returns `None` for issued credentials.
    pub fn successor(&self) -> Option<Self> {
        let root = self.root()?;
        let mut parts = vec![format!("{:032x}{:032x}", rand::random::<u128>(), rand::random::<u128>())];
        let keys = [own_key(root)].into_iter().chain(former_keys(root)).take(MAX_FORMER_KEYS);
        parts.extend(keys.map(|key| URL_SAFE_NO_PAD.encode_to_string(key)));
        Some(Self::from_root(parts.join(".")))
    }

    /// Whether this secret claims to come after `earlier`. The claim proves little, since anybody who had `earlier`
    /// could make it.
    pub fn succeeds(&self, earlier: &Self) -> bool {
        self.root().zip(earlier.root()).is_some_and(|(own, earlier)| {
            let wanted = own_key(earlier);
            former_keys(own).any(|key| key == wanted)
        })
    }

    /// Whether a rotation made this secret.
    pub fn has_predecessor(&self) -> bool {
        self.root().is_some_and(|root| former_keys(root).next().is_some())
    }

    /// Encrypts `plain`, and returns a nonce followed by the ciphertext. It can be opened only with the same `context`.
    pub fn seal(&self, context: &str, plain: &[u8]) -> Option<Vec<u8>> {
        let (nonce, mut buffer) = (rand::random::<[u8; NONCE_LEN]>(), plain.to_vec());
        let cipher = cipher(own_key(self.root()?));
        cipher.seal_in_place_append_tag(Nonce::assume_unique_for_key(nonce), Aad::from(context), &mut buffer).ok()?;
        Some([&nonce[..], &buffer].concat())
    }

    /// Opens what this secret or one before it has sealed, or one that is announced.
    pub fn unseal(&self, context: &str, sealed: &[u8]) -> Option<Vec<u8>> {
        let newest = self.newest();
        let root = newest.root()?;
        [own_key(root)].into_iter().chain(former_keys(root)).find_map(|key| open(key, context, sealed))
    }

    /// Whether the current or the announced secret sealed the data, so that no earlier secret opens it.
    pub fn has_sealed(&self, context: &str, sealed: &[u8]) -> bool {
        let opens = |root: &str| open(own_key(root), context, sealed).is_some();
        self.root().is_some_and(opens) || self.newest().root().is_some_and(opens)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_secret_opens_what_its_predecessors_sealed_and_never_the_reverse() {
        let first = Secret::from_root("0123456789abcdef".to_owned());
        let sealed = first.seal("row", b"text").unwrap();
        assert_eq!(first.unseal("other row", &sealed), None);
        let mut latest = first.clone();
        for rotations in 1..=MAX_FORMER_KEYS + 1 {
            let next = latest.successor().unwrap();
            assert_eq!(latest.unseal("row", &next.seal("row", b"text").unwrap()), None);
            latest = Secret::parse_root(next.root().unwrap().to_owned()).unwrap();
            let is_remembered = rotations <= MAX_FORMER_KEYS;
            assert_eq!(latest.unseal("row", &sealed), is_remembered.then(|| b"text".to_vec()));
            assert_eq!((latest.succeeds(&first), first.succeeds(&latest)), (is_remembered, false));
            assert!(!latest.has_sealed("row", &sealed) && !latest.root().unwrap().contains(first.root().unwrap()));
        }
    }
}
