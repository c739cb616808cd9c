//! Objects whose layout names their disks, and partly replicated ones.

use std::collections::{BTreeMap, BTreeSet};

use capstan_proto::{
    ids::{BlobId, BlockId},
    v1::DiskState,
};

use super::{SECOND, world::World};
use crate::{
    catalogue::{
        command::{Boost, Change},
        queries,
    },
    layout::Shape,
    placement,
};

const STRIPED: Shape = Shape::striped(2);
const CHUNKED: Shape = Shape::chunked(2, 1);

type Map = BTreeMap<BlockId, BTreeSet<u32>>;

fn map_of(world: &World, blob: BlobId) -> Map {
    let blocks = world.map().into_iter().filter(|(block, _)| block.blob == blob);
    let working = |disks: Vec<u32>| disks.into_iter().filter(|id| world.disks[id].state == DiskState::Up).collect();
    blocks.map(|(block, disks)| (block, working(disks))).collect()
}

/// Where an object's blocks belong on the disks that there are now.
fn homes_of(world: &World, blob: BlobId) -> Map {
    let gone = queries::maintenance_state(&world.bench.kv).unwrap().gone_disk_ids;
    let ring = placement::ring(&world.fleet, &gone, world.now);
    let layout = queries::version(&world.bench.kv, blob).unwrap().target_layout();
    let homes = |block| ring.homes(layout.policy(), block, layout.copies_of(block, ring.len()).1).unwrap();
    map_of(world, blob).into_keys().map(|block| (block, homes(block).iter().map(|disk| disk.0).collect())).collect()
}

fn has_switched(world: &World, blob: BlobId) -> bool {
    let ring = placement::ring(&world.fleet, &[], world.now);
    queries::version(&world.bench.kv, blob).unwrap().target_layout().ring == ring.fingerprint
}

fn covers(map: &Map, part: &Map) -> bool {
    part.iter().all(|(block, disks)| map[block].is_superset(disks))
}

#[track_caller]
fn settle_at_home(world: &mut World, blobs: &[BlobId]) {
    world.settle();
    blobs.iter().for_each(|&blob| assert_eq!(map_of(world, blob), homes_of(world, blob)));
}

/// The old layout must be whole until the switch, and the new one from then on.
#[track_caller]
fn watch_the_switch(world: &mut World, blob: BlobId) {
    let (old, new) = (map_of(world, blob), homes_of(world, blob));
    assert!(!covers(&old, &new));
    for tick in 0..600 {
        let is_new = has_switched(world, blob);
        assert!(covers(&map_of(world, blob), if is_new { &new } else { &old }), "at tick {tick}");
        if is_new {
            break;
        }
        if tick == 15 {
            world.elect();
        }
        world.tick();
    }
    assert!(has_switched(world, blob));
    settle_at_home(world, &[blob]);
}

#[test]
fn an_object_switches_at_once_to_a_new_layout_or_to_more_disks() {
    let mut world = World::new(1, &[&[1000][..]; 4]);
    let blob = world.put_films(1, 200)[0];
    for shape in [STRIPED, CHUNKED, Shape::striped(3)] {
        world.relayout("film 0", shape, 2.0);
        watch_the_switch(&mut world, blob);
    }
    world.add_disks(5, "", &[1000, 1000]);
    watch_the_switch(&mut world, blob);
}

#[test]
fn restriping_a_library_never_needs_room_for_all_of_it_twice() {
    let mut world = World::new(2, &[&[300][..]; 4]);
    let blobs = world.put_films(12, 30);
    (0..12).for_each(|number| world.relayout(&format!("film {number}"), CHUNKED, 2.0));
    let copies = |world: &World| world.map().values().map(Vec::len).sum::<usize>();
    let mut most_copies = 0;
    for _ in 0..600 {
        world.tick();
        most_copies = most_copies.max(copies(&world));
    }
    assert!((750..1000).contains(&most_copies), "{most_copies}");
    settle_at_home(&mut world, &blobs);
}

#[test]
fn an_object_that_does_not_fit_twice_moves_block_by_block() {
    let mut world = World::new(3, &[&[130][..]; 4]);
    let blobs = world.put_films(1, 200);
    world.relayout("film 0", STRIPED, 2.0);
    settle_at_home(&mut world, &blobs);
}

