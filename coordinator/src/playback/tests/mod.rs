use std::{
    collections::BTreeSet,
    sync::Arc,
    time::{Duration, Instant},
};

use capstan_proto::{
    failure::Failure,
    ids::{BlobId, DiskId, SessionId},
    limits::DEFAULT_BLOCK_BYTES,
    timing::{LEASE_LIFE, LINE_LIFE},
    units::BitRate,
    v1::{self, DiskReport, DiskState, QueueReport, Reason},
};
use capstan_scheduler::CostModel;

use super::{
    admission::{Admission, Titles},
    demand::{Headroom, Supply, device_of},
    footprint::Footprint,
    router::Router,
};
use crate::fleet::{
    Fleet,
    tests::{disk_report, fleet_of, node_report},
};

/// A macro, so that it borrows only these fields.
macro_rules! supply {
    ($leader:ident) => {{
        let TestLeader { ref fleet, headroom, cushion_slots, now, .. } = *$leader;
        Supply { fleet, headroom, cushion_slots, now }
    }};
}

mod followers;
mod layouts;
mod viewings;

const RATE: u64 = 8_000_000;
const PAIRS: &[&[u32]] = &[&[1, 2], &[1, 3], &[2, 3]];

fn footprint(sets: &[&[u32]]) -> Footprint {
    Footprint::of(sets.iter().map(|set| (DEFAULT_BLOCK_BYTES, set.iter().copied().map(DiskId).collect())))
}

/// A leader with one hard disk on each node, and one title.
struct TestLeader {
    fleet: Fleet,
    reports: Vec<v1::ReportNodeRequest>,
    admission: Admission,
    title: Footprint,
    headroom: Headroom,
    cushion_slots: u32,
    now: Instant,
}

#[derive(Default)]
struct Client {
    session: v1::Session,
    leases: Vec<v1::Lease>,
}

fn client(id: u64) -> Client {
    Client { session: v1::Session { id, ..Default::default() }, leases: Vec::new() }
}

impl TestLeader {
    fn new(nodes: u32, sets: &[&[u32]]) -> Self {
        let now = Instant::now();
        Self {
            fleet: fleet_of(&vec![[1 << 40].as_slice(); nodes as usize], now),
            reports: (1..=nodes).map(|id| node_report(id.into(), vec![disk_report(id, 1 << 40)])).collect(),
            admission: Admission::new(BTreeSet::new(), now),
            title: footprint(sets),
            headroom: Headroom::Node,
            cushion_slots: 2,
            now,
        }
    }

    /// Time passes, and every node reports.
    fn pass(&mut self, time: Duration) {
        self.now += time;
        self.reports.iter().for_each(|report| assert_eq!(self.fleet.report(report.clone(), self.now), Ok(true)));
    }

    fn change_disk(&mut self, id: usize, change: impl FnOnce(&mut DiskReport)) {
        change(&mut self.reports[id - 1].disks[0]);
        self.pass(Duration::from_millis(300));
    }

    fn ask(&mut self, client: &mut Client, id: u64, bits_per_second: u64, wait: bool) -> Result<(), Failure> {
        client.session.sequence += 1;
        let wanted = v1::Lease { id, version_id: 1, bits_per_second, ..Default::default() };
        let supply = supply!(self);
        let lease = self.admission.admit((&client.session, &wanted), Arc::new(self.title.clone()), wait, supply)?;
        self.admission.check_invariants();
        client.leases.push(lease);
        Ok(())
    }

    /// Admits streams until one is refused.
    fn fill(&mut self, client: &mut Client, rate: u64) -> (u32, Failure) {
        let refusal =
            (0..100_000).find_map(|n| Some((n, self.ask(client, client.session.sequence + 1, rate, false).err()?)));
        refusal.inspect(|(_, failure)| assert_eq!(failure.reason, Reason::NoRoom)).unwrap()
    }

    fn capacity(mut self) -> u32 {
        let forecast = self.status().room;
        let (admitted, _) = self.fill(&mut client(1), RATE);
        assert_eq!((forecast, self.status().room, self.status().active), (admitted, 0, admitted));
        admitted
    }

