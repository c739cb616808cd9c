use std::time::{Duration, Instant};

use capstan_proto::v1::{Member, OfferSeatRequest, SeatPlan};

use super::{
    ClusterView, Planner,
    planner::{JOIN_TIMEOUT, RemovalCause},
};

const REPAIR_AFTER: Duration = Duration::from_secs(60);
const ROUND: Duration = Duration::from_millis(500);
const BY_HAND: u64 = 999;

#[derive(Default)]
struct Machine {
    member_id: u64,
    plan: SeatPlan,
    is_off: bool,
    is_revoked: bool,
    /// Its calls get out, but none gets in.
    is_firewalled: bool,
}

/// Machines that do as `capstan up` does. A machine's id is its place in the list.
struct TestCluster {
    planner: Planner,
    machines: Vec<Machine>,
    members: Vec<Member>,
    now: Instant,
    last_id: u64,
    causes: Vec<RemovalCause>,
}

impl TestCluster {
    /// The first machine has founded the cluster.
    fn of(count: usize) -> Self {
        let (now, mut machines) = (Instant::now(), Vec::new());
        machines.resize_with(count, Machine::default);
        machines[0].member_id = 1;
        let members = vec![Member { id: 1, voter: true, leader: true, reachable: true, ..Member::default() }];
        let planner = Planner::new(REPAIR_AFTER, now);
        let mut cluster = Self { planner, machines, members, now, last_id: 1, causes: Vec::new() };
        cluster.run(Duration::from_secs(10));
        cluster
    }

    fn elect(&mut self) {
        self.planner = Planner::new(REPAIR_AFTER, self.now);
    }

    fn choose(&mut self, machine: usize, seats: u32, chosen_unix_ms: u64) {
        let plan = &mut self.machines[machine].plan;
        (plan.seats, plan.chosen_unix_ms) = (seats, chosen_unix_ms);
    }

    /// Returns the machines whose coordinators vote in the end.
    fn run(&mut self, time: Duration) -> Vec<usize> {
        let end = self.now + time;
        while self.now < end {
            self.now += ROUND;
            self.round();
        }
        let votes = |id| self.members.iter().any(|member| member.id == id && member.voter);
        (0..self.machines.len()).filter(|&at| votes(self.machines[at].member_id)).collect()
    }

    fn round(&mut self) {
        for member in self.members.iter_mut().filter(|member| member.id != BY_HAND) {
            member.reachable =
                self.machines.iter().any(|it| it.member_id == member.id && !it.is_off && !it.is_firewalled);
            member.voter |= member.reachable;
        }
        let revoked: Vec<bool> = self.machines.iter().map(|machine| machine.is_revoked).collect();
        let (members, is_revoked) = (self.members.clone(), |id: u64| revoked[id as usize]);
        let cluster = ClusterView { members: &members, is_revoked: &is_revoked, now: self.now };
        for (id, machine) in self.machines.iter_mut().enumerate().filter(|(_, it)| !it.is_off && !it.is_revoked) {
            if cluster.members.iter().all(|member| member.id != machine.member_id) {
                machine.member_id = 0;
            }
            let plan = Some(machine.plan.clone());
            let offer = OfferSeatRequest { member_id: machine.member_id, available: true, plan };
            if self.planner.offer(id as u64, &offer, self.last_id + 1, &cluster) {
                assert_eq!(self.members.len(), members.len(), "two coordinators were added at once");
                self.last_id += 1;
                machine.member_id = self.last_id;
                self.members.push(Member { id: self.last_id, ..Member::default() });
            }
            machine.plan = self.planner.plan();
        }
        if let Some((gone, cause)) = self.planner.next_removal(&cluster) {
            self.members.retain(|member| member.id != gone.id);
            self.causes.push(cause);
        }
    }
}

const MOMENT: Duration = Duration::from_secs(10);

#[test]
fn the_group_grows_to_an_odd_size_and_the_latest_choice_holds() {
    for (machines, voters) in [(1, 1), (2, 1), (3, 3), (4, 3), (6, 3)] {
        assert_eq!(TestCluster::of(machines).members.len(), voters, "of {machines} machines");
    }
    let mut cluster = TestCluster::of(4);
    cluster.choose(3, 5, 10);
    assert_eq!(cluster.run(MOMENT).len(), 3);
    cluster.machines.push(Machine::default());
    assert_eq!(cluster.run(MOMENT).len(), 5);

    // The machine that chose is gone, and the first that the new leader hears has an older choice.
    cluster.machines[3].is_off = true;
    cluster.choose(0, 3, 9);
    cluster.elect();
    assert_eq!((cluster.run(MOMENT).len(), &cluster.causes[..]), (5, &[][..]));
    cluster.choose(1, 3, 11);
    let left = cluster.run(MOMENT);
    assert!(left.len() == 3 && left.contains(&0) && !left.contains(&3), "{left:?}");
    assert_eq!(cluster.causes, [RemovalCause::Surplus; 2]);
}

#[test]
fn a_silent_coordinator_is_replaced_only_late_and_only_by_a_standby() {
    let mut cluster = TestCluster::of(3);
    cluster.machines[2].is_off = true;
    assert_eq!(cluster.run(2 * REPAIR_AFTER), [0, 1, 2]);
    // This leader never hears the silent machine say that the coordinator is its own.
    cluster.elect();
    cluster.machines.push(Machine::default());
    assert_eq!(cluster.run(REPAIR_AFTER - MOMENT), [0, 1, 2]);
    assert_eq!(cluster.run(2 * MOMENT), [0, 1, 3]);
    cluster.machines[2].is_off = false;
    assert_eq!((cluster.run(MOMENT), cluster.causes), (vec![0, 1, 3], vec![RemovalCause::Silent]));
}

#[test]
fn one_that_was_started_by_hand_counts_and_stays() {
    let mut cluster = TestCluster::of(4);
    cluster.members.push(Member { id: BY_HAND, voter: true, reachable: true, ..Member::default() });
    assert_eq!(cluster.run(MOMENT).len(), 2);
    cluster.members.last_mut().unwrap().reachable = false;
    assert_eq!((cluster.run(2 * REPAIR_AFTER).len(), cluster.members.len()), (2, 3));
    assert_eq!(cluster.causes, [RemovalCause::Surplus]);
}

#[test]
fn a_revoked_or_erased_coordinator_goes_at_once_but_never_with_the_quorum() {
    let mut cluster = TestCluster::of(3);
    cluster.machines[1].member_id = 0;
    assert_eq!((cluster.run(MOMENT), &cluster.causes[..]), (vec![0, 1, 2], &[RemovalCause::Erased][..]));
    (cluster.machines[1].is_revoked, cluster.machines[2].is_off) = (true, true);
    assert_eq!(cluster.run(MOMENT), [0, 1, 2]);
    cluster.machines.push(Machine::default());
    assert_eq!(cluster.run(MOMENT), [0, 2, 3]);

    let mut pair = TestCluster::of(2);
    pair.machines[0].is_revoked = true;
    assert_eq!((pair.run(MOMENT), pair.causes), (vec![1], vec![RemovalCause::Revoked]));
}

#[test]
fn a_machine_that_cannot_be_reached_gives_way_to_the_next() {
    let mut cluster = TestCluster::of(1);
    cluster.machines.extend([true, false, false].map(|is_firewalled| Machine { is_firewalled, ..Machine::default() }));
    assert_eq!(cluster.run(JOIN_TIMEOUT + MOMENT), [0, 2, 3]);
    assert_eq!((cluster.members.len(), cluster.causes), (3, vec![RemovalCause::NeverJoined]));
}
