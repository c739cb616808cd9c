use std::collections::{BTreeMap, BTreeSet};

use capstan_parity::{first_block_of, is_parity};
use capstan_proto::{
    ids::{BlockId, DiskId},
    v1::{
        BlockSummary,
        DiskState::{Down, Failed, Up},
    },
};
use rand::Rng;

use super::{
    BLOCK, SECOND,
    world::{BLOCK_TIME, REPAIR_AFTER, World},
};
use crate::{
    catalogue::{
        command::{Boost, Change},
        groups::{Group, Member},
        tests::assert_consistent,
    },
    layout::Shape,
    maintenance::{
        reconcile::inventory::FAILURE_TIMEOUT,
        safety::{self, StoredData},
    },
};

const FOUR_TWO: Shape = Shape::parity(4, 2);

fn with_parity(seed: u64, nodes: &[&[u64]], films: u32, blocks: u32) -> World {
    let mut world = World::new(seed, nodes);
    world.put_films(films, blocks);
    (0..films).for_each(|number| world.relayout(&format!("film {number}"), FOUR_TWO, 0.0));
    world.settle();
    world.copied.clear();
    world
}

impl World {
    fn stored_blocks(&self) -> usize {
        self.disks.values().filter(|disk| disk.state == Up).map(|disk| disk.copies.len()).sum()
    }

    /// The most members that any group has in one place, where `place` says which a disk is in.
    fn most_together(&self, place: impl Fn(u32) -> u64) -> usize {
        let of_group = |group: &Group| {
            let places: Vec<_> = group.members.iter().map(|member| place(member.record.disk_ids[0])).collect();
            places.iter().map(|a| places.iter().filter(|b| a == *b).count()).max().unwrap()
        };
        self.groups().iter().map(of_group).max().unwrap()
    }

    /// Whether the map has every block on some disk that is not among `lost`, or enough of its group.
    fn survives(&self, lost: &[u32]) -> bool {
        let has =
            |block, disk_ids: &[u32]| disk_ids.iter().any(|id| !lost.contains(id) && self.disks[id].has_sound(block));
        let is_whole = |group: &Group| {
            group.members.iter().filter(|it| has(it.id, &it.record.disk_ids)).count() >= group.data_blocks()
        };
        let groups = self.groups();
        let safe: BTreeSet<_> =
            groups.iter().filter(|it| is_whole(it)).flat_map(|it| &it.members).map(|it| it.id).collect();
        self.map().into_iter().all(|(block, disk_ids)| safe.contains(&block) || has(block, &disk_ids))
    }

    fn damage(&mut self, member: &Member) {
        self.disk(member.record.disk_ids[0]).copies.get_mut(&member.id).unwrap().damaged = true;
    }
}

#[test]
fn groups_span_pages_take_half_as_much_again_and_load_the_disks_evenly() {
    let mut world = World::new(0, &[&[900, 900][..]; 3]);
    for (key, blocks, shape) in [("long", 601, FOUR_TWO), ("odd", 263, Shape::parity(3, 2)), ("small", 1, FOUR_TWO)] {
        world.put(key, blocks, BLOCK);
        world.relayout(key, shape, 0.0);
    }
    world.settle();
    assert_consistent(&world.bench.kv);
    // The lone last block and the small object keep three copies, and the last two blocks of "odd" are a short group.
    assert_eq!(world.stored_blocks(), (900 + 3) + (263 + 2 * 88) + 3);
    assert_eq!([world.most_together(u64::from), world.most_together(|id| world.disks[&id].node_id)], [1, 2]);
    let mut reads = BTreeMap::<u32, u32>::new();
    for member in world.groups().iter().filter(|group| group.shape.data == 4).flat_map(Group::data) {
        *reads.entry(member.record.disk_ids[0]).or_default() += 1;
    }
    assert!(reads.values().all(|&blocks| blocks == 100), "{reads:?}");
    let status = world.progress.status;
    assert_eq!(
        [status.grouped_bytes, status.parity_bytes, status.ungrouped_bytes],
        [863, 476, 0].map(|it| it * u64::from(BLOCK))
    );
}

