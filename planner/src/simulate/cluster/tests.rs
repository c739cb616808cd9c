use capstan_coordinator::{
    Headroom,
    model::{DEFAULT_CUSHION_SLOTS, Shape, Storage},
};
use capstan_proto::{
    limits::DEFAULT_BLOCK_BYTES,
    v1::{PlatterScheme, Scheduler},
};
use capstan_scheduler::platter::Openings;

use super::*;
use crate::Drive;

/// The benchmarks' disks, titles and audience, changed by `change`.
fn outcome(nodes: u32, viewers: u32, change: impl FnOnce(&mut Scenario)) -> Outcome {
    let mut scenario = Scenario {
        hardware: Hardware {
            nodes,
            disks: 1,
            drive: Drive::preset("spindle").unwrap(),
            scheduler: Scheduler::DeadlineScan,
            platter: Platter::default(),
            link: None,
            headroom: Headroom::Node,
            cushion_slots: DEFAULT_CUSHION_SLOTS,
        },
        library: Library {
            titles: 20,
            title_seconds: 536.0,
            rates: vec!["8Mbps".parse().unwrap()],
            variation: 0.0,
            storage: Storage { shape: Shape::RANDOM, copies: 0.0, block_bytes: DEFAULT_BLOCK_BYTES },
            boosted: 0.0,
            fill: 0.88,
        },
        audience: Audience {
            viewers,
            ramp_seconds: 15.0,
            batch: 1,
            zipf: 0.0,
            from_start: false,
            watch_seconds: None,
            seek_seconds: None,
            buffer_seconds: 1.0,
        },
        incidents: Vec::new(),
        repair_after_seconds: 600.0,
        seconds: 45.0,
        seed: 1,
    };
    change(&mut scenario);
    let outcome = run(&[scenario], &|_| ()).unwrap().remove(0);
    assert!(outcome.reads > 0);
    Outcome { timeline: Vec::new(), ..outcome }
}

#[track_caller]
fn assert_smooth(outcome: &Outcome, measured: u32) {
    assert_eq!((outcome.stalled, outcome.failed), (0, 0));
    assert!(outcome.most_watching.abs_diff(measured) * 10 <= measured, "{} for {measured}", outcome.most_watching);
}

#[test]
fn each_scheduler_lets_in_what_it_does_on_a_real_disk_and_nobody_stalls() {
    use Scheduler::*;
    for (scheduler, measured) in [(DeadlineScan, 102), (Scan, 97), (Fifo, 67), (BubbleUp, 71), (FixedStretch, 71)] {
        assert_smooth(&outcome(1, 150, |it| it.hardware.scheduler = scheduler), measured);
    }
}

#[test]
fn a_lost_node_harms_viewers_only_without_headroom_or_copies() {
    let lose = |viewers, headroom, copies| {
        outcome(3, viewers, |it| {
            it.incidents.push((20.0, Incident::LoseNode));
            (it.hardware.headroom, it.library.storage.copies) = (headroom, copies);
        })
    };
    assert_smooth(&lose(210, Headroom::Node, 2.0), 186);
    assert!(lose(300, Headroom::None, 2.0).stalled > 100);
    assert!(lose(60, Headroom::Node, 1.0).failed > 50);
}

#[test]
fn titles_that_cannot_be_repaired_stay_unfinished() {
    let outcome = outcome(2, 5, |it| {
        (it.library.storage.copies, it.repair_after_seconds) = (2.0, 2.0);
        it.incidents.push((20.0, Incident::LoseNode));
    });
    assert_eq!((outcome.unfinished_titles, outcome.copied_bytes), (20, 0));
}

#[test]
fn every_layout_plays_through_churn_repair_and_growth() {
    for shape in [Shape::RANDOM, Shape::striped(2), Shape::chunked(2, 1)] {
        let busy = |seed| {
            outcome(4, 60, |it| {
                it.library.storage.shape = shape;
                it.library.rates.push("2Mbps".parse().unwrap());
                (it.library.titles, it.library.title_seconds, it.library.variation) = (6, 200.0, 0.5);
                (it.audience.watch_seconds, it.audience.seek_seconds) = (Some(30.0), Some(20.0));
                (it.audience.batch, it.audience.zipf, it.library.boosted) = (4, 1.0, 0.2);
                it.incidents = vec![(10.0, Incident::LoseDisk), (25.0, Incident::AddNode)];
                (it.repair_after_seconds, it.seed) = (2.0, seed);
            })
        };
        let first = busy(1);
        assert_eq!((first.stalled, first.failed, first.unfinished_titles), (0, 0, 0), "{shape:?}");
        assert!(first.seeks > 50 && first.admitted > 90 && first.copied_bytes > 500 << 20, "{shape:?}");
        assert!(first == busy(1) && first != busy(2), "{shape:?}");
    }
}

#[test]
fn schemes_on_the_platter_change_who_fits_and_how_soon_they_start() {
    let with = |scheme, openings| {
        outcome(1, 130, |it| {
            it.hardware.platter = Platter { scheme, openings, ..Platter::default() };
            (it.audience.from_start, it.seconds) = (true, 30.0);
        })
    };
    let [slowest, fixb, varb, zigzag] =
        [PlatterScheme::SlowestZone, PlatterScheme::Fixb, PlatterScheme::Varb, PlatterScheme::Zigzag]
            .map(|it| with(it, None));
    assert_eq!([&slowest, &fixb, &varb, &zigzag].map(|outcome| outcome.stalled), [0; 4]);
    assert!(fixb.most_watching.min(varb.most_watching) > slowest.most_watching * 11 / 10);
    let from_memory = with(PlatterScheme::Zigzag, Some("memory".parse::<Openings>().unwrap()));
    assert!(from_memory.startups.most() == 0.0 && zigzag.startups.mean() > 0.03);
}