    fn renew(&mut self, client: &mut Client, pending: &[u64]) {
        client.session.sequence += 1;
        let request = v1::RenewRequest {
            leases: client.leases.clone(),
            pending_lease_ids: pending.to_vec(),
            ..Default::default()
        };
        let titles = Titles::from([(BlobId(1), Arc::new(self.title.clone()))]);
        self.admission.renew((&client.session, &request), None, &titles, self.now).unwrap();
        self.admission.check_invariants();
    }

    fn status(&mut self) -> v1::StreamStatus {
        self.admission.check_invariants();
        let supply = supply!(self);
        self.admission.status(std::slice::from_ref(&self.title), BitRate::from_bits_per_second(RATE), supply)
    }
}

fn share_of_a_disk(rate: u64) -> f64 {
    let (profile, rate) = (disk_report(1, 1).profile.unwrap(), BitRate::from_bits_per_second(rate));
    profile.stream_share(v1::Scheduler::DeadlineScan, rate, DEFAULT_BLOCK_BYTES)
}

fn one_disk() -> u32 {
    share_of_a_disk(RATE).recip() as u32
}

#[test]
fn a_single_node_holds_nothing_back() {
    let mut leader = TestLeader::new(1, &[&[1]]);
    assert!(!leader.status().headroom);
    assert_eq!(leader.capacity(), one_disk());
}

#[test]
fn any_mix_of_rates_shares_one_budget() {
    let (mut leader, mut viewer) = (TestLeader::new(1, &[&[1]]), client(1));
    (1..=10).for_each(|id| leader.ask(&mut viewer, id, 25_000_000, false).unwrap());
    let (slow, refusal) = leader.fill(&mut viewer, 2_000_000);
    assert_eq!(slow, ((1.0 - 10.0 * share_of_a_disk(25_000_000)) / share_of_a_disk(2_000_000)) as u32);
    assert!(refusal.message.ends_with("the time of disk 1") && !refusal.retry_after.is_zero(), "{refusal}");
}

#[test]
fn three_nodes_admit_what_two_can_carry_unless_told_to_spend_the_room() {
    let mut leader = TestLeader::new(3, PAIRS);
    assert!(leader.status().headroom && leader.status().limited_by.contains("keeping room to lose node"));
    let (careful, disks) = (leader.capacity(), f64::from(one_disk()));
    assert!((1.7 * disks..2.0 * disks).contains(&careful.into()), "{careful}");
    let reckless = TestLeader { headroom: Headroom::None, ..TestLeader::new(3, PAIRS) }.capacity();
    assert!(reckless.abs_diff(careful * 3 / 2) <= 2, "{reckless}");
    assert_eq!(TestLeader::new(3, &[&[1], &[2], &[3]]).capacity(), reckless, "single copies allow no headroom");
}

#[test]
fn losing_a_node_spends_the_headroom_and_no_more() {
    let mut leader = TestLeader::new(3, PAIRS);
    leader.reports.pop();
    leader.pass(Duration::from_secs(3));
    assert!(!leader.status().headroom);
    let degraded = leader.capacity();
    assert!((TestLeader::new(3, PAIRS).capacity()..2 * one_disk()).contains(&degraded), "{degraded}");
}

#[test]
fn disks_on_one_device_share_its_time() {
    let mut leader = TestLeader::new(3, PAIRS);
    (1..=3).for_each(|id| leader.change_disk(id, |disk| disk.device_id = 77));
    assert!(leader.status().limited_by.contains("disks 1, 2, 3 share"));
    assert_eq!(leader.capacity(), one_disk());
}

#[test]
fn a_title_counts_only_on_the_disks_that_hold_it() {
    assert_eq!(TestLeader::new(3, &[&[2]]).capacity(), one_disk());
}

