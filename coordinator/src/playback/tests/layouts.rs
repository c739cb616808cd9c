//! Admission and routing for striped, chunked and partly replicated titles.

use capstan_proto::{
    ids::NodeId,
    limits::{MAX_ROUTE_READS, MIB},
};
use capstan_scheduler::CostModel;

use super::*;
use crate::layout::{Arrangement, Shape};

const CHUNKED: Arrangement = Arrangement { shape: Shape::chunked(2, 1), stripes: None };

const FAST: u64 = 1_600_000_000;
/// One stripe of `DEFAULT_BLOCK_BYTES` a second.
const STRIPE_A_SECOND: u64 = 8 * DEFAULT_BLOCK_BYTES as u64;

/// One copy, round disks 1 to `disks`.
fn striped_title(disks: u32, width: u32) -> Footprint {
    let arrangement = Arrangement::new(Shape::striped(width), BlobId(0), disks.into(), disks);
    Footprint::of((1..=disks).map(|id| (DEFAULT_BLOCK_BYTES, vec![DiskId(id)]))).arranged(arrangement)
}

fn striped(disks: u32, width: u32) -> TestLeader {
    TestLeader { title: striped_title(disks, width), ..TestLeader::new(disks, &[]) }
}

fn chunked(sets: &[&[u32]], cushion_slots: u32, headroom: Headroom) -> TestLeader {
    TestLeader { title: footprint(sets).arranged(CHUNKED), cushion_slots, headroom, ..TestLeader::new(3, &[]) }
}

impl TestLeader {
    /// The wait in whole seconds.
    fn place(&mut self, lease_id: u64, block: u32, due_ms: u32, opening: bool) -> u64 {
        let supply = supply!(self);
        self.admission.place(&v1::Place { lease_id, block, due_ms, opening }, supply).as_secs()
    }

    fn start_all(&mut self, viewers: &Client, block: u32) -> Vec<u64> {
        viewers.leases.iter().map(|lease| self.place(lease.id, block, 0, true)).collect()
    }

    fn reserved(&mut self, disk: u32) -> f64 {
        self.status();
        self.admission.load().share_of(device_of(self.fleet.disk(DiskId(disk)).unwrap()))
    }
}

#[test]
fn a_stream_faster_than_a_disk_fits_only_if_it_is_striped() {
    let mut random = TestLeader::new(4, &[&[1], &[2], &[3], &[4]]);
    assert!(random.ask(&mut client(1), 1, FAST, false).unwrap_err().message.contains("slower than the stream"));

    let (mut leader, mut gateway) = (striped(4, 4), client(1));
    let outlet = |mib: u32| Some(v1::Outlet { memory_bytes: (mib * MIB).into(), ..Default::default() });
    gateway.session.outlet = outlet(512);
    assert!(leader.ask(&mut gateway, 1, FAST, false).unwrap_err().message.contains("memory"));
    gateway.session.outlet = outlet(513);
    leader.ask(&mut gateway, 1, FAST, false).unwrap();
    let lease = gateway.leases[0];
    assert_eq!((lease.width, lease.lanes, lease.worst_wait_ms), (4, 64, 0));
    let each_disk = 16.0 * share_of_a_disk(FAST / 64);
    assert!((leader.reserved(1) - each_disk).abs() < 1e-9, "it is on every disk at once, so pays no margin");
}

#[test]
fn simultaneous_starts_fill_one_group_after_another_within_the_announced_wait() {
    let (mut leader, mut viewers) = (striped(3, 1), client(1));
    let (admitted, _) = leader.fill(&mut viewers, STRIPE_A_SECOND / 2);
    assert_eq!(viewers.leases[0].worst_wait_ms, 4000);
    let waits = leader.start_all(&viewers, 0);
    for wait in [0, 2, 4] {
        let group = waits.iter().filter(|&&it| it == wait).count() as u32;
        assert!(group.abs_diff(admitted / 3) <= 1, "{waits:?}");
    }
    assert!(waits[..admitted as usize / 3 * 3].is_sorted() && waits.iter().all(|&wait| wait <= 4), "{waits:?}");
}

