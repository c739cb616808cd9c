//! Placement under the platter schemes, and replicas.

use capstan_proto::v1::PlatterScheme::{self, *};
use capstan_scheduler::platter::Spot;
use rand::seq::SliceRandom;

use super::*;

const DISK_BYTES: u64 = 4 << 20;
/// It takes 16 KiB.
const LENGTH: u32 = 16_000;

/// The file's four megabytes lie on the device in another order.
fn divided(scheme: PlatterScheme, zones: &str) -> (Arc<Store>, SimulatedFolder) {
    let folder = SimulatedFolder::new(usize::MAX);
    folder.machine().positions = vec![0.5, 0.0, 0.75, 0.25];
    let store = Store::open(folder.clone(), Geometry::STANDARD, Some(DISK_BYTES)).unwrap();
    divide(&store, scheme, zones);
    (store, folder)
}

fn position(store: &Arc<Store>, id: BlockId) -> f64 {
    store.pin(id).unwrap().transfer(&(0..1)).0
}

fn quarter(store: &Arc<Store>, id: BlockId) -> usize {
    (position(store, id) * 4.0) as usize
}

#[test]
fn blocks_of_any_length_reach_their_bands_in_any_order() {
    for (scheme, zones, quarters) in [
        (Zigzag, "0-31/4", [0, 1, 2, 3, 3, 2, 1, 0, 0]),
        (Unidirectional, "0-31/4", [0, 1, 2, 3, 0, 1, 2, 3, 0]),
        (Fixb, "0-7,16-23,24-31", [2, 3, 0, 2, 3, 0, 2, 3, 0]),
    ] {
        let (store, _) = divided(scheme, zones);
        for index in [8, 3, 0, 5, 1, 7, 2, 6, 4] {
            put(&store, block(1, index), data(0, 1 + 20_000 * index)).unwrap();
        }
        assert_eq!((0..9).map(|index| quarter(&store, block(1, index))).collect::<Vec<_>>(), quarters, "{scheme}");
    }
}

#[test]
fn constrained_titles_lie_in_the_same_order_in_every_region() {
    let ((store, _), titles) = (divided(Constrained, "0-31/4"), [3 << 60, 7 << 60, 12 << 60]);
    let mut blocks: Vec<_> = titles.iter().flat_map(|&title| (0..12).map(move |index| block(title, index))).collect();
    blocks.shuffle(&mut StdRng::seed_from_u64(1));
    blocks.iter().for_each(|&id| put(&store, id, data(0, LENGTH)).unwrap());
    blocks.sort_by(|a, b| position(&store, *a).total_cmp(&position(&store, *b)));
    let lying: Vec<_> = blocks.iter().map(|id| id.blob.0).collect();
    assert_eq!(lying, titles.map(|title| [title; 3]).concat().repeat(4));
}

#[test]
fn a_full_band_overflows_until_all_but_the_eliminated_zones_are_full() {
    for scheme in [Fixb, Constrained] {
        let (store, _) = divided(scheme, "0-7,8-15,24-31");
        // All of them belong in one band.
        let id = |number: u32| block(9 << 60, 3 * number);
        let stored = (0..).take_while(|&number| put(&store, id(number), data(0, LENGTH)).is_ok()).count() as u32;
        assert_eq!((stored, store.capacity_bytes(&[]).unwrap()), (3 * 64, 3 << 20));
        assert!(matches!(put(&store, block(2, 0), data(0, 1)), Err(StoreError::NoSpace)));
        assert!((0..64).all(|number| quarter(&store, id(number)) == 0));
        assert!((0..stored).all(|number| quarter(&store, id(number)) != 2));
    }
}

#[test]
fn a_block_larger_than_a_band_is_stored() {
    let (store, _) = divided(Sequential, "0-31/256");
    put(&store, block(1, 0), data(0, 500_000)).unwrap();
    assert_eq!(read(&store.pin(block(1, 0)).unwrap(), 0..500_000).unwrap(), data(0, 500_000).bytes());
}

#[test]
fn a_replica_is_checked_and_gives_its_space_back() {
    let ((store, folder), content, range) = (divided(Sequential, "0-31/4"), data(7, 200_000), 70_000..140_000);
    put(&store, block(1, 0), content).unwrap();
    let image = store.pin(block(1, 0)).unwrap().image().unwrap();
    let space = store.reserve_at(Spot { band: 2, offset: None }, block(1, 0), content.length).unwrap();
    let replica = space.write_replica(&image).unwrap();
    let from_replica = || replica.check(&range, &replica.fetch(&range, &BufferPool::default(), ()).unwrap());
    for checked in [image.read(&range), from_replica()] {
        assert_eq!(checked.unwrap().chunks.concat(), content.bytes()[70_000..140_000]);
    }

    folder.machine().files.get_mut("data.00000").unwrap().flip_bit(100_000);
    assert!(matches!(from_replica(), Err(StoreError::Damaged(_))));
    assert_eq!(store.damage(), (0, 0), "the block itself is sound");
    assert!(store.band_spaces()[2].used_bytes > 0);
    assert_eq!(store.occupied().iter().map(|(_, bytes)| bytes).sum::<u64>(), store.used_bytes());
    drop(replica);
    assert_eq!(store.band_spaces()[2].used_bytes, 0);
}
