//! Who is given a seat and who loses one. It has no sockets or clock, and a new leader learns it all from the offers.

use std::{
    collections::BTreeMap,
    fmt,
    time::{Duration, Instant},
};

use capstan_proto::v1::{Member, Occupant, OfferSeatRequest, SeatPlan};

const SEAT_COUNTS: [u32; 2] = [3, 5];
/// Every running machine makes an offer within this time.
pub(super) const OFFER_LIFE: Duration = Duration::from_secs(3);
/// How long others wait for a machine that was given a seat, and of which the leader hears nothing.
pub(super) const JOIN_TIMEOUT: Duration = Duration::from_secs(30);
const MACHINE_MEMORY: Duration = Duration::from_secs(120);

/// The cluster as its leader sees it.
pub(crate) struct Facts<'a> {
    pub(crate) members: &'a [Member],
    pub(crate) is_revoked: &'a (dyn Fn(u64) -> bool + Sync),
    pub(crate) now: Instant,
}

impl<'a> Facts<'a> {
    fn member(&self, id: u64) -> Option<&'a Member> {
        self.members.iter().find(|member| member.id == id)
    }

    fn voters(&self) -> impl Iterator<Item = &'a Member> + use<'a> {
        self.members.iter().filter(|member| member.voter)
    }

    /// Whether the others would still have a quorum.
    fn can_lose(&self, member: &Member) -> bool {
        let rest = || self.voters().filter(|other| other.id != member.id);
        rest().filter(|other| other.reachable).count() > rest().count() / 2
    }
}

/// Why a coordinator is removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cause {
    Revoked,
    Erased,
    NeverJoined,
    Silent,
    Surplus,
}

impl fmt::Display for Cause {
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

struct Machine {
    heard: Instant,
    is_available: bool,
    /// The coordinator that it runs or has been told to, or 0.
    member_id: u64,
    /// When it last took a seat. Machines take turns, so one that cannot join keeps no other out.
    seated: Option<Instant>,
    /// Its coordinator has not been seen to vote.
    is_joining: bool,
}

pub(crate) struct Seating {
    began: Instant,
    repair_after: Duration,
    /// When the count was chosen, and the count.
    choice: (u64, u32),
    /// The machine of each member that has one.
    owners: BTreeMap<u64, u64>,
    machines: BTreeMap<u64, Machine>,
    silent_since: BTreeMap<u64, Instant>,
}

impl Seating {
    pub(crate) fn new(repair_after: Duration, now: Instant) -> Self {
        let (owners, machines, silent_since) = Default::default();
        Self { began: now, repair_after, choice: (0, 0), owners, machines, silent_since }
    }

    /// Takes the offer of a machine that may coordinate. Returns whether it is to start a coordinator as `new_id`.
    pub(crate) fn offer(&mut self, machine_id: u64, offer: &OfferSeatRequest, new_id: u64, facts: &Facts) -> bool {
        if let Some(plan) = &offer.plan {
            if SEAT_COUNTS.contains(&plan.seats) {
                self.choice = self.choice.max((plan.chosen_unix_ms, plan.seats));
            }
            for occupant in plan.occupants.iter().filter(|occupant| facts.member(occupant.member_id).is_some()) {
                self.owners.entry(occupant.member_id).or_insert(occupant.machine_id);
            }
        }
        let (member_id, known) = (offer.member_id, self.machines.get(&machine_id));
        let is_new_seat = member_id != 0 && known.is_none_or(|known| known.member_id != member_id);
        let seated = if is_new_seat { Some(facts.now) } else { known.and_then(|known| known.seated) };
        let is_joining = is_new_seat || (member_id != 0 && known.is_some_and(|known| known.is_joining));
        let machine = Machine { heard: facts.now, is_available: offer.available, member_id, seated, is_joining };
        self.machines.insert(machine_id, machine);
        self.observe(facts);

        let next = self.standbys(facts).min_by_key(|(_, machine)| machine.seated).map(|(id, _)| id);
        let is_chosen = next == Some(machine_id) && self.has_vacancy(facts) && !self.is_filling(facts);
        if is_chosen && let Some(machine) = self.machines.get_mut(&machine_id) {
            (machine.member_id, machine.seated, machine.is_joining) = (new_id, Some(facts.now), true);
        }
        is_chosen
    }