#[test]
fn a_start_waits_only_while_a_full_group_is_on_its_cluster() {
    let (mut leader, mut viewers) = (striped(3, 1), client(1));
    let (admitted, _) = leader.fill(&mut viewers, STRIPE_A_SECOND / 2);
    let newcomer = viewers.leases.pop().unwrap().id;
    // What a new leader would learn: half of all the streams are due on the first cluster now.
    viewers.leases[..admitted as usize / 2].iter().for_each(|lease| assert_eq!(leader.place(lease.id, 3, 0, false), 0));
    assert_eq!([0, 1, 2].map(|block| leader.place(newcomer, block, 0, true)), [2, 0, 0]);
    leader.pass(Duration::from_secs(2));
    assert_eq!([0, 1, 2].map(|block| leader.place(newcomer, block, 0, true)), [0, 2, 0], "the group has moved on");
    leader.pass(Duration::from_secs(2));
    assert_eq!([0, 1, 2].map(|block| leader.place(newcomer, block, 0, true)), [0; 3], "it has paused");
}

#[test]
fn a_restriped_title_keeps_the_wait_that_was_announced() {
    let (mut leader, mut viewers) = (TestLeader { title: striped_title(2, 1), ..TestLeader::new(6, &[]) }, client(1));
    leader.fill(&mut viewers, STRIPE_A_SECOND / 2);
    leader.title = striped_title(6, 1);
    leader.renew(&mut viewers, &[]);
    leader.pass(Duration::from_secs(1));
    assert_eq!(leader.start_all(&viewers, 0).into_iter().max(), Some(2));
}

#[test]
fn a_playing_stream_is_counted_where_its_title_has_gone() {
    let (mut leader, mut viewer) = (TestLeader::new(4, &[&[1]]), client(1));
    leader.ask(&mut viewer, 1, RATE, false).unwrap();
    let share = leader.reserved(1);
    leader.title = striped_title(4, 4);
    leader.renew(&mut viewer, &[]);
    leader.pass(Duration::from_secs(1));
    for disk in 1..=4 {
        assert!((share / 4.0..share / 3.0).contains(&leader.reserved(disk)));
    }
}

#[test]
fn cushion_slots_are_kept_back_on_each_disk() {
    let capacity = |cushion| chunked(PAIRS, cushion, Headroom::None).capacity();
    for cushion in [0, 2, 10] {
        assert!(capacity(cushion).abs_diff(3 * (one_disk() - cushion)) <= 2, "{cushion}: {}", capacity(cushion));
    }
    let single = chunked(&[&[1], &[2], &[3]], 2, Headroom::None).capacity();
    assert!(single < TestLeader::new(3, &[&[1], &[2], &[3]]).capacity(), "matching cannot help reads with no choice");
    let careful = chunked(PAIRS, 2, Headroom::Node).capacity();
    assert!(careful < 2 * (one_disk() - 2), "{careful}");
}

#[test]
fn a_stream_whose_reads_are_not_matched_keeps_its_margin_when_its_title_is_chunked() {
    let (mut leader, mut viewer) = (TestLeader { headroom: Headroom::None, ..TestLeader::new(3, PAIRS) }, client(1));
    leader.ask(&mut viewer, 1, RATE, false).unwrap();
    let share = leader.reserved(1);
    leader.title = footprint(PAIRS).arranged(CHUNKED);
    leader.renew(&mut viewer, &[]);
    leader.pass(Duration::from_secs(1));
    assert_eq!(leader.reserved(1), share);
}

#[test]
fn a_new_leader_keeps_no_price_from_before_the_disks_reported() {
    let pairs = (1..=32).flat_map(|a| (33..=64).map(move |b| (DEFAULT_BLOCK_BYTES, vec![DiskId(a), DiskId(b)])));
    let title = Footprint::of(pairs);
    let reserved = |is_new| {
        let mut leader = TestLeader { title: title.clone(), headroom: Headroom::None, ..TestLeader::new(64, &[]) };
        if is_new {
            leader.fleet = Fleet::new(leader.now);
            for id in 1..=64_u32 {
                leader.fleet.set_node(NodeId(id.into()), format!("node{id}:1"));
                leader.fleet.set_disk(DiskId(id), NodeId(id.into()), format!("/d{id}"), 1 << 40);
            }
        }
        // Each rate has a price of its own, and they are too many for one review.
        let read_bytes = DEFAULT_BLOCK_BYTES;
        let lease = |id| v1::Lease { id, version_id: 1, bits_per_second: RATE + id, read_bytes, ..Default::default() };
        leader.renew(&mut Client { leases: (1..=10).map(lease).collect(), ..client(1) }, &[]);
        leader.status();
        leader.pass(Duration::from_millis(300));
        leader.reserved(1)
    };
    let (old, new) = (reserved(false), reserved(true));
    assert!(old > 0.0 && (old - new).abs() < 1e-9, "{old} {new}");
}

