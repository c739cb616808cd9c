use std::collections::BTreeSet;

use capstan_proto::{
    ids::{BlobId, BlockId},
    v1::{
        BlockSummary,
        DiskState::{Down, Failed, Up},
    },
};
use rand::Rng;

use super::{
    BLOCK, SECOND,
    world::{REPAIR_AFTER, World},
};
use crate::{
    catalogue::{command::Change, tests::BUCKET},
    maintenance::reconcile::inventory::FAILURE_TIMEOUT,
};

fn with_films(seed: u64) -> World {
    let mut world = World::new(seed, &[&[400, 400][..]; 4]);
    world.put_films(4, 100);
    world
}

#[test]
fn a_reboot_copies_nothing_and_a_dead_node_is_repaired_from_all_disks_at_once() {
    let mut world = with_films(0);
    world.set_state(&[1, 2], Down);
    world.pass(REPAIR_AFTER - SECOND);
    assert_eq!((world.progress.status.endangered_blocks, world.progress.status.pending_blocks), (200, 200));
    assert!(world.progress.delay.as_ref().unwrap().contains("waiting for disk 1"));
    world.set_state(&[1, 2], Up);
    world.settle();
    assert!(world.copied.is_empty());

    world.change(Change::PauseRebalance(true));
    world.set_state(&[1, 2], Down);
    world.pass(REPAIR_AFTER + 2 * SECOND);
    // The next leader does not begin the wait again.
    world.elect();
    world.pass(10 * SECOND);
    assert!(world.nodes_of_blocks().all(|(_, nodes)| nodes.len() == 2));
    assert!(world.copied.iter().all(|copy| copy.is_repair));
    assert_eq!(world.copied.iter().map(|copy| (copy.from, copy.to)).collect::<BTreeSet<_>>().len(), 24);

    world.change(Change::PauseRebalance(false));
    world.settle();
    world.copied.clear();
    world.set_state(&[1, 2], Up);
    world.settle();
    assert!(world.map().values().all(|disks| disks.len() == 2));
    assert!(world.copied.len() < 20, "the returned copies should count, not {} new ones", world.copied.len());
}

#[test]
fn a_failed_disk_is_repaired_soon_and_the_most_endangered_blocks_first() {
    let mut world = World::new(0, &[&[900][..]; 5]);
    let films = world.put_films(2, 500);
    world.set_copies("film 0", 3.0);
    world.settle();
    world.copied.clear();
    world.set_state(&[1], Failed);
    world.pass(FAILURE_TIMEOUT);
    assert!(world.copied.is_empty());
    world.pass(2 * SECOND);
    assert!(world.copied.len() > 50 && world.copied[..50].iter().all(|copy| copy.block.blob == films[1]));
    world.settle();
    assert!(world.nodes_of_blocks().all(|(block, nodes)| nodes.len() == 2 + usize::from(block.blob == films[0])));
}

#[test]
fn the_last_copies_stay_in_the_map_while_their_disks_are_gone() {
    let mut world = with_films(0);
    let before = world.map();
    let stranded: Vec<_> = before.iter().filter(|(_, disks)| disks.iter().all(|&disk| disk <= 4)).collect();
    world.set_state(&[1, 2, 3, 4], Down);
    assert!(world.wait().unwrap_err().contains(&format!("only copies of {} blocks", stranded.len())));
    let (after, status) = (world.map(), world.progress.status);
    assert!(stranded.iter().all(|(block, disks)| after[block] == **disks));
    assert_eq!((status.unreadable_blocks, status.lost_blocks, status.endangered_blocks), (stranded.len() as u64, 0, 0));
    world.set_state(&[3, 4], Up);
    world.settle();
    assert!(world.nodes_of_blocks().all(|(_, nodes)| nodes.len() == 2));
}

#[test]
fn damaged_and_missing_copies_are_rewritten_and_a_block_with_no_sound_copy_is_reported() {
    let mut world = with_films(0);
    world.settle();
    let before = world.map();
    world.disk(1).copies.values_mut().take(5).for_each(|copy| copy.damaged = true);
    world.disk(2).copies.clear();
    world.set_state(&[2], Up);
    world.settle();
    assert_eq!((world.copied.len(), world.map()), (5 + world.disks[&2].copies.len(), before.clone()));

    let (block, disks) = before.first_key_value().unwrap();
    disks.iter().for_each(|&disk| world.disk(disk).copies.get_mut(block).unwrap().damaged = true);
    assert!(world.wait().unwrap_err().contains("no sound copy is left of 1 block"));
    world.pass(REPAIR_AFTER);
    assert_eq!((world.progress.status.lost_blocks, world.map()), (1, before.clone()));
    assert!(disks.iter().all(|disk| world.disks[disk].copies.contains_key(block)));
    world.bench.delete("film 0").unwrap();
    assert_eq!(world.wait(), Ok(()));
}

