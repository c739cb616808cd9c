mod bands;
mod compaction;
mod damage;
mod model;
mod simulated;

use std::{
    ops::Range,
    sync::{Arc, LazyLock},
    time::Duration,
};

use capstan_proto::{
    checksum::crc32c,
    ids::{BlobId, BlockId},
    limits::CHUNK_BYTES,
    v1::PlatterScheme,
};
use capstan_scheduler::platter::{Arrangement, Tour};
use rand::{RngCore, SeedableRng, rngs::StdRng};
use rustix::io::Errno;
use simulated::SimulatedFolder;

use super::{
    folder::Folder,
    geometry::{PAGE, PAGE_BYTES},
    *,
};

const SMALL: Geometry = Geometry {
    file_bytes: 256 << 10,
    least_claim_bytes: 64 << 10,
    most_claim_bytes: 128 << 10,
    batch_records: 200,
    log_slack_pages: 3,
    compaction_step_pages: 1,
};

/// A slice of one long run of noise.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Data {
    start: usize,
    length: u32,
}

impl Data {
    fn bytes(self) -> &'static [u8] {
        static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
            let mut noise = vec![0; 1 << 20];
            StdRng::seed_from_u64(0).fill_bytes(&mut noise);
            noise
        });
        &NOISE[self.start..][..self.length as usize]
    }
}

fn data(start: usize, length: u32) -> Data {
    Data { start, length }
}

fn block(blob: u64, index: u32) -> BlockId {
    BlockId { blob: BlobId(blob), index }
}

fn open(folder: &SimulatedFolder) -> Result<Arc<Store>, StoreError> {
    Store::open(folder.clone(), SMALL, Some(1200 << 10))
}

fn open_standard(folder: &SimulatedFolder) -> Arc<Store> {
    Store::open(folder.clone(), Geometry::STANDARD, None).unwrap()
}

fn new_store() -> (Arc<Store>, SimulatedFolder) {
    let folder = SimulatedFolder::new(usize::MAX);
    (open_standard(&folder), folder)
}

fn divide(store: &Store, scheme: PlatterScheme, zones: &str) {
    let arrangement: Arrangement = zones.parse().unwrap();
    store.claim_all(Duration::MAX).unwrap();
    store.divide(Tour::new(scheme, arrangement.count()).unwrap(), &arrangement).unwrap();
}

fn write(store: &Arc<Store>, id: BlockId, data: Data) -> Result<Written, StoreError> {
    fill(store.reserve(id, data.length, Origin::Upload)?, data)
}

fn fill(reservation: Reservation, data: Data) -> Result<Written, StoreError> {
    let mut frames = Frames::new(&BufferPool::default(), data.length);
    data.bytes().chunks(50_000).for_each(|piece| frames.append(piece));
    let sealed = frames.seal(reservation.block, crc32c(data.bytes()))?;
    reservation.write(&sealed)
}

fn commit(store: &Store, written: Written) -> Result<(), StoreError> {
    store.commit(&Batch { puts: vec![written], ..Batch::default() })?.remove(0)
}

fn put(store: &Arc<Store>, id: BlockId, data: Data) -> Result<(), StoreError> {
    commit(store, write(store, id, data)?)
}

fn drop_block(store: &Store, id: BlockId) -> Result<(), StoreError> {
    store.commit(&Batch { deleted_blocks: vec![id], ..Batch::default() }).map(drop)
}

fn delete(store: &Store, blob: u64) {
    store.commit(&Batch { deleted_blobs: vec![BlobId(blob)], ..Batch::default() }).unwrap();
}

fn read(pinned: &Pinned, range: Range<u32>) -> Result<Vec<u8>, StoreError> {
    Ok(pinned.read(&range, &BufferPool::default())?.concat())
}