#[test]
fn links_and_a_gateways_memory_are_budgets_too() {
    let mut leader = TestLeader::new(1, &[&[1]]);
    leader.reports[0].link_bits_per_second = 100_000_000;
    leader.pass(Duration::ZERO);
    assert!(leader.status().limited_by.contains("link of node node1:1"));
    assert_eq!(leader.capacity(), 10);

    for (link_bits_per_second, memory_bytes, fit, limit) in [(50_000_000, 0, 5, "link"), (0, 30 << 20, 3, "memory")] {
        let (mut leader, mut gateway) = (TestLeader::new(1, &[&[1]]), client(1));
        gateway.session.outlet =
            Some(v1::Outlet { url: "http://g".into(), link_bits_per_second, memory_bytes, ..Default::default() });
        leader.renew(&mut gateway, &[]);
        assert_eq!(leader.status().room, fit);
        let (admitted, refusal) = leader.fill(&mut gateway, RATE);
        assert!(admitted == fit && refusal.message.ends_with(&format!("{limit} of gateway http://g")), "{refusal}");
        leader.ask(&mut client(2), 1, RATE, false).unwrap();
    }
}

#[test]
fn a_struggling_disk_takes_no_new_stream_unless_another_copy_can() {
    let saturate = |disk: &mut DiskReport| disk.queue = Some(QueueReport { saturated: true, ..Default::default() });
    let slow_down = |disk: &mut DiskReport| disk.set_state(DiskState::Slow);
    for (trouble, words) in [(saturate as fn(&mut DiskReport), "only just"), (slow_down, "is slow")] {
        let mut leader = TestLeader::new(2, &[&[1, 2]]);
        leader.change_disk(1, trouble);
        leader.ask(&mut client(1), 1, RATE, false).unwrap();
        leader.change_disk(2, trouble);
        assert!(leader.ask(&mut client(2), 1, RATE, false).unwrap_err().message.contains(words));
        assert!(leader.status().room == 0 && leader.status().limited_by.contains(words));
    }
}

#[test]
fn a_lease_ends_when_it_is_left_out_or_its_client_is_silent() {
    let (mut leader, mut viewer) = (TestLeader::new(1, &[&[1]]), client(1));
    [1, 2, 2, 3].into_iter().for_each(|id| leader.ask(&mut viewer, id, RATE, false).unwrap());
    assert_eq!(leader.status().active, 3, "a repeated call reserves nothing more");
    viewer.leases.truncate(1);
    leader.renew(&mut viewer, &[3]);
    assert_eq!(leader.status().active, 2);
    leader.pass(LEASE_LIFE - Duration::from_secs(1));
    assert_eq!(leader.status().active, 2);
    leader.pass(Duration::from_secs(1));
    assert_eq!(leader.status().active, 0);
}

#[test]
fn late_renewals_neither_end_a_newer_lease_nor_revive_an_ended_one() {
    let (mut leader, mut viewer) = (TestLeader::new(1, &[&[1]]), client(1));
    viewer.session.sequence = 10;
    leader.ask(&mut viewer, 1, RATE, false).unwrap();
    leader.renew(&mut client(1), &[]);
    assert_eq!(leader.status().active, 1);
    let mut delayed = Client { leases: std::mem::take(&mut viewer.leases), ..client(1) };
    leader.renew(&mut viewer, &[]);
    leader.renew(&mut delayed, &[]);
    assert_eq!(leader.status().active, 0);
}

#[test]
fn a_new_leader_keeps_every_stream_and_admits_none_too_many() {
    let (mut leader, mut viewer) = (TestLeader::new(1, &[&[1]]), client(1));
    let (playing, _) = leader.fill(&mut viewer, RATE);
    let elect = |leader: &mut TestLeader| leader.admission = Admission::new(BTreeSet::from([SessionId(1)]), leader.now);

    elect(&mut leader);
    assert_eq!(leader.ask(&mut client(2), 1, RATE, false).unwrap_err().reason, Reason::Unavailable);
    leader.renew(&mut viewer, &[]);
    assert_eq!(leader.ask(&mut client(2), 1, RATE, false).unwrap_err().reason, Reason::NoRoom);
    assert_eq!(leader.status().active, playing);

    elect(&mut leader);
    leader.pass(LEASE_LIFE);
    leader.ask(&mut client(2), 1, RATE, false).expect("the old client never came back");
}

