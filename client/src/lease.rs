//! Room for one stream.

use std::{fmt, ops::RangeBounds, sync::Arc, time::Duration};

use capstan_proto::{ids::LeaseId, limits::CHUNK_BYTES, units::BitRate, v1};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::{Object, Player, Result, crowd::Membership, session::Claim};

/// Room in the cluster for one stream of one object, from [`Object::reserve`]. It is given back
/// when the last clone, and the last player made from it, is dropped.
#[derive(Clone)]
pub struct Lease {
    grant: Arc<Grant>,
}

struct Grant {
    object: Object,
    room: Room,
    id: LeaseId,
    rate: BitRate,
    terms: v1::Lease,
    /// The live players, oldest first.
    turns: Mutex<Vec<u64>>,
}

pub(crate) enum Room {
    Own(#[expect(dead_code, reason = "it is given back when dropped")] Arc<Claim>),
    Pooled(Membership),
}

/// One player's use of a lease.
pub(crate) struct Turn {
    grant: Arc<Grant>,
    id: u64,
}

impl Lease {
    /// `offset` is where the stream is to start.
    pub(crate) async fn admit(object: &Object, rate: BitRate, offset: u64, wait: Duration) -> Result<Self> {
        let wanted = v1::Lease {
            version_id: object.info().version,
            bits_per_second: rate.bits_per_second(),
            ..Default::default()
        };
        let shared = &object.held.client.shared;
        let (room, id, terms) = match &shared.crowds {
            Some(crowds) => crowds.admit(object, wanted, offset, wait).await?,
            None => {
                let (claim, terms) = shared.session.admit(wanted, wait).await?;
                let id = claim.id;
                (Room::Own(Arc::new(claim)), id, terms)
            }
        };
        object.load_map().await?;
        Ok(Self { grant: Arc::new(Grant { object: object.clone(), room, id, rate, terms, turns: Mutex::default() }) })
    }

    /// The longest that a start or a seek waits for a time slot. Zero unless the object is striped.
    pub fn worst_slot_wait(&self) -> Duration {
        self.grant.worst_slot_wait()
    }

    /// Plays a range of the object. A lease serves one player at a time: the newest has it, and
    /// any older one carries on as best effort until that is dropped.
    pub fn play(&self, range: impl RangeBounds<u64>) -> Result<Player> {
        let object = &self.grant.object;
        Ok(Player::new(object.clone(), object.resolve(range)?, Some(self.take_turn()), Instant::now()))
    }

    pub(crate) fn take_turn(&self) -> Turn {
        let mut turns = self.grant.turns.lock();
        let id = turns.last().map_or(0, |newest| newest + 1);
        turns.push(id);
        Turn { grant: self.grant.clone(), id }
    }
}

impl Grant {
    fn worst_slot_wait(&self) -> Duration {
        Duration::from_millis(self.terms.worst_wait_ms.into())
    }
}

impl fmt::Debug for Lease {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Lease").field("id", &self.grant.id).field("rate", &self.grant.rate).finish()
    }
}

impl Turn {
    /// The lease's id, unless a newer player has it or the disks have no time reserved for it.
    pub(crate) fn lease_id(&self) -> Option<LeaseId> {
        (self.is_newest() && self.is_covered()).then_some(self.grant.id)
    }

    fn is_newest(&self) -> bool {
        self.grant.turns.lock().last() == Some(&self.id)
    }

    /// False only for a follower who has left its convoy, and for whom there is no reservation yet.
    pub(crate) fn is_covered(&self) -> bool {
        self.member().is_none_or(Membership::is_covered)
    }

    fn member(&self) -> Option<&Membership> {
        if let Room::Pooled(member) = &self.grant.room { Some(member) } else { None }
    }

    pub(crate) fn advance_to(&self, position: u64) {
        self.member().filter(|_| self.is_newest()).inspect(|member| member.advance_to(position));
    }

    pub(crate) fn jump_to(&self, position: u64) {
        self.member().inspect(|member| member.jump_to(position));
    }

    pub(crate) fn rate(&self) -> BitRate {
        self.grant.rate
    }

    pub(crate) fn read_bytes(&self) -> u32 {
        self.grant.terms.read_bytes.max(CHUNK_BYTES)
    }

    /// The rate that the stream has in the eyes of a disk.
    pub(crate) fn lane_rate(&self) -> BitRate {
        BitRate::from_bits_per_second(self.rate().bits_per_second().div_ceil(self.grant.terms.lanes.max(1).into()))
    }

    /// How many pairs of reads the stream may hold.
    pub(crate) fn pairs(&self) -> u64 {
        u64::from(self.grant.terms.lanes.max(1)) * u64::from(self.grant.terms.depth.max(1))
    }

    /// The blocks that are read together.
    pub(crate) fn width(&self) -> u32 {
        self.grant.terms.width.max(1)
    }

    pub(crate) fn is_striped(&self) -> bool {
        self.grant.terms.width > 0
    }

    pub(crate) fn is_matched(&self) -> bool {
        self.grant.terms.matched
    }

    pub(crate) fn worst_slot_wait(&self) -> Duration {
        self.grant.worst_slot_wait()
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        self.grant.turns.lock().retain(|&id| id != self.id);
    }
}
