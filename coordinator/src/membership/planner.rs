//! Decides which machines start a coordinator, and which coordinators are removed.
//!
//! The planner has no sockets or clock, and stores nothing. Every machine remembers the last plan that it was given and
//! repeats it in its offers, from which a new leader learns it.

use std::{
    collections::BTreeMap,
    fmt,
    time::{Duration, Instant},
};

use capstan_proto::v1::{Member, Occupant, OfferSeatRequest, SeatPlan};

const GROUP_SIZES: [u32; 2] = [3, 5];
/// Every running machine makes an offer within this time.
pub(super) const OFFER_LIFE: Duration = Duration::from_secs(3);
/// How long a machine that was told to start a coordinator has to join, before another is tried.
pub(super) const JOIN_TIMEOUT: Duration = Duration::from_secs(30);
const MACHINE_MEMORY: Duration = Duration::from_secs(120);

/// The cluster as its leader sees it.
pub(crate) struct ClusterView<'a> {
    pub(crate) members: &'a [Member],
    pub(crate) is_revoked: &'a (dyn Fn(u64) -> bool + Sync),
    pub(crate) now: Instant,
}

impl<'a> ClusterView<'a> {
    fn member(&self, id: u64) -> Option<&'a Member> {
        self.members.iter().find(|member| member.id == id)
    }

    fn voters(&self) -> impl Iterator<Item = &'a Member> + use<'a> {
        self.members.iter().filter(|member| member.voter)
    }

    /// Whether the other voters would still have a quorum without `member`.
    fn can_lose(&self, member: &Member) -> bool {
        let rest = || self.voters().filter(|other| other.id != member.id);
        rest().filter(|other| other.reachable).count() > rest().count() / 2
    }
}

/// Why a coordinator is removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RemovalCause {
    Revoked,
    Erased,
    NeverJoined,
    Silent,
    Surplus,
}

impl fmt::Display for RemovalCause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Revoked => "its machine's credentials are revoked",
            Self::Erased => "its machine no longer has its folder",
            Self::NeverJoined => "it cannot be reached to join; check its address and any firewall",
            Self::Silent => "it has long been silent, and another machine can take its place",
            Self::Surplus => "there are more than are wanted",
        })
    }
}

/// What the leader knows of a machine that makes offers.
struct Machine {
    heard: Instant,
    is_available: bool,
    /// The id of the coordinator that the machine runs or has been told to run, or 0.
    member_id: u64,
    /// When the machine was last given a coordinator. Machines take turns, so one that cannot join blocks no other.
    assigned_at: Option<Instant>,
    /// Whether the machine's coordinator has yet to be seen voting.
    is_joining: bool,
}

pub(crate) struct Planner {
    began: Instant,
    repair_after: Duration,
    /// When the operator last chose the number of coordinators, and that number. The latest choice wins.
    choice: (u64, u32),
    /// The machine that runs each member, by member id. A member that was started by hand has none.
    hosts: BTreeMap<u64, u64>,
    machines: BTreeMap<u64, Machine>,
    silent_since: BTreeMap<u64, Instant>,
}

impl Planner {
    pub(crate) fn new(repair_after: Duration, now: Instant) -> Self {
        let (hosts, machines, silent_since) = Default::default();
        Self { began: now, repair_after, choice: (0, 0), hosts, machines, silent_since }
    }

    /// Takes the offer of a machine that may coordinate. Returns whether it is to start a coordinator as `new_id`.
    pub(crate) fn offer(
        &mut self,
        machine_id: u64,
        offer: &OfferSeatRequest,
        new_id: u64,
        cluster: &ClusterView,
    ) -> bool {
        if let Some(plan) = &offer.plan {
            if GROUP_SIZES.contains(&plan.seats) {
                self.choice = self.choice.max((plan.chosen_unix_ms, plan.seats));
            }
            for occupant in plan.occupants.iter().filter(|occupant| cluster.member(occupant.member_id).is_some()) {
                self.hosts.entry(occupant.member_id).or_insert(occupant.machine_id);
            }
        }
        let (member_id, known) = (offer.member_id, self.machines.get(&machine_id));
        let is_new_member = member_id != 0 && known.is_none_or(|known| known.member_id != member_id);
        let assigned_at = if is_new_member { Some(cluster.now) } else { known.and_then(|known| known.assigned_at) };
        let is_joining = is_new_member || (member_id != 0 && known.is_some_and(|known| known.is_joining));
        let machine = Machine { heard: cluster.now, is_available: offer.available, member_id, assigned_at, is_joining };
        self.machines.insert(machine_id, machine);
        self.observe(cluster);

        let next = self.standbys(cluster).min_by_key(|(_, machine)| machine.assigned_at).map(|(id, _)| id);
        let is_chosen = next == Some(machine_id) && self.has_vacancy(cluster) && !self.is_member_joining(cluster);
        if is_chosen && let Some(machine) = self.machines.get_mut(&machine_id) {
            (machine.member_id, machine.assigned_at, machine.is_joining) = (new_id, Some(cluster.now), true);
        }
        is_chosen
    }

