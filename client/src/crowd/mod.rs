//! Admits viewers who follow one another through a title against the cache, not the disks.
//!
//! A title's viewers pool their leases. The pool keeps a reservation on the disks for each convoy, and some to spare, so
//! a viewer who drops out of a convoy has one at once. The pool then asks for another, ahead of any newcomer.

mod convoys;
mod title;

use std::{
    collections::HashMap,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use capstan_proto::{ids::LeaseId, units::BitRate, v1};
use metrics::gauge;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};
use tokio_util::task::AbortOnDropHandle;

use self::{
    convoys::Scale,
    title::{Crowd, Post},
};
use crate::{
    Object, Result,
    client::TIMEOUT,
    lease::Room,
    meters,
    read::Cache,
    session::{Claim, Session},
};

/// The furthest that one viewer may be behind the next, in playing time.
const LONGEST_GAP: Duration = Duration::from_secs(60);
const REVIEW_INTERVAL: Duration = Duration::from_millis(250);
/// How long a follower waits for the reservations that were asked for just before it came.
const SPARES_TIMEOUT: Duration = Duration::from_secs(1);
const SPARES_POLL: Duration = Duration::from_millis(5);
/// The quarters of the cache that convoys may take: to let a newcomer in, and to stay together.
const JOINING_QUARTERS: u64 = 2;
const STAYING_QUARTERS: u64 = 3;

pub(crate) struct Crowds {
    cache: Arc<Cache>,
    session: Arc<Session>,
    /// By version.
    titles: Mutex<HashMap<u64, Crowd>>,
}

/// A viewer's membership of a crowd.
pub(crate) struct Membership {
    crowds: Arc<Crowds>,
    version: u64,
    post: Arc<Post>,
    standing: Standing,
}

#[derive(Clone, Copy, PartialEq)]
enum Standing {
    Reserving,
    Joining,
    Admitted,
}

impl Crowds {
    pub(crate) fn new(cache: Arc<Cache>, session: Arc<Session>) -> Arc<Self> {
        [meters::FOLLOWERS, meters::UNCOVERED].into_iter().for_each(|name| gauge!(name).increment(0));
        Arc::new(Self { cache, session, titles: Mutex::default() })
    }

    /// Admits a viewer who starts at `offset`, as a follower if it can. One that stands in line asks for a reservation.
    pub(crate) async fn admit(
        self: &Arc<Self>,
        object: &Object,
        wanted: v1::Lease,
        offset: u64,
        wait: Duration,
    ) -> Result<(Room, LeaseId, v1::Lease)> {
        // Those who come together must see one another, so each enrols before it asks.
        let member = wait.is_zero().then(|| self.enrol(object, &wanted, offset, true)).flatten();
        let follows = member.as_ref().is_some_and(|member| member.standing == Standing::Joining);
        let (claim, mut terms) = self.session.admit(v1::Lease { follows, ..wanted }, wait).await?;
        let (id, claim) = (claim.id, Arc::new(claim));
        // A striped stream has a time slot, which is no use to another.
        let member = member.or_else(|| self.enrol(object, &wanted, offset, false)).filter(|_| terms.width == 0);
        let Some(mut member) = member else { return Ok((Room::Own(claim), id, terms)) };
        if terms.follows && !member.follow(&claim).await {
            terms = self.session.reserve_disks(&claim, false, TIMEOUT).await?;
        }
        if !terms.follows {
            member.reserve(claim, &terms);
        }
        Ok((Room::Pooled(member), id, terms))
    }

    /// `None` if the title's crowd plays at another rate.
    fn enrol(
        self: &Arc<Self>,
        object: &Object,
        wanted: &v1::Lease,
        offset: u64,
        may_follow: bool,
    ) -> Option<Membership> {
        let (version, rate) = (wanted.version_id, BitRate::from_bits_per_second(wanted.bits_per_second));
        let gap_bytes = (rate.bytes_per_second() * LONGEST_GAP.as_secs_f64()) as u64;
        let scale = Scale { window_bytes: 2 * u64::from(object.info().block_bytes), gap_bytes };
        let mut titles = self.titles.lock();
        let crowd =
            Some(titles.entry(version).or_insert_with(|| Crowd::new(rate, scale))).filter(|it| it.rate == rate)?;
        let post = crowd.enter(offset);
        let follows = may_follow && crowd.is_large() && {
            let budget_bytes = self.budget_bytes(&titles, version, JOINING_QUARTERS);
            titles.get_mut(&version)?.invites(&post, &self.cache.stretches(version), budget_bytes)
        };
        let crowd = titles.get_mut(&version)?;
        if follows {
            crowd.joining += 1;
            crowd.tender.get_or_insert_with(|| AbortOnDropHandle::new(tokio::spawn(self.clone().tend(version))));
            self.review(&mut titles, version);
        } else {
            crowd.reserving += 1;
        }
        let standing = if follows { Standing::Joining } else { Standing::Reserving };
        Some(Membership { crowds: self.clone(), version, post, standing })
    }

