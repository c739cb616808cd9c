//! One title's viewers and the leases that they share. It does no I/O: `Followers` asks the leader for what it lacks.

use capstan_client::internal::LeaseGuard;
use std::{
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
};

use capstan_proto::units::BitRate;
use tokio_util::task::AbortOnDropHandle;

use super::groups::{self, Distances, Grouping};

/// A pool keeps spare reservations for followers who pause or seek: `SPARES`, and one more for every
/// `FOLLOWERS_FOR_A_SPARE` followers.
const SPARES: usize = 7;
const FOLLOWERS_FOR_A_SPARE: usize = 8;

/// What a viewer's pipeline and its pool tell each other. The fields are atomic, so that no chunk takes the pool's
/// lock.
pub(super) struct ViewerState {
    pub(super) position: AtomicU64,
    /// Whether the viewer's group has a reservation on the disks.
    pub(super) is_covered: AtomicBool,
}

struct Viewer {
    state: Arc<ViewerState>,
    /// The viewer's position when the viewers were last sorted.
    position: u64,
    /// Whether this viewer marks its group as having a reservation. See [`groups::cover`].
    is_holder: bool,
    is_alone: bool,
}

/// The viewers of one title share a pool of leases. The pool has one lease for each admitted viewer, but which viewers
/// have the benefit of the reservations changes as groups form and split.
pub(super) struct Pool {
    pub(super) rate: BitRate,
    pub(super) distances: Distances,
    /// All the viewers, including those who are still being admitted.
    viewers: Vec<Viewer>,
    /// The leases that have disk time and buffers.
    reserved: Vec<Arc<LeaseGuard>>,
    /// The leases that have neither.
    following: Vec<Arc<LeaseGuard>>,
    /// How many reservations, and how many followers' leases, are being asked for.
    pub(super) reserving: usize,
    pub(super) joining: usize,
    groups: usize,
    pub(super) kept_bytes: u64,
    pub(super) reviewer: Option<AbortOnDropHandle<()>>,
}

impl Pool {
    pub(super) fn new(rate: BitRate, distances: Distances) -> Self {
        let (viewers, reserved, following) = Default::default();
        let (reserving, joining, groups, kept_bytes, reviewer) = Default::default();
        Self { rate, distances, viewers, reserved, following, reserving, joining, groups, kept_bytes, reviewer }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.viewers.is_empty()
    }

    pub(super) fn followers(&self) -> usize {
        self.following.len()
    }

    pub(super) fn uncovered(&self) -> usize {
        self.viewers.iter().filter(|viewer| !viewer.state.is_covered.load(Relaxed)).count()
    }

    pub(super) fn needs_cache(&self) -> bool {
        self.followers() + self.joining > 0
    }

    pub(super) fn enter(&mut self, position: u64) -> Arc<ViewerState> {
        let state = Arc::new(ViewerState { position: position.into(), is_covered: true.into() });
        self.viewers.push(Viewer { state: state.clone(), position, is_holder: false, is_alone: true });
        state
    }

    /// Whether the pool has, or is about to have, enough reservations for a first follower.
    pub(super) fn is_large(&self) -> bool {
        self.reserved.len() + self.reserving >= reservations_for(1, 1)
    }

    /// Whether a newcomer may ask for a follower's lease. It must be in a group, and the pool must have enough
    /// reservations once all the present requests are granted.
    pub(super) fn can_follow(&mut self, state: &Arc<ViewerState>, cached: &[Range<u64>], budget_bytes: u64) -> bool {
        let Grouping { groups, .. } = self.form(cached, budget_bytes);
        let is_in_group = |index| groups.iter().any(|group| group.contains(&index) && group.len() > 1);
        self.index_of(state).is_some_and(is_in_group)
            && self.reserved.len() + self.reserving
                >= reservations_for(groups.len(), self.followers() + self.joining + 1)
    }

