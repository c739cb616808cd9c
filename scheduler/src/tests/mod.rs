//! The schedulers in virtual time.

mod placement;
mod rules;
mod schemes;
mod simulation;

use capstan_proto::v1::Scheduler as Method;
use placement::Placement;
use simulation::{Outcome, Scenario};

const METHODS: [Method; 5] = [Method::DeadlineScan, Method::FixedStretch, Method::BubbleUp, Method::Scan, Method::Fifo];
const MIXED: &[u64] = &[2, 8, 25];

/// More viewers at 8 Mb/s than the disk can admit.
const OVERSUBSCRIBED: Scenario = Scenario {
    method: Method::DeadlineScan,
    placement: Placement::PLAIN,
    seed: 1,
    seconds: 60.0,
    megabits: &[8],
    buffer_seconds: 4.0,
    offered: 150,
    arrival_seconds: 15.0,
    load: 1.0,
    churn_seconds: None,
    has_bulk: false,
};

fn smooth(scenario: Scenario) -> Outcome {
    let outcome = simulation::run(scenario);
    assert_eq!(outcome.missed, 0, "{scenario:?}: one was {:.3} s late", -outcome.least_slack_seconds);
    outcome
}

#[test]
fn the_load_that_is_admitted_misses_no_deadline_and_bulk_work_advances() {
    for method in METHODS {
        for (megabits, buffer_seconds) in [(&[8][..], 0.0), (&[8], 4.0), (MIXED, 0.0), (MIXED, 4.0), (&[25], 0.0)] {
            let scenario = Scenario { method, megabits, buffer_seconds, has_bulk: true, ..OVERSUBSCRIBED };
            let outcome = smooth(scenario);
            assert!(outcome.mean_load > 0.8, "{scenario:?} was only {:.2} full", outcome.mean_load);
            assert!(outcome.written_blocks >= 3 && outcome.downloaded_blocks >= 3, "{scenario:?} starved bulk work");
        }
    }
}

#[test]
fn viewers_who_come_go_and_seek_make_nobody_late() {
    for method in METHODS {
        for (megabits, buffer_seconds) in [(&[8][..], 0.0), (&[8], 4.0), (MIXED, 0.0), (MIXED, 4.0)] {
            let seconds = if method == Method::DeadlineScan { 300.0 } else { 100.0 };
            let churn = Scenario { seconds, churn_seconds: Some(30.0), has_bulk: megabits == MIXED, ..OVERSUBSCRIBED };
            let outcome = smooth(Scenario { method, megabits, buffer_seconds, ..churn });
            assert!(outcome.seeks > 30 && outcome.mean_load > 0.7, "{method:?}: {:.2} full", outcome.mean_load);
        }
    }
}

#[test]
fn clearly_more_load_misses_deadlines() {
    // FIFO keeps a quarter of the disk idle, for arrivals less regular than these. Slots are idle for a fifth of the time.
    for (method, load) in METHODS.into_iter().zip([1.15, 1.5, 1.5, 1.25, 1.5]) {
        let outcome = simulation::run(Scenario { method, load, buffer_seconds: 0.0, ..OVERSUBSCRIBED });
        assert!(outcome.missed > 50, "{method:?} missed only {}", outcome.missed);
    }
}

#[test]
fn deadline_scan_starts_a_hundred_viewers_at_once() {
    for seed in 1..=3 {
        let outcome = smooth(Scenario { seed, ..OVERSUBSCRIBED });
        assert!(outcome.most_viewers >= 100, "{} were admitted", outcome.most_viewers);
        assert!(outcome.startup_seconds(0.99) < 0.25);
    }
}

#[test]
fn deadline_scan_gives_bulk_work_what_eighty_viewers_leave() {
    let outcome = smooth(Scenario { offered: 80, has_bulk: true, ..OVERSUBSCRIBED });
    assert_eq!(outcome.most_viewers, 80);
    assert!(outcome.written_blocks > 50 && outcome.downloaded_blocks > 50);
}

#[test]
fn bubble_up_starts_far_sooner_than_fixed_stretch() {
    let startup = |method| smooth(Scenario { method, offered: 66, ..OVERSUBSCRIBED }).startup_seconds(0.9);
    let (bubble_up, fixed_stretch) = (startup(Method::BubbleUp), startup(Method::FixedStretch));
    assert!(bubble_up < 0.25 && fixed_stretch > 4.0 * bubble_up, "{bubble_up} and {fixed_stretch}");
}

#[test]
fn slots_and_cycles_leave_little_of_the_disk_unused() {
    for (method, least) in [(Method::FixedStretch, 68), (Method::BubbleUp, 68), (Method::Scan, 93)] {
        let outcome = smooth(Scenario { method, ..OVERSUBSCRIBED });
        assert!(outcome.most_viewers >= least, "{method:?} admitted {}", outcome.most_viewers);
    }
}
