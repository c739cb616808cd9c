//! The holder of some credentials, and its rights.

use std::{sync::Arc, time::SystemTime};

use base64_simd::URL_SAFE_NO_PAD;
use capstan_proto::{
    failure::Failure,
    ids::random_id,
    names::excerpt,
    v1::{Reason, Rights, Role},
};
use prost::Message;
use rustls::pki_types::CertificateDer;

/// How long a certificate lasts unless less is asked for, and so how long a revocation must be remembered.
pub const LONGEST_LIFE_S: u64 = 365 * 24 * 3600;
/// An administrator's expiry, in the year 4095. Whoever has the secret can make a new certificate at any time, so an
/// earlier one would protect nothing.
const NEVER: u64 = 67_060_000_000;
const SCHEME: &str = "capstan:";

/// What is to be done with a bucket or a blob.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Read or list it.
    Read = 1,
    /// Change it.
    Write = 2,
}

/// Who holds some credentials. `Rights` in `credentials.proto` describes the fields.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[allow(missing_docs, reason = "documented in the .proto file")]
pub struct Holder {
    pub id: u64,
    pub role: Role,
    pub may_coordinate: bool,
    pub read_only: bool,
    pub buckets: Vec<String>,
    pub expires_unix_s: u64,
    pub life_s: u64,
    pub key_recorded: bool,
}

/// The Unix time in seconds, by this machine's clock.
pub fn unix_s() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_secs())
}

impl Holder {
    /// A new holder, to ask credentials for.
    pub fn new(role: Role) -> Self {
        Self { id: random_id(), role, life_s: LONGEST_LIFE_S, ..Self::default() }
    }

    pub(crate) fn admin() -> Self {
        Self { role: Role::Admin, may_coordinate: true, expires_unix_s: NEVER, ..Self::default() }
    }

    /// The caller, whom the server has authenticated. One with no credentials has no role.
    pub fn of<T>(request: &tonic::Request<T>) -> Arc<Self> {
        request.extensions().get::<Arc<Self>>().cloned().unwrap_or_default()
    }

    /// What a certificate says. This does not check who signed it.
    pub(crate) fn named_in(certificate: &CertificateDer) -> Option<Self> {
        let certificate = webpki::EndEntityCert::try_from(certificate).ok()?;
        let encoded = certificate.valid_uri_names().find_map(|uri| uri.strip_prefix(SCHEME))?;
        Some(Rights::decode(URL_SAFE_NO_PAD.decode_to_vec(encoded).ok()?.as_slice()).ok()?.into())
    }

    pub(super) fn uri(&self) -> String {
        format!("{SCHEME}{}", URL_SAFE_NO_PAD.encode_to_string(Rights::from(self.clone()).encode_to_vec()))
    }

    /// Whether the credentials have expired, by this machine's clock.
    pub fn has_expired(&self) -> bool {
        unix_s() > self.expires_unix_s
    }

    /// When so many thirds of the certificate's life will have passed.
    pub(crate) fn after_thirds_unix_s(&self, thirds: u64) -> u64 {
        self.expires_unix_s.saturating_sub(self.life_s / 3 * (3 - thirds))
    }

    /// Whether the holder may use a bucket at all.
    pub fn reaches(&self, bucket: &str) -> bool {
        self.buckets.is_empty() || self.buckets.iter().any(|own| own == bucket)
    }

    /// Refuses a holder that may not access a bucket in this way.
    pub fn check_bucket(&self, bucket: &str, access: Access) -> Result<(), Failure> {
        let complaint = match access {
            _ if !self.reaches(bucket) => format!("these credentials do not reach the bucket {}", excerpt(bucket)),
            Access::Write if self.read_only => "these credentials may only read".to_owned(),
            _ => return Ok(()),
        };
        Err(Failure::new(Reason::Forbidden, complaint))
    }

    /// Refuses a node that speaks for another.
    pub fn check_node(&self, node_id: u64) -> Result<(), Failure> {
        if self.role == Role::Admin || self.id == node_id {
            return Ok(());
        }
        Err(Failure::new(Reason::Forbidden, format!("these credentials are not those of node {node_id:016x}")))
    }
}

impl From<Rights> for Holder {
    fn from(rights: Rights) -> Self {
        let role = rights.role();
        let Rights { id, may_coordinate, read_only, buckets, expires_unix_s, life_s, key_recorded, .. } = rights;
        Self { id, role, may_coordinate, read_only, buckets, expires_unix_s, life_s, key_recorded }
    }
}

impl From<Holder> for Rights {
    fn from(
        Holder { id, role, may_coordinate, read_only, buckets, expires_unix_s, life_s, key_recorded }: Holder,
    ) -> Self {
        Self { id, role: role.into(), may_coordinate, read_only, buckets, expires_unix_s, life_s, key_recorded }
    }
}
