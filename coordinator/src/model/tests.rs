use capstan_proto::{
    limits::DEFAULT_BLOCK_BYTES,
    units::BitRate,
    v1::{QueueReport, Scheduler},
};
use rand::{SeedableRng, rngs::StdRng};

use super::*;
use crate::{Headroom, fleet::tests::disk_report};

const RATE: BitRate = BitRate::from_bits_per_second(8_000_000);

fn question(nodes: u32, shape: Shape) -> Question {
    let (profile, scheduler) = (disk_report(1, 0).profile.unwrap(), Scheduler::DeadlineScan);
    let machine = Machine { disks: 2, disk_bytes: 1 << 40, profile, scheduler, link_bits_per_second: 0 };
    let storage = Storage { shape, copies: 2.0, block_bytes: DEFAULT_BLOCK_BYTES };
    Question { nodes, machine, storage, headroom: Headroom::Node, rate: RATE }
}

fn stocked(question: &Question) -> (Model, Title, StdRng) {
    let (mut model, mut rng) = (Model::new(question.headroom, DEFAULT_CUSHION_SLOTS), StdRng::seed_from_u64(1));
    (0..question.nodes).for_each(|_| model.add_node(&question.machine, 0.0));
    let title = model.store(question.storage, 1 << 32, &mut rng, 0.0).unwrap();
    (model, title, rng)
}

#[test]
fn the_forecast_is_what_is_let_in_one_by_one() {
    for shape in [Shape::RANDOM, Shape::striped(2), Shape::chunked(2, 1)] {
        let question = question(3, shape);
        let (forecast, (mut model, title, _)) = (capacity(&question).unwrap(), stocked(&question));
        let admitted = (1..).take_while(|&id| model.admit(id, &title, RATE, 0.0).is_ok()).count() as u32;
        assert!(admitted > 200 && admitted.abs_diff(forecast.viewers) < admitted / 25, "{admitted}, {forecast:?}");
        assert!(forecast.has_headroom && forecast.limited_by.starts_with("the time of disk"), "{forecast:?}");
        model.release(1);
        model.tick(0.1);
        assert!(model.admit(9999, &title, RATE, 0.1).is_ok());
    }
}

#[test]
fn a_slow_link_is_named_as_the_limit() {
    let mut question = Question { headroom: Headroom::None, ..question(2, Shape::RANDOM) };
    question.machine.link_bits_per_second = 100_000_000;
    let Capacity { viewers, limited_by, .. } = capacity(&question).unwrap();
    assert_eq!((viewers, limited_by.as_str()), (21, "the network link of node 1"));
}

#[test]
fn mending_gives_a_new_node_its_share_and_replaces_a_lost_disk() {
    let question = question(3, Shape::RANDOM);
    let (mut model, old, mut rng) = stocked(&question);
    let copies = |title: &Title| -> Vec<(u64, u32)> {
        title.blocks().iter().flat_map(|block| block.disk_ids.iter().map(|&disk| (block.offset, disk))).collect()
    };
    model.add_node(&question.machine, 0.0);
    let grown = model.place_again(&old, &[], &mut rng, 0.0).unwrap();
    let (before, mut made) = (copies(&old), copies(&grown));
    made.retain(|copy| !before.contains(copy));
    assert!(made.len() == before.len() / 4 && made.iter().all(|&(_, disk)| disk > 6), "{}", made.len());

    model.report(1, |disk| (disk != 1).then(QueueReport::default), 0.0);
    let repaired = copies(&model.place_again(&grown, &[1], &mut rng, 0.0).unwrap());
    assert!(repaired.len() == before.len() && repaired.iter().all(|&(_, disk)| disk != 1));
}