#[test]
fn small_blocks_take_little_more_than_their_size_and_list_in_pages() {
    let (store, folder) = new_store();
    for hundred in 0..20 {
        let puts = (0..100).map(|n| write(&store, block(1, n * 20 + hundred), data(0, 10_240)).unwrap()).collect();
        store.commit(&Batch { puts, ..Batch::default() }).unwrap();
    }
    assert_eq!(store.used_bytes(), 2000 * 12_288);
    assert!(folder.machine().taken_bytes() < 2000 * 10_240 * 3 / 2);
    let mut listed = Vec::new();
    while let page @ [_, ..] = &store.list(listed.last().copied(), 333)[..] {
        listed.extend(page.iter().map(|&(id, _)| id));
    }
    assert_eq!(listed, (0..2000).map(|index| block(1, index)).collect::<Vec<_>>());
    delete(&store, 1);
    assert_eq!((store.blocks(), store.used_bytes(), store.occupied()), (0, 0, vec![]));
}

#[test]
fn a_small_read_transfers_one_frame() {
    let (store, folder) = new_store();
    put(&store, block(1, 0), data(0, 1 << 20)).unwrap();
    folder.machine().bytes_read = 0;
    assert_eq!(read(&store.pin(block(1, 0)).unwrap(), 500_000..501_024).unwrap(), data(500_000, 1024).bytes());
    assert_eq!(folder.machine().bytes_read, 68 << 10);
}

#[test]
fn blocks_that_arrive_a_little_out_of_order_lie_in_order() {
    let store = open_standard(&SimulatedFolder::new(usize::MAX));
    let order = [0, 2, 1, 5, 3, 4, 7, 6];
    let mut reservations = order.map(|index| store.reserve(block(1, index), 60_000, Origin::Upload).unwrap());
    reservations.sort_by_key(|reservation| reservation.block);
    assert!(reservations.windows(2).all(|pair| pair[0].entry.extent().end == pair[1].entry.address));
    assert!(reservations.windows(2).all(|pair| pair[0].position() < pair[1].position()));
}

#[test]
fn a_disk_that_is_claimed_whole_fills_from_its_rim_across_restarts() {
    let folder = SimulatedFolder::new(10 << 20);
    folder.machine().positions = vec![0.5, 0.6, 0.7, 0.1, 0.2, 0.8, 0.3, 0.9, 0.95];
    let mut store = open_standard(&folder);
    store.claim_all(Duration::from_secs(60)).unwrap();
    assert_eq!((folder.spare_bytes().unwrap(), store.occupied()), (0, vec![]));
    for (index, expected) in (0..).zip([0.1, 0.2, 0.3, 0.5, 0.6, 0.7]) {
        // With its checksums this is 1 MiB.
        put(&store, block(index, 0), data(0, (1 << 20) - 64)).unwrap();
        assert_eq!(store.pin(block(index, 0)).unwrap().transfer(&(0..1)).0, expected);
        assert_eq!(store.occupied().len() as u64, index + 1);
        if index % 2 == 1 {
            store = open_standard(&folder);
        }
    }
}

#[test]
fn on_a_full_file_system_reads_deletes_and_restarts_work_and_freed_space_merges() {
    let folder = SimulatedFolder::new(5 << 20);
    let store = open_standard(&folder);
    let stored = (1..).take_while(|&blob| put(&store, block(blob, 0), data(0, 4000)).is_ok()).count() as u64;
    assert!(matches!(put(&store, block(9999, 0), data(0, 4000)), Err(StoreError::NoSpace)));
    assert!(stored > 400 && folder.spare_bytes().unwrap() == 0, "{stored}");
    let (store, mut has_compacted) = (open_standard(&folder), false);
    assert_eq!(read(&store.pin(block(stored, 0)).unwrap(), 0..4000).unwrap(), data(0, 4000).bytes());
    for blob in (1..=stored).step_by(2).chain((2..=stored).step_by(2)) {
        has_compacted |= store.needs_compaction();
        delete(&store, blob);
    }
    assert!(has_compacted);
    put(&store, block(9999, 0), data(0, 1 << 20)).unwrap();
}

