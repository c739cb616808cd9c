//! Time slots for striped titles, after Ghandeharizadeh and Kim's "Striping in Multi-Disk Video Servers".
//!
//! A stream moves on by one cluster of disks in each period, so the streams that are on one cluster now stay together
//! as a group. A start waits for a group with room to come round to its first cluster. Each stream's place is learnt
//! from its reads and not assigned, so a pause, a variable rate or a new leader needs no special handling.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use capstan_proto::{ids::LeaseId, v1};

use super::{
    footprint::Footprint,
    lease_params::LeaseParams,
    load::{FULL, Load},
};
use crate::layout::Stripes;

/// A stream that has asked for nothing by this many periods after its last stripe was due has stopped.
const IDLE_PERIODS: u32 = 2;

/// A stream of a striped title.
#[derive(Clone)]
pub(super) struct StripedStream {
    title: Arc<Footprint>,
    stripes: Stripes,
    period: Duration,
    worst_wait: Duration,
    /// The share of a cluster that the stream takes while it is there, which is one over the slots in a period.
    weight: f64,
    /// The cluster of the stream's latest stripe, and when that stripe is due.
    place: Option<(u32, Instant)>,
}

impl StripedStream {
    /// Returns `None` unless the stream reads its title stripe by stripe. `demand` is its cost on disks and links.
    pub(super) fn of(title: &Arc<Footprint>, params: LeaseParams, demand: &Load) -> Option<Self> {
        let stripes = title.arrangement.stripes?;
        let stripe_count = title.bytes.div_ceil(u64::from(title.block_bytes.max(1)) * u64::from(stripes.width));
        // The demand is an average over all the clusters that the title uses, but the stream is on one at a time.
        let weight = demand.peak() * stripe_count.min(stripes.clusters.into()) as f64;
        let (period, worst_wait) = (params.period(), params.worst_wait());
        (params.width == stripes.width).then(|| Self {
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

    /// Adds this stream's coming visits to `cluster` to the load of `groups`. Group `i` is what reaches that cluster
    /// `i` times `period` seconds from `now`.
    fn add_visits(&self, groups: &mut [f64], cluster: u32, period: f64, now: Instant) {
        let Some((place, due)) = self.place.filter(|(_, due)| now < *due + IDLE_PERIODS * self.period) else { return };
        let (clusters, own_period) = (f64::from(self.stripes.clusters), self.period.as_secs_f64());
        let round = clusters * own_period;
        // A stream that goes round all the clusters within one period weighs on every group alike.
        if round < period {
            return groups.iter_mut().for_each(|load| *load += self.weight / clusters);
        }
        let due_in =
            due.saturating_duration_since(now).as_secs_f64() - now.saturating_duration_since(due).as_secs_f64();
        let steps = (f64::from(cluster) - f64::from(place)).rem_euclid(clusters);
        // A visit belongs to the group whose time is within half a period of it.
        let mut visit = (due_in + steps * own_period + period / 2.0).rem_euclid(round);
        while let Some(load) = groups.get_mut((visit / period) as usize) {
            *load += self.weight * own_period / period;
            visit += round;
        }
    }
}

#[derive(Default)]
pub(super) struct TimeSlots {
    streams: BTreeMap<LeaseId, StripedStream>,
}

impl TimeSlots {
    pub(super) fn add(&mut self, lease: LeaseId, stream: StripedStream) {
        self.streams.insert(lease, stream);
    }

    /// Copies each stream's place from `old`, unless its title has been restriped since.
    pub(super) fn inherit_places(&mut self, old: &Self) {
        for (lease, stream) in &mut self.streams {
            stream.place = old.streams.get(lease).filter(|old| old.stripes == stream.stripes).and_then(|old| old.place);
        }
    }

    /// Notes where a playing stream is.
    pub(super) fn note(&mut self, place: &v1::Place, now: Instant) {
        if let Some(stream) = self.streams.get_mut(&LeaseId(place.lease_id)) {
            stream.place = Some((stream.cluster_of(place.block), now + Duration::from_millis(place.due_ms.into())));
        }
    }

    /// Finds a slot for a start or a seek, and returns the wait for it. `spare` gives the share of a title's disks and
    /// links that no lease has reserved.
    pub(super) fn join(&mut self, place: &v1::Place, spare: impl Fn(&Footprint) -> f64, now: Instant) -> Duration {
        let lease = LeaseId(place.lease_id);
        let Some(mut starting) = self.streams.remove(&lease) else { return Duration::ZERO };
        let (cluster, clusters) = (starting.cluster_of(place.block), starting.stripes.clusters);
        // Look no further ahead than the wait that the lease promised, even if the title has more clusters by now.
        let last = (starting.worst_wait.as_nanos() / starting.period.as_nanos()).min((clusters - 1).into());
        let (mut groups, mut reserved) = (vec![0.0; last as usize + 1], starting.weight);
        for stream in self.streams.values().filter(|stream| stream.shares_clusters_with(&starting)) {
            stream.add_visits(&mut groups, cluster, starting.period.as_secs_f64(), now);
            reserved += stream.weight;
        }
        // A group may use what is unreserved and what the striped streams have reserved. Other layouts have the rest.
        let capacity = (spare(&starting.title) + reserved / f64::from(clusters)).min(1.0);
        let first_up_to = |most: f64| groups.iter().position(|&load| load <= most);
        // Every group may be short of a whole slot. The stream then takes the first that is no fuller than the mean.
        let mean = groups.iter().sum::<f64>() / groups.len() as f64;
        let group = first_up_to(capacity * FULL - starting.weight).or_else(|| first_up_to(mean * FULL));
        let wait = starting.period * group.unwrap_or(0) as u32;
        assert!(wait <= starting.worst_wait, "no start waits longer than its lease promised");
        starting.place = Some((cluster, now + wait));
        self.streams.insert(lease, starting);
        wait
    }
}
