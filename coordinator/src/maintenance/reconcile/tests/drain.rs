use std::collections::BTreeSet;

use capstan_proto::{
    failure::Failure,
    ids::DiskId,
    v1::{DiskState, Reason},
};

use super::{BLOCK, SECOND, world::World};
use crate::{
    catalogue::{command::Change, queries, tests::BUCKET},
    maintenance::safety::{self, StoredData},
};

fn named(disk_ids: &[u32]) -> BTreeSet<DiskId> {
    disk_ids.iter().copied().map(DiskId).collect()
}

fn is_drained(world: &World, disk_id: u32) -> bool {
    world.progress.disks[&DiskId(disk_id)].is_drained
}

/// Returns the blocks lost.
fn remove(world: &mut World, disk_ids: &[u32], force: bool) -> Result<u64, Failure> {
    world.pass(2 * SECOND);
    let (command, lost) = safety::check_removal(&named(disk_ids), force, &world.progress, &world.fleet, world.now)?;
    world.change(Change::RemoveDisks(command));
    world.set_state(disk_ids, DiskState::Down);
    Ok(lost)
}

#[test]
fn a_node_is_drained_with_little_waste_and_only_then_removed() {
    for seed in 0..3 {
        let mut world = World::new(seed, &[&[400, 400][..]; 4]);
        world.put_films(4, 150);
        assert!(remove(&mut world, &[1], true).unwrap_err().message.contains("in service"));
        let upload = world.bench.begin(BUCKET, "live", 0.0).unwrap();
        world.drain(&[1, 2], false);
        world.put("later", 30, BLOCK);
        world.pass(30 * SECOND);
        assert!(world.disks[&1].copies.is_empty() && world.copied.len() <= 330, "{}", world.copied.len());
        assert!(world.progress.warnings[0].contains("earlier uploads") && !is_drained(&world, 1));
        assert!(remove(&mut world, &[1], true).unwrap_err().message.contains("still draining"));

        world.change(Change::AbortUpload(upload));
        world.settle();
        assert_eq!((remove(&mut world, &[1, 2], false), remove(&mut world, &[1, 2], false)), (Ok(0), Ok(0)));
        world.settle();
        assert_eq!(queries::nodes(&world.bench.kv).unwrap().len(), 3);
        assert!(world.nodes_of_blocks().all(|(_, nodes)| nodes.len() == 2));
    }
}

#[test]
fn a_cancelled_drain_gives_the_disk_its_share_back() {
    let mut world = World::new(0, &[&[900][..]; 3]);
    world.put_films(2, 300);
    world.drain(&[1], false);
    world.pass(3 * SECOND);
    assert!(!world.copied.is_empty());
    world.drain(&[1], true);
    world.settle();
    assert!(world.disks.values().all(|disk| disk.copies.len().abs_diff(400) <= 1));
}

#[test]
fn one_unreadable_block_halts_nothing_else_and_keeps_its_disk_from_being_called_empty() {
    let mut world = World::new(0, &[&[200][..]; 3]);
    world.put_films(1, 90);
    world.set_copies("film 0", 1.0);
    world.settle();
    // Nobody knows until the block is read.
    world.disk(1).copies.pop_first();
    world.drain(&[1], false);
    assert!(world.wait().unwrap_err().contains("no sound copy is left of 1 block"));
    assert_eq!(world.map().values().filter(|disks| disks.contains(&1)).count(), 1);
    assert!(!is_drained(&world, 1) && world.disks[&1].copies.is_empty());
    assert!(remove(&mut world, &[1], false).unwrap_err().message.contains("would lose 1 block"));
    assert_eq!(remove(&mut world, &[1], true), Ok(1));
}

#[test]
fn a_drain_is_refused_unless_the_rest_can_hold_every_copy() {
    let mut world = World::new(0, &[&[1000], &[100], &[100]]);
    world.put_films(1, 150);
    let refusal = |world: &World, disk_ids: &[u32]| {
        let data = StoredData::read(&world.bench.kv).unwrap();
        safety::check_drain(&named(disk_ids), &data, &world.fleet, world.now).err().map(|failure| failure.message)
    };
    assert!(refusal(&world, &[2, 3]).unwrap().contains("1 working disk would be left"));
    assert!(refusal(&world, &[2]).unwrap().contains("can hold only"));
    assert!(refusal(&world, &[9]).unwrap().contains("no disk 9"));
    world.add_disks(4, "", &[100]);
    assert_eq!(refusal(&world, &[2]), None);
    world.set_state(&[4], DiskState::Failed);
    world.tick();
    assert!(refusal(&world, &[2]).is_some());
}

#[test]
fn removing_a_dead_disk_starts_its_repair_at_once_and_a_loss_needs_force() {
    let mut world = World::new(0, &[&[400][..]; 4]);
    world.put_films(1, 120);
    world.set_state(&[1], DiskState::Down);
    assert_eq!(remove(&mut world, &[1], false), Ok(0));
    world.pass(3 * SECOND);
    assert!(world.map().values().all(|disks| disks.len() == 2 && !disks.contains(&1)));
    world.settle();

    let doomed = world.map().values().filter(|disks| !disks.contains(&4)).count() as u64;
    world.set_state(&[2, 3], DiskState::Down);
    let refusal = remove(&mut world, &[2, 3], false).unwrap_err();
    assert!(refusal.reason == Reason::Conflict && refusal.message.contains(&format!("lose {doomed} blocks")));
    assert_eq!(remove(&mut world, &[2, 3], true), Ok(doomed));
    assert!(world.wait().is_err() && world.progress.status.lost_blocks == doomed);
    world.bench.delete("film 0").unwrap();
    world.settle();
}

#[test]
fn waiting_fails_when_no_disk_can_take_a_copy() {
    let mut world = World::new(0, &[&[100][..]; 2]);
    world.put_films(1, 20);
    world.set_state(&[1], DiskState::Failed);
    assert!(world.wait().unwrap_err().contains("no disk can take the copies that 20 blocks"));
    world.add_disks(3, "", &[100]);
    world.settle();
}

#[test]
fn a_drain_whose_copies_are_all_refused_says_so_and_gives_no_time() {
    let mut world = World::new(0, &[&[200][..]; 3]);
    world.put_films(1, 60);
    world.settle();
    let refusal = Failure::new(Reason::NoSpace, "the disk is full");
    world.disks.values_mut().for_each(|disk| disk.refusal = Some(refusal.clone()));
    world.drain(&[1], false);
    let obstacle = world.wait().unwrap_err();
    assert!(obstacle.contains("the disk is full") && obstacle.contains("add a disk"), "{obstacle}");
    assert_eq!((world.progress.delay.clone(), world.progress.status.time_left_ms), (Some(obstacle), 0));
    world.add_disks(4, "", &[200]);
    world.disks.values_mut().for_each(|disk| disk.refusal = None);
    world.settle();
}

#[test]
fn a_drain_is_refused_if_an_open_upload_would_have_too_few_disks() {
    let mut world = World::new(0, &[&[100][..]; 2]);
    world.bench.begin(BUCKET, "live", 0.0).unwrap();
    let data = StoredData::read(&world.bench.kv).unwrap();
    let refusal = safety::check_drain(&named(&[1]), &data, &world.fleet, world.now).unwrap_err();
    assert!(refusal.message.contains("uploads need 2"), "{refusal}");
}
