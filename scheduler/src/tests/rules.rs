//! Each method's order, and the rules that all share, on a few requests.

use capstan_proto::{
    limits::DEFAULT_BLOCK_BYTES,
    units::BitRate,
    v1::{DiskKind, DiskProfile},
};

use super::{METHODS, Method};
use crate::{
    Class, Next, Request, Scheduler,
    cost::CostModel,
    test_disk::{DEVICE_BYTES, TestDisk},
};

const READ_SECONDS: f64 = 0.04;

fn scheduler(method: Method) -> Scheduler {
    Scheduler::new(method, TestDisk::profile(), DEVICE_BYTES as u64)
}

pub(super) fn request(id: u64, class: Class, deadline: f64, position: f64) -> Request {
    let rate = BitRate::from_bits_per_second(8_000_000);
    Request { rate, ..Request::new(id, class, deadline, position, DEFAULT_BLOCK_BYTES) }
}

/// Pushes streams' reads, given as deadline and position, a moment apart and with ids from 0.
pub(super) fn push_streams(scheduler: &mut Scheduler, reads: &[(f64, f64)]) {
    for (&(deadline, position), id) in reads.iter().zip(0..) {
        scheduler.push(request(id, Class::Stream, deadline, position), id as f64 * 1e-6);
    }
}

/// Serves everything, and gives each id with the time at which it began.
pub(super) fn drain(scheduler: &mut Scheduler) -> (Vec<u64>, Vec<f64>) {
    let (mut now, mut served) = (0.001, Vec::new());
    loop {
        scheduler.check_invariants();
        match scheduler.next(now) {
            Next::Serve(request) => {
                served.push((request.id, now));
                now += READ_SECONDS;
            }
            Next::WaitUntil(time) => now = time,
            Next::Idle => return served.into_iter().unzip(),
        }
    }
}

const READS: [(f64, f64); 4] = [(3.3, 0.7), (3.1, 0.5), (3.4, 0.1), (3.2, 0.8)];

#[test]
fn each_method_has_its_order() {
    let by_deadline = [1, 3, 0, 2];
    for (method, order) in METHODS.into_iter().zip([[2, 1, 0, 3], by_deadline, by_deadline, [2, 1, 0, 3], [0, 1, 2, 3]])
    {
        let mut scheduler = scheduler(method);
        push_streams(&mut scheduler, &READS);
        assert_eq!(drain(&mut scheduler).0, order, "{method:?}");
    }
}

#[test]
fn scan_turns_round_and_a_solid_state_disk_has_no_elevator() {
    let mut scan = scheduler(Method::Scan);
    for order in [[2, 1, 0, 3], [3, 0, 1, 2]] {
        push_streams(&mut scan, &READS);
        assert_eq!(drain(&mut scan).0, order);
    }
    scan.set_profile(DiskProfile { kind: DiskKind::SolidState.into(), ..TestDisk::profile() });
    push_streams(&mut scan, &READS);
    assert_eq!(drain(&mut scan).0, [1, 3, 0, 2]);
}

#[test]
fn slots_are_equal_and_only_bubble_up_serves_before_a_turn() {
    let slot = TestDisk::profile().slot_seconds(DEFAULT_BLOCK_BYTES);
    for (method, is_early) in [(Method::FixedStretch, false), (Method::BubbleUp, true)] {
        let mut scheduler = scheduler(method);
        push_streams(&mut scheduler, &[(7.0, 0.1), (7.0, 0.11), (7.0, 0.8)]);
        let began = drain(&mut scheduler).1;
        assert_eq!(began[0] < 3.0, is_early);
        assert!(began.windows(2).all(|pair| (pair[1] - pair[0] - slot).abs() < 1e-6), "{began:?}");
    }
}

#[test]
fn deadline_scan_leaves_its_sweep_for_an_urgent_read() {
    let mut scheduler = scheduler(Method::DeadlineScan);
    push_streams(&mut scheduler, &[(3.0, 0.1), (3.0, 0.2), (0.2, 0.8)]);
    assert_eq!(drain(&mut scheduler).0, [2, 0, 1]);
}