    /// Runs from a crowd's first follower until its last viewer has gone.
    async fn tend(self: Arc<Self>, version: u64) {
        loop {
            let wanted = {
                let mut titles = self.titles.lock();
                self.review(&mut titles, version);
                publish(&titles);
                titles.get(&version).and_then(Crowd::to_promote)
            };
            match wanted {
                Some(claim) if self.session.reserve_disks(&claim, true, REVIEW_INTERVAL).await.is_ok() => {
                    self.titles.lock().entry(version).and_modify(|crowd| crowd.promote(&claim));
                }
                _ => sleep(REVIEW_INTERVAL).await,
            }
        }
    }

    fn review(&self, titles: &mut HashMap<u64, Crowd>, version: u64) {
        let budget_bytes = self.budget_bytes(titles, version, STAYING_QUARTERS);
        if let Some(crowd) = titles.get_mut(&version) {
            self.cache.keep(version, crowd.review(&self.cache.stretches(version), budget_bytes));
        }
    }

    /// What the other titles leave of so much of the cache.
    fn budget_bytes(&self, titles: &HashMap<u64, Crowd>, version: u64, quarters: u64) -> u64 {
        let others = titles.iter().filter(|(other, _)| **other != version).map(|(_, crowd)| crowd.kept_bytes).sum();
        (self.cache.capacity_bytes() / 4 * quarters).saturating_sub(others)
    }
}

fn publish(titles: &HashMap<u64, Crowd>) {
    let followed = || titles.values().filter(|crowd| crowd.followers() > 0);
    gauge!(meters::FOLLOWERS).set(followed().map(Crowd::followers).sum::<usize>() as f64);
    gauge!(meters::UNCOVERED).set(followed().map(Crowd::uncovered).sum::<usize>() as f64);
}

impl Membership {
    /// Whether the disks have time reserved for what the viewer does not find in the cache.
    pub(crate) fn is_covered(&self) -> bool {
        self.post.is_covered.load(Relaxed)
    }

    pub(crate) fn advance_to(&self, position: u64) {
        self.post.position.store(position, Relaxed);
    }

    pub(crate) fn jump_to(&self, position: u64) {
        let mut titles = self.crowds.titles.lock();
        let has_moved = self.post.position.swap(position, Relaxed) != position;
        if let Some(crowd) = titles.get_mut(&self.version).filter(|crowd| has_moved && crowd.needs_cache()) {
            crowd.note_jump(&self.post);
            self.crowds.review(&mut titles, self.version);
        }
    }

    /// Fails if the crowd turns out to have too few reservations.
    async fn follow(&mut self, claim: &Arc<Claim>) -> bool {
        let began = Instant::now();
        loop {
            let outcome = self.with_crowd(|member, crowd| {
                if crowd.has_spares_for_another() {
                    crowd.add_follower(claim.clone());
                    member.stop_asking(crowd);
                    return Some(true);
                }
                (crowd.reserving == 0 || began.elapsed() > SPARES_TIMEOUT).then_some(false)
            });
            match outcome {
                Some(follows) => return follows,
                None => sleep(SPARES_POLL).await,
            }
        }
    }

    fn reserve(&mut self, claim: Arc<Claim>, terms: &v1::Lease) {
        self.with_crowd(|member, crowd| {
            crowd.scale.window_bytes = 2 * u64::from(terms.read_bytes) * u64::from(terms.depth.max(1));
            crowd.add_reservation(&member.post, claim);
            member.stop_asking(crowd);
        });
    }

    fn stop_asking(&mut self, crowd: &mut Crowd) {
        match std::mem::replace(&mut self.standing, Standing::Admitted) {
            Standing::Reserving => crowd.reserving -= 1,
            Standing::Joining => crowd.joining -= 1,
            Standing::Admitted => {}
        }
    }

    fn with_crowd<T>(&mut self, action: impl FnOnce(&mut Self, &mut Crowd) -> T) -> T {
        let crowds = self.crowds.clone();
        let mut titles = crowds.titles.lock();
        let crowd = titles.get_mut(&self.version).expect("a crowd lasts as long as its members");
        action(self, crowd)
    }
}

impl Drop for Membership {
    fn drop(&mut self) {
        self.with_crowd(|member, crowd| {
            crowd.leave(&member.post, member.standing == Standing::Admitted);
            member.stop_asking(crowd);
        });
        let mut titles = self.crowds.titles.lock();
        if titles.get(&self.version).is_some_and(Crowd::is_empty)
            && titles.remove(&self.version).is_some_and(|crowd| crowd.tender.is_some())
        {
            self.crowds.cache.keep(self.version, Vec::new());
            publish(&titles);
        }
    }
}