#[test]
fn patterns_are_repaired_and_drained_and_leave_the_random_objects_in_balance() {
    let mut world = World::new(4, &[&[1000][..]; 5]);
    let blobs = world.put_films(3, 120);
    world.relayout("film 0", STRIPED, 2.0);
    world.relayout("film 1", CHUNKED, 2.0);
    settle_at_home(&mut world, &blobs[..2]);
    assert!(world.copied.iter().all(|copy| copy.block.blob != blobs[2]));

    world.set_state(&[2], DiskState::Down);
    let before = world.copied.len();
    world.pass(20 * SECOND);
    assert_eq!(world.copied.len(), before, "a reboot restripes nothing");
    world.pass(45 * SECOND);
    settle_at_home(&mut world, &blobs[..2]);
    assert!(world.copied[before].is_repair);

    world.drain(&[4], false);
    settle_at_home(&mut world, &blobs[..2]);
    assert!(world.progress.disks[&capstan_proto::ids::DiskId(4)].is_drained);
    let random = map_of(&world, blobs[2]);
    for disk_id in [1, 3, 5] {
        assert!((78..=82).contains(&random.values().filter(|disks| disks.contains(&disk_id)).count()));
    }
}

#[test]
fn stripes_that_are_wider_than_the_disks_that_are_left_keep_their_copies() {
    let mut world = World::new(5, &[&[1000][..]; 3]);
    let blobs = world.put_films(1, 60);
    world.relayout("film 0", Shape::striped(3), 2.0);
    world.settle();
    world.set_state(&[3], DiskState::Failed);
    world.pass(11 * SECOND);
    world.settle();
    assert!(world.nodes_of_blocks().all(|(_, nodes)| nodes.len() == 2));
    world.add_disks(4, "", &[1000]);
    settle_at_home(&mut world, &blobs);
}

#[test]
fn a_pause_holds_restriping_back_and_says_what_would_move() {
    let mut world = World::new(6, &[&[1000][..]; 3]);
    let blobs = world.put_films(1, 60);
    world.change(Change::PauseRebalance(true));
    world.relayout("film 0", STRIPED, 2.0);
    assert!(world.wait().unwrap_err().contains("paused"));
    let pending_bytes = world.progress.status.pending_bytes;
    assert!(world.copied.is_empty() && pending_bytes > 0);
    world.change(Change::PauseRebalance(false));
    settle_at_home(&mut world, &blobs);
    assert_eq!(world.progress.status.moved_bytes, pending_bytes);
}

#[test]
fn fractions_of_a_copy_and_copies_for_popularity_come_and_go() {
    let mut world = World::new(7, &[&[1000][..]; 4]);
    let blobs = world.put_films(2, 64);
    let copies = |world: &World, blob| map_of(world, blob).values().map(BTreeSet::len).sum::<usize>();
    world.set_copies("film 0", 1.25);
    world.relayout("film 1", STRIPED, 1.5);
    settle_at_home(&mut world, &blobs[1..]);
    assert_eq!([copies(&world, blobs[0]), copies(&world, blobs[1])], [80, 96]);

    let (ids, before) = (vec![blobs[0].0, blobs[1].0], world.copied.len());
    world.change(Change::Boost(Boost { gain_ids: ids.clone(), lose_ids: Vec::new() }));
    settle_at_home(&mut world, &blobs[1..]);
    assert_eq!([copies(&world, blobs[0]), copies(&world, blobs[1])], [144, 160]);
    assert!(world.copied[before..].iter().all(|copy| !copy.is_repair), "nothing was in danger");

    world.change(Change::Boost(Boost { gain_ids: Vec::new(), lose_ids: ids }));
    settle_at_home(&mut world, &blobs[1..]);
    assert_eq!([copies(&world, blobs[0]), copies(&world, blobs[1])], [80, 96]);
}

#[test]
fn a_home_that_is_too_small_leaves_no_surplus_and_holds_up_nothing_that_fits() {
    let mut world = World::new(8, &[&[500], &[500], &[500], &[60]]);
    let blobs = world.put_films(1, 200);
    world.relayout("film 0", STRIPED, 2.0);
    assert!(world.wait().unwrap_err().contains("no disk can take"));
    assert!(world.nodes_of_blocks().all(|(_, nodes)| nodes.len() == 2));
    world.set_copies("film 0", 1.0);
    settle_at_home(&mut world, &blobs);
}

#[test]
fn a_new_shape_for_a_fraction_of_a_copy_is_no_emergency() {
    let mut world = World::new(9, &[&[1000][..]; 4]);
    let blobs = world.put_films(1, 60);
    world.set_copies("film 0", 1.5);
    world.settle();
    world.relayout("film 0", Shape::chunked(3, 1), 1.5);
    settle_at_home(&mut world, &blobs);
    assert!(world.copied.iter().all(|copy| !copy.is_repair));
}
