//! Lets the viewers of a live presentation share reservations.
//!
//! They all want the same few segments, which the cache reads once. So only the first few reserve disk time, and the
//! rest are followers, who keep those reservations alive.

use std::sync::{Arc, Weak};

use capstan_client::{
    Result,
    internal::{Admission, Backing, LeaseGuard, LeaseRequest, PooledLease, Session},
};
use parking_lot::Mutex;

/// The reservations beyond one for each rendition, for viewers who fall behind.
const SPARES: usize = 8;

pub(crate) struct LiveAudience {
    wanted: usize,
    reservations: Mutex<Vec<Weak<LeaseGuard>>>,
}

struct Follower {
    _lease: LeaseGuard,
    _reservations: Vec<Arc<LeaseGuard>>,
}

impl LiveAudience {
    pub(super) fn new(renditions: usize) -> Self {
        Self { wanted: renditions + SPARES, reservations: Mutex::default() }
    }

    pub(crate) async fn admit(&self, session: &Arc<Session>, request: LeaseRequest<'_>) -> Result<Admission> {
        let shared: Vec<_> = self.reservations.lock().iter().filter_map(Weak::upgrade).take(self.wanted).collect();
        let (guard, terms) = session.admit(LeaseRequest { follows: shared.len() == self.wanted, ..request }).await?;
        if terms.follows {
            let (id, is_lapsed) = (guard.id, guard.is_lapsed.clone());
            let backing = Backing::Pooled(Box::new(Follower { _lease: guard, _reservations: shared }));
            return Ok(Admission { id, terms, backing, is_lapsed });
        }
        let (guard, mut reservations) = (Arc::new(guard), self.reservations.lock());
        reservations.retain(|reservation| reservation.strong_count() > 0);
        reservations.push(Arc::downgrade(&guard));
        Ok(Admission::own(guard, terms))
    }
}

impl PooledLease for Follower {
    fn is_covered(&self) -> bool {
        true
    }

    fn advance_to(&self, _: u64) {}

    fn jump_to(&self, _: u64) {}
}
