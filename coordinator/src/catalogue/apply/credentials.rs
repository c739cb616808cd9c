//! Applies the commands that create and revoke invitations and credentials.

use capstan_proto::{
    failure::Failure,
    limits::{MAX_CREDENTIALS, MAX_INVITATIONS},
    v1::Reason,
};
use capstan_rpc::{enrolment::id_of, trust::LONGEST_LIFE_S};

use super::machine::{Machine, Outcome};
use crate::{
    catalogue::{
        credentials::not_invited,
        errors::require,
        records::{Credentials, Invitation},
        rotation,
        tables::{CREDENTIALS, HOLDER_KEYS, INVITATIONS, REVOKED},
    },
    consensus::kv::KvError,
};

/// A revocation is kept for twice a certificate's life, so that even a server whose clock is behind has seen the
/// certificate expire.
const REVOCATION_LIFE_MS: u64 = 2 * 1000 * LONGEST_LIFE_S;

impl Machine<'_> {
    pub(super) fn create_invitation(&mut self, invitation: &Invitation) -> Outcome<()> {
        rotation::check_not_rotating(&rotation::latest(self.txn)?)?;
        let all = INVITATIONS.scan_numbered(self.txn, 0).collect::<Result<Vec<_>, _>>()?;
        let (open, expired): (Vec<_>, _) = all.into_iter().partition(|(_, it)| self.unix_ms / 1000 < it.expires_unix_s);
        require!(
            open.len() < MAX_INVITATIONS,
            "{MAX_INVITATIONS} invitations are open, which is the limit; revoke some"
        );
        self.revoke_invitations(expired.into_iter().map(|(id, _)| id));
        INVITATIONS.put(self.txn, id_of(&invitation.token_hash), invitation);
        Ok(())
    }

    pub(super) fn revoke_invitations(&mut self, ids: impl IntoIterator<Item = u64>) {
        ids.into_iter().for_each(|id| INVITATIONS.delete(self.txn, id));
        self.totals.revision += 1;
    }

    pub(super) fn issue_credentials(&mut self, mut credentials: Credentials) -> Outcome<()> {
        rotation::check_not_rotating(&rotation::latest(self.txn)?)?;
        let id = credentials.rights.id;
        if credentials.invitation_id != 0 && !INVITATIONS.has(self.txn, credentials.invitation_id)? {
            return Err(not_invited().into());
        }
        let (known, revoked) = (CREDENTIALS.get(self.txn, id)?, REVOKED.get(self.txn, "")?.unwrap_or_default().unix_ms);
        if revoked.contains_key(&id) || known.as_ref().is_some_and(|known| known.rights != credentials.rights) {
            return Err(Failure::new(Reason::Conflict, format!("the id {id:016x} is taken; use a new key")).into());
        }
        if known.is_some() {
            return Ok(());
        }
        let remembered = revoked.values().filter(|&&at| self.remembers(at)).count();
        require!(
            CREDENTIALS.scan_numbered(self.txn, 0).count() + remembered < MAX_CREDENTIALS,
            "a cluster has at most {MAX_CREDENTIALS} credentials, with those revoked in the last two years"
        );
        credentials.created_unix_ms = self.unix_ms;
        CREDENTIALS.put(self.txn, id, &credentials);
        self.totals.revision += 1;
        Ok(())
    }

    /// Revokes an id even if no holder is known under it, since a restored catalogue may have missed the holder.
    pub(super) fn revoke_credentials(&mut self, id: u64) -> Result<(), KvError> {
        let mut revoked = REVOKED.get(self.txn, "")?.unwrap_or_default();
        revoked.unix_ms.retain(|_, &mut at| self.remembers(at));
        revoked.unix_ms.insert(id, self.unix_ms);
        REVOKED.put(self.txn, "", &revoked);
        CREDENTIALS.delete(self.txn, id);
        HOLDER_KEYS.delete(self.txn, id);
        self.totals.revision += 1;
        Ok(())
    }

    fn remembers(&self, revoked_unix_ms: u64) -> bool {
        self.unix_ms.saturating_sub(revoked_unix_ms) < REVOCATION_LIFE_MS
    }
}
