use std::collections::{BTreeMap, BTreeSet};

use capstan_proto::{
    ids::{BlobId, BlockId},
    v1::DiskState,
};

use super::{
    BLOCK,
    world::{REPAIR_AFTER, World},
};
use crate::{
    catalogue::{command::Change, groups, queries, tests::relayout},
    layout::Shape,
};

/// The mean number of sets of working disks that a title is on.
fn sets_per_title(world: &World) -> f64 {
    let mut sets = BTreeMap::<BlobId, BTreeSet<BTreeSet<u32>>>::new();
    for (block, holders) in world.map() {
        let working = holders.into_iter().filter(|id| world.disks[id].state == DiskState::Up);
        sets.entry(block.blob).or_default().insert(working.collect());
    }
    sets.values().map(BTreeSet::len).sum::<usize>() as f64 / sets.len() as f64
}

/// Makes a change and settles. Returns the copies that were made over the fewest that would do, and checks that the
/// disks in use are even.
fn cost_of(world: &mut World, change: impl FnOnce(&mut World)) -> f64 {
    let held =
        |world: &World| world.disks.iter().map(|(&id, disk)| (id, disk.copies.len())).collect::<BTreeMap<_, _>>();
    let (before, copied) = (held(world), world.copied.len());
    change(world);
    world.settle();
    let in_use = world.disks.values().filter(|disk| disk.state == DiskState::Up && !disk.copies.is_empty());
    let fills: Vec<_> = in_use.map(|disk| disk.used_bytes() as f64 / disk.capacity_bytes as f64).collect();
    let (least, most) = (fills.iter().copied().fold(1.0, f64::min), fills.iter().copied().fold(0.0, f64::max));
    assert!(most / least < 1.03, "{fills:?}");
    let gains = held(world).into_iter().map(|(id, now)| now.saturating_sub(before.get(&id).copied().unwrap_or(0)));
    (world.copied.len() - copied) as f64 / gains.sum::<usize>().max(1) as f64
}

fn twelve_disks(seed: u64) -> World {
    let mut world = World::new(seed, &[&[4000, 4000][..]; 6]);
    world.put_films(20, 96);
    world
}

#[test]
fn titles_stay_on_few_sets_while_disks_die_and_are_replaced() {
    let mut world = twelve_disks(0);
    assert_eq!(sets_per_title(&world), 12.0);
    for disk in [1, 4, 7, 13, 2] {
        let node = world.disks[&disk].node_id;
        let repair = cost_of(&mut world, |world| {
            world.set_state(&[disk], DiskState::Failed);
            world.pass(REPAIR_AFTER / 5);
        });
        let refill = cost_of(&mut world, |world| world.add_disks(node, "", &[4000]));
        let sets = sets_per_title(&world);
        // Twelve disks in six nodes have 60 pairs, which a title would soon be on if each block went its own way.
        assert!(sets < 15.0 && repair < 1.15 && refill < 1.05, "disk {disk}: {sets} sets, {repair}, {refill}");
    }
}

#[test]
fn titles_stay_on_few_sets_while_the_cluster_grows_and_shrinks() {
    let mut world = twelve_disks(1);
    for node in 7..=9 {
        let cost = cost_of(&mut world, |world| world.add_disks(node, "", &[4000, 4000]));
        let (sets, pairs) = (sets_per_title(&world), (2 * node * (node - 1)) as f64);
        assert!(sets < pairs / 4.0 && cost < 1.05, "node {node}: {sets} sets, {cost}");
    }
    for disks in [[1, 2], [13, 14], [5, 6]] {
        let cost = cost_of(&mut world, |world| world.drain(&disks, false));
        assert!(cost < 1.15, "disks {disks:?}: {cost}");
    }
    assert!(sets_per_title(&world) < 15.0, "{}", sets_per_title(&world));
}

