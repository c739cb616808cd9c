//! A lease that the leader has granted, as the read path sees it.
//!
//! The public `Lease` and its players share one [`Grant`]. Each player's pipeline has a [`LeaseUse`], which tells it how
//! to size its reads and whether they may carry the lease's id.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use capstan_proto::{
    ids::LeaseId,
    limits::{CHUNK_BYTES, SMALL_OBJECT_BYTES},
    units::BitRate,
    v1,
};
use futures::future::{OptionFuture, join};
use parking_lot::Mutex;

use crate::{
    Result,
    kept::KeptGroup,
    session::{LeaseGuard, LeaseRequest},
    version::OpenVersion,
};

pub(crate) struct Grant {
    pub(crate) version: Arc<OpenVersion>,
    pub(crate) id: LeaseId,
    pub(crate) rate: BitRate,
    terms: v1::Lease,
    backing: Backing,
    is_lapsed: Arc<AtomicBool>,
    /// The ids of the lease's live players, oldest first.
    uses: Mutex<Vec<u64>>,
    /// The parity group that the stream is in. It outlasts a player, since a viewer may ask for one range after another.
    group: Mutex<Option<Arc<KeptGroup>>>,
}

/// The leader's answer to a request for a lease.
pub struct Admission {
    /// The id that the stream's reads carry.
    pub id: LeaseId,
    /// How the stream is to read.
    pub terms: v1::Lease,
    /// What keeps the lease alive.
    pub backing: Backing,
    /// See [`LeaseGuard::is_lapsed`].
    pub is_lapsed: Arc<AtomicBool>,
}

impl Admission {
    /// For a stream that has the lease to itself.
    pub fn own(guard: Arc<LeaseGuard>, terms: v1::Lease) -> Self {
        Self { id: guard.id, terms, is_lapsed: guard.is_lapsed.clone(), backing: Backing::Own(guard) }
    }
}

/// Keeps a stream's room in the cluster until it is dropped.
pub enum Backing {
    /// The stream has a lease of its own.
    Own(Arc<LeaseGuard>),
    /// The stream shares a gateway's pool of leases with the title's other viewers.
    Pooled(Box<dyn PooledLease>),
}

/// A viewer's share in a pool of leases. The pool must know where each viewer is, to tell who can follow whom.
pub trait PooledLease: Send + Sync {
    /// Whether the disks have time reserved for the bytes that this viewer does not find in the cache.
    fn is_covered(&self) -> bool;
    /// Notes that the viewer has taken the bytes before `position`. It is called for every chunk, so it must be cheap.
    fn advance_to(&self, position: u64);
    /// Notes that the viewer starts a new range at `position`.
    fn jump_to(&self, position: u64);
}

/// One player's use of a lease. Only the newest use has the lease's promise.
pub(crate) struct LeaseUse {
    grant: Arc<Grant>,
    /// `None` for a use that does not take turns with others.
    id: Option<u64>,
}

impl Grant {
    /// Asks the leader for a lease of the stream's own, standing in line for up to `wait`.
    pub(crate) async fn admit(version: &Arc<OpenVersion>, rate: BitRate, wait: Duration) -> Result<Arc<Self>> {
        let request = LeaseRequest { version_id: version.info.version, rate, follows: false, wait, applicant: None };
        let (guard, terms) = version.connection.session.admit(request).await?;
        Self::new(version, rate, Admission::own(Arc::new(guard), terms)).await
    }

    /// Also loads the version's map and index, so that a player can be made from the grant without waiting.
    pub(crate) async fn new(version: &Arc<OpenVersion>, rate: BitRate, admission: Admission) -> Result<Arc<Self>> {
        // A small object is read whole in a read or two, so its deadlines gain nothing from an index.
        let index = OptionFuture::from((version.info.size > SMALL_OBJECT_BYTES).then(|| version.try_load_index()));
        join(version.load_map(), index).await.0?;
        let Admission { id, terms, backing, is_lapsed } = admission;
        let (uses, group) = Default::default();
        Ok(Arc::new(Self { version: version.clone(), id, rate, terms, backing, is_lapsed, uses, group }))
    }