#[test]
fn no_step_of_a_conversion_is_less_safe_than_both_its_ends_and_nothing_is_left_over() {
    for seed in 0..4 {
        let mut world = World::new(seed, &[&[200][..]; 7]);
        world.put("film", 30, BLOCK);
        world.set_copies("film", 3.0);
        world.settle();
        let steps =
            [(FOUR_TWO, 0.0, 46), (Shape::parity(5, 2), 0.0, 42), (Shape::striped(2), 3.0, 90), (FOUR_TWO, 0.0, 46)];
        for (shape, copies, stored_blocks) in steps {
            world.relayout("film", shape, copies);
            world.timeout_chance = 0.1;
            for _ in 0..150 {
                world.tick();
                let lost = [0; 2].map(|_| world.rng.random_range(1..=7));
                assert!(world.survives(&lost), "seed {seed}: disks {lost:?} on the way to {shape:?}");
                if world.rng.random_ratio(1, 60) {
                    world.elect();
                }
            }
            world.timeout_chance = 0.0;
            world.pass(21 * SECOND);
            world.elect();
            world.settle();
            assert_consistent(&world.bench.kv);
            assert_eq!(world.stored_blocks(), stored_blocks, "seed {seed}, {shape:?}");
        }
    }
}

#[test]
fn the_most_endangered_groups_are_rebuilt_first_and_at_the_pace_of_the_disks() {
    let mut world = with_parity(1, &[&[900][..]; 9], 2, 600);
    let lost_members = |group: &Group| group.members.iter().filter(|it| it.record.disk_ids[0] <= 2).count();
    let groups = world.groups();
    world.set_state(&[1, 2], Failed);
    let began = world.now + FAILURE_TIMEOUT;
    world.settle();
    let repairs: Vec<_> = world.copied.iter().filter(|copy| copy.is_repair).collect();
    assert_eq!(repairs.len(), groups.iter().map(lost_members).sum::<usize>());
    let mean_time = |lost| {
        let blocks: BTreeSet<_> =
            groups.iter().filter(|it| lost_members(it) == lost).flat_map(|it| &it.members).map(|it| it.id).collect();
        let times: Vec<_> = repairs.iter().filter(|it| blocks.contains(&it.block)).map(|it| it.at - began).collect();
        times.iter().sum::<std::time::Duration>() / times.len() as u32
    };
    assert!(mean_time(2) * 3 < mean_time(1) * 2, "{:?} and {:?}", mean_time(2), mean_time(1));
    // Each block takes four reads and a write, on seven disks.
    let (took, least) = (repairs.last().unwrap().at - began, BLOCK_TIME * 5 * repairs.len() as u32 / 7);
    assert!(took.mul_f64(0.7) <= least, "{took:?} for {least:?} of work");
    assert_eq!(world.most_together(u64::from), 1);
}

#[test]
fn two_damaged_members_are_mended_and_three_are_reported() {
    let mut world = with_parity(2, &[&[100][..]; 6], 1, 40);
    let groups = world.groups();
    for (group, member) in [(0, 1), (0, 2), (1, 0), (1, 5)] {
        world.damage(&groups[group].members[member]);
    }
    world.settle();
    assert_eq!(world.copied.len(), 4);
    groups[2].members[2..5].iter().for_each(|member| world.damage(member));
    assert!(world.wait().unwrap_err().contains("no sound copy is left"));
    assert_eq!(world.progress.status.lost_blocks, 3);
}

#[test]
fn a_cluster_that_is_just_wide_enough_waits_for_a_disk_and_can_go_back_to_copies() {
    let mut world = with_parity(3, &[&[100][..]; 6], 2, 20);
    let refusal =
        safety::check_drain(&[DiskId(1)].into(), &StoredData::read(&world.bench.kv).unwrap(), &world.fleet, world.now);
    assert!(refusal.unwrap_err().message.contains("parity 4+2, which needs 6"));
    world.set_state(&[1], Down);
    world.pass(5 * SECOND);
    assert_eq!((world.progress.status.endangered_blocks, world.progress.status.unreadable_blocks), (10, 0));
    world.set_state(&[1], Failed);
    world.pass(FAILURE_TIMEOUT);
    assert!(world.wait().unwrap_err().contains("no disk can take"));
    world.relayout("film 0", Shape::RANDOM, 2.0);
    world.add_disks(7, "", &[100]);
    world.settle();
    assert_eq!((world.stored_blocks(), world.groups().len()), (40 + 30, 5));
}

