use std::{
    fs,
    sync::{Barrier, mpsc},
    thread,
    time::{Duration, Instant},
};

use capstan_proto::{limits::DEFAULT_BLOCK_BYTES, v1::DiskState};
use capstan_scheduler::{
    Class, CostModel, Request,
    platter::equal_bands,
    test_disk::{DEVICE_BYTES, TestDisk},
};
use rustix::io::Errno;
use tempfile::TempDir;

use super::{
    health::{HealthMonitor, Timing},
    state::{Ended, Job, State},
    *,
};
use crate::measure::ThreadClock;

/// Opens a folder whose saved profile is of the given kind.
fn open_in(queues: &DiskQueues, is_rotational: bool, typed: Option<u64>) -> (DiskQueue, TempDir) {
    let dir = tempfile::tempdir().unwrap();
    let (near, far, rate) = if is_rotational { (0.005, 0.02, 1e8) } else { (0.01, 0.01, 1e9) };
    let profile = format!(
        "version = 1\nrotational = {is_rotational}\nnear_positioning_seconds = {near}\nfar_positioning_seconds = {far}\n\
         rotation_seconds = 0.008\nread_bytes_per_second = {rate:?}\nwrite_bytes_per_second = {rate:?}\n\
         sync_seconds = 0.02\nmeasured_span = 1.0\nzone_bytes_per_second = [{rate:?}, {:?}]",
        rate / 2.0
    );
    fs::write(dir.path().join("profile.toml"), profile).unwrap();
    (queues.open(dir.path(), typed).unwrap(), dir)
}

fn open(is_rotational: bool) -> (DiskQueue, TempDir) {
    open_in(&DiskQueues::new(Scheduler::DeadlineScan), is_rotational, None)
}

fn block(class: Class) -> Work {
    Work { deadline: Instant::now() + Duration::from_secs(5), ..Work::best_effort(class, 0.5, DEFAULT_BLOCK_BYTES) }
}

fn wait_until(what: &str, holds: impl Fn() -> bool) {
    let began = Instant::now();
    while !holds() {
        assert!(began.elapsed() < Duration::from_secs(60), "never {what}");
        thread::sleep(Duration::from_millis(5));
    }
}

/// Returns once an operation has begun that lasts until the sender is dropped.
fn hang(queue: &DiskQueue, class: Class) -> (mpsc::SyncSender<()>, Pending<usize>) {
    let (sender, receiver) = mpsc::sync_channel(0);
    let pending = queue.submit(block(class), move || Ok(receiver.iter().count())).unwrap();
    sender.send(()).unwrap();
    (sender, pending)
}

#[test]
fn a_guest_does_not_keep_a_hard_disk_from_having_bands() {
    let queues = DiskQueues::new(Scheduler::DeadlineScan);
    let (own, _dir) = open_in(&queues, true, None);
    let (other, other_dir) = open_in(&queues, true, None);
    let divide = || own.set_scheme(PlatterScheme::Fixb, equal_bands(4));
    assert!(divide().is_err());
    drop(other);
    let guest = queues.open_as_guest(other_dir.path()).unwrap();
    assert!(!guest.is_toured());
    divide().unwrap();
    assert!(guest.is_toured());
}

#[test]
fn folders_on_one_hard_disk_share_an_arm_and_dropping_a_pending_operation_cancels() {
    let queues = DiskQueues::new(Scheduler::DeadlineScan);
    let ((first, _first_dir), (second, _second_dir)) = (open_in(&queues, true, None), open_in(&queues, true, None));
    let (hold, _held) = hang(&first, Class::Sync);
    let (sender, served) = mpsc::sync_channel(3);
    let submit = |name: &'static str, deadline| {
        let sender = sender.clone();
        second.submit(Work { deadline, ..block(Class::Stream) }, move || Ok(sender.send(name).is_ok())).unwrap()
    };
    let later = Instant::now() + Duration::from_secs(600);
    let (ahead, cancelled, late) = (submit("ahead", later), submit("cancelled", later), submit("late", Instant::now()));
    assert!(late.is_at_risk());
    assert!(first.report().reads >= 3 && served.try_recv().is_err());
    drop((cancelled, hold, sender));
    assert!(ahead.wait().unwrap() && late.wait().unwrap());
    assert_eq!(served.iter().collect::<Vec<_>>(), ["late", "ahead"]);
    assert_eq!([first.missed_deadlines(), second.missed_deadlines()], [0, 1]);
}

