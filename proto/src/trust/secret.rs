//! What proves that a process belongs: the cluster's secret itself, or a certificate and its key.

use std::{
    fmt,
    path::{Path, PathBuf},
    sync::{Arc, OnceLock},
};

use bytes::Bytes;
use parking_lot::RwLock;
use rcgen::KeyPair;
use rustls::{
    pki_types::{CertificateDer, PrivatePkcs8KeyDer},
    sign::CertifiedKey,
};
use subtle::ConstantTimeEq;

use super::{AuthorityKey, Holder, authority::Authority, tls};
use crate::{failure::Failure, v1::Reason};

const PEM_LINE_BYTES: usize = 48;

/// A process's credentials. Clones share renewals. Nothing secret appears in `Debug` output.
#[derive(Clone)]
pub struct Secret(Arc<Shared>);

struct Shared {
    root: Option<(String, Authority)>,
    authority: AuthorityKey,
    identity: RwLock<Arc<Identity>>,
    /// The file in which to store renewals.
    origin: OnceLock<PathBuf>,
    /// When the certificate in that file ends, while the file lacks a renewal.
    stale_expiry_unix_s: RwLock<Option<u64>>,
}

/// A certificate and its key.
pub(crate) struct Identity {
    pub(crate) holder: Arc<Holder>,
    pub(crate) key: KeyPair,
    pub(super) certified: Arc<CertifiedKey>,
}

/// Credentials as other TLS libraries take them.
pub struct Pem {
    /// The authority's certificate.
    pub authority: String,
    /// The holder's.
    pub certificate: String,
    /// Its private key.
    pub key: String,
}

impl Identity {
    pub(crate) fn new_key() -> KeyPair {
        KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).expect("the system has a source of randomness")
    }

    /// `None` unless the certificate is one of Capstan's, and for this key.
    pub(crate) fn new(certificate: &[u8], key: &[u8]) -> Option<Self> {
        let (certificate, key) = (CertificateDer::from(certificate.to_vec()), PrivatePkcs8KeyDer::from(key.to_vec()));
        Some(Self {
            holder: Arc::new(Holder::named_in(&certificate)?),
            key: KeyPair::try_from(&key).ok()?,
            certified: Arc::new(CertifiedKey::from_der(vec![certificate], key.into(), &tls::provider()).ok()?),
        })
    }

    pub(crate) fn certificate(&self) -> &[u8] {
        &self.certified.cert[0]
    }
}

impl Secret {
    pub(crate) fn from_root(secret: String) -> Self {
        let (authority, key) = (Authority::derive(secret.as_bytes()), Identity::new_key());
        let certificate = authority.certify(&Holder::admin(), key.public_key_raw()).ok();
        let identity = certificate.and_then(|certificate| Identity::new(&certificate, key.serialized_der()));
        Self::new(authority.key(), Some((secret, authority)), identity.expect("the certificate was made just now"))
    }

    pub(crate) fn issued(authority: AuthorityKey, identity: Identity) -> Self {
        Self::new(authority, None, identity)
    }

    fn new(authority: AuthorityKey, root: Option<(String, Authority)>, identity: Identity) -> Self {
        let (identity, origin, stale_expiry_unix_s) = (RwLock::new(Arc::new(identity)), OnceLock::new(), None.into());
        Self(Arc::new(Shared { root, authority, identity, origin, stale_expiry_unix_s }))
    }

    /// The cluster's secret, if that is what this is.
    pub fn root(&self) -> Option<&str> {
        self.0.root.as_ref().map(|(secret, _)| secret.as_str())
    }

    /// Whose credentials these are.
    pub fn holder(&self) -> Holder {
        Holder::clone(&self.identity().holder)
    }

    pub(crate) fn authority(&self) -> AuthorityKey {
        self.0.authority
    }

    pub(crate) fn identity(&self) -> Arc<Identity> {
        self.0.identity.read().clone()
    }

    /// Refuses a certificate that ends sooner, since one that has ended cannot be renewed again.
    pub(crate) fn renew(&self, identity: Identity) -> Result<(), Failure> {
        let mut current = self.0.identity.write();
        if identity.holder.expires_unix_s < current.holder.expires_unix_s {
            return Err(Failure::invalid("the new certificate would end before the old one; check the leader's clock"));
        }
        if self.origin().is_some() {
            self.0.stale_expiry_unix_s.write().get_or_insert(current.holder.expires_unix_s);
        }
        *current = Arc::new(identity);
        Ok(())
    }

    /// Whether the file lacks a renewal.
    pub(crate) fn is_unsaved(&self) -> bool {
        self.0.stale_expiry_unix_s.read().is_some()
    }

    /// Notes when the certificate that is now in the file ends.
    pub(crate) fn note_stored(&self, expires_unix_s: u64) {
        let current = self.0.identity.read();
        *self.0.stale_expiry_unix_s.write() = Some(expires_unix_s).filter(|&end| end < current.holder.expires_unix_s);
    }

    /// When the certificate that a restart would find ends.
    pub(crate) fn stored_expiry_unix_s(&self) -> u64 {
        let current = self.0.identity.read();
        self.0.stale_expiry_unix_s.read().unwrap_or(current.holder.expires_unix_s)
    }

    pub(crate) fn origin(&self) -> Option<&Path> {
        self.0.origin.get().map(PathBuf::as_path)
    }

    pub(crate) fn came_from(&self, path: PathBuf) {
        self.0.origin.get_or_init(|| path);
    }

    /// Whether an `Authorization` header carries the cluster's secret. Its time tells nothing of that.
    pub fn authorizes(&self, header: &[u8]) -> bool {
        header.split_at_checked("Bearer ".len()).is_some_and(|(scheme, token)| {
            scheme.eq_ignore_ascii_case(b"Bearer ")
                && self.root().map_or_else(
                    || Authority::derive(token).key() == self.0.authority,
                    |secret| token.ct_eq(secret.as_bytes()).into(),
                )
        })
    }

    /// A certificate for a P-256 key.
    pub fn certify(&self, holder: &Holder, public_key: &[u8]) -> Result<Bytes, Failure> {
        Ok(self.signer()?.certify(holder, public_key)?.to_vec().into())
    }

    /// The authority's signature, which takes the cluster's secret.
    pub fn vouch(&self, statement: &[u8]) -> Option<Vec<u8>> {
        self.signer().ok().map(|authority| authority.vouch(statement))
    }

    /// Whether that is the authority's signature. Any credentials can tell.
    pub fn is_vouched_for(&self, statement: &[u8], signature: &[u8]) -> bool {
        self.0.authority.has_vouched(statement, signature)
    }

    /// Credentials that this secret has issued, for other TLS libraries.
    pub fn export(&self, issued: &Self) -> Result<Pem, Failure> {
        let identity = issued.identity();
        Ok(Pem {
            authority: pem("CERTIFICATE", &self.signer()?.certificate()),
            certificate: pem("CERTIFICATE", identity.certificate()),
            key: pem("PRIVATE KEY", identity.key.serialized_der()),
        })
    }

    fn signer(&self) -> Result<&Authority, Failure> {
        let lacking = || Failure::new(Reason::Forbidden, "this takes the administrator's cluster file");
        self.0.root.as_ref().map(|(_, authority)| authority).ok_or_else(lacking)
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

fn pem(label: &str, der: &[u8]) -> String {
    let lines: String =
        der.chunks(PEM_LINE_BYTES).map(|line| base64_simd::STANDARD.encode_to_string(line) + "\n").collect();
    format!("-----BEGIN {label}-----\n{lines}-----END {label}-----\n")
}
