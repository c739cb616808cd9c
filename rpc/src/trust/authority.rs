//! The cluster's certificate authority. It follows from the secret alone, so there is nothing else to copy or back up.

use std::time::Duration;

use capstan_proto::{failure::Failure, v1::Role};
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer,
    KeyUsagePurpose, PKCS_ECDSA_P256_SHA256, PKCS_ED25519, PublicKeyData, SanType, SignatureAlgorithm, SigningKey,
};
use ring::{
    hmac,
    signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey},
};
use rustls::pki_types::{CertificateDer, TrustAnchor};

use super::Holder;

/// The TLS server name that only a holder of the cluster's secret can serve under.
pub(crate) const COORDINATOR: &str = "coordinator.capstan";
/// The TLS server name that both coordinators and nodes serve under.
pub(crate) const ANY_SERVER: &str = "node.capstan";
const NAME: &str = "Capstan authority";
const P256_POINT_BYTES: usize = 65;
/// A prefix for signed statements. The same key signs certificates, and the prefix keeps one from passing for the
/// other.
const STATEMENT: &[u8] = b"capstan statement\0";

pub(super) struct Authority(Ed25519KeyPair);

/// The authority's public key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AuthorityKey(pub [u8; 32]);

/// A key of which only the public half is known. When it stands for the authority, it signs with zeros.
struct PublicKey<'a>(&'a [u8], &'static SignatureAlgorithm);

impl Authority {
    pub(super) fn derive(secret: &[u8]) -> Self {
        let seed = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, secret), b"capstan authority");
        Self(Ed25519KeyPair::from_seed_unchecked(seed.as_ref()).expect("any 32 bytes are a seed"))
    }

    pub(super) fn key(&self) -> AuthorityKey {
        AuthorityKey(self.der_bytes().try_into().expect("an Ed25519 key has 32 bytes"))
    }

    /// The authority's self-signed certificate, for other TLS libraries. Capstan's own TLS needs only the public key.
    pub(super) fn certificate(&self) -> CertificateDer<'static> {
        own_params().self_signed(self).expect("the authority's fields are fixed").into()
    }

    /// Issues a certificate. It is valid from 1970, so that a clock that is behind does no harm.
    pub(super) fn certify(&self, holder: &Holder, public_key: &[u8]) -> Result<CertificateDer<'static>, Failure> {
        if public_key.len() != P256_POINT_BYTES || public_key[0] != 4 {
            return Err(Failure::invalid("the public key must be an uncompressed point on P-256"));
        }
        let server_names: &[&str] = match holder.role {
            Role::Admin => &[COORDINATOR, ANY_SERVER],
            Role::Machine | Role::Node => &[ANY_SERVER],
            _ => &[],
        };
        let ascii = |text: &str| text.try_into().expect("the names are ASCII");
        let mut params = named(&format!("Capstan {} {:016x}", holder.role.name(), holder.id));
        params.not_after = params.not_before + Duration::from_secs(holder.expires_unix_s);
        params.serial_number = Some(rand::random::<u64>().into());
        params.subject_alt_names = server_names.iter().map(|name| SanType::DnsName(ascii(name))).collect();
        params.subject_alt_names.push(SanType::URI(ascii(&holder.uri())));
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
        if !server_names.is_empty() {
            params.extended_key_usages.push(ExtendedKeyUsagePurpose::ServerAuth);
        }
        params.use_authority_key_identifier_extension = true;
        let signed =
            params.signed_by(&PublicKey(public_key, &PKCS_ECDSA_P256_SHA256), &Issuer::new(own_params(), self));
        signed.map(Into::into).map_err(|error| Failure::invalid(format!("cannot make the certificate: {error}")))
    }

    pub(super) fn vouch(&self, statement: &[u8]) -> Vec<u8> {
        self.0.sign(&[STATEMENT, statement].concat()).as_ref().to_vec()
    }
}

impl AuthorityKey {
    /// Reads a key, or returns `None` unless there are exactly 32 bytes.
    pub fn from_slice(bytes: &[u8]) -> Option<Self> {
        bytes.try_into().ok().map(Self)
    }

    /// The key as protobuf messages carry it.
    pub fn to_bytes(self) -> bytes::Bytes {
        self.0.to_vec().into()
    }

    /// The authority as TLS verifies against it. An anchor is only a name and a public key, and webpki takes both from a
    /// certificate without checking its signature, so an unsigned certificate serves.
    pub(crate) fn anchor(&self) -> TrustAnchor<'static> {
        let key = PublicKey(&self.0, &PKCS_ED25519);
        let certificate = own_params().self_signed(&key).expect("the authority's fields are fixed");
        webpki::anchor_from_trusted_cert(certificate.der()).expect("the certificate is well formed").to_owned()
    }

    pub(crate) fn has_vouched(&self, statement: &[u8], signature: &[u8]) -> bool {
        UnparsedPublicKey::new(&ED25519, self.0).verify(&[STATEMENT, statement].concat(), signature).is_ok()
    }
}

fn named(name: &str) -> CertificateParams {
    let mut params = CertificateParams::default();
    params.not_before = rcgen::date_time_ymd(1970, 1, 1);
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, name);
    params
}

fn own_params() -> CertificateParams {
    let mut params = named(NAME);
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    params
}

impl PublicKeyData for Authority {
    fn der_bytes(&self) -> &[u8] {
        self.0.public_key().as_ref()
    }

    fn algorithm(&self) -> &'static SignatureAlgorithm {
        &PKCS_ED25519
    }
}

impl SigningKey for Authority {
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, rcgen::Error> {
        Ok(self.0.sign(message).as_ref().to_vec())
    }
}

impl SigningKey for PublicKey<'_> {
    fn sign(&self, _: &[u8]) -> Result<Vec<u8>, rcgen::Error> {
        Ok(vec![0; 64])
    }
}

impl PublicKeyData for PublicKey<'_> {
    fn der_bytes(&self) -> &[u8] {
        self.0
    }

    fn algorithm(&self) -> &'static SignatureAlgorithm {
        self.1
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_key_alone_stands_for_the_certificate() {
        let authority = Authority::derive(b"0123456789abcdef");
        assert_eq!(webpki::anchor_from_trusted_cert(&authority.certificate()).unwrap(), authority.key().anchor());
        assert_ne!(Authority::derive(b"0123456789abcdeg").key(), authority.key());
    }

    #[test]
    fn a_certificate_is_good_by_a_clock_that_was_never_set() {
        let authority = Authority::derive(b"0123456789abcdef");
        let der = authority.certify(&Holder::admin(), crate::trust::Identity::new_key().public_key_raw()).unwrap();
        let (certificate, anchors) = (webpki::EndEntityCert::try_from(&der).unwrap(), [authority.key().anchor()]);
        let boot = rustls::pki_types::UnixTime::since_unix_epoch(Duration::from_secs(1));
        let (algorithms, usage) = (webpki::ALL_VERIFICATION_ALGS, webpki::KeyUsage::client_auth());
        assert_eq!(certificate.verify_for_usage(algorithms, &anchors, &[], boot, usage, None, None).err(), None);
    }
}
