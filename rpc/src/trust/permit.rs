//! Nodes know nothing of buckets, so a client shows them the leader's signature on each blob that it may use.
//!
//! A permit names its holder and is of no use to anybody else. It need not expire: a blob's bytes and a holder's
//! rights never change, and a stream must play on with no leader, and after its title is moved to another bucket. It does
//! end with the secret that signed it, so clients renew theirs during a rotation.

use bytes::Bytes;
use capstan_proto::{
    failure::Failure,
    v1::{Reason, Role},
};

use super::{Access, Holder, Secret};

impl Secret {
    /// Signs a permit for a blob or a version. It is empty for the roles that need none.
    pub fn permit(&self, holder: &Holder, id: u64, access: Access) -> Bytes {
        let signature = (holder.role == Role::Client).then(|| self.vouch(&statement(holder, id, access)));
        signature.flatten().unwrap_or_default().into()
    }

    /// Signs a valid permit again with the newest secret. The result is empty if the permit is not valid.
    pub fn renew_permit(&self, holder: &Holder, id: u64, access: Access, permit: &[u8]) -> Bytes {
        let statement = statement(holder, id, access);
        let signature = self.is_vouched_for(&statement, permit).then(|| self.newest().vouch(&statement));
        signature.flatten().unwrap_or_default().into()
    }

    /// Whether one of this holder's own permits is signed by the authority that it now uses.
    pub fn is_permit_current(&self, id: u64, access: Access, permit: &[u8]) -> bool {
        self.authority().has_vouched(&statement(&self.holder(), id, access), permit)
    }

    /// Refuses a client that shows anything but its own permit.
    pub fn check_permit(&self, holder: &Holder, id: u64, access: Access, permit: &[u8]) -> Result<(), Failure> {
        if holder.role != Role::Client || self.is_vouched_for(&statement(holder, id, access), permit) {
            return Ok(());
        }
        Err(Failure::new(Reason::Forbidden, format!("the call carries no permit for {id:016x} and these credentials")))
    }
}

fn statement(holder: &Holder, id: u64, access: Access) -> Vec<u8> {
    [&b"permit\0"[..], &[access as u8], &holder.id.to_be_bytes(), &id.to_be_bytes()].concat()
}