#[test]
fn a_passing_copy_or_a_node_that_returns_leaves_no_more_sets() {
    let mut world = twelve_disks(2);
    for copies in [3.0, 2.0] {
        (0..20).for_each(|number| world.set_copies(&format!("film {number}"), copies));
        world.settle();
        assert!(sets_per_title(&world) <= 12.5, "{copies} copies: {}", sets_per_title(&world));
    }
    world.set_state(&[3, 4], DiskState::Down);
    world.pass(REPAIR_AFTER * 2);
    assert_eq!(world.progress.tolerance.map(|it| (it.disks, it.nodes)), Some((1, 1)), "it has been repaired");
    cost_of(&mut world, |world| world.set_state(&[3, 4], DiskState::Up));
    assert!(sets_per_title(&world) < 15.0, "{}", sets_per_title(&world));
}

#[test]
fn a_scattered_title_stays_where_it_is_until_it_is_moved_onto_copysets() {
    let mut world = World::new(3, &[&[4000, 4000][..]; 4]);
    let film = world.put("film", 600, BLOCK);
    (5..=6).for_each(|node| world.add_disks(node, "", &[4000, 4000]));
    world.settle();
    assert!(sets_per_title(&world) > 24.0);
    let Ok(Change::Relayout(mut command)) = relayout(&world.bench.kv, "film", None, 2.0, 12) else { panic!() };
    command.layout.copyset_seed = film.0;
    cost_of(&mut world, |world| world.change(Change::Relayout(command)));
    assert_eq!(sets_per_title(&world), 12.0);
    assert_eq!(queries::version(&world.bench.kv, film).unwrap().layout.copyset_seed, 0, "the move has ended");
}

#[test]
fn parity_groups_lie_on_few_sets_through_a_repair_and_so_do_the_copies_that_replace_them() {
    let mut world = World::new(5, &[&[4000, 4000][..]; 6]);
    let films = world.put_films(6, 96);
    let most_group_sets = |world: &World| {
        let sets_of = |&blob: &BlobId| {
            let (view, first) = (&world.bench.kv, BlockId { blob, index: 0 });
            let groups = groups::of_page(view, first, &queries::page(view, first).unwrap().unwrap()).unwrap();
            assert_eq!(groups.len(), 24);
            let disks = groups.iter().map(|group| group.members.iter().flat_map(|it| it.record.disk_ids.clone()));
            let working = disks.map(|disks| disks.filter(|id| world.disks[id].state == DiskState::Up).collect());
            working.collect::<BTreeSet<BTreeSet<u32>>>().len()
        };
        films.iter().map(sets_of).max().unwrap()
    };
    (0..6).for_each(|number| world.relayout(&format!("film {number}"), Shape::parity(4, 2), 0.0));
    world.settle();
    assert_eq!(most_group_sets(&world), 4);
    assert_eq!(world.progress.tolerance.map(|it| (it.disks, it.nodes)), Some((2, 2)));
    world.set_state(&[1], DiskState::Failed);
    world.pass(REPAIR_AFTER / 5);
    world.add_disks(1, "", &[4000]);
    world.settle();
    assert!(most_group_sets(&world) <= 8, "{}", most_group_sets(&world));
    (0..6).for_each(|number| world.relayout(&format!("film {number}"), Shape::RANDOM, 2.0));
    world.settle();
    assert!(sets_per_title(&world) < 15.0, "{}", sets_per_title(&world));
}

#[test]
fn the_repair_of_long_titles_uses_many_disks_from_the_start() {
    let mut world = World::new(4, &[&[40_000, 40_000][..]; 6]);
    world.put_films(6, 6000);
    world.set_state(&[1, 2], DiskState::Failed);
    world.pass(REPAIR_AFTER / 5);
    let destinations: BTreeSet<_> = world.copied.iter().map(|copy| copy.to).collect();
    // The queue of jobs holds the repairs of only two such titles, which would go to no more than six disks.
    assert!(destinations.len() >= 8, "{destinations:?}");
}
