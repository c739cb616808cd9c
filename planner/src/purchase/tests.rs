use capstan_coordinator::{
    Headroom,
    model::{DEFAULT_CUSHION_SLOTS, Machine, Model, Storage},
};
use capstan_proto::{
    limits::{DEFAULT_BLOCK_BYTES, MIB},
    units::BitRate,
    v1::{DiskReport, DiskState, DiskStatus, GetStatusResponse, NodeStatus, Outlet, Scheduler, StreamStatus},
};
use rand::{Rng, SeedableRng, rngs::StdRng, seq::IndexedRandom};

use super::*;
use crate::{Drive, PlanError};

const GIB: u64 = 1 << 30;
const CHUNKED: Shape = Shape::chunked(0, 0);

fn rate(text: &str) -> BitRate {
    text.parse().unwrap()
}

fn drive(name: &str) -> Drive {
    Drive::preset(name).unwrap()
}

fn workstation() -> Workstation {
    Workstation { bays: 8, memory_bytes: 128 * GIB, link: rate("10Gbps"), price: 1000.0, megabyte_price: 0.004 }
}

/// With a cluster's default layout.
fn question(drive: Drive, failures: u32) -> Question {
    Question {
        rate: rate("8Mbps"),
        startup_seconds: 2.0,
        library_bytes: None,
        cameras: None,
        failures,
        drives: vec![drive],
        workstation: workstation(),
        choices: Choices { shapes: vec![Shape::RANDOM], block_sizes: vec![DEFAULT_BLOCK_BYTES], copies: None },
    }
}

fn forecast(question: Question, nodes: u32, node_disks: u32) -> Plan {
    Planner::new(question).unwrap().forecast(Hardware { nodes, node_disks, gateway_machines: 0 }).unwrap()
}

fn buy(question: Question, viewers: u32) -> Result<Vec<Plan>, PlanError> {
    Planner::new(question)?.buy(viewers, |_| ())
}

#[track_caller]
fn assert_near(found: f64, expected: f64, tolerance: f64) {
    assert!((found / expected - 1.0).abs() <= tolerance, "{found} is not within {tolerance} of {expected}");
}

/// The measured figures are those of `docs/reference/benchmarks.md`.
#[test]
fn the_forecast_is_within_a_tenth_of_the_benchmarks() {
    let filled = |drive, failures, gibibytes: f64| Question {
        library_bytes: Some(gibibytes * GIB as f64),
        ..question(drive, failures)
    };
    let one = forecast(filled(drive("spindle"), 0, 14.0), 1, 1);
    assert_near(one.viewers.into(), 102.0, 0.1);

    let mut small = drive("spindle");
    small.zones.iter_mut().for_each(|zone| zone.bytes /= 2.0);
    let three = forecast(filled(small, 1, 10.5), 3, 1);
    [186.0, 187.0].into_iter().for_each(|run| assert_near(three.viewers.into(), run, 0.1));
    assert_eq!((one.limit, three.limit), (Limit::Disks, Limit::Disks));

    let at_the_rim = forecast(filled(drive("spindle"), 0, 1.0), 1, 1);
    assert!(at_the_rim.viewers > one.viewers * 6 / 5, "{at_the_rim:?}");
}

#[test]
fn a_large_cluster_is_forecast_as_if_it_had_been_filled_at_random() {
    let (nodes, disks, hdd) = (12, 8, drive("hdd"));
    let mut question = question(hdd.clone(), 1);
    question.workstation.link = rate("100Gbps");
    let (rate, plan) = (question.rate, forecast(question, nodes, disks));

    let (profile, scheduler) = (hdd.profile_filled(MOST_FULL), Scheduler::DeadlineScan);
    let machine = Machine { disks, disk_bytes: 1 << 44, profile, scheduler, link_bits_per_second: 0 };
    let mut model = Model::new(Headroom::Node, DEFAULT_CUSHION_SLOTS);
    (0..nodes).for_each(|_| model.add_node(&machine, 0.0));
    let storage = Storage { shape: Shape::RANDOM, copies: 2.0, block_bytes: DEFAULT_BLOCK_BYTES };
    // Each title is on a few copysets of its own, and the forecast is for viewers who are spread over the library.
    let mut random = StdRng::seed_from_u64(1);
    let titles: Vec<_> = (0..64).map(|_| model.store(storage, 3 * GIB, &mut random, 0.0).unwrap()).collect();
    let sets = titles.iter().flat_map(|title| title.blocks()).map(|block| block.disk_ids.clone()).collect();
    let library = model.store_on(storage, sets, 0.0).unwrap();
    assert_near(plan.viewers.into(), model.status(&library, rate, 0.0).room.into(), 0.05);
}