#[test]
fn room_that_comes_free_goes_to_the_queue_in_order() {
    let (mut leader, mut viewers) = (TestLeader::new(1, &[&[1]]), client(1));
    leader.fill(&mut viewers, RATE);
    let (mut first, mut second) = (client(2), client(3));
    assert!(leader.ask(&mut first, 1, 2 * RATE, true).is_err() && leader.ask(&mut second, 1, RATE, true).is_err());
    assert!(leader.ask(&mut client(4), 1, 1000 * RATE, true).unwrap_err().message.contains("slower than the stream"));
    assert_eq!(leader.status().waiting, 2);

    viewers.leases.pop();
    leader.renew(&mut viewers, &[]);
    assert!(leader.ask(&mut second, 1, RATE, true).is_err(), "it would fit, but is not first");
    assert!(leader.ask(&mut client(5), 1, RATE, false).is_err(), "nor may a newcomer push in");
    viewers.leases.truncate(viewers.leases.len() - 3);
    leader.renew(&mut viewers, &[]);
    leader.ask(&mut first, 1, 2 * RATE, true).unwrap();
    leader.ask(&mut second, 1, RATE, true).unwrap();

    leader.fill(&mut viewers, RATE);
    assert!(leader.ask(&mut first, 2, RATE, true).is_err() && leader.status().waiting == 1);
    leader.pass(LINE_LIFE);
    assert_eq!(leader.status().waiting, 0);
}

fn first_choices(router: &mut Router, leader: &TestLeader, reads: usize) -> [usize; 2] {
    let read = v1::ReadChoice { disk_ids: vec![1, 2], length: DEFAULT_BLOCK_BYTES, ..Default::default() };
    let to_first = (0..reads).filter(|_| router.route(&read, &leader.fleet, leader.now).disk_ids[0] == 1).count();
    [to_first, reads - to_first]
}

#[test]
fn routing_counts_what_it_sent_since_the_last_report() {
    let (mut leader, mut router) = (TestLeader::new(2, &[]), Router::default());
    assert_eq!(first_choices(&mut router, &leader, 10), [5, 5]);
    let read_us = disk_report(1, 1).profile.unwrap().read_seconds(DEFAULT_BLOCK_BYTES) * 1e6;
    leader.change_disk(1, |disk| {
        disk.queue = Some(QueueReport { urgent_work_us: (3.5 * read_us) as u32, ..Default::default() })
    });
    assert_eq!(first_choices(&mut router, &leader, 4), [0, 4]);
    assert_eq!(first_choices(&mut router, &leader, 4), [2, 2]);
}

#[test]
fn routing_goes_by_time_so_a_fast_disk_takes_more() {
    let (mut leader, mut router) = (TestLeader::new(2, &[]), Router::default());
    leader.change_disk(2, |disk| {
        let profile = disk.profile.as_mut().unwrap();
        (profile.near_positioning_seconds, profile.far_positioning_seconds) = (0.0001, 0.0001);
        profile.read_bytes_per_second = 1e9;
    });
    let [hard, solid] = first_choices(&mut router, &leader, 100);
    assert!(hard > 0 && solid > 8 * hard, "{hard} {solid}");
}

#[test]
fn routing_puts_sick_and_unknown_disks_last() {
    let mut leader = TestLeader::new(3, &[]);
    leader.change_disk(1, |disk| disk.set_state(DiskState::Slow));
    leader.change_disk(3, |disk| disk.queue = Some(QueueReport { urgent_work_us: u32::MAX, ..Default::default() }));
    let read = v1::ReadChoice { disk_ids: vec![9, 1, 3, 2], length: 1, ..Default::default() };
    let route = Router::default().route(&read, &leader.fleet, leader.now);
    assert_eq!((route.disk_ids, route.usable), (vec![2, 3, 1, 9], 2));
}