#[test]
fn conversion_waits_while_a_group_could_not_survive_a_node() {
    let mut world = World::new(4, &[&[100, 100, 100][..]; 3]);
    world.put("film", 16, BLOCK);
    world.set_state(&[7, 8, 9], Down);
    world.pass(5 * SECOND);
    world.relayout("film", FOUR_TWO, 0.0);
    world.pass(REPAIR_AFTER + 20 * SECOND);
    assert!(world.groups().is_empty());
    world.set_state(&[7, 8, 9], Up);
    world.settle();
    assert_eq!((world.groups().len(), world.most_together(|id| world.disks[&id].node_id)), (4, 2));
}

#[test]
fn groups_spread_out_as_the_cluster_grows_and_follow_a_drain() {
    let mut world = with_parity(5, &[&[400, 400, 400][..]; 2], 3, 120);
    (3..=4).for_each(|node| world.add_disks(node, "", &[400, 400, 400]));
    world.settle();
    assert_eq!([world.most_together(u64::from), world.most_together(|id| world.disks[&id].node_id)], [1, 2]);
    let blocks: Vec<_> = world.disks.values().map(|disk| disk.copies.len()).collect();
    assert!(blocks.iter().all(|count| count.abs_diff(45) <= 2), "{blocks:?}");
    world.drain(&[1, 2, 3], false);
    world.settle();
    assert_eq!([world.most_together(u64::from), world.most_together(|id| world.disks[&id].node_id)], [1, 2]);
    assert!((1..=3).all(|id| world.disks[&id].copies.is_empty()) && world.stored_blocks() == 540);
}

#[test]
fn a_rack_never_gets_more_than_the_parity_even_if_it_has_more_nodes() {
    let mut world = World::new(6, &[]);
    world.add_disks(1, "small", &[100, 100]);
    (2..=7).for_each(|node| world.add_disks(node, ["left", "right"][node as usize % 2], &[100]));
    world.put("film", 40, BLOCK);
    world.relayout("film", FOUR_TWO, 0.0);
    world.settle();
    assert_eq!(world.most_together(|id| if id <= 2 { 2 } else { world.disks[&id].node_id % 2 }), 2);
}

#[test]
fn a_popular_title_gains_a_plain_copy_and_loses_the_same_one() {
    let mut world = with_parity(7, &[&[100][..]; 6], 1, 40);
    let before = world.map();
    let ids: Vec<_> = before.keys().take(1).map(|block: &BlockId| block.blob.0).collect();
    world.change(Change::Boost(Boost { gain_ids: ids.clone(), lose_ids: Vec::new() }));
    world.settle();
    assert!(world.map().iter().all(|(&block, disks)| disks.len() == if is_parity(block) { 1 } else { 2 }));
    world.change(Change::Boost(Boost { gain_ids: Vec::new(), lose_ids: ids }));
    world.settle();
    assert_eq!(world.map(), before);
}

#[test]
fn parity_that_no_group_names_is_kept_for_as_long_as_its_data_is_short_of_copies() {
    let mut world = World::new(8, &[&[100][..]; 6]);
    let blob = world.put("film", 8, BLOCK);
    world.settle();
    // This is what a restore of a backup from before a conversion finds, if a block has been lost since.
    for first in [0, 4].map(|index| BlockId { blob, index }) {
        let name = FOUR_TWO.group().unwrap().parity_ids(first).next().map(Into::into);
        world.disk(1).store(BlockSummary { name, length: BLOCK, checksum: 1 });
    }
    world.disks.values_mut().for_each(|disk| disk.copies.retain(|block, _| block.index != 6));
    world.elect();
    world.pass(30 * SECOND);
    let left = world.disks[&1].copies.keys().copied().filter(|&block| is_parity(block));
    assert_eq!(left.map(|block| first_block_of(block).index).collect::<Vec<_>>(), [4]);
}
