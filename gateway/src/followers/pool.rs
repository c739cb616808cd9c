//! One title's viewers, and the leases that they hold between them.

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

/// Reservations that no convoy needs yet, for followers who pause or seek: this many, and one for every so many followers.
const SPARES: usize = 7;
const FOLLOWERS_FOR_A_SPARE: usize = 8;

/// What a viewer's reads and its crowd know of each other.
pub(super) struct ViewerState {
    pub(super) position: AtomicU64,
    /// Its convoy has a reservation on the disks.
    pub(super) is_covered: AtomicBool,
}

struct Viewer {
    state: Arc<ViewerState>,
    /// As of the last sorting.
    position: u64,
    /// See [`groups::cover`].
    is_holder: bool,
    is_alone: bool,
}

/// There is a lease for each viewer who has been let in, but none is any viewer's own.
pub(super) struct Pool {
    pub(super) rate: BitRate,
    pub(super) distances: Distances,
    /// With those who are being admitted.
    viewers: Vec<Viewer>,
    /// Leases with disk time and buffers, and those without.
    reserved: Vec<Arc<LeaseGuard>>,
    following: Vec<Arc<LeaseGuard>>,
    /// How many of each are being asked for.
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

    /// Whether so many viewers are, or are about to be, let in that one more could follow.
    pub(super) fn is_large(&self) -> bool {
        self.reserved.len() + self.reserving >= reservations_for(1, 1)
    }

    /// Whether the newcomer at `post` is in a convoy, and enough would be reserved if all who are asking got their wish.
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

    /// The viewer at `post` is the first to have a claim on it.
    pub(super) fn add_reservation(&mut self, state: &Arc<ViewerState>, guard: Arc<LeaseGuard>) {
        self.reserved.push(guard);
        state.is_covered.store(true, Relaxed);
        if let Some(index) = self.index_of(state) {
            self.viewers[index].is_holder = true;
        }
    }

    /// A follower's lease that should be given disk time, if too little is spare.
    pub(super) fn to_promote(&self) -> Option<Arc<LeaseGuard>> {
        let is_short = self.reserved.len() < reservations_for(self.groups, self.followers());
        self.following.first().filter(|_| is_short).cloned()
    }

    pub(super) fn promote(&mut self, guard: &Arc<LeaseGuard>) {
        self.reserved.extend(self.following.extract_if(.., |held| Arc::ptr_eq(held, guard)));
    }

    /// A viewer who seeks out of a convoy leaves its reservation there.
    pub(super) fn note_jump(&mut self, state: &Arc<ViewerState>) {
        let Some(index) = self.index_of(state) else { return };
        self.viewers[index].is_holder &= self.viewers[index].is_alone;
    }

    pub(super) fn leave(&mut self, state: &Arc<ViewerState>, was_admitted: bool) {
        self.viewers.retain(|viewer| !Arc::ptr_eq(&viewer.state, state));
        if was_admitted {
            let has_surplus = self.reserved.len() > reservations_for(self.groups, self.followers());
            if has_surplus || self.following.is_empty() { &mut self.reserved } else { &mut self.following }.pop();
        }
    }

    /// Works out who is with whom and which convoys have a reservation. Returns what the cache is to keep.
    pub(super) fn review(&mut self, cached: &[Range<u64>], budget_bytes: u64) -> Vec<Range<u64>> {
        let grouping = self.form(cached, if self.needs_cache() { budget_bytes } else { 0 });
        let mut holders: Vec<_> = self.viewers.iter().map(|viewer| viewer.is_holder).collect();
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