    pub(crate) fn begin_use(self: &Arc<Self>) -> LeaseUse {
        let mut uses = self.uses.lock();
        let id = uses.last().map_or(0, |newest| newest + 1);
        uses.push(id);
        LeaseUse { grant: self.clone(), id: Some(id) }
    }

    /// A use that has the promise beside any others, as the picture and the sound of one viewing do.
    pub(crate) fn shared_use(self: &Arc<Self>) -> LeaseUse {
        LeaseUse { grant: self.clone(), id: None }
    }

    pub(crate) fn read_bytes(&self) -> u32 {
        self.terms.read_bytes.max(CHUNK_BYTES)
    }

    pub(crate) fn worst_slot_wait(&self) -> Duration {
        Duration::from_millis(self.terms.worst_wait_ms.into())
    }
}

impl LeaseUse {
    /// The lease's id, unless a newer player has taken the lease over or the disks have no time reserved for it.
    pub(crate) fn lease_id(&self) -> Option<LeaseId> {
        (self.is_newest() && self.is_covered()).then_some(self.grant.id)
    }

    fn is_newest(&self) -> bool {
        self.id.is_none_or(|id| self.grant.uses.lock().last() == Some(&id))
    }

    /// Whether the disks have time reserved. It is false for a follower that has left its group and has no reservation
    /// yet, and for a lease whose room went to others while this client was out of touch.
    pub(crate) fn is_covered(&self) -> bool {
        !self.grant.is_lapsed.load(Relaxed) && self.pooled().is_none_or(PooledLease::is_covered)
    }

    fn pooled(&self) -> Option<&dyn PooledLease> {
        if let Backing::Pooled(pooled) = &self.grant.backing { Some(&**pooled) } else { None }
    }

    pub(crate) fn advance_to(&self, position: u64) {
        self.pooled().filter(|_| self.is_newest()).inspect(|pooled| pooled.advance_to(position));
    }

    pub(crate) fn jump_to(&self, position: u64) {
        self.pooled().inspect(|pooled| pooled.jump_to(position));
    }

    pub(crate) fn rate(&self) -> BitRate {
        self.grant.rate
    }

    pub(crate) fn read_bytes(&self) -> u32 {
        self.grant.read_bytes()
    }

    /// The rate that one disk sees. A stream that is too fast for one disk is split into lanes, which are read side by
    /// side.
    pub(crate) fn lane_rate(&self) -> BitRate {
        BitRate::from_bits_per_second(self.rate().bits_per_second().div_ceil(self.grant.terms.lanes.max(1).into()))
    }

    /// How many pairs of reads the stream may hold. In each pair, one read is played while the other is fetched.
    pub(crate) fn pairs(&self) -> u64 {
        u64::from(self.grant.terms.lanes.max(1)) * u64::from(self.grant.terms.depth.max(1))
    }

    /// The number of blocks that are read together.
    pub(crate) fn width(&self) -> u32 {
        self.grant.terms.width.max(1)
    }

    /// Notes the parity group that the stream has reached, and has its reads kept if the lease has memory for that.
    pub(crate) fn enter(&self, group: &Arc<KeptGroup>) {
        if self.grant.terms.group_bytes > 0 && self.is_covered() {
            group.reserve();
        }
        *self.grant.group.lock() = Some(group.clone());
    }

    pub(crate) fn has_time_slot(&self) -> bool {
        self.grant.terms.width > 0
    }

    pub(crate) fn is_matched(&self) -> bool {
        self.grant.terms.matched
    }

    pub(crate) fn worst_slot_wait(&self) -> Duration {
        self.grant.worst_slot_wait()
    }
}

impl Drop for LeaseUse {
    fn drop(&mut self) {
        self.grant.uses.lock().retain(|&id| Some(id) != self.id);
    }
}
