//! Making room by moving blocks: single cases, and a model of a disk's whole life with dirty reboots.

use std::collections::{BTreeMap, BTreeSet};

use rand::{Rng, seq::IteratorRandom};

use super::*;

const DISK_PAGES: u32 = 768;
const DISK_BYTES: u64 = DISK_PAGES as u64 * PAGE_BYTES;
/// Such a disk has three data files, each with an end that blocks cannot cross.
const GEOMETRY: Geometry = Geometry { file_bytes: 1 << 20, log_slack_pages: 64, ..SMALL };
const SEEDS: u64 = 12;

/// The length of a block that takes so many pages.
fn pages(count: u32) -> u32 {
    count * PAGE_BYTES as u32 - 100
}

/// What a test may do in the middle of a compaction.
pub(super) enum Moment {
    /// These blocks have been copied, and are about to be committed.
    Copied(Vec<BlockId>),
    /// Nothing can go on until reads have ended.
    Waiting,
}

fn move_all(store: &Store, moves: Vec<Move>, meanwhile: &mut impl FnMut(Moment)) -> Result<(), StoreError> {
    let mut batch = Batch::default();
    for Move { source, target } in moves {
        let Entry { length, checksum, .. } = source.entry;
        let Ok(bytes) = read(&source, 0..length) else { continue };
        let mut frames = Frames::new(&BufferPool::default(), length);
        frames.append(&bytes);
        batch.puts.push(target.write(&frames.seal(source.block, checksum)?)?);
    }
    meanwhile(Moment::Copied(batch.puts.iter().map(|put| put.0.block).collect()));
    store.commit(&batch).map(drop)
}

/// Does what a disk's compactor does, without a queue.
pub(super) fn make_room(
    store: &Arc<Store>,
    need: SpaceRequest,
    surveys: &mut Surveys,
    meanwhile: &mut impl FnMut(Moment),
) -> Result<Reservation, StoreError> {
    for _ in 0..100 {
        let mut compaction = match store.plan_compaction(need, surveys, true) {
            Ok(compaction) => compaction,
            Err(NoPlan::Full) => return Err(StoreError::NoSpace),
            Err(NoPlan::Blocked) => {
                meanwhile(Moment::Waiting);
                continue;
            }
        };
        if compaction.scratch_bytes > 0 {
            store.resize_scratch(compaction.scratch_bytes)?;
        }
        for steps in 0.. {
            assert!(steps < 10_000, "the compaction is stuck");
            match compaction.step() {
                Step::Move(moves) => move_all(store, moves, meanwhile)?,
                Step::Wait => meanwhile(Moment::Waiting),
                Step::Failed => break,
                Step::Done(reservation) => return Ok(reservation),
            }
        }
    }
    panic!("no plan was carried out");
}

/// Empties the scratch file, and returns whether it held a block. Nothing may be reading there.
pub(super) fn empty_scratch(store: &Arc<Store>) -> bool {
    let left_in_scratch = store.left_in_scratch().map(|(source, need)| {
        let target = store.try_reserve_for(need).expect("the place that it left is free");
        move_all(store, vec![Move { source, target }], &mut |_| ()).unwrap();
    });
    if store.has_idle_scratch() {
        store.resize_scratch(0).unwrap();
    }
    left_in_scratch.is_some()
}

pub(super) fn need(block: BlockId, length: u32) -> SpaceRequest {
    SpaceRequest { block, length, origin: Origin::Upload, band: None }
}

/// A disk that is exactly full of blocks with these numbers of pages, from which the negative ones are then deleted.
fn laid_out(layout: &[i32]) -> (Arc<Store>, SimulatedFolder) {
    let folder = SimulatedFolder::new(usize::MAX);
    let bytes = layout.iter().map(|count| u64::from(count.unsigned_abs()) * PAGE_BYTES).sum();
    let store = Store::open(folder.clone(), Geometry::STANDARD, Some(bytes)).unwrap();
    for (index, count) in (0..).zip(layout) {
        put(&store, block(1, index), data(index as usize, pages(count.unsigned_abs()))).unwrap();
    }
    let holes = (0..).zip(layout).filter(|(_, count)| **count < 0);
    holes.for_each(|(index, _)| drop_block(&store, block(1, index)).unwrap());
    (store, folder)
}

