//! Builds the commands and answers the queries for invitations, issued credentials and revocations. The catalogue
//! stores no secret for any of them.

use std::ops::RangeInclusive;

use capstan_proto::{
    failure::Failure,
    limits::{MAX_ACCESS_KEY_BUCKETS, MAX_INVITATIONS, MAX_LIST_OBJECTS},
    names,
    v1::{self, Reason, Role},
};
use capstan_rpc::{
    enrolment::{fingerprint, id_of},
    trust::{Holder, LONGEST_LIFE_S},
};

pub(crate) use super::records::Invitation;
use super::{
    command::{Change, RevokeInvitations},
    errors::{check_id, require},
    records::Credentials,
    tables::{CREDENTIALS, INVITATIONS, REVOKED},
};
use crate::consensus::kv::{KvError, View};

const INVITATION_LIVES_S: RangeInclusive<u64> = 1..=30 * 24 * 3600;
const CERTIFICATE_LIVES_S: RangeInclusive<u64> = 3..=LONGEST_LIFE_S;
const FINGERPRINT_BYTES: usize = 32;

impl Invitation {
    pub(crate) fn new(request: v1::CreateInvitationRequest, unix_s: u64) -> Result<Self, Failure> {
        let v1::CreateInvitationRequest { token_hash, life_s, may_coordinate } = request;
        require!(token_hash.len() == FINGERPRINT_BYTES, "a token's hash has {FINGERPRINT_BYTES} bytes");
        require!(INVITATION_LIVES_S.contains(&life_s), "an invitation lasts from 1s to 30 days");
        Ok(Self { token_hash: token_hash.into(), expires_unix_s: unix_s + life_s, may_coordinate })
    }

    pub(crate) fn describe(&self) -> v1::InvitationInfo {
        let Self { expires_unix_s, may_coordinate, .. } = *self;
        v1::InvitationInfo { id: id_of(&self.token_hash), expires_unix_s, may_coordinate }
    }
}

pub(crate) fn revoke_invitations(ids: Vec<u64>) -> Result<Change, Failure> {
    require!(ids.len() <= MAX_INVITATIONS, "revoke at most {MAX_INVITATIONS} invitations at a time");
    Ok(Change::RevokeInvitations(RevokeInvitations { ids }))
}

pub(super) fn not_invited() -> Failure {
    Failure::new(Reason::Forbidden, "the invitation has expired or was revoked; make another with `capstan invite`")
}

/// Finds the unexpired invitation that has this token.
pub(crate) fn invitation(view: &dyn View, token: &[u8], unix_s: u64) -> Result<v1::InvitationInfo, Failure> {
    let hash = fingerprint(token);
    let found = INVITATIONS.get(view, id_of(&hash))?.filter(|it| it.token_hash == hash && unix_s < it.expires_unix_s);
    found.as_ref().map(Invitation::describe).ok_or_else(not_invited)
}

pub(crate) fn invitations(view: &dyn View, unix_s: u64) -> Result<Vec<v1::InvitationInfo>, KvError> {
    let all = INVITATIONS.scan_numbered(view, 0).map(|row| Ok(row?.1.describe()));
    let mut open = all.collect::<Result<Vec<_>, KvError>>()?;
    open.retain(|invitation| unix_s < invitation.expires_unix_s);
    open.sort_unstable_by_key(|invitation| invitation.expires_unix_s);
    Ok(open)
}

pub(crate) fn issue(name: String, holder: &Holder, invitation_id: u64) -> Result<Change, Failure> {
    let Holder { id, role, may_coordinate, read_only, buckets, life_s, .. } = holder;
    names::check_label("credentials", &name)?;
    check_id("holder", *id)?;
    require!(!matches!(role, Role::Unspecified | Role::Admin), "the role must be machine, node, gateway or client");
    require!(CERTIFICATE_LIVES_S.contains(life_s), "a certificate lasts from 3s to 365 days");
    require!(*role == Role::Machine || !may_coordinate, "only a machine can become a coordinator");
    let is_limited = *read_only || !buckets.is_empty();
    require!(*role == Role::Client || !is_limited, "only a client can be limited to some buckets, or to reading");
    require!(buckets.len() <= MAX_ACCESS_KEY_BUCKETS, "a client names at most {MAX_ACCESS_KEY_BUCKETS} buckets");
    buckets.iter().try_for_each(|bucket| names::check_bucket(bucket))?;
    let rights = Holder { expires_unix_s: 0, ..holder.clone() }.into();
    Ok(Change::IssueCredentials(Credentials { name, rights, created_unix_ms: 0, invitation_id }))
}

pub(crate) fn list(view: &dyn View, after_id: u64) -> Result<Vec<v1::CredentialsInfo>, KvError> {
    let describe = |row: Result<(u64, Credentials), KvError>| {
        let Credentials { name, rights, created_unix_ms, invitation_id } = row?.1;
        Ok(v1::CredentialsInfo { name, rights: Some(rights), created_unix_ms, invitation_id })
    };
    let Some(first_id) = after_id.checked_add(1) else { return Ok(Vec::new()) };
    CREDENTIALS.scan_numbered(view, first_id).take(MAX_LIST_OBJECTS as usize).map(describe).collect()
}

/// Whether the holder has credentials of its own, unlike a node that uses the cluster's secret.
pub(crate) fn are_issued(view: &dyn View, holder_id: u64) -> Result<bool, KvError> {
    CREDENTIALS.has(view, holder_id)
}

pub(crate) fn revoked(view: &dyn View) -> Result<Vec<u64>, KvError> {
    Ok(REVOKED.get(view, "")?.unwrap_or_default().unix_ms.into_keys().collect())
}
