use std::collections::{BTreeMap, BTreeSet};

use capstan_proto::{ids::BlobId, v1::DiskState};
use rand::Rng;

use super::{
    BLOCK, SECOND,
    world::{BLOCK_TIME, World},
};
use crate::catalogue::command::Change;

fn used_bytes(world: &World) -> Vec<f64> {
    world.disks.values().map(|disk| disk.used_bytes() as f64).collect()
}

/// Settles after `grow`. Returns the bytes moved over the least that gives every disk the mean fill, and the most
/// points by which a disk then misses that fill.
fn cost_of(world: &mut World, grow: impl FnOnce(&mut World)) -> (f64, f64) {
    let before = used_bytes(world);
    grow(world);
    world.settle();
    let capacities: Vec<_> = world.disks.values().map(|disk| disk.capacity_bytes as f64).collect();
    let fill = before.iter().sum::<f64>() / capacities.iter().sum::<f64>();
    let least: f64 = before.iter().zip(&capacities).map(|(used, capacity)| (used - fill * capacity).max(0.0)).sum();
    let misses = used_bytes(world).into_iter().zip(&capacities).map(|(used, capacity)| (used / capacity - fill).abs());
    assert!(world.nodes_of_blocks().all(|(_, nodes)| nodes.len() == 2));
    (world.progress.status.moved_bytes as f64 / least, 100.0 * misses.fold(0.0, f64::max))
}

#[test]
fn a_fourth_node_gets_its_share_of_every_title_at_full_speed_and_nothing_moves_twice() {
    for seed in 0..4 {
        let mut world = World::new(seed, &[&[500, 500][..]; 3]);
        let films = world.put_films(5, 180);
        let (ratio, points) = cost_of(&mut world, |world| world.add_disks(4, "", &[500, 500]));
        assert!((0.98..=1.02).contains(&ratio) && points < 0.5, "seed {seed}: {ratio}, {points}");
        assert!(world.copied.iter().all(|copy| copy.to > 6 && !copy.is_repair));
        assert_eq!(world.copied.iter().map(|copy| copy.from).collect::<BTreeSet<_>>().len(), 6);
        let took = world.copied.last().unwrap().at - world.copied[0].at;
        assert!(took.mul_f64(0.9) < BLOCK_TIME * world.copied.len() as u32 / 2, "the new disks were left idle");
        films.into_iter().for_each(|film| assert_evenly_paired(&world, film, 30));
    }
}

fn assert_evenly_paired(world: &World, film: BlobId, blocks_per_pair: u32) {
    let mut pairs = BTreeMap::<_, u32>::new();
    for (_, nodes) in world.nodes_of_blocks().filter(|(block, _)| block.blob == film) {
        *pairs.entry(nodes).or_default() += 1;
    }
    assert!(
        pairs.len() == 6 && pairs.values().all(|n| n.abs_diff(blocks_per_pair) <= blocks_per_pair / 3),
        "{pairs:?}"
    );
    for node in 1..=4 {
        let blocks: u32 = pairs.iter().filter(|(nodes, _)| nodes.contains(&node)).map(|(_, blocks)| blocks).sum();
        assert!(blocks.abs_diff(3 * blocks_per_pair) <= 6, "{pairs:?}");
    }
}

#[test]
fn a_seventh_disk_among_unequal_ones_costs_no_more_than_its_share() {
    // The last takes its node almost to the limit of one copy of every block.
    for (seed, node, capacity) in [(0, 1, 150), (1, 2, 400), (2, 3, 250), (3, 4, 900), (4, 1, 450), (5, 3, 440)] {
        let mut world = World::new(seed, &[&[100, 400], &[200, 300], &[250, 300]]);
        world.put_films(4, 70);
        for clip in 0..120 {
            let bytes = world.rng.random_range(1..=BLOCK);
            world.put(&format!("clip {clip}"), 1, bytes);
        }
        let (ratio, points) = cost_of(&mut world, |world| world.add_disks(node, "", &[capacity]));
        assert!(ratio <= 1.05 && points <= 1.5, "seed {seed}: {ratio}, {points}");
    }
}

