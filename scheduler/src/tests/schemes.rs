//! The platter schemes: their orders of service, and the promise under each.

use capstan_proto::v1::{
    DiskProfile,
    PlatterScheme::{self, *},
};

use super::{
    MIXED, Method, OVERSUBSCRIBED, Scenario,
    placement::{Openings, Placement},
    rules::{drain, push_streams, request},
    smooth,
};
use crate::{
    Class, Next, Scheduler,
    platter::{Division, equal_bands, scheme_for},
    test_disk::{DEVICE_BYTES, TestDisk},
};

const SCHEMES: [PlatterScheme; 6] = [Fixb, Varb, Zigzag, Unidirectional, Sequential, Constrained];

fn placement(scheme: PlatterScheme) -> Placement {
    Placement {
        scheme,
        bands: if scheme_for(scheme).division() == Division::Zones { 8 } else { 4 },
        ..Placement::PLAIN
    }
}

/// A disk of four bands whose arm has just come to the third.
fn in_third_band(scheme: PlatterScheme) -> Scheduler {
    let bands = equal_bands(4);
    let profile = DiskProfile { scheme: scheme.into(), bands, ..TestDisk::profile() };
    let mut scheduler = Scheduler::new(Method::DeadlineScan, profile, DEVICE_BYTES as u64);
    scheduler.push(request(99, Class::Stream, 3.0, 0.6), -1.0);
    assert!(matches!(scheduler.next(-1.0), Next::Serve(_)));
    scheduler
}

/// Two reads in each of bands 0, 1 and 3, of which the inner is due first.
const READS: [(f64, f64); 6] = [(3.1, 0.2), (3.2, 0.1), (3.3, 0.4), (3.4, 0.3), (3.5, 0.9), (3.6, 0.8)];

#[test]
fn each_scheme_has_its_order() {
    let (one_way, and_back, swept) = ([4, 5, 0, 1, 2, 3], [4, 5, 2, 3, 0, 1], [5, 4, 1, 0, 3, 2]);
    for (scheme, order) in SCHEMES.into_iter().zip([one_way, one_way, and_back, one_way, swept, swept]) {
        let mut scheduler = in_third_band(scheme);
        push_streams(&mut scheduler, &READS);
        assert_eq!(drain(&mut scheduler).0, order, "{scheme}");
    }
}

#[test]
fn a_start_waits_for_the_arm_and_a_pressing_read_does_not() {
    for scheme in SCHEMES {
        let mut scheduler = in_third_band(scheme);
        push_streams(&mut scheduler, &[(3.0, 0.9), (0.3, 0.3)]);
        scheduler.push(request(2, Class::Start, 3.0, 0.1), 0.0);
        assert_eq!(scheduler.soonest(&[0.1, 0.3, 0.8]), 2, "{scheme}");
        assert_eq!(drain(&mut scheduler).0, [1, 0, 2], "{scheme}");
    }
}

#[test]
fn endless_prompt_reads_do_not_keep_a_start_waiting() {
    let mut scheduler = in_third_band(Fixb);
    scheduler.push(request(0, Class::Start, 3.0, 0.1), 0.0);
    let starts = |&id: &u64| {
        let now = id as f64 * 0.04;
        scheduler.push(request(id, Class::Prompt, now, 0.6), now);
        matches!(scheduler.next(now), Next::Serve(served) if served.id == 0)
    };
    assert!((1..50).find(starts).is_some());
}

#[test]
fn the_load_that_a_scheme_admits_misses_no_deadline() {
    for scheme in SCHEMES {
        let steady = Scenario { placement: placement(scheme), ..OVERSUBSCRIBED };
        let restless = Scenario { megabits: MIXED, churn_seconds: Some(30.0), has_bulk: true, ..steady };
        for scenario in [steady, Scenario { buffer_seconds: 0.0, ..steady }, restless] {
            let outcome = smooth(scenario);
            assert!(outcome.mean_load > 0.75, "{scenario:?} was only {:.2} full", outcome.mean_load);
            assert!(!scenario.has_bulk || outcome.seeks > 30 && outcome.written_blocks >= 3, "{scenario:?}");
        }
    }
}

#[test]
fn viewers_who_are_in_step_outlast_the_slow_bands() {
    for scheme in [Zigzag, Constrained] {
        let placement = Placement { from_start: true, openings: Openings::InMemory, ..placement(scheme) };
        let outcome = smooth(Scenario { placement, arrival_seconds: 0.0, buffer_seconds: 0.0, ..OVERSUBSCRIBED });
        assert!(outcome.most_viewers > 90, "{scheme} admitted {}", outcome.most_viewers);
    }
}

#[test]
fn the_mean_rate_admits_more_than_the_slowest_zones() {
    let viewers = |placement| smooth(Scenario { placement, seconds: 30.0, ..OVERSUBSCRIBED }).most_viewers;
    let slowest = viewers(Placement { scheme: SlowestZone, ..Placement::PLAIN });
    for scheme in [Fixb, Varb] {
        assert!(viewers(placement(scheme)) > slowest * 5 / 4, "{scheme} against {slowest}");
    }
}

#[test]
fn replicas_shorten_the_start() {
    for scheme in SCHEMES {
        let startup = |openings| {
            let placement = Placement { from_start: true, openings, ..placement(scheme) };
            smooth(Scenario { placement, seconds: 30.0, ..OVERSUBSCRIBED }).startup_seconds(0.75)
        };
        let [none, spread, memory] = [Openings::None, Openings::Spread(3), Openings::InMemory].map(startup);
        assert!(spread < none / 2.0 && memory < spread, "{scheme}: {none:.2}, {spread:.2}, {memory:.2}");
    }
}
