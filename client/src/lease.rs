//! The public handle on a lease, for servers that keep a viewer's room from one request to the next.

use std::{fmt, ops::RangeBounds, sync::Arc, time::Duration};

use tokio::time::Instant;

use crate::{Player, Result, grant::Grant};

/// Room in the cluster for one stream of one object, from [`Object::reserve`]. It is given back
/// when the last clone, and the last player made from it, is dropped.
#[derive(Clone)]
pub struct Lease {
    pub(crate) grant: Arc<Grant>,
}

impl Lease {
    /// The longest that a start or a seek waits for a time slot. Zero unless the object is striped.
    pub fn worst_slot_wait(&self) -> Duration {
        self.grant.worst_slot_wait()
    }

    /// Plays a range of the object. A lease serves one player at a time: the newest has it, and
    /// any older one carries on as best effort until that is dropped.
    pub fn play(&self, range: impl RangeBounds<u64>) -> Result<Player> {
        let version = &self.grant.version;
        Ok(Player::new(version.clone(), version.resolve(range)?, Some(self.grant.begin_use()), Instant::now()))
    }
}

impl fmt::Debug for Lease {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Lease").field("id", &self.grant.id).field("rate", &self.grant.rate).finish()
    }
}