#[test]
fn a_partly_replicated_title_keeps_no_room_for_a_loss_that_it_cannot_survive() {
    const PARTLY: &[&[u32]] = &[&[1], &[2], &[3], &[1, 2], &[1, 3], &[2, 3]];
    let mut leader = TestLeader::new(3, PARTLY);
    assert!(!leader.status().headroom);
    assert_eq!(leader.capacity(), TestLeader { headroom: Headroom::None, ..TestLeader::new(3, PAIRS) }.capacity());
    let mut leader = TestLeader::new(2, &[&[1], &[1, 2]]);
    assert!(leader.status().limited_by.ends_with("keeping room to lose node node2:1"));
}

fn matched(disk_ids: &[u32], due_ms: u32, first: bool) -> v1::ReadChoice {
    let priority = Some(v1::Priority { due_ms, first });
    v1::ReadChoice { disk_ids: disk_ids.to_vec(), length: DEFAULT_BLOCK_BYTES, bulk: false, priority }
}

fn disks_of(leader: &TestLeader, reads: &[v1::ReadChoice]) -> Vec<u32> {
    let routes = Router::default().route_together(reads, &leader.fleet, leader.now);
    assert!(routes.iter().zip(reads).all(|(route, read)| route.disk_ids.len() == read.disk_ids.len()));
    routes.iter().filter_map(|route| route.disk_ids.first().copied()).collect()
}

#[test]
fn matching_makes_way_where_the_shortest_queue_would_not() {
    let leader = TestLeader::new(3, &[]);
    let reads = [matched(&[1, 2], 900, false), matched(&[2, 3], 1900, false), matched(&[1], 2900, false)];
    let mut router = Router::default();
    assert_eq!(reads.each_ref().map(|read| router.route(read, &leader.fleet, leader.now).disk_ids[0]), [1, 2, 1]);
    assert_eq!(disks_of(&leader, &reads), [2, 3, 1]);
}

#[test]
fn the_first_slot_goes_to_a_start_and_then_by_deadline() {
    let mut leader = TestLeader::new(2, &[]);
    let read_us = disk_report(1, 1).profile.unwrap().read_seconds(DEFAULT_BLOCK_BYTES) * 1e6;
    leader.change_disk(2, |disk| {
        disk.queue = Some(QueueReport { urgent_work_us: (1.5 * read_us) as u32, ..Default::default() })
    });
    // Disk 2 is busy for the first slot, and is the longer queue in the second.
    let read = |due_ms, first| matched(&[1, 2], due_ms, first);
    assert_eq!(disks_of(&leader, &[read(3000, false), read(2000, false), read(1000, false)]), [2, 1, 1]);
    assert_eq!(disks_of(&leader, &[read(3000, true), read(2000, false), read(1000, false)]), [1, 2, 1]);
}

#[test]
fn matching_avoids_a_sick_disk_and_answers_every_read() {
    let mut leader = TestLeader::new(2, &[]);
    leader.change_disk(1, |disk| disk.set_state(DiskState::Slow));
    let reads = [&[1, 2][..], &[1, 2], &[], &[1], &[9], &[9]].map(|disks| matched(disks, 0, false));
    assert_eq!(disks_of(&leader, &reads), [2, 2, 1, 9, 9]);
}

#[test]
fn a_batch_longer_than_the_slots_that_are_matched_is_spread_evenly() {
    let reads: Vec<_> = (0..MAX_ROUTE_READS).map(|n| matched(if n < 600 { &[1, 2] } else { &[1] }, 0, true)).collect();
    let disks = disks_of(&TestLeader::new(2, &[]), &reads);
    assert_eq!([1, 2].map(|disk| disks.iter().filter(|&&it| it == disk).count()), [MAX_ROUTE_READS / 2; 2]);
}
