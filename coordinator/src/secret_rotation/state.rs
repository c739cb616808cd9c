//! What the leader keeps in memory for rotations. `stages` and `keys` add the methods that answer calls.

use std::time::Instant;

use capstan_rpc::cluster_file::Secret;
use parking_lot::Mutex;

use super::participants::Participants;
use crate::{fleet::SharedFleet, releases::Releases, replicated::ReplicatedCatalogue};

/// The leader's side of rotations, for one term.
pub(crate) struct SecretRotation {
    pub(super) catalogue: ReplicatedCatalogue,
    pub(super) secret: Secret,
    pub(super) fleet: SharedFleet,
    pub(super) releases: Releases,
    pub(super) participants: Mutex<Participants>,
}

impl SecretRotation {
    pub(crate) fn new(
        catalogue: ReplicatedCatalogue,
        secret: Secret,
        fleet: SharedFleet,
        releases: Releases,
        now: Instant,
    ) -> Self {
        Self { catalogue, secret, fleet, releases, participants: Mutex::new(Participants::new(now)) }
    }
}