/// Makes room for so many pages, and returns the indexes of the blocks that moved, once for each move.
fn moves_for(store: &Arc<Store>, count: u32) -> Result<Vec<u32>, StoreError> {
    let mut moved = Vec::new();
    let mut note = |moment| match moment {
        Moment::Copied(blocks) => moved.extend(blocks.iter().map(|block| block.index)),
        Moment::Waiting => panic!("nothing is being read"),
    };
    make_room(store, need(block(2, 0), pages(count)), &mut Surveys::default(), &mut note)?;
    Ok(moved)
}

#[test]
fn the_fewest_bytes_move() {
    let cases: [(&[i32], u32, &[u32]); 5] = [
        // One short block is in the way, and fits in another hole.
        (&[9, -3, 9, -3, 1, -3, 9, -1, 9], 7, &[4]),
        // No other hole is left, so the blocks close up.
        (&[9, -3, 2, -3, 9], 6, &[2]),
        // The block is longer than any hole, so it goes by way of the scratch file.
        (&[9, -3, 5, -3, 9, -1], 6, &[2, 2]),
        // The hole is at the end of the file, and can only grow downwards.
        (&[-2, 30, 2, -5], 7, &[2]),
        (&[9, -8, 9], 7, &[]),
    ];
    for (layout, count, moved) in cases {
        assert_eq!(moves_for(&laid_out(layout).0, count).unwrap(), moved, "{layout:?}");
    }
}

#[test]
fn nothing_moves_when_too_little_is_free() {
    let (store, folder) = laid_out(&[4, -3, 1, -3, 4]);
    folder.machine().fails_after = Some(0);
    assert!(matches!(moves_for(&store, 7), Err(StoreError::NoSpace)));
    assert!(store.try_reserve(block(2, 0), pages(3), Origin::Upload).is_some(), "the trials gave the holes back");
}

#[test]
fn a_damaged_copy_keeps_its_place_and_its_mark() {
    let (store, folder) = laid_out(&[-3, 1, -3, 20, -3, 2, -3]);
    folder.machine().files.get_mut("data.00000").unwrap().flip_bit(3 * 4096 + 7);
    assert_eq!(moves_for(&store, 7).unwrap(), [5]);
    let copy = store.pin(block(1, 1)).unwrap();
    assert!(copy.is_damaged() && copy.entry.address == 3 * PAGE_BYTES);
}

#[test]
fn a_write_in_progress_is_waited_for() {
    let (store, _) = laid_out(&[-3, -1, -3]);
    let [first, middle] = [3, 1].map(|count| write(&store, block(3, count), data(0, pages(count))).unwrap());
    drop(first);
    let plan = || store.plan_compaction(need(block(2, 0), pages(6)), &mut Surveys::default(), true).map(drop);
    assert_eq!(plan(), Err(NoPlan::Blocked));
    commit(&store, middle).unwrap();
    assert_eq!(plan(), Ok(()));
}

#[test]
fn blocks_stay_in_their_bands_and_room_is_made_in_the_right_one() {
    for scheme in [PlatterScheme::Sequential, PlatterScheme::Constrained] {
        let store = Store::open(SimulatedFolder::new(usize::MAX), Geometry::STANDARD, Some(DISK_BYTES)).unwrap();
        divide(&store, scheme, "0-31/4");
        (0..DISK_PAGES / 2).for_each(|index| put(&store, block(0, index), data(0, pages(2))).unwrap());
        (0..DISK_PAGES / 2)
            .filter(|index| index / 4 % 2 == 0)
            .for_each(|index| drop_block(&store, block(0, index)).unwrap());
        let (surveys, band_of) = (&mut Surveys::default(), |address| address / (DISK_BYTES / 4));
        for index in 0..32 {
            let room = make_room(&store, need(block(1, index), pages(9)), surveys, &mut |_| ()).unwrap();
            commit(&store, fill(room, data(0, pages(9))).unwrap()).unwrap();
        }
        for (id, entry) in store.list(None, usize::MAX) {
            assert_eq!(band_of(entry.address), u64::from(id.index % 4), "{scheme}: block {id}");
        }
        let replica = SpaceRequest { band: Some(3), ..need(block(1, 0), pages(9)) };
        assert_eq!(band_of(make_room(&store, replica, surveys, &mut |_| ()).unwrap().entry.address), 3);
    }
}

