//! Rotations of the secret and the holders' recorded keys: their records, commands and queries. These messages are a
//! file format: a tag never changes its meaning. None holds a secret of the cluster, even encrypted.

use std::collections::BTreeMap;

use capstan_proto::{
    failure::Failure,
    v1::{Endorsement, HolderKey, Reason, Rotation, RotationStage, ServerKind},
};
use capstan_rpc::trust::{AuthorityKey, Holder};
use prost::Message;

use super::tables::{CREDENTIALS, HOLDER_KEYS, ROTATION};
use crate::consensus::kv::{KvError, View};

pub(super) const ROTATION_ROW: &str = "rotation";

#[derive(Clone, PartialEq, Message)]
pub(crate) struct RecordedKey {
    #[prost(message, required, tag = 1)]
    pub(crate) key: HolderKey,
    /// Unspecified for issued credentials. Any other kind is given the secret itself.
    #[prost(enumeration = "ServerKind", tag = 2)]
    pub(crate) kind: i32,
    /// A gateway's URL.
    #[prost(string, tag = 3)]
    pub(crate) name: String,
}

/// The first key that is recorded under an id stays, so nobody can take the place of a holder that is away.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct RecordKeys {
    #[prost(btree_map = "fixed64, message", tag = 1)]
    pub(crate) added: BTreeMap<u64, RecordedKey>,
    /// Servers that have left the cluster.
    #[prost(fixed64, repeated, tag = 2)]
    pub(crate) dropped_ids: Vec<u64>,
}

/// Takes the rotation to a stage, unless it is there or further already.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Rotate {
    #[prost(enumeration = "RotationStage", tag = 1)]
    pub(crate) stage: i32,
    /// Past the first stage, only its `to_authority` is set.
    #[prost(message, required, tag = 2)]
    pub(crate) endorsement: Endorsement,
    /// For the first stage: the gateways that run with the secret now.
    #[prost(message, required, tag = 3)]
    pub(crate) keys: RecordKeys,
}

/// The default if there has been none.
pub(crate) fn latest(view: &dyn View) -> Result<Rotation, KvError> {
    Ok(ROTATION.get(view, ROTATION_ROW)?.unwrap_or_default())
}

/// Nobody is let in during a rotation, since the old secret could then be used to get the new one.
pub(crate) fn check_at_rest(rotation: &Rotation) -> Result<(), Failure> {
    let complaint = "the secret is being rotated; try again, or if that was interrupted, run `capstan secret rotate`";
    if rotation.is_under_way() { Err(Failure::new(Reason::Conflict, complaint)) } else { Ok(()) }
}

/// Whether members have stopped using an authority.
pub(crate) fn is_superseded(rotation: &Rotation, authority: AuthorityKey) -> bool {
    AuthorityKey::during(rotation) != Some(authority)
        && rotation.endorsements.iter().any(|endorsement| endorsement.from_authority == authority.0[..])
}

pub(crate) fn recorded_key(view: &dyn View, id: u64) -> Result<Option<RecordedKey>, KvError> {
    HOLDER_KEYS.get(view, id)
}

pub(crate) fn recorded_keys(view: &dyn View) -> Result<BTreeMap<u64, RecordedKey>, KvError> {
    HOLDER_KEYS.scan_numbered(view, 0).collect()
}

/// The rights that were issued under an id, unless they are revoked.
pub(crate) fn issued_holder(view: &dyn View, id: u64) -> Result<Option<Holder>, KvError> {
    Ok(CREDENTIALS.get(view, id)?.map(|credentials| credentials.rights.into()))
}

/// The names of all credentials that are not revoked, by id.
pub(crate) fn issued_names(view: &dyn View) -> Result<BTreeMap<u64, String>, KvError> {
    CREDENTIALS.scan_numbered(view, 0).map(|row| row.map(|(id, credentials)| (id, credentials.name))).collect()
}
