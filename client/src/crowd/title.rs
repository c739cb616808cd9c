//! One title's viewers, and the leases that they hold between them.

use std::{
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
};

use capstan_proto::units::BitRate;
use tokio_util::task::AbortOnDropHandle;

use super::convoys::{self, Formation, Scale};
use crate::session::Claim;

/// Reservations that no convoy needs yet, for followers who pause or seek: this many, and one for every so many followers.
const SPARES: usize = 7;
const FOLLOWERS_FOR_A_SPARE: usize = 8;

/// What a viewer's reads and its crowd know of each other.
pub(super) struct Post {
    pub(super) position: AtomicU64,
    /// Its convoy has a reservation on the disks.
    pub(super) is_covered: AtomicBool,
}

struct Viewer {
    post: Arc<Post>,
    /// As of the last sorting.
    position: u64,
    /// See [`convoys::cover`].
    is_carrier: bool,
    is_alone: bool,
}

/// There is a lease for each viewer who has been let in, but none is any viewer's own.
pub(super) struct Crowd {
    pub(super) rate: BitRate,
    pub(super) scale: Scale,
    /// With those who are being admitted.
    viewers: Vec<Viewer>,
    /// Leases with disk time and buffers, and those without.
    reserved: Vec<Arc<Claim>>,
    following: Vec<Arc<Claim>>,
    /// How many of each are being asked for.
    pub(super) reserving: usize,
    pub(super) joining: usize,
    convoys: usize,
    pub(super) kept_bytes: u64,
    pub(super) tender: Option<AbortOnDropHandle<()>>,
}

impl Crowd {
    pub(super) fn new(rate: BitRate, scale: Scale) -> Self {
        let (viewers, reserved, following) = Default::default();
        let (reserving, joining, convoys, kept_bytes, tender) = Default::default();
        Self { rate, scale, viewers, reserved, following, reserving, joining, convoys, kept_bytes, tender }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.viewers.is_empty()
    }

    pub(super) fn followers(&self) -> usize {
        self.following.len()
    }

    pub(super) fn uncovered(&self) -> usize {
        self.viewers.iter().filter(|viewer| !viewer.post.is_covered.load(Relaxed)).count()
    }

    pub(super) fn needs_cache(&self) -> bool {
        self.followers() + self.joining > 0
    }

    pub(super) fn enter(&mut self, position: u64) -> Arc<Post> {
        let post = Arc::new(Post { position: position.into(), is_covered: true.into() });
        self.viewers.push(Viewer { post: post.clone(), position, is_carrier: false, is_alone: true });
        post
    }

    /// Whether so many viewers are, or are about to be, let in that one more could follow.
    pub(super) fn is_large(&self) -> bool {
        self.reserved.len() + self.reserving >= reservations_for(1, 1)
    }

    /// Whether the newcomer at `post` is in a convoy, and enough would be reserved if all who are asking got their wish.
    pub(super) fn invites(&mut self, post: &Arc<Post>, cached: &[Range<u64>], budget_bytes: u64) -> bool {
        let Formation { convoys, .. } = self.form(cached, budget_bytes);
        let is_in_company = |index| convoys.iter().any(|convoy| convoy.contains(&index) && convoy.len() > 1);
        self.index_of(post).is_some_and(is_in_company)
            && self.reserved.len() + self.reserving
                >= reservations_for(convoys.len(), self.followers() + self.joining + 1)
    }

    pub(super) fn has_spares_for_another(&self) -> bool {
        self.reserved.len() >= reservations_for(self.convoys, self.followers() + 1)
    }

    pub(super) fn add_follower(&mut self, claim: Arc<Claim>) {
        self.following.push(claim);
    }

    /// The viewer at `post` is the first to have a claim on it.
    pub(super) fn add_reservation(&mut self, post: &Arc<Post>, claim: Arc<Claim>) {
        self.reserved.push(claim);
        post.is_covered.store(true, Relaxed);
        if let Some(index) = self.index_of(post) {
            self.viewers[index].is_carrier = true;
        }
    }

    /// A follower's lease that should be given disk time, if too little is spare.
    pub(super) fn to_promote(&self) -> Option<Arc<Claim>> {
        let is_short = self.reserved.len() < reservations_for(self.convoys, self.followers());
        self.following.first().filter(|_| is_short).cloned()
    }

    pub(super) fn promote(&mut self, claim: &Arc<Claim>) {
        self.reserved.extend(self.following.extract_if(.., |held| Arc::ptr_eq(held, claim)));
    }

    /// A viewer who seeks out of a convoy leaves its reservation there.
    pub(super) fn note_jump(&mut self, post: &Arc<Post>) {
        let Some(index) = self.index_of(post) else { return };
        self.viewers[index].is_carrier &= self.viewers[index].is_alone;
    }

    pub(super) fn leave(&mut self, post: &Arc<Post>, was_admitted: bool) {
        self.viewers.retain(|viewer| !Arc::ptr_eq(&viewer.post, post));
        if was_admitted {
            let has_surplus = self.reserved.len() > reservations_for(self.convoys, self.followers());
            if has_surplus || self.following.is_empty() { &mut self.reserved } else { &mut self.following }.pop();
        }
    }

    /// Works out who is with whom and which convoys have a reservation. Returns what the cache is to keep.
    pub(super) fn review(&mut self, cached: &[Range<u64>], budget_bytes: u64) -> Vec<Range<u64>> {
        let formation = self.form(cached, if self.needs_cache() { budget_bytes } else { 0 });
        let mut carriers: Vec<_> = self.viewers.iter().map(|viewer| viewer.is_carrier).collect();
        let reservations = if self.following.is_empty() { usize::MAX } else { self.reserved.len() };
        let coverage = convoys::cover(&formation.convoys, &mut carriers, reservations);
        for (convoy, is_covered) in formation.convoys.iter().zip(coverage) {
            for index in convoy.clone() {
                let viewer = &mut self.viewers[index];
                (viewer.is_carrier, viewer.is_alone) = (carriers[index], convoy.len() == 1);
                viewer.post.is_covered.store(is_covered, Relaxed);
            }
        }
        (self.convoys, self.kept_bytes) = (formation.convoys.len(), formation.bytes);
        formation.stretches
    }

    fn form(&mut self, cached: &[Range<u64>], budget_bytes: u64) -> Formation {
        self.viewers.iter_mut().for_each(|viewer| viewer.position = viewer.post.position.load(Relaxed));
        self.viewers.sort_by_key(|viewer| viewer.position);
        let positions: Vec<_> = self.viewers.iter().map(|viewer| viewer.position).collect();
        convoys::form(&positions, cached, self.scale, budget_bytes)
    }

    fn index_of(&self, post: &Arc<Post>) -> Option<usize> {
        self.viewers.iter().position(|viewer| Arc::ptr_eq(&viewer.post, post))
    }
}

fn reservations_for(convoys: usize, followers: usize) -> usize {
    convoys + SPARES + followers.div_ceil(FOLLOWERS_FOR_A_SPARE)
}