#[test]
fn huge_empty_disks_are_evened_out_even_when_both_copies_must_move() {
    for (nodes, each) in [(4, 24), (12, 8)] {
        let mut world = World::new(0, &[&[5_000_000][..]; 3]);
        world.put_films(1, 48);
        let (ratio, _) =
            cost_of(&mut world, |world| (4..=nodes).for_each(|node| world.add_disks(node, "", &[5_000_000])));
        assert!(ratio <= 1.05 && world.disks.values().all(|disk| disk.copies.len() == each), "{ratio}");
    }
}

#[test]
fn a_node_larger_than_all_others_takes_one_copy_of_everything_and_no_more() {
    let mut world = World::new(0, &[&[300][..]; 3]);
    world.put_films(3, 100);
    world.add_disks(4, "", &[2000, 2000]);
    world.settle();
    assert!(world.nodes_of_blocks().all(|(_, nodes)| nodes.len() == 2 && nodes.contains(&4)));
    assert_eq!(world.copied.len(), 300);
}

#[test]
fn uploads_deletes_and_elections_move_nothing() {
    let mut world = World::new(0, &[&[4000, 2000], &[3000], &[3000, 1000]]);
    for round in 0..150 {
        let blocks = if round % 10 == 0 { 37 } else { 1 };
        world.put(&round.to_string(), blocks, BLOCK);
        if round % 7 == 6 {
            world.bench.delete(&(round / 2).to_string()).unwrap();
        }
        if round % 50 == 0 {
            world.elect();
        }
        world.pass(SECOND / 2);
    }
    world.settle();
    assert!(world.copied.is_empty());
}

#[test]
fn disks_that_have_drifted_far_apart_are_evened_out() {
    let mut world = World::new(0, &[&[1000][..]; 3]);
    world.set_state(&[3], DiskState::Down);
    world.pass(SECOND);
    world.put_films(1, 300);
    world.set_state(&[3], DiskState::Up);
    world.settle();
    assert!(world.disks.values().all(|disk| disk.copies.len() == 200) && world.copied.len() == 200);
}

#[test]
fn a_pause_and_the_progress_outlast_leaders_and_titles_stay_even() {
    let mut world = World::new(0, &[&[1000][..]; 3]);
    let films = world.put_films(5, 180);
    world.change(Change::PauseRebalance(true));
    world.add_disks(4, "", &[1000]);
    world.elect();
    assert!(world.wait().unwrap_err().contains("paused") && world.copied.is_empty());
    let status = world.progress.status;
    assert_eq!((status.pending_blocks, status.pending_bytes), (450, 450 * u64::from(BLOCK)));
    assert!(status.time_left_ms > 0 && !world.progress.copies_are_moving);

    let (ratio, points) = cost_of(&mut world, |world| {
        world.change(Change::PauseRebalance(false));
        for _ in 0..3 {
            world.pass(4 * SECOND);
            assert!(world.progress.copies_are_moving && world.progress.status.pending_bytes > 0);
            world.elect();
        }
    });
    assert!(ratio <= 1.01 && points < 0.5 && world.copied.len() < 520, "{ratio}, {points}, {}", world.copied.len());
    films.into_iter().for_each(|film| assert_evenly_paired(&world, film, 30));
}

#[test]
fn objects_gain_copies_and_spread_as_the_cluster_grows() {
    let mut world = World::new(0, &[&[500]]);
    world.put_films(2, 50);
    world.add_disks(1, "east", &[500]);
    world.settle();
    assert!(world.map().values().all(|disks| disks.len() == 2));
    world.add_disks(2, "east", &[500]);
    world.settle();
    assert!(world.nodes_of_blocks().all(|(_, nodes)| nodes.len() == 2));
    world.add_disks(3, "west", &[300]);
    world.settle();
    world.put("later", 50, BLOCK);
    assert!(world.nodes_of_blocks().all(|(_, nodes)| nodes.len() == 2 && nodes.contains(&3)));

    world.set_copies("later", 3.0);
    world.settle();
    assert_eq!(world.nodes_of_blocks().filter(|(_, nodes)| nodes.len() == 3).count(), 50);
    world.set_copies("later", 1.0);
    world.settle();
    assert_eq!(used_bytes(&world).iter().sum::<f64>(), 250.0 * f64::from(BLOCK));
}