#[test]
fn a_moved_copy_is_kept_and_taken_back_if_its_replacement_dies() {
    let mut world = World::new(0, &[&[100][..]; 2]);
    world.put_films(1, 30);
    world.set_copies("film 0", 1.0);
    world.settle();
    world.add_disks(3, "", &[100]);
    world.pass(3 * SECOND);
    assert_eq!(world.copied.len(), 10);
    world.set_state(&[3], Down);
    world.settle();
    assert!(world.nodes_of_blocks().all(|(_, nodes)| nodes.len() == 1));
}

#[test]
fn an_old_catalogue_finds_moved_blocks_and_leaves_alone_what_it_does_not_know() {
    // More blocks have moved than there is room for mismatches.
    let mut world = World::new(0, &[&[4000][..]; 3]);
    world.put_films(3, 900);
    let unfinished = BlobId(world.bench.begin(BUCKET, "live", 0.0).unwrap());
    let backup = world.bench.kv.clone();
    let written = BlockId { blob: unfinished, index: 0 };
    world.disk(1).store(BlockSummary { name: Some(written.into()), length: 1, checksum: 1 });

    let forgotten = world.put("newer", 20, BLOCK);
    // As if later leaders had shifted every copy one disk along.
    let shifted: Vec<_> = world.disks.values().map(|disk| disk.copies.clone()).collect();
    world
        .disks
        .values_mut()
        .zip(shifted.iter().cycle().skip(1))
        .for_each(|(disk, copies)| disk.copies = copies.clone());

    world.bench.kv = backup;
    world.elect();
    world.settle();
    assert!(world.copied.is_empty(), "{} copies were made although all were there", world.copied.len());
    let count =
        |blob| world.disks.values().flat_map(|disk| disk.copies.keys()).filter(|block| block.blob == blob).count();
    assert_eq!((count(forgotten), count(unfinished)), (40, 1));
}

#[test]
fn late_operations_elections_and_reboots_lose_nothing_and_leave_nothing_behind() {
    let mut refused_operations = 0;
    for seed in 0..12 {
        let mut world = World::new(seed, &[&[200, 200][..]; 3]);
        world.put_films(3, 30);
        world.timeout_chance = 0.15;
        for round in 0..24 {
            let disk = world.rng.random_range(1..=world.disks.len() as u32);
            match world.rng.random_range(0..9) {
                0 | 1 => world.elect(),
                2 if world.disks.len() < 9 => world.add_disks(u64::from(disk % 5 + 1), "", &[200]),
                3 => world.drain(&[disk % 2 + 1], round % 3 == 0),
                4 => world.set_state(&[disk], if round % 2 == 0 { Down } else { Failed }),
                5 | 6 => world.set_state(&world.disks.keys().copied().collect::<Vec<_>>(), Up),
                _ => world.set_copies(&format!("film {}", disk % 3), f64::from(round % 3 + 1)),
            }
            let seconds = world.rng.random_range(1..10);
            world.pass(seconds * SECOND);
            assert!(world.map().keys().all(|&block| world.disks.values().any(|disk| disk.has_sound(block))));
        }
        world.timeout_chance = 0.0;
        world.pass(20 * SECOND);
        world.set_state(&world.disks.keys().copied().collect::<Vec<_>>(), Up);
        world.settle();
        refused_operations += world.refused_operations;
    }
    assert!(refused_operations > 0);
}

#[test]
fn damage_that_is_found_just_as_other_damage_is_repaired_is_waited_for() {
    let mut world = World::new(0, &[&[100][..]; 2]);
    world.put_films(1, 10);
    let blocks: Vec<_> = world.disk(1).copies.keys().copied().collect();
    world.disk(1).copies.get_mut(&blocks[0]).unwrap().damaged = true;
    world.disk(1).next_to_damage = Some(blocks[1]);
    world.settle();
    assert_eq!(world.copied.len(), 2);
}
