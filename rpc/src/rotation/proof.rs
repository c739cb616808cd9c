//! The proofs by which a holder and its cluster know each other once the old secret proves nothing.
//!
//! The holder signs with its private key, so the catalogue and its backups are no help in passing for it.
//!
//! The cluster shows two things: that the holder's authority has endorsed the new one, which takes the old secret, and
//! that it knows the holder's token, which takes the catalogue. Neither alone can lure a holder away.

use bytes::Bytes;
use capstan_proto::v1::{Endorsement, HolderKey, ProveRotationResponse, RejoinRequest, Rotation};
use prost::Message;
use rcgen::{KeyPair, SigningKey};
use ring::{
    hmac,
    signature::{ECDSA_P256_SHA256_ASN1, UnparsedPublicKey},
};
use rustls::pki_types::{CertificateDer, UnixTime};

use crate::trust::{AuthorityKey, Holder, Secret, public_key};

pub(super) fn holder_key(key: &KeyPair) -> HolderKey {
    let token = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key.serialized_der()), b"capstan rotation token");
    HolderKey { public_key: public_key(key), token: Bytes::copy_from_slice(token.as_ref()) }
}

fn endorsing(to_authority: &[u8]) -> Vec<u8> {
    [b"successor\0", to_authority].concat()
}

/// Signs the next authority with the present one. Returns `None` unless `from` is a cluster's secret.
pub fn endorse(from: &Secret, to: AuthorityKey) -> Option<Endorsement> {
    let from = from.current();
    let signature = from.vouch(&endorsing(&to.0))?.into();
    Some(Endorsement { from_authority: from.authority.to_bytes(), to_authority: to.to_bytes(), signature })
}

/// Whether a chain of endorsements leads from one authority to another.
fn leads(endorsements: &[Endorsement], from: AuthorityKey, to: AuthorityKey) -> bool {
    let step = |at: AuthorityKey, next: &Endorsement| {
        let is_signed = at != to && at.has_vouched(&endorsing(&next.to_authority), &next.signature);
        AuthorityKey::from_slice(&next.to_authority).filter(|_| is_signed).unwrap_or(at)
    };
    endorsements.iter().fold(from, step) == to
}

fn token_key(holder: &HolderKey) -> hmac::Key {
    hmac::Key::new(hmac::HMAC_SHA256, &holder.token)
}

/// The length of the nonce with which a holder asks for a proof.
pub const NONCE_BYTES: usize = 16;

/// The cluster's proof to a holder.
pub fn prove_rotation(holder: &HolderKey, nonce: &[u8; NONCE_BYTES], rotation: &Rotation) -> ProveRotationResponse {
    let rotation = rotation.encode_to_vec();
    let proof = hmac::sign(&token_key(holder), &[nonce, &rotation[..]].concat());
    ProveRotationResponse { rotation: rotation.into(), proof: Bytes::copy_from_slice(proof.as_ref()) }
}

/// The rotation in an answer, if the holder's own cluster gave it and it leads on from the authority `own`.
pub(super) fn check_rotation(
    key: &KeyPair,
    nonce: &[u8; NONCE_BYTES],
    own: AuthorityKey,
    answer: &ProveRotationResponse,
) -> Option<Rotation> {
    hmac::verify(&token_key(&holder_key(key)), &[nonce, &answer.rotation[..]].concat(), &answer.proof).ok()?;
    let rotation = Rotation::decode(answer.rotation.clone()).ok()?;
    leads(&rotation.endorsements, own, AuthorityKey::after(&rotation)?).then_some(rotation)
}

fn rejoining(id: u64, authority: &[u8]) -> Vec<u8> {
    [&b"capstan rejoin\0"[..], &id.to_be_bytes(), authority].concat()
}

/// The holder's proof to the cluster. It needs no nonce: only holders of that authority's secret ever see it, and it
/// gets nothing under any other.
pub(super) fn prove_holder(key: &KeyPair, id: u64, authority: AuthorityKey) -> RejoinRequest {
    let signature = key.sign(&rejoining(id, &authority.0)).expect("the system has a source of randomness");
    RejoinRequest { id, authority: authority.to_bytes(), signature: signature.into(), certificate: Bytes::new() }
}

/// Whether the recorded holder made a request.
pub fn check_holder(holder: &HolderKey, request: &RejoinRequest) -> bool {
    let key = UnparsedPublicKey::new(&ECDSA_P256_SHA256_ASN1, &holder.public_key);
    key.verify(&rejoining(request.id, &request.authority), &request.signature).is_ok()
}

/// What the certificate in a request says, if it has yet to expire and one of the cluster's authorities signed it.
pub fn certified_holder(request: &RejoinRequest, rotation: &Rotation) -> Option<Holder> {
    let der = CertificateDer::from(&request.certificate[..]);
    let authorities = rotation.endorsements.iter().filter_map(|it| AuthorityKey::from_slice(&it.from_authority));
    let anchors: Vec<_> = authorities.map(|authority| authority.anchor()).collect();
    let (algorithms, usage) = (webpki::ALL_VERIFICATION_ALGS, webpki::KeyUsage::client_auth());
    let certificate = webpki::EndEntityCert::try_from(&der).ok()?;
    certificate.verify_for_usage(algorithms, &anchors, &[], UnixTime::now(), usage, None, None).ok()?;
    Holder::named_in(&der).filter(|holder| holder.id == request.id)
}