#[test]
fn a_failed_sync_ends_changes_for_good_but_not_reads() {
    let (store, folder) = new_store();
    put(&store, block(1, 0), data(0, 10)).unwrap();
    let [first, second] = [1, 2].map(|index| write(&store, block(1, index), data(0, 10)).unwrap());
    folder.machine().fails_after = Some(0);
    assert!(matches!(commit(&store, first), Err(StoreError::Failed(_))));
    folder.machine().fails_after = None;
    assert!(matches!(commit(&store, second), Err(StoreError::Failed(_))));
    assert_eq!(store.blocks(), 1);
    assert_eq!(read(&store.pin(block(1, 0)).unwrap(), 0..10).unwrap(), data(0, 10).bytes());
}

#[test]
fn a_write_that_a_delete_overtakes_leaves_nothing() {
    let store = open_standard(&SimulatedFolder::new(usize::MAX));
    let written = write(&store, block(1, 0), data(0, 10)).unwrap();
    delete(&store, 1);
    assert!(matches!(commit(&store, written), Err(StoreError::DeletedMeanwhile(_))));
    assert_eq!(store.occupied(), []);
}

#[test]
fn a_sound_frame_in_the_wrong_place_is_damage() {
    let (store, folder) = new_store();
    [0, 1].into_iter().for_each(|index| put(&store, block(1, index), data(index as usize, 100)).unwrap());
    folder.machine().files.get_mut("data.00000").unwrap().cached.copy_within(..4096, 4096);
    assert!(matches!(read(&store.pin(block(1, 1)).unwrap(), 0..1), Err(StoreError::Damaged(_))));
}

#[test]
fn a_bad_sector_marks_its_copy_and_counts_against_the_disk_once() {
    let (store, folder) = new_store();
    put(&store, block(1, 0), data(0, 100)).unwrap();
    let copy = store.pin(block(1, 0)).unwrap();
    let fail = |errno| {
        folder.machine().read_error = Some(errno);
        let Err(StoreError::Io(error)) = read(&copy, 0..1) else { panic!("it was read") };
        (Errno::from_io_error(&error), copy.is_damaged())
    };
    assert_eq!(fail(Errno::NOMEM), (Some(Errno::NOMEM), false));
    assert_eq!(fail(Errno::NODATA), (Some(Errno::NODATA), true));
    assert_eq!(fail(Errno::NODATA), (None, true));
}

#[test]
fn the_rest_of_a_torn_batch_never_comes_back() {
    let (store, folder) = new_store();
    let puts = (0..300).map(|index| write(&store, block(1, index), data(0, 1)).unwrap()).collect();
    // The data is synced and the index written, but not synced.
    folder.machine().fails_after = Some(2);
    store.commit(&Batch { puts, ..Batch::default() }).unwrap_err();
    folder.machine().fails_after = None;
    folder.machine().files.get_mut("index.1").unwrap().flip_bit(4096 + 100);
    let store = open_standard(&folder);
    assert_eq!(store.blocks(), 0);
    put(&store, block(2, 0), data(0, 1)).unwrap();
    folder.machine().cut_power(&mut StdRng::seed_from_u64(0));
    let index = &folder.machine().files["index.1"].cached[3 * 4096..4 * 4096].to_vec();
    assert!(page::decode(index).unwrap().is_none());
    assert_eq!(open_standard(&folder).blocks(), 1);
}

#[test]
fn a_newer_index_is_refused_and_nothing_is_overwritten() {
    let folder = SimulatedFolder::new(usize::MAX);
    put(&open(&folder).unwrap(), block(1, 0), data(0, 10)).unwrap();
    let mut machine = folder.machine();
    let head = &mut machine.files.get_mut("index.1").unwrap().cached[..4096];
    head[8] = 2;
    let checksum = crc32c(&head[4..]);
    head[..4].copy_from_slice(&checksum.to_le_bytes());
    let before = machine.files.clone();
    drop(machine);
    assert!(matches!(open(&folder), Err(StoreError::TooNew)));
    assert!(folder.machine().files.iter().all(|(name, file)| file.cached == before[name].cached));
}