    /// Returns the plan that machines remember for the next leader.
    pub(crate) fn plan(&self) -> SeatPlan {
        let occupants = self.hosts.iter().map(|(&member_id, &machine_id)| Occupant { member_id, machine_id });
        SeatPlan { seats: self.choice.1, chosen_unix_ms: self.choice.0, occupants: occupants.collect() }
    }

    /// Picks the member to remove now, if any. It is never one that was started by hand.
    pub(crate) fn next_removal<'a>(&mut self, cluster: &ClusterView<'a>) -> Option<(&'a Member, RemovalCause)> {
        self.observe(cluster);
        let candidates = cluster.members.iter().filter(|member| cluster.can_lose(member));
        let judged = candidates.filter_map(|member| Some((member, self.removal_cause(member, cluster)?)));
        judged.min_by_key(|(member, cause)| (*cause == RemovalCause::Surplus, member.reachable, member.leader))
    }

    fn removal_cause(&self, member: &Member, cluster: &ClusterView) -> Option<RemovalCause> {
        let host = *self.hosts.get(&member.id)?;
        let is_silent_for =
            |limit| self.silent_since.get(&member.id).is_some_and(|&since| cluster.now - since >= limit);
        if (cluster.is_revoked)(host) {
            Some(RemovalCause::Revoked)
        } else if !member.reachable && self.machines.get(&host).is_some_and(|it| it.member_id != member.id) {
            Some(RemovalCause::Erased)
        } else if !member.voter {
            is_silent_for(JOIN_TIMEOUT).then_some(RemovalCause::NeverJoined)
        } else if is_silent_for(self.repair_after)
            && self.standbys(cluster).next().is_some()
            && !self.is_member_joining(cluster)
        {
            Some(RemovalCause::Silent)
        } else {
            // A new leader waits for every machine's offer, since one of them may know of a later choice of size.
            let is_surplus = self.staying(cluster) > self.wanted() && cluster.now - self.began >= OFFER_LIFE;
            let keeps_tolerance = !member.reachable || cluster.voters().all(|voter| voter.reachable);
            (is_surplus && keeps_tolerance).then_some(RemovalCause::Surplus)
        }
    }

    fn observe(&mut self, cluster: &ClusterView) {
        self.machines.retain(|_, machine| cluster.now - machine.heard < MACHINE_MEMORY);
        for machine in self.machines.values_mut() {
            machine.is_joining &= cluster.member(machine.member_id).is_none_or(|member| !member.voter);
        }
        self.hosts.extend(self.machines.iter().map(|(&id, machine)| (machine.member_id, id)));
        self.hosts.retain(|&id, _| cluster.member(id).is_some());
        self.silent_since.retain(|&id, _| cluster.member(id).is_some_and(|member| !member.reachable));
        for member in cluster.members.iter().filter(|member| !member.reachable) {
            self.silent_since.entry(member.id).or_insert(cluster.now);
        }
    }

    fn wanted(&self) -> usize {
        self.choice.1.max(GROUP_SIZES[0]) as usize
    }

    /// Counts the voters, leaving out those on revoked machines.
    fn staying(&self, cluster: &ClusterView) -> usize {
        let is_leaving = |member: &Member| self.hosts.get(&member.id).is_some_and(|&host| (cluster.is_revoked)(host));
        cluster.voters().filter(|member| !is_leaving(member)).count()
    }

    /// The machines that could start a coordinator now.
    fn standbys(&self, cluster: &ClusterView) -> impl Iterator<Item = (u64, &Machine)> {
        self.machines.iter().map(|(&id, machine)| (id, machine)).filter(move |(id, machine)| {
            let is_free = machine.member_id == 0 && !self.hosts.values().any(|host| host == id);
            is_free && machine.is_available && cluster.now - machine.heard < OFFER_LIFE && !(cluster.is_revoked)(*id)
        })
    }

    /// Whether to add a coordinator. An even number of voters fails more often than one fewer, so one is added only if
    /// there are enough standbys to reach the next odd number.
    fn has_vacancy(&self, cluster: &ClusterView) -> bool {
        let staying = self.staying(cluster);
        let next_odd = (staying + 1) | 1;
        next_odd <= self.wanted().min(staying + self.standbys(cluster).count())
    }

    /// Whether a coordinator has been started and does not vote yet. Only one joins at a time.
    fn is_member_joining(&self, cluster: &ClusterView) -> bool {
        let is_awaited =
            |it: &Machine| it.is_joining && it.assigned_at.is_some_and(|at| cluster.now - at < JOIN_TIMEOUT);
        self.machines.values().any(is_awaited) || cluster.members.iter().any(|member| !member.voter && member.reachable)
    }
}