/// A disk, and what it should hold.
struct DiskModel {
    folder: SimulatedFolder,
    store: Arc<Store>,
    has_bands: bool,
    surveys: Surveys,
    model: BTreeMap<BlockId, Data>,
    readers: Vec<(Pinned, Data)>,
    random: StdRng,
    next_index: u32,
    reached: BTreeSet<&'static str>,
}

fn open_for_model(folder: &SimulatedFolder, has_bands: bool) -> Arc<Store> {
    let store = Store::open(folder.clone(), GEOMETRY, Some(DISK_BYTES)).unwrap();
    if has_bands {
        divide(&store, PlatterScheme::Fixb, "0-9,10-19,24-31");
    }
    store
}

fn finish_reads(readers: &mut Vec<(Pinned, Data)>) {
    for (pinned, data) in readers.drain(..) {
        assert!(read(&pinned, 0..data.length).unwrap() == data.bytes(), "a read in flight was overwritten");
    }
}

impl DiskModel {
    fn new(seed: u64) -> Self {
        let (folder, has_bands) = (SimulatedFolder::new(usize::MAX), seed % 3 == 2);
        let (store, random) = (open_for_model(&folder, has_bands), StdRng::seed_from_u64(seed));
        let (surveys, model, readers, reached) = Default::default();
        Self { folder, store, has_bands, surveys, model, readers, random, next_index: 0, reached }
    }

    fn check(&mut self) {
        finish_reads(&mut self.readers);
        if empty_scratch(&self.store) {
            self.reached.insert("a block was left in the scratch file");
        }
        assert!(self.store.list(None, usize::MAX).iter().map(|(id, _)| id).eq(self.model.keys()));
        for (&id, data) in &self.model {
            assert!(read(&self.store.pin(id).unwrap(), 0..data.length).unwrap() == data.bytes());
        }
        self.store.table().check_invariants(self.store.claimed_bytes());
        let occupied_bytes: u64 = self.store.occupied().iter().map(|(_, bytes)| bytes).sum();
        assert_eq!(occupied_bytes, self.store.used_bytes(), "space has leaked");
        let machine = self.folder.machine();
        let data_files = machine.files.iter().filter(|(name, _)| name.starts_with("data"));
        assert!(data_files.map(|(_, file)| file.cached.len() as u64).sum::<u64>() <= DISK_BYTES);
        drop(machine);
        if self.has_bands {
            let in_bands: u64 = self.store.band_spaces().iter().map(|band| band.used_bytes).sum();
            assert_eq!(in_bands, self.store.used_bytes(), "a block lies in an eliminated zone");
        }
    }

    /// Moves blocks while others read, drop and replace them, or until the power is cut.
    fn compact(&mut self, need: SpaceRequest) -> Result<Reservation, StoreError> {
        let Self { folder, store, model, readers, random, reached, surveys, .. } = self;
        let fails_after = random.random_bool(0.15).then(|| random.random_range(0..14));
        folder.machine().fails_after = fails_after;
        let mut meanwhile = |moment| match moment {
            Moment::Waiting => {
                reached.extend((!readers.is_empty()).then_some("a read was waited for"));
                finish_reads(readers);
            }
            Moment::Copied(blocks) => {
                let Some(id) = blocks.into_iter().choose(random).filter(|id| model.contains_key(id)) else { return };
                match random.random_range(0..12) {
                    0 if fails_after.is_none() => {
                        drop_block(store, id).unwrap();
                        model.remove(&id);
                        reached.insert("a moving block was dropped");
                    }
                    1 if fails_after.is_none() => {
                        let other = data(random.random_range(0..1000), 10);
                        let Some(space) = store.try_reserve(id, other.length, Origin::Copy) else { return };
                        commit(store, fill(space, other).unwrap()).unwrap();
                        model.insert(id, other);
                        reached.insert("a moving block was replaced");
                    }
                    2..6 => readers.push((store.pin(id).unwrap(), model[&id])),
                    _ => {}
                }
            }
        };
        let outcome = make_room(store, need, surveys, &mut meanwhile);
        folder.machine().fails_after = None;
        outcome
    }

