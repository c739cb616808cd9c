//! How a process follows a rotation of the cluster's secret.
//!
//! A rotation has three stages, so that no call fails for it: members first *accept* the new secret, then *use* it, and
//! only then refuse the old one. The old secret may have leaked, so it alone must never lead to the new one. Instead
//! every holder has a private key, which the cluster has recorded beforehand, and [`proof`] has the two proofs that the
//! holder and the cluster give each other with it. A holder that was away, or idle, gives the same proofs later.
//!
//! A program that has the cluster's secret has no such key. It follows its cluster file, when that is rewritten.

mod follower;
pub mod proof;
mod record;
mod rejoin;
mod server_key;
#[cfg(test)]
mod tests;

pub use follower::{Follower, follow};
pub(crate) use record::record_key;
pub(crate) use rejoin::catch_up;
pub use server_key::ServerKey;

use capstan_proto::v1::{Rotation, RotationStage};

use crate::trust::{AuthorityKey, Secret};

impl AuthorityKey {
    /// The authority that a rotation leads to. `None` if there has been no rotation.
    pub fn after(rotation: &Rotation) -> Option<Self> {
        Self::from_slice(&rotation.authority)
    }

    /// The authority that a rotation leads from, while it is under way.
    pub fn before(rotation: &Rotation) -> Option<Self> {
        Self::from_slice(&rotation.endorsements.last().filter(|_| rotation.is_under_way())?.from_authority)
    }

    /// The authority that members use at the rotation's present stage.
    pub fn during(rotation: &Rotation) -> Option<Self> {
        if rotation.stage() == RotationStage::Announced { Self::before(rotation) } else { Self::after(rotation) }
    }
}

impl Secret {
    /// Takes the steps that a rotation asks for, as far as the keys for them are at hand. Returns whether it took all.
    pub fn advance(&self, rotation: &Rotation) -> bool {
        let (Some(new), Some(in_use)) = (AuthorityKey::after(rotation), AuthorityKey::during(rotation)) else {
            return true;
        };
        self.switch(in_use);
        // A holder that has missed a whole rotation comes from an authority that was retired then.
        if !AuthorityKey::before(rotation).is_some_and(|old| old != in_use && self.accepts(old)) {
            self.retire_before(in_use);
        }
        self.accepts(new) && [in_use, new].contains(&self.authority())
    }

    /// Switches to the secret in a file that the operator has given, if it is a later one. Returns whether it is.
    pub fn adopt(&self, given: &Self) -> bool {
        let is_later = given.succeeds(self);
        if is_later {
            self.announce(given);
            self.switch(given.authority());
        }
        is_later
    }
}