#[test]
fn a_start_waits_for_endangered_streams_and_the_disk_says_that_it_is_saturated() {
    for method in METHODS {
        let mut scheduler = scheduler(method);
        push_streams(&mut scheduler, &[(0.9, 0.5); 24]);
        scheduler.push(request(99, Class::Start, 3.0, 0.5), 0.0);
        assert!(matches!(scheduler.next(0.0), Next::Serve(Request { class: Class::Stream, .. })), "{method:?}");
        assert!(scheduler.report(0.0).saturated && !scheduler.report(5.0).saturated);
        assert!(scheduler.is_at_risk(23, 0.3) && !scheduler.is_at_risk(2, 0.3) && scheduler.is_at_risk(99, 0.3));
        assert!(drain(&mut scheduler).0.contains(&99));
    }
}

#[test]
fn starts_go_before_prompt_reads_and_cancelled_requests_go_nowhere() {
    let mut scheduler = scheduler(Method::DeadlineScan);
    let classes = [Class::Maintenance, Class::Bulk, Class::Prompt, Class::Start, Class::Stream, Class::Write];
    for (class, id) in classes.into_iter().zip(0..) {
        scheduler.push(request(id, class, 3.0, 0.5), 0.0);
    }
    scheduler.cancel(4);
    scheduler.cancel(5);
    assert_eq!(scheduler.report(0.0).reads, 3);
    assert_eq!(drain(&mut scheduler).0, [3, 2, 0, 1]);
}

/// How many of 1,000 operations go to each class, when another of each always waits.
fn turns<const N: usize>(scheduler: &mut Scheduler, classes: [Class; N]) -> [usize; N] {
    let mut turns = [0; N];
    (0..N).for_each(|id| scheduler.push(request(id as u64, classes[id], 3.0, 0.5), 0.0));
    for now in (0..1000).map(|turn| f64::from(turn) * READ_SECONDS) {
        let Next::Serve(served) = scheduler.next(now) else { panic!("the disk is idle") };
        turns[served.id as usize] += 1;
        scheduler.push(Request { deadline: now + 3.0, ..served }, now);
    }
    turns
}

#[test]
fn maintenance_takes_a_tenth_from_downloads_and_from_streams_only_what_it_is_guaranteed() {
    for (rival, guaranteed, expected) in
        [(Class::Bulk, 0.0, 60..=110), (Class::Stream, 0.0, 0..=0), (Class::Stream, 0.1, 60..=110)]
    {
        let mut scheduler = scheduler(Method::DeadlineScan);
        scheduler.guarantee_maintenance(guaranteed);
        let [_, maintenance] = turns(&mut scheduler, [rival, Class::Maintenance]);
        assert!(expected.contains(&maintenance), "{maintenance} beside {rival:?}");
    }
}

#[test]
fn repair_is_starved_by_neither_streams_nor_downloads_nor_moves() {
    let classes = [Class::Stream, Class::Bulk, Class::Maintenance, Class::Repair];
    let [.., bulk, moves, repairs] = turns(&mut scheduler(Method::DeadlineScan), classes);
    assert!(repairs > 0 && repairs.abs_diff(bulk) <= 1 && moves <= 110, "{bulk} {moves} {repairs}");
}

#[test]
fn a_full_disk_spends_its_share_on_the_prompt_read_that_is_nearest() {
    let mut scheduler = scheduler(Method::DeadlineScan);
    push_streams(&mut scheduler, &[(1.6, 0.5); 24]);
    for (id, position) in [(98, 0.8), (99, 0.1)] {
        scheduler.push(Request { bytes: 1 << 16, ..request(id, Class::Prompt, 3.0, position) }, 0.0);
    }
    let order = drain(&mut scheduler).0;
    assert!(order[0] == 99 && order[1] != 98 && order.contains(&98), "{order:?}");
}

#[test]
fn a_flood_of_prompt_reads_starves_neither_streams_nor_writes() {
    for method in [Method::DeadlineScan, Method::Scan, Method::Fifo] {
        let [prompts, streams, writes] = turns(&mut scheduler(method), [Class::Prompt, Class::Stream, Class::Write]);
        assert!(prompts > 500 && streams >= 13 && writes > 50, "{method:?}: {prompts} {streams} {writes}");
    }
}
