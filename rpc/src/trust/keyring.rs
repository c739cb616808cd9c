//! The keys that a process holds: under one authority, or under two while the secret is being rotated.

use std::sync::{Arc, LazyLock, OnceLock};

use bytes::Bytes;
use capstan_proto::{failure::Failure, v1::Reason};
use rcgen::KeyPair;
use rustls::{
    crypto::CryptoProvider,
    pki_types::{CertificateDer, PrivatePkcs8KeyDer},
    sign::CertifiedKey,
};
use subtle::ConstantTimeEq;

use super::{AuthorityKey, Holder, authority::Authority};

/// How many former authorities a process remembers, in order to recognise a cluster file that is out of date.
const MAX_FORMER: usize = 8;

/// The cryptography for all of Capstan's TLS.
#[allow(
    deprecated,
    reason = "ring has no post-quantum key exchange, but the alternative is a large C library to build"
)]
pub fn provider() -> Arc<CryptoProvider> {
    static PROVIDER: LazyLock<Arc<CryptoProvider>> = LazyLock::new(|| rustls::crypto::ring::default_provider().into());
    PROVIDER.clone()
}

/// The public half of a key, as requests carry it.
pub(crate) fn public_key(key: &KeyPair) -> Bytes {
    Bytes::copy_from_slice(key.public_key_raw())
}

/// A certificate and its key.
pub(crate) struct Identity {
    pub(crate) holder: Arc<Holder>,
    pub(crate) key: KeyPair,
    pub(super) certified: Arc<CertifiedKey>,
}

impl Identity {
    pub(crate) fn new_key() -> KeyPair {
        KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).expect("the system has a source of randomness")
    }

    /// Pairs a certificate with its key. Returns `None` unless the certificate is one of Capstan's, and is for this
    /// key.
    pub(crate) fn new(certificate: &[u8], key: &[u8]) -> Option<Self> {
        let (certificate, key) = (CertificateDer::from(certificate.to_vec()), PrivatePkcs8KeyDer::from(key.to_vec()));
        Some(Self {
            holder: Arc::new(Holder::named_in(&certificate)?),
            key: KeyPair::try_from(&key).ok()?,
            certified: Arc::new(CertifiedKey::from_der(vec![certificate], key.into(), &provider()).ok()?),
        })
    }

    /// Pairs a key with the certificate that the leader issued for it.
    pub(crate) fn issued(certificate: &[u8], key: &KeyPair) -> Result<Self, Failure> {
        let unfit = || Failure::new(Reason::Internal, "the leader sent a certificate that does not fit the key");
        Self::new(certificate, key.serialized_der()).ok_or_else(unfit)
    }

    pub(crate) fn certificate(&self) -> &[u8] {
        &self.certified.cert[0]
    }
}

/// What a process holds under one authority.
pub(crate) struct Keys {
    pub(crate) authority: AuthorityKey,
    pub(super) root: Option<(String, Authority)>,
    pub(crate) identity: Arc<Identity>,
}

impl Keys {
    pub(crate) fn from_root(secret: String) -> Self {
        let (authority, key) = (Authority::derive(secret.as_bytes()), Identity::new_key());
        let certificate = authority.certify(&Holder::admin(), key.public_key_raw()).ok();
        let identity = certificate.and_then(|certificate| Identity::new(&certificate, key.serialized_der()));
        let identity = Arc::new(identity.expect("the certificate was made just now"));
        Self { authority: authority.key(), root: Some((secret, authority)), identity }
    }

    pub(crate) fn issued(authority: AuthorityKey, identity: Identity) -> Self {
        Self { authority, root: None, identity: Arc::new(identity) }
    }

    pub(crate) fn root(&self) -> Option<&str> {
        self.root.as_ref().map(|(secret, _)| secret.as_str())
    }

    pub(crate) fn vouch(&self, statement: &[u8]) -> Option<Vec<u8>> {
        self.root.as_ref().map(|(_, authority)| authority.vouch(statement))
    }

    /// Whether `token` is the secret behind this authority. The time taken tells nothing of that.
    pub(super) fn is_secret(&self, token: &[u8]) -> bool {
        match self.root() {
            Some(secret) => token.ct_eq(secret.as_bytes()).into(),
            None => Authority::derive(token).key() == self.authority,
        }
    }
}

/// The keys of a process. It presents `current`, and accepts peers under `current`, `next` or `previous`.
pub(super) struct Keyring {
    pub(super) current: Arc<Keys>,
    /// The keys that a rotation has announced, which are not yet in use.
    pub(super) next: Option<Arc<Keys>>,
    /// The keys that are no longer in use, but are not yet retired.
    pub(super) previous: Option<Arc<Keys>>,
    /// The authorities that it has left, the latest first.
    pub(super) former: Vec<AuthorityKey>,
}

impl Keyring {
    pub(super) fn accepted(&self) -> impl Iterator<Item = &Arc<Keys>> {
        [&self.current].into_iter().chain(&self.next).chain(&self.previous)
    }

    pub(super) fn switch_to(&mut self, keys: Arc<Keys>) {
        let left = std::mem::replace(&mut self.current, keys);
        self.former.insert(0, left.authority);
        self.former.truncate(MAX_FORMER);
        (self.next, self.previous) = (None, Some(left));
    }
}

/// Every secret that a process has used, in order. It only grows, so the latest can be lent out with no lock.
pub(super) struct RootHistory {
    secret: String,
    later: OnceLock<Box<Self>>,
}

impl RootHistory {
    pub(super) fn new(secret: &str) -> Self {
        Self { secret: secret.to_owned(), later: OnceLock::new() }
    }

    fn last(&self) -> &Self {
        self.later.get().map_or(self, |later| later.last())
    }

    pub(super) fn latest(&self) -> &str {
        &self.last().secret
    }

    /// Appends a secret. Only one thread may call this at a time.
    pub(super) fn push(&self, secret: &str) {
        self.last().later.get_or_init(|| Box::new(Self::new(secret)));
    }
}