    /// Returns false once the disk is full.
    fn put(&mut self, count: u32) -> bool {
        self.next_index += 1;
        let (id, data) = (block(1, self.next_index), data(self.random.random_range(0..1000), pages(count)));
        match self.store.reserve(id, data.length, Origin::Upload).or_else(|_| self.compact(need(id, data.length))) {
            Ok(room) => {
                commit(&self.store, fill(room, data).unwrap()).unwrap();
                self.model.insert(id, data);
            }
            Err(StoreError::NoSpace) => {
                let fill = self.store.used_bytes() as f64 / self.store.capacity_bytes(&[]).unwrap() as f64;
                assert!(fill > 0.9, "a block of {count} pages was refused at {fill}");
                return false;
            }
            Err(_) => {
                self.readers.clear();
                if self.random.random_bool(0.8) {
                    self.folder.machine().cut_power(&mut self.random);
                }
                (self.store, self.surveys) = (open_for_model(&self.folder, self.has_bands), Surveys::default());
                self.reached.insert("a compaction was cut short");
                self.check();
            }
        }
        true
    }

    /// Fills the disk with blocks of a few lengths, and then deletes some.
    fn age(&mut self) {
        let counts: Vec<_> = (0..self.random.random_range(1..4)).map(|_| self.random.random_range(2..=17)).collect();
        loop {
            let count = counts[self.random.random_range(0..counts.len())];
            if !self.put(count) {
                break;
            }
        }
        self.check();
        // Deleting only the short ones leaves holes that no other block fits in.
        let most_length = if self.random.random() { u32::MAX } else { pages(self.random.random_range(4..17)) };
        let odds = self.random.random_range(0.2..1.0);
        let deleted = self.model.extract_if(.., |_, data| data.length <= most_length && self.random.random_bool(odds));
        let deleted: Vec<_> = deleted.map(|(id, _)| id).collect();
        for blocks in deleted.chunks(GEOMETRY.batch_records) {
            self.store.commit(&Batch { deleted_blocks: blocks.to_vec(), ..Batch::default() }).unwrap();
        }
    }
}

/// `CAPSTAN_COMPACTION_SEEDS` searches further.
#[test]
fn a_disk_fills_to_nine_tenths_after_any_history_and_loses_nothing() {
    let seeds = std::env::var("CAPSTAN_COMPACTION_SEEDS").map_or(SEEDS, |text| text.parse().unwrap());
    let mut reached = BTreeSet::new();
    for seed in 0..seeds {
        println!("seed {seed}");
        let mut disk = DiskModel::new(seed);
        (0..8).for_each(|_| disk.age());
        reached.append(&mut disk.reached);
    }
    let rare_paths = [
        "a block was left in the scratch file",
        "a compaction was cut short",
        "a moving block was dropped",
        "a moving block was replaced",
        "a read was waited for",
    ];
    assert_eq!(reached, rare_paths.into());
}

#[test]
fn disks_on_one_file_system_do_not_count_its_room_twice() {
    let folder = SimulatedFolder::new(100 << 20);
    let store = open_standard(&folder);
    let spare_bytes = folder.spare_bytes().unwrap();
    let capacities =
        [&[][..], &[u64::MAX], &[1000], &[u64::MAX, 1000]].map(|sharers| store.capacity_bytes(sharers).unwrap());
    assert_eq!(capacities, [spare_bytes, spare_bytes / 2, spare_bytes - 1000, (spare_bytes - 1000) / 2]);
}