    /// What machines are to remember.
    pub(crate) fn plan(&self) -> SeatPlan {
        let occupants = self.owners.iter().map(|(&member_id, &machine_id)| Occupant { member_id, machine_id });
        SeatPlan { seats: self.choice.1, chosen_unix_ms: self.choice.0, occupants: occupants.collect() }
    }

    /// The member to remove now, if any. It is never one that was started by hand.
    pub(crate) fn dismissal<'a>(&mut self, facts: &Facts<'a>) -> Option<(&'a Member, Cause)> {
        self.observe(facts);
        let candidates = facts.members.iter().filter(|member| facts.can_lose(member));
        let judged = candidates.filter_map(|member| Some((member, self.judge(member, facts)?)));
        judged.min_by_key(|(member, cause)| (*cause == Cause::Surplus, member.reachable, member.leader))
    }

    fn judge(&self, member: &Member, facts: &Facts) -> Option<Cause> {
        let owner = *self.owners.get(&member.id)?;
        let is_silent_for = |limit| self.silent_since.get(&member.id).is_some_and(|&since| facts.now - since >= limit);
        if (facts.is_revoked)(owner) {
            Some(Cause::Revoked)
        } else if !member.reachable && self.machines.get(&owner).is_some_and(|it| it.member_id != member.id) {
            Some(Cause::Erased)
        } else if !member.voter {
            is_silent_for(JOIN_TIMEOUT).then_some(Cause::NeverJoined)
        } else if is_silent_for(self.repair_after) && self.standbys(facts).next().is_some() && !self.is_filling(facts) {
            Some(Cause::Silent)
        } else {
            // A machine that has yet to be heard may know of a later choice.
            let is_surplus = self.staying(facts) > self.wanted() && facts.now - self.began >= OFFER_LIFE;
            let keeps_tolerance = !member.reachable || facts.voters().all(|voter| voter.reachable);
            (is_surplus && keeps_tolerance).then_some(Cause::Surplus)
        }
    }

    fn observe(&mut self, facts: &Facts) {
        self.machines.retain(|_, machine| facts.now - machine.heard < MACHINE_MEMORY);
        for machine in self.machines.values_mut() {
            machine.is_joining &= facts.member(machine.member_id).is_none_or(|member| !member.voter);
        }
        self.owners.extend(self.machines.iter().map(|(&id, machine)| (machine.member_id, id)));
        self.owners.retain(|&id, _| facts.member(id).is_some());
        self.silent_since.retain(|&id, _| facts.member(id).is_some_and(|member| !member.reachable));
        for member in facts.members.iter().filter(|member| !member.reachable) {
            self.silent_since.entry(member.id).or_insert(facts.now);
        }
    }

    fn wanted(&self) -> usize {
        self.choice.1.max(SEAT_COUNTS[0]) as usize
    }

    /// How many voters there are, but for those of revoked machines.
    fn staying(&self, facts: &Facts) -> usize {
        let is_leaving = |member: &Member| self.owners.get(&member.id).is_some_and(|&owner| (facts.is_revoked)(owner));
        facts.voters().filter(|member| !is_leaving(member)).count()
    }

    fn standbys(&self, facts: &Facts) -> impl Iterator<Item = (u64, &Machine)> {
        self.machines.iter().map(|(&id, machine)| (id, machine)).filter(move |(id, machine)| {
            let is_free = machine.member_id == 0 && !self.owners.values().any(|owner| owner == id);
            is_free && machine.is_available && facts.now - machine.heard < OFFER_LIFE && !(facts.is_revoked)(*id)
        })
    }

    /// An even number of voters fails more often than one fewer, so seats are given only on the way to an odd one.
    fn has_vacancy(&self, facts: &Facts) -> bool {
        let staying = self.staying(facts);
        let next_odd = (staying + 1) | 1;
        next_odd <= self.wanted().min(staying + self.standbys(facts).count())
    }

    /// Whether a coordinator is on its way to a vote.
    fn is_filling(&self, facts: &Facts) -> bool {
        let is_awaited = |it: &Machine| it.is_joining && it.seated.is_some_and(|at| facts.now - at < JOIN_TIMEOUT);
        self.machines.values().any(is_awaited) || facts.members.iter().any(|member| !member.voter && member.reachable)
    }
}
