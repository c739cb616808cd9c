//! Admits viewers who follow one another through a title against the cache, instead of against the disks.
//!
//! Viewers who are close together in a title form a *group*: the first reads from the disks, and the others find the
//! same bytes in the cache. A title's viewers share a *pool* of leases. Some are *reservations*, which have disk time,
//! and the rest are followers' leases, which have none.
//!
//! The pool keeps one reservation for each group, and some to spare, so that a viewer who drops out of a group has one
//! at once. The pool then asks the leader for another, ahead of any newcomer.

mod groups;
mod pool;

use capstan_client::{
    Object, Result,
    internal::{Admission, Backing, LeaseGuard, LeaseRequest, PooledLease, Session, TIMEOUT},
};
use std::{
    collections::HashMap,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use capstan_proto::{units::BitRate, v1};
use metrics::gauge;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};
use tokio_util::task::AbortOnDropHandle;

use self::{
    groups::Distances,
    pool::{Pool, ViewerState},
};
use crate::{cache::Cache, meters};

/// The furthest that one viewer may be behind the next, in playing time.
const LONGEST_GAP: Duration = Duration::from_secs(60);
const REVIEW_INTERVAL: Duration = Duration::from_millis(250);
/// How long a follower waits for the reservations that were asked for just before it came.
const SPARES_TIMEOUT: Duration = Duration::from_secs(1);
const SPARES_POLL: Duration = Duration::from_millis(5);
/// How many quarters of the cache the groups may fill: when a newcomer is let in, and when groups are kept together
/// afterwards. The difference leaves room for groups to spread out.
const JOINING_QUARTERS: u64 = 2;
const STAYING_QUARTERS: u64 = 3;

pub(crate) struct Followers {
    cache: Arc<Cache>,
    session: Arc<Session>,
    /// The pool of each version that is being watched.
    pools: Mutex<HashMap<u64, Pool>>,
}

/// One viewer's membership of a pool. Dropping it gives one of the pool's leases back.
struct Member {
    followers: Arc<Followers>,
    version: u64,
    state: Arc<ViewerState>,
    status: Status,
}

#[derive(Clone, Copy, PartialEq)]
enum Status {
    /// The viewer is asking the leader for a reservation.
    Reserving,
    /// The viewer is asking the leader for a follower's lease.
    Joining,
    Admitted,
}

impl Followers {
    pub(crate) fn new(cache: Arc<Cache>, session: Arc<Session>) -> Arc<Self> {
        [meters::FOLLOWERS, meters::UNCOVERED].into_iter().for_each(|name| gauge!(name).increment(0));
        Arc::new(Self { cache, session, pools: Mutex::default() })
    }

    /// Asks for a lease for a viewer who starts at `offset`, and so may be able to follow others.
    pub(crate) async fn admit(
        self: &Arc<Self>,
        object: &Object,
        request: LeaseRequest<'_>,
        offset: u64,
    ) -> Result<Admission> {
        let LeaseRequest { rate, wait, .. } = request;
        // Viewers who arrive together must see one another, so each joins the pool before it asks the leader. A viewer
        // who may wait in line always asks for a reservation, and joins once it has one.
        let member = wait.is_zero().then(|| self.join(object, rate, offset, true)).flatten();
        let follows = member.as_ref().is_some_and(|member| member.status == Status::Joining);
        let (guard, mut terms) = self.session.admit(LeaseRequest { follows, ..request }).await?;
        let (id, is_lapsed, guard) = (guard.id, guard.is_lapsed.clone(), Arc::new(guard));
        // A striped stream's lease is for one time slot, which is no use to another viewer, so it is never pooled.
        let member = member.or_else(|| self.join(object, rate, offset, false)).filter(|_| terms.width == 0);
        let Some(mut member) = member else { return Ok(Admission::own(guard, terms)) };
        if terms.follows && !member.follow(&guard).await {
            // The pool has too few reservations to back another follower, so this viewer needs one after all.
            terms = self.session.reserve_disks(&guard, false, TIMEOUT).await?;
        }
        if !terms.follows {
            member.reserve(guard, &terms);
        }
        Ok(Admission { id, terms, backing: Backing::Pooled(Box::new(member)), is_lapsed })
    }

    /// Adds a viewer to its title's pool, and decides which kind of lease it asks for. Returns `None` if the pool plays
    /// at another rate.
    fn join(self: &Arc<Self>, object: &Object, rate: BitRate, offset: u64, may_follow: bool) -> Option<Member> {
        let version = object.info().version;
        let gap_bytes = (rate.bytes_per_second() * LONGEST_GAP.as_secs_f64()) as u64;
        let distances = Distances { window_bytes: 2 * u64::from(object.info().block_bytes), gap_bytes };
        let mut pools = self.pools.lock();
        let pool =
            Some(pools.entry(version).or_insert_with(|| Pool::new(rate, distances))).filter(|it| it.rate == rate)?;
        let state = pool.enter(offset);
        let follows = may_follow && pool.is_large() && {
            let budget_bytes = self.budget_bytes(&pools, version, JOINING_QUARTERS);
            pools.get_mut(&version)?.can_follow(&state, &self.cache.extents(version), budget_bytes)
        };
        let pool = pools.get_mut(&version)?;
        if follows {
            pool.joining += 1;
            pool.reviewer
                .get_or_insert_with(|| AbortOnDropHandle::new(tokio::spawn(self.clone().keep_reviewing(version))));
            self.review(&mut pools, version);
        } else {
            pool.reserving += 1;
        }
        let status = if follows { Status::Joining } else { Status::Reserving };
        Some(Member { followers: self.clone(), version, state, status })
    }