#[test]
fn a_hard_disk_gets_its_next_read_just_before_one_ends_and_none_once_that_is_overdue() {
    let (clock, profile) = (Arc::new(ThreadClock::for_this_thread()), TestDisk::profile());
    let begun = || {
        let mut state = State::new(Scheduler::DeadlineScan, profile.clone(), DEVICE_BYTES as u64);
        for id in 1..=3 {
            let operation = Box::new(|| Ended { error: None, deliver: Box::new(|| ()) });
            let job = Job { class: Class::Stream, folder: None, operation };
            let request = Request::new(id, Class::Stream, 3.0, id as f64 / 4.0, DEFAULT_BLOCK_BYTES);
            assert!(state.push(request, job, 0.0).is_ok());
        }
        assert!(state.begin(&clock, 0.0).is_ok());
        state
    };
    let mut state = begun();
    let due = state.begin(&clock, 0.0).err().flatten().unwrap();
    assert!((0.025..0.04).contains(&due), "a read of about 41 ms was followed after {due}");
    assert!(state.begin(&clock, due).is_ok());
    assert_eq!(state.begin(&clock, due).err(), Some(None));
    assert_eq!(begun().begin(&clock, 0.1).err(), Some(None));
}

#[test]
fn every_scheduler_serves_every_class_on_a_hard_disk() {
    for method in
        [Scheduler::DeadlineScan, Scheduler::FixedStretch, Scheduler::BubbleUp, Scheduler::Scan, Scheduler::Fifo]
    {
        let (queue, _dir) = open_in(&DiskQueues::new(method), true, None);
        let classes = [Class::Start, Class::Stream, Class::Prompt, Class::Bulk, Class::Write, Class::Maintenance];
        let operations = classes.map(|class| queue.submit(block(class), move || Ok(class)).unwrap());
        assert_eq!(operations.map(|pending| pending.wait().unwrap()), classes, "{method:?}");
    }
}

#[test]
fn a_solid_state_disk_serves_many_at_once_and_stuck_syncs_leave_room_for_streams() {
    let (queue, _dir) = open(false);
    let submit = |class, barrier: &Arc<Barrier>| {
        let barrier = barrier.clone();
        queue.submit(block(class), move || Ok(barrier.wait().is_leader())).unwrap()
    };
    let (hold, _held) = hang(&queue, Class::Sync);
    let release = Arc::new(parking_lot::RwLock::new(true));
    let blocked = release.write();
    let sync = |release: Arc<parking_lot::RwLock<bool>>| {
        queue.submit(block(Class::Sync), move || Ok(*release.read())).unwrap()
    };
    let syncs: Vec<_> = (0..2 * state::SOLID_STATE_DEPTH).map(|_| sync(release.clone())).collect();
    let together = Arc::new(Barrier::new(8));
    let reads: Vec<_> = (0..8).map(|_| submit(Class::Stream, &together)).collect();
    assert_eq!(reads.into_iter().map(|read| u32::from(read.wait().unwrap())).sum::<u32>(), 1);
    drop((blocked, hold));
    assert!(syncs.into_iter().all(|sync| sync.wait().unwrap()));
}

#[test]
fn a_full_class_is_refused_and_others_are_not() {
    let (queue, _dir) = open(true);
    let (_hold, _held) = hang(&queue, Class::Bulk);
    let submit = |class| queue.submit(block(class), || Ok(()));
    let mut operations: Vec<_> = (0..state::MAX_CLASS_OPERATIONS).map(|_| submit(Class::Bulk).unwrap()).collect();
    assert!(matches!(submit(Class::Bulk), Err(QueueError::Full)));
    assert!(submit(Class::Stream).is_ok());
    operations.pop();
    assert!(submit(Class::Bulk).is_ok());
}

#[test]
fn a_hung_disk_tells_those_who_wait_still_serves_them_and_recovers() {
    let (queue, _dir) = open(true);
    let before = queue.profile();
    let (hold, _held) = hang(&queue, Class::Bulk);
    let waiting = queue.submit(block(Class::Stream), || Ok(7)).unwrap();
    assert_eq!(futures::executor::block_on(waiting.trouble()).state, DiskState::Slow);
    assert!(waiting.is_at_risk());
    drop(hold);
    assert_eq!(waiting.wait().unwrap(), 7);
    wait_until("up", || queue.health() == Health::default());
    assert_eq!(queue.profile().zones, before.zones);
}

#[test]
fn repeated_errors_of_the_device_fail_it_until_a_probe_has_written() {
    let (queue, _dir) = open(true);
    let fail = |errno: Errno| {
        let result = queue.submit(block(Class::Write), move || Err::<(), _>(errno.into())).unwrap().wait();
        assert!(matches!(result, Err(QueueError::Io(_))));
        queue.health().state == DiskState::Failed
    };
    assert!(!(0..10).any(|_| fail(Errno::NOSPC)));
    wait_until("failed", || (0..5).any(|_| fail(Errno::IO)));
    wait_until("up", || queue.health() == Health::default());
}

