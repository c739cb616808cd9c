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
mod rejoin;
mod server_key;
#[cfg(test)]
mod tests;

pub use follower::{Follower, follow};
pub use rejoin::catch_up;
pub(crate) use rejoin::record_key;
pub use server_key::ServerKey;

use crate::{
    trust::{AuthorityKey, Secret},
    v1::{Rotation, RotationStage},
};

impl Rotation {
    /// Rises with every step of every rotation.
    pub fn position(&self) -> (u64, i32) {
        (self.epoch, self.stage)
    }

    /// Whether a rotation has begun and not finished.
    pub fn is_under_way(&self) -> bool {
        matches!(self.stage(), RotationStage::Announced | RotationStage::Switched)
    }

    /// The authority that it leads to. `None` if there has been no rotation.
    pub fn new_authority(&self) -> Option<AuthorityKey> {
        AuthorityKey::from_slice(&self.authority)
    }

    /// The authority that it leads from, while it is under way.
    pub fn old_authority(&self) -> Option<AuthorityKey> {
        AuthorityKey::from_slice(&self.endorsements.last().filter(|_| self.is_under_way())?.from_authority)
    }

    /// The authority that members use at this stage.
    pub fn authority_in_use(&self) -> Option<AuthorityKey> {
        if self.stage() == RotationStage::Announced { self.old_authority() } else { self.new_authority() }
    }
}

impl Secret {
    /// Takes the steps that a rotation asks for, as far as the keys for them are at hand. Returns whether it took all.
    pub fn advance(&self, rotation: &Rotation) -> bool {
        let (Some(new), Some(in_use)) = (rotation.new_authority(), rotation.authority_in_use()) else { return true };
        self.switch(in_use);
        // A holder that has missed a whole rotation comes from an authority that was retired then.
        if !rotation.old_authority().is_some_and(|old| old != in_use && self.accepts(old)) {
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
