//! Time slots for striped titles, after Ghandeharizadeh and Kim's "Striping in Multi-Disk Video Servers".
//!
//! A stream moves on by one cluster in each period, so those that are on one cluster now stay together as a group. A
//! start waits for a group with room to come round to its first cluster. Places are learnt from the streams' reads and
//! not assigned, so a pause, a variable rate or a new leader needs no care.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use capstan_proto::{ids::LeaseId, v1};

use super::{
    footprint::Footprint,
    load::{FULL, Load},
    terms::Terms,
};
use crate::layout::Stripes;

/// A stream that has asked for nothing by this many periods after its last stripe was due has stopped.
const IDLE_PERIODS: u32 = 2;

/// A stream of a striped title.
#[derive(Clone)]
pub(super) struct Member {
    title: Arc<Footprint>,
    stripes: Stripes,
    period: Duration,
    worst_wait: Duration,
    /// The part of a cluster that it takes while it is there: one over the slots in a period.
    weight: f64,
    /// The cluster of its latest stripe, and when that is due.
    place: Option<(u32, Instant)>,
}

impl Member {
    /// `None` unless the stream reads the title stripe by stripe. `demand` is what it asks of disks and nodes.
    pub(super) fn of(title: &Arc<Footprint>, terms: Terms, demand: &Load) -> Option<Self> {
        let stripes = title.arrangement.stripes?;
        let stripe_count = title.bytes.div_ceil(u64::from(title.block_bytes.max(1)) * u64::from(stripes.width));
        let weight = demand.peak() * stripe_count.min(stripes.clusters.into()) as f64;
        let (period, worst_wait) = (terms.period(), terms.worst_wait());
        (terms.width == stripes.width).then(|| Self {
            title: title.clone(),
            stripes,
            period,
            worst_wait,
            weight,
            place: None,
        })
    }

    fn shares_clusters_with(&self, other: &Self) -> bool {
        (self.stripes.ring, self.stripes.width) == (other.stripes.ring, other.stripes.width)
    }

    fn cluster_of(&self, block: u32) -> u32 {
        let Stripes { width, clusters, first_cluster, .. } = self.stripes;
        (first_cluster + block / width % clusters) % clusters
    }

    /// Adds its visits to `cluster` to the load of the groups, which come there every `period` seconds from `now`.
    fn add_visits(&self, groups: &mut [f64], cluster: u32, period: f64, now: Instant) {
        let Some((place, due)) = self.place.filter(|(_, due)| now < *due + IDLE_PERIODS * self.period) else { return };
        let (clusters, own_period) = (f64::from(self.stripes.clusters), self.period.as_secs_f64());
        let round = clusters * own_period;
        if round < period {
            return groups.iter_mut().for_each(|load| *load += self.weight / clusters);
        }
        let due_in =
            due.saturating_duration_since(now).as_secs_f64() - now.saturating_duration_since(due).as_secs_f64();
        let steps = (f64::from(cluster) - f64::from(place)).rem_euclid(clusters);
        // A group is what comes within half a period of its time.
        let mut visit = (due_in + steps * own_period + period / 2.0).rem_euclid(round);
        while let Some(load) = groups.get_mut((visit / period) as usize) {
            *load += self.weight * own_period / period;
            visit += round;
        }
    }
}

#[derive(Default)]
pub(super) struct Rotation {
    members: BTreeMap<LeaseId, Member>,
}

impl Rotation {
    pub(super) fn add(&mut self, lease: LeaseId, member: Member) {
        self.members.insert(lease, member);
    }

    /// Takes over the places of those that were in `old` and have not been restriped since.
    pub(super) fn inherit_places(&mut self, old: &Self) {
        for (lease, member) in &mut self.members {
            member.place = old.members.get(lease).filter(|old| old.stripes == member.stripes).and_then(|old| old.place);
        }
    }

    /// Notes where a playing stream is.
    pub(super) fn note(&mut self, place: &v1::Place, now: Instant) {
        if let Some(member) = self.members.get_mut(&LeaseId(place.lease_id)) {
            member.place = Some((member.cluster_of(place.block), now + Duration::from_millis(place.due_ms.into())));
        }
    }

    /// Finds a start or seek its slot, and returns the wait for it. `spare` gives the part of a title's disks and links
    /// that no lease has reserved.
    pub(super) fn join(&mut self, place: &v1::Place, spare: impl Fn(&Footprint) -> f64, now: Instant) -> Duration {
        let lease = LeaseId(place.lease_id);
        let Some(mut joiner) = self.members.remove(&lease) else { return Duration::ZERO };
        let (cluster, clusters) = (joiner.cluster_of(place.block), joiner.stripes.clusters);
        // The wait that was announced holds even if the title has more clusters by now.
        let last = (joiner.worst_wait.as_nanos() / joiner.period.as_nanos()).min((clusters - 1).into());
        let (mut groups, mut reserved) = (vec![0.0; last as usize + 1], joiner.weight);
        for member in self.members.values().filter(|member| member.shares_clusters_with(&joiner)) {
            member.add_visits(&mut groups, cluster, joiner.period.as_secs_f64(), now);
            reserved += member.weight;
        }
        // Titles of other layouts take the rest.
        let capacity = (spare(&joiner.title) + reserved / f64::from(clusters)).min(1.0);
        let first_up_to = |most: f64| groups.iter().position(|&load| load <= most);
        // Every group may be short of a whole slot. The first that is no fuller than the mean will then do.
        let mean = groups.iter().sum::<f64>() / groups.len() as f64;
        let group = first_up_to(capacity * FULL - joiner.weight).or_else(|| first_up_to(mean * FULL));
        let wait = joiner.period * group.unwrap_or(0) as u32;
        joiner.place = Some((cluster, now + wait));
        self.members.insert(lease, joiner);
        wait
    }
}