#[test]
fn each_failure_costs_a_copy_two_coordinators_and_a_node_s_viewers() {
    let plans = [0, 1, 2].map(|failures| forecast(question(drive("hdd"), failures), 5 + failures, 2));
    for (plan, failures) in plans.iter().zip(0..) {
        assert_eq!((plan.copies, plan.equipment.coordinators), (failures + 1, 2 * failures + 1));
        assert_near(plan.viewers.into(), plans[0].viewers.into(), 0.01);
    }
    assert_eq!(forecast(question(drive("hdd"), 1), 2, 1).equipment.coordinator_machines, 1);
}

#[test]
fn the_limit_is_whatever_runs_out_first() {
    let limit = |change: fn(&mut Workstation), gateway_machines| {
        let mut question = question(drive("hdd"), 0);
        change(&mut question.workstation);
        let plan = Planner::new(question).unwrap().forecast(Hardware { nodes: 2, node_disks: 4, gateway_machines });
        plan.map(|plan| (plan.viewers, plan.limit)).unwrap()
    };
    assert_eq!(limit(|it| it.link = rate("1Gbps"), 3), (212, Limit::NodeLinks));
    assert_eq!(limit(|it| it.link = rate("1Gbps"), 1), (106, Limit::GatewayLinks));
    assert_eq!(limit(|it| it.link = rate("1Gbps"), 0), (106, Limit::NodeLinks));
    assert_eq!(limit(|it| it.memory_bytes = 6 * GIB, 1), (496, Limit::GatewayMemory));
    assert_eq!(limit(|_| (), 2).1, Limit::Disks);
}

/// Tries everything that costs no more than `ceiling`, with none of the search's bounds.
fn brute_force(planner: &Planner, viewers: u32, ceiling: f64) -> Option<f64> {
    let Question { workstation, startup_seconds, .. } = &planner.question;
    let (machines, mut costs) = ((ceiling / workstation.price) as u32, Vec::new());
    let counts = (1..=machines).flat_map(|nodes| (0..=machines - nodes).map(move |gateways| (nodes, gateways)));
    for (nodes, gateway_machines) in counts {
        for (design, node_disks) in planner.designs.iter().flat_map(|it| (1..=workstation.bays).map(move |n| (it, n))) {
            let hardware = Hardware { nodes, node_disks, gateway_machines };
            let cost = planner.offer(design, hardware, viewers).cost;
            if cost <= ceiling && planner.holds(design, hardware) && hardware.disks().is_multiple_of(design.width()) {
                let plan = planner.plan(design, hardware, viewers).unwrap();
                costs.extend((plan.viewers >= viewers && plan.startup_seconds <= *startup_seconds).then_some(cost));
            }
        }
    }
    costs.into_iter().reduce(f64::min)
}