    /// Reviews a pool at intervals, and tops up its reservations. It runs from the pool's first follower until its last
    /// viewer has gone.
    async fn keep_reviewing(self: Arc<Self>, version: u64) {
        loop {
            let wanted = {
                let mut pools = self.pools.lock();
                self.review(&mut pools, version);
                publish(&pools);
                pools.get(&version).and_then(Pool::to_promote)
            };
            match wanted {
                Some(guard) if self.session.reserve_disks(&guard, true, REVIEW_INTERVAL).await.is_ok() => {
                    self.pools.lock().entry(version).and_modify(|pool| pool.promote(&guard));
                }
                _ => sleep(REVIEW_INTERVAL).await,
            }
        }
    }

    fn review(&self, pools: &mut HashMap<u64, Pool>, version: u64) {
        let budget_bytes = self.budget_bytes(pools, version, STAYING_QUARTERS);
        if let Some(pool) = pools.get_mut(&version) {
            self.cache.keep(version, pool.review(&self.cache.extents(version), budget_bytes));
        }
    }

    /// The memory that a version's groups may take: so many quarters of the cache, less what other titles' groups take.
    fn budget_bytes(&self, pools: &HashMap<u64, Pool>, version: u64, quarters: u64) -> u64 {
        let others = pools.iter().filter(|(other, _)| **other != version).map(|(_, pool)| pool.kept_bytes).sum();
        (self.cache.capacity_bytes / 4 * quarters).saturating_sub(others)
    }
}

fn publish(pools: &HashMap<u64, Pool>) {
    let followed = || pools.values().filter(|pool| pool.followers() > 0);
    gauge!(meters::FOLLOWERS).set(followed().map(Pool::followers).sum::<usize>() as f64);
    gauge!(meters::UNCOVERED).set(followed().map(Pool::uncovered).sum::<usize>() as f64);
}

impl PooledLease for Member {
    fn is_covered(&self) -> bool {
        self.state.is_covered.load(Relaxed)
    }

    fn advance_to(&self, position: u64) {
        self.state.position.store(position, Relaxed);
    }

    fn jump_to(&self, position: u64) {
        let mut pools = self.followers.pools.lock();
        let has_moved = self.state.position.swap(position, Relaxed) != position;
        if let Some(pool) = pools.get_mut(&self.version).filter(|pool| has_moved && pool.needs_cache()) {
            pool.note_jump(&self.state);
            self.followers.review(&mut pools, self.version);
        }
    }
}

impl Member {
    /// Adds a follower's lease to the pool. Returns false if the pool turns out to have too few reservations for it.
    async fn follow(&mut self, guard: &Arc<LeaseGuard>) -> bool {
        let began = Instant::now();
        loop {
            let outcome = self.with_pool(|member, pool| {
                if pool.has_spares_for_another() {
                    pool.add_follower(guard.clone());
                    member.end_request(pool);
                    return Some(true);
                }
                // The viewer was let in on the strength of reservations that others are still asking for, so it waits.
                (pool.reserving == 0 || began.elapsed() > SPARES_TIMEOUT).then_some(false)
            });
            match outcome {
                Some(follows) => return follows,
                None => sleep(SPARES_POLL).await,
            }
        }
    }

    fn reserve(&mut self, guard: Arc<LeaseGuard>, terms: &v1::Lease) {
        self.with_pool(|member, pool| {
            // The lease's terms give the true size of a viewer's window, which was only estimated until now.
            pool.distances.window_bytes = 2 * u64::from(terms.read_bytes) * u64::from(terms.depth.max(1));
            pool.add_reservation(&member.state, guard);
            member.end_request(pool);
        });
    }

    fn end_request(&mut self, pool: &mut Pool) {
        match std::mem::replace(&mut self.status, Status::Admitted) {
            Status::Reserving => pool.reserving -= 1,
            Status::Joining => pool.joining -= 1,
            Status::Admitted => {}
        }
    }

    fn with_pool<T>(&mut self, action: impl FnOnce(&mut Self, &mut Pool) -> T) -> T {
        let followers = self.followers.clone();
        let mut pools = followers.pools.lock();
        let pool = pools.get_mut(&self.version).expect("a pool lasts as long as its members");
        action(self, pool)
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        self.with_pool(|member, pool| {
            pool.leave(&member.state, member.status == Status::Admitted);
            member.end_request(pool);
        });
        let mut pools = self.followers.pools.lock();
        if pools.get(&self.version).is_some_and(Pool::is_empty)
            && pools.remove(&self.version).is_some_and(|pool| pool.reviewer.is_some())
        {
            self.followers.cache.keep(self.version, Vec::new());
            publish(&pools);
        }
    }
}