#[test]
fn a_panic_costs_one_operation_and_the_threads_end_with_the_queue() {
    let (queue, _dir) = open(true);
    let panicked = queue.submit::<()>(block(Class::Bulk), || panic!("on purpose")).unwrap().wait();
    assert!(matches!(panicked, Err(QueueError::Dropped)));
    assert!(queue.submit(block(Class::Bulk), || Ok(true)).unwrap().wait().unwrap());
    let shared = Arc::downgrade(&queue.0.queue);
    drop(queue);
    wait_until("stopped", || shared.strong_count() == 0);
}

#[test]
fn the_profile_follows_the_stored_data_unless_a_speed_is_typed() {
    let queues = DiskQueues::new(Scheduler::DeadlineScan);
    let ((queue, _dir), (typed, _typed_dir)) = (open_in(&queues, true, None), open_in(&queues, true, Some(7_000_000)));
    queue.set_stored(&[Stored { position: 0.625, bytes: queue.device().size_bytes / 4 }]);
    let profile = queue.profile();
    assert!((profile.read_bytes_per_second - 5e7).abs() < 1.0 && (profile.span - 0.25).abs() < 0.02, "{profile:?}");
    assert_eq!(typed.profile().read_bytes_per_second, 7e6);
}

/// Whether a disk stays up through operations that each take `disk_seconds` of it and `processor_seconds` besides.
fn stays_up(is_rotational: bool, class: Class, bytes: u32, disk_seconds: f64, processor_seconds: f64) -> bool {
    let mut monitor = HealthMonitor::default();
    monitor.is_rotational = is_rotational;
    let expected_seconds = if is_rotational { 0.01 + f64::from(bytes) / 130e6 } else { 0.002 };
    let timing =
        Timing { request: Request::new(0, class, 0.0, 0.0, bytes), expected_seconds, disk_seconds, processor_seconds };
    (0..10).all(|_| {
        if monitor.is_timed(class) {
            monitor.charge(disk_seconds + processor_seconds);
        }
        monitor.review(&[timing]);
        monitor.record_outcome(&timing, None, &[]);
        monitor.is_up()
    })
}

#[test]
fn only_the_disks_own_slowness_counts_against_it() {
    assert!(stays_up(true, Class::Stream, DEFAULT_BLOCK_BYTES, 0.1, 0.0));
    assert!(!stays_up(true, Class::Stream, DEFAULT_BLOCK_BYTES, 0.5, 0.0));
    assert!(!stays_up(true, Class::Prompt, 4096, 0.2, 0.0), "short reads add up");
    assert!(stays_up(true, Class::Stream, DEFAULT_BLOCK_BYTES, 0.04, 2.0), "a starved thread");
    assert!(stays_up(false, Class::Sync, 0, 5.0, 0.0), "a slow sync on a shared disk");
    assert!(!stays_up(false, Class::Sync, 0, 20.0, 0.0));
    assert!(!stays_up(false, Class::Stream, DEFAULT_BLOCK_BYTES, 0.8, 0.0));
}

#[test]
fn a_disk_that_hangs_for_a_minute_has_failed_until_it_reads_well_again() {
    let (mut monitor, request) =
        (HealthMonitor::default(), Request::new(0, Class::Stream, 0.0, 0.0, DEFAULT_BLOCK_BYTES));
    let timing = |disk_seconds| Timing { request, expected_seconds: 0.04, disk_seconds, processor_seconds: 0.0 };
    for (seconds, state) in [(50.0, DiskState::Slow), (61.0, DiskState::Failed)] {
        monitor.review(&[timing(seconds)]);
        assert_eq!(monitor.health().state, state);
    }
    (0..5).for_each(|_| monitor.record_outcome(&timing(0.04), None, &[]));
    assert!(monitor.is_up());
}

#[test]
fn a_block_and_its_checksums_take_the_one_slot_that_admission_counts() {
    let entry = |bytes| TestDisk::profile().slot_seconds(bytes);
    assert_eq!(entry(crate::store::stored_bytes(DEFAULT_BLOCK_BYTES)), entry(DEFAULT_BLOCK_BYTES));
    assert_eq!(entry(crate::store::stored_bytes(2 * DEFAULT_BLOCK_BYTES)), 2.0 * entry(DEFAULT_BLOCK_BYTES));
}