    pub(super) fn has_spares_for_another(&self) -> bool {
        self.reserved.len() >= reservations_for(self.groups, self.followers() + 1)
    }

    pub(super) fn add_follower(&mut self, guard: Arc<LeaseGuard>) {
        self.following.push(guard);
    }

    /// Adds a reservation. The viewer who asked for it has the first use of it.
    pub(super) fn add_reservation(&mut self, state: &Arc<ViewerState>, guard: Arc<LeaseGuard>) {
        self.reserved.push(guard);
        state.is_covered.store(true, Relaxed);
        if let Some(index) = self.index_of(state) {
            self.viewers[index].is_holder = true;
        }
    }

    /// Returns a follower's lease that should be turned into a reservation, if the pool is short of spares.
    pub(super) fn to_promote(&self) -> Option<Arc<LeaseGuard>> {
        let is_short = self.reserved.len() < reservations_for(self.groups, self.followers());
        self.following.first().filter(|_| is_short).cloned()
    }

    pub(super) fn promote(&mut self, guard: &Arc<LeaseGuard>) {
        self.reserved.extend(self.following.extract_if(.., |held| Arc::ptr_eq(held, guard)));
    }

    /// Notes a seek. A viewer who seeks out of a group leaves the reservation with that group.
    pub(super) fn note_jump(&mut self, state: &Arc<ViewerState>) {
        let Some(index) = self.index_of(state) else { return };
        self.viewers[index].is_holder &= self.viewers[index].is_alone;
    }

    pub(super) fn leave(&mut self, state: &Arc<ViewerState>, was_admitted: bool) {
        self.viewers.retain(|viewer| !Arc::ptr_eq(&viewer.state, state));
        if was_admitted {
            // A follower's lease is given back in preference, since a reservation may be hard to get again.
            let has_surplus = self.reserved.len() > reservations_for(self.groups, self.followers());
            if has_surplus || self.following.is_empty() { &mut self.reserved } else { &mut self.following }.pop();
        }
    }

    /// Forms the groups afresh, and decides which have a reservation. Returns the extents that the cache must keep.
    pub(super) fn review(&mut self, cached: &[Range<u64>], budget_bytes: u64) -> Vec<Range<u64>> {
        let grouping = self.form(cached, if self.needs_cache() { budget_bytes } else { 0 });
        let mut holders: Vec<_> = self.viewers.iter().map(|viewer| viewer.is_holder).collect();
        // With no followers, every viewer brought a reservation, so all are covered.
        let reservations = if self.following.is_empty() { usize::MAX } else { self.reserved.len() };
        let coverage = groups::cover(&grouping.groups, &mut holders, reservations);
        for (group, is_covered) in grouping.groups.iter().zip(coverage) {
            for index in group.clone() {
                let viewer = &mut self.viewers[index];
                (viewer.is_holder, viewer.is_alone) = (holders[index], group.len() == 1);
                viewer.state.is_covered.store(is_covered, Relaxed);
            }
        }
        (self.groups, self.kept_bytes) = (grouping.groups.len(), grouping.bytes);
        grouping.extents
    }

    fn form(&mut self, cached: &[Range<u64>], budget_bytes: u64) -> Grouping {
        self.viewers.iter_mut().for_each(|viewer| viewer.position = viewer.state.position.load(Relaxed));
        self.viewers.sort_by_key(|viewer| viewer.position);
        let positions: Vec<_> = self.viewers.iter().map(|viewer| viewer.position).collect();
        groups::form(&positions, cached, self.distances, budget_bytes)
    }

    fn index_of(&self, state: &Arc<ViewerState>) -> Option<usize> {
        self.viewers.iter().position(|viewer| Arc::ptr_eq(&viewer.state, state))
    }
}

fn reservations_for(groups: usize, followers: usize) -> usize {
    groups + SPARES + followers.div_ceil(FOLLOWERS_FOR_A_SPARE)
}
