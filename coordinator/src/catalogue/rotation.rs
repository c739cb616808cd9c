//! Queries on the rotation of the cluster's secret, and on the recorded keys with which holders follow a rotation. The
//! catalogue never stores the cluster's secret, even in encrypted form.

use std::collections::BTreeMap;

use capstan_proto::{
    failure::Failure,
    v1::{Reason, Rotation},
};
use capstan_rpc::trust::{AuthorityKey, Holder};

use super::tables::{CREDENTIALS, HOLDER_KEYS, ROTATION};
pub(crate) use super::{
    command::{RecordKeys, Rotate},
    records::RecordedKey,
};
use crate::consensus::kv::{KvError, View};

pub(super) const ROTATION_ROW: &str = "rotation";

/// Returns the latest rotation, or the default value if the secret has never been rotated.
pub(crate) fn latest(view: &dyn View) -> Result<Rotation, KvError> {
    Ok(ROTATION.get(view, ROTATION_ROW)?.unwrap_or_default())
}

/// Refuses while a rotation is under way. Nobody may join then, since the old secret could be used to get the new one.
pub(crate) fn check_not_rotating(rotation: &Rotation) -> Result<(), Failure> {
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

/// Returns the rights that were issued under an id, unless they are revoked.
pub(crate) fn issued_holder(view: &dyn View, id: u64) -> Result<Option<Holder>, KvError> {
    Ok(CREDENTIALS.get(view, id)?.map(|credentials| credentials.rights.into()))
}

/// The names of all credentials that are not revoked, by id.
pub(crate) fn issued_names(view: &dyn View) -> Result<BTreeMap<u64, String>, KvError> {
    CREDENTIALS.scan_numbered(view, 0).map(|row| row.map(|(id, credentials)| (id, credentials.name))).collect()
}