#[test]
fn the_search_finds_what_brute_force_finds() {
    let (mut rng, mut winners) = (StdRng::seed_from_u64(6), Vec::new());
    for _ in 0..24 {
        let megabits = *[2, 8, 25, 150].choose(&mut rng).unwrap();
        let priced = |name, price| Drive { price: Some(price), ..drive(name) };
        let question = Question {
            rate: BitRate::from_bits_per_second(megabits * 1_000_000),
            startup_seconds: *[0.3, 2.0, 60.0].choose(&mut rng).unwrap(),
            library_bytes: rng.random_bool(0.8).then(|| rng.random_range(1e11..9e12)),
            cameras: None,
            failures: rng.random_range(0..=2),
            drives: vec![
                priced("hdd", rng.random_range(100.0..500.0)),
                priced("sata-ssd", rng.random_range(400.0..2e3)),
            ],
            workstation: Workstation {
                bays: rng.random_range(2..=3),
                memory_bytes: *[6, 16, 64].choose(&mut rng).unwrap() * GIB,
                link: rate(["2.5Gbps", "10Gbps"].choose(&mut rng).unwrap()),
                price: rng.random_range(600.0..1500.0),
                megabyte_price: *[0.004, 0.05].choose(&mut rng).unwrap(),
            },
            choices: Choices {
                shapes: vec![Shape::RANDOM, CHUNKED, Shape::striped(2)],
                block_sizes: vec![2 * MIB, 16 * MIB],
                copies: None,
            },
        };
        let (viewers, planner) = ((rng.random_range(500..5000) / megabits) as u32, Planner::new(question).unwrap());
        let plans = planner.buy(viewers, |_| ()).unwrap();
        assert!(plans.iter().all(|plan| plan.viewers >= viewers && plan.fill <= MOST_FULL), "{plans:?}");
        assert!(plans.is_sorted_by_key(|plan| plan.equipment.cost()));
        let cost = plans[0].equipment.cost().unwrap();
        assert_eq!(brute_force(&planner, viewers, cost), Some(cost), "{viewers} of {:?}", planner.question);
        winners.push(plans[0].clone());
    }
    let varies = |feature: fn(&Plan) -> bool| winners.iter().any(feature) && !winners.iter().all(feature);
    assert!(varies(|plan| plan.drive.is_rotational()) && varies(|plan| plan.hardware.shares_machines()));
    assert!(varies(|plan| plan.shape == Shape::RANDOM) && varies(|plan| plan.block_bytes == 2 * MIB));
}

#[test]
fn a_stream_that_is_faster_than_a_disk_is_striped() {
    let fast = Question { rate: rate("2Gbps"), startup_seconds: 5.0, ..question(drive("hdd"), 0) };
    let error = buy(fast.clone(), 2).unwrap_err().to_string();
    assert!(error.contains("too fast for the drives"), "{error}");
    let plans = buy(Question { choices: Choices::default(), ..fast }, 2).unwrap();
    assert!(plans[0].shape.name() == "striped" && plans[0].hardware.disks() >= 3, "{plans:?}");
}

#[test]
fn a_huge_audience_takes_few_questions_to_admission() {
    let planner = Planner::new(Question { choices: Choices::default(), ..question(drive("hdd"), 1) }).unwrap();
    let plans = planner.buy(100_000, |_| ()).unwrap();
    assert!((100_000..102_000).contains(&plans[0].viewers), "{:?}", plans[0]);
    assert!(planner.admitted.borrow().len() < 300, "{}", planner.admitted.borrow().len());
}

#[test]
fn the_nearest_to_an_impossible_demand_is_possible() {
    let nearest = |question, viewers, cause: &str| -> f64 {
        let Err(PlanError::Impossible { reason, nearest }) = buy(question, viewers) else { panic!("{cause}") };
        assert!(reason.contains(cause), "{reason}");
        nearest.replace(|c: char| !c.is_ascii_digit() && c != '.', "").parse().unwrap()
    };
    let hdd = question(drive("hdd"), 1);

    let seconds = nearest(Question { startup_seconds: 0.001, ..hdd.clone() }, 100, "within 0.001s");
    assert!(buy(Question { startup_seconds: seconds, ..hdd.clone() }, 100).is_ok());
    assert!(buy(Question { startup_seconds: seconds * 0.98, ..hdd.clone() }, 100).is_err());

    let terabytes = nearest(Question { library_bytes: Some(1e19), ..hdd.clone() }, 100, "the library");
    assert!(buy(Question { library_bytes: Some(terabytes * 0.999e12), ..hdd.clone() }, 100).is_ok());

    let narrow = Question { workstation: Workstation { link: rate("100Mbps"), ..workstation() }, ..hdd };
    assert_near(nearest(Question { rate: rate("90Mbps"), ..narrow.clone() }, 1, "a link of 100Mbps"), 85.0, 0.002);
    let audience = nearest(narrow.clone(), 1_000_000, "more than 10000 nodes") as u32;
    assert!(buy(narrow.clone(), audience).is_ok() && buy(narrow, audience + 1).is_err());
}

/// Three nodes with a disk each, half full.
fn running_cluster() -> GetStatusResponse {
    let (hdd, mut status) = (drive("hdd"), GetStatusResponse::default());
    for id in 1..=3 {
        let (capacity_bytes, profile) = (hdd.capacity_bytes() as u64, Some(hdd.profile_filled(0.5)));
        let report =
            DiskReport { disk_id: id, state: DiskState::Up.into(), capacity_bytes, profile, ..Default::default() };
        let (node_id, mapped_bytes) = (id.into(), capacity_bytes / 2);
        status.nodes.push(NodeStatus { id: node_id, address: format!("host-{id}"), up: true, ..Default::default() });
        status.disks.push(DiskStatus { node_id, report: Some(report), mapped_bytes, ..Default::default() });
        status.object_bytes += mapped_bytes / 2;
    }
    GetStatusResponse { streams: Some(StreamStatus { headroom: true, ..Default::default() }), ..status }
}

fn addition(disks: u32, nodes: u32) -> Addition {
    let (drive, rate) = (drive("hdd"), rate("8Mbps"));
    Addition { disks, nodes, node_disks: 1, drive, workstation: workstation(), block_bytes: DEFAULT_BLOCK_BYTES, rate }
}

#[test]
fn a_further_node_takes_its_share_and_adds_a_disk_s_viewers() {
    let mut status = running_cluster();
    let Growth { now, after, moved_bytes, .. } = addition(0, 1).forecast(&status).unwrap();
    let planned = forecast(Question { library_bytes: Some(15e12), ..question(drive("hdd"), 1) }, 3, 1);
    assert_near(now.viewers.into(), planned.viewers.into(), 0.01);
    assert_near(after.viewers.into(), f64::from(now.viewers) * 1.5, 0.04);
    assert_near(moved_bytes, 30e12 / 4.0, 0.005);
    assert_near(after.space_bytes, 40e12, 0.005);

    status.gateways.push(Outlet { url: "http://g".to_owned(), memory_bytes: 2 * GIB, ..Default::default() });
    let held_back = addition(0, 1).forecast(&status).unwrap().after;
    assert_eq!((held_back.viewers, held_back.storage_viewers), (248, after.viewers));
    assert_eq!(held_back.limited_by, "the memory of gateway http://g");
}

#[test]
fn further_disks_go_to_the_smallest_nodes_while_there_are_bays() {
    let status = running_cluster();
    let [two, three] = [2, 3].map(|disks| addition(disks, 0).forecast(&status).unwrap());
    assert_eq!(two.disk_nodes, [("host-1".to_owned(), 2), ("host-2".to_owned(), 2)]);
    assert_eq!((two.cost, two.after.disks), (Some(800.0), 5));
    assert_near(two.moved_bytes, 30e12 * 2.0 / 5.0, 0.005);
    assert!(two.now.viewers < two.after.viewers && two.after.viewers < three.after.viewers, "{two:?}");
    let error = addition(22, 0).forecast(&status).unwrap_err().to_string();
    assert!(error.contains("21 would fit"), "{error}");
}

#[test]
fn cameras_take_space_and_viewers_and_too_many_are_refused() {
    let with = |count, days: f64| Question {
        cameras: Some(Cameras { count, rate: rate("4Mbps"), kept_seconds: days * 86_400.0 }),
        ..question(drive("hdd"), 1)
    };
    let [few, many] = [(20, 10.0), (40, 5.0)].map(|(count, days)| forecast(with(count, days), 3, 1));
    let none = forecast(Question { library_bytes: Some(8.64e12), ..question(drive("hdd"), 1) }, 3, 1);
    assert_near(few.fill, none.fill, 1e-9);
    assert!(none.viewers > few.viewers + 20 && few.viewers > many.viewers + 20, "{none:?} {few:?} {many:?}");
    let hardware = Hardware { nodes: 3, node_disks: 1, gateway_machines: 0 };
    let refusal = Planner::new(with(400, 0.1)).unwrap().forecast(hardware).unwrap_err();
    assert!(refusal.to_string().contains("so many cameras"), "{refusal}");
    let bought = &buy(with(400, 0.1), 10).unwrap()[0];
    assert!(bought.viewers >= 10 && bought.hardware.disks() > 3);
}
