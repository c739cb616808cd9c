//! Checks the store against a map, through generated operations, power cuts and flipped bits.

use std::{
    cell::RefCell,
    collections::{BTreeMap, BTreeSet},
};

use proptest::{
    collection::vec,
    prelude::*,
    test_runner::{Config, RngSeed, TestError, TestRunner},
};

use super::{
    compaction::{Moment, empty_scratch, make_room, need},
    *,
};

type Outcome = Result<(), TestCaseError>;

#[derive(Clone, Debug)]
enum Operation {
    /// With a fuse, the device goes away after that many more writes and syncs, and the node restarts.
    Commit {
        puts: Vec<(BlockId, Data)>,
        blobs: Vec<u64>,
        blocks: Vec<BlockId>,
        fails_after: Option<(u32, Restart)>,
    },
    /// Enough tiny blocks of blob 9 to fill several pages of the index.
    CommitMany(Option<(u32, Restart)>),
    /// Moves blocks to make a hole that is so many bytes longer than the longest, and writes over it.
    MakeRoom(u32, Option<(u32, Restart)>),
    WriteAndAbandon(BlockId, Data),
    Read(BlockId, u32, u32),
    Pin(BlockId),
    ReadPinned,
    FlipDataBit(BlockId, u32),
    FlipIndexBit(u32),
    Restart(Restart),
}

#[derive(Clone, Copy, Debug)]
enum Restart {
    /// The page cache survives.
    Kill,
    PowerCut(u64),
}

fn operation() -> impl Strategy<Value = Operation> {
    let id = || (1..4_u64, 0..4_u32).prop_map(|(blob, index)| block(blob, index));
    let length = || prop_oneof![1..9000_u32, 65_535..65_538_u32, 131_000..140_000_u32];
    let data = || prop_oneof![Just(data(0, 70_000)), (0..1000_usize, length()).prop_map(|(at, n)| data(at, n))];
    let restart = || prop_oneof![1 => Just(Restart::Kill), 3 => any::<u64>().prop_map(Restart::PowerCut)];
    let blobs = prop_oneof![3 => Just(vec![]), 1 => vec(1..4_u64, 1..3), 1 => Just(vec![9])];
    let changes =
        (vec((id(), data()), 0..4), blobs, vec(id(), 0..2), prop::option::weighted(0.3, (0..12_u32, restart())));
    prop_oneof![
        20 => changes.prop_map(|(puts, blobs, blocks, fails_after)| Operation::Commit { puts, blobs, blocks, fails_after }),
        1 => prop::option::of((0..8_u32, restart())).prop_map(Operation::CommitMany),
        4 => (1..30_000_u32, prop::option::of((0..8_u32, restart()))).prop_map(|(more, fails_after)| Operation::MakeRoom(more, fails_after)),
        2 => (id(), data()).prop_map(|(id, data)| Operation::WriteAndAbandon(id, data)),
        6 => (id(), any::<u32>(), any::<u32>()).prop_map(|(id, start, length)| Operation::Read(id, start, length)),
        4 => id().prop_map(Operation::Pin),
        2 => Just(Operation::ReadPinned),
        3 => (id(), any::<u32>()).prop_map(|(id, at)| Operation::FlipDataBit(id, at)),
        2 => any::<u32>().prop_map(Operation::FlipIndexBit),
        2 => restart().prop_map(Operation::Restart),
    ]
}

#[derive(Clone, Copy, PartialEq)]
struct Held {
    data: Data,
    damaged_chunk: Option<u32>,
}

struct Harness<'a> {
    folder: SimulatedFolder,
    store: Arc<Store>,
    model: BTreeMap<BlockId, Held>,
    pinned: Vec<(Pinned, Held)>,
    reached: &'a mut BTreeSet<&'static str>,
}

fn check_read(pinned: &Pinned, copy: Held, range: Range<u32>) -> Outcome {
    let touched = range.start / CHUNK_BYTES..range.end.div_ceil(CHUNK_BYTES);
    let is_damaged = copy.damaged_chunk.is_some_and(|chunk| touched.contains(&chunk));
    match read(pinned, range.clone()) {
        Ok(bytes) => prop_assert!(!is_damaged && bytes == copy.data.bytes()[range.start as usize..range.end as usize]),
        Err(error) => prop_assert!(is_damaged && matches!(error, StoreError::Damaged(_)), "{error}"),
    }
    Ok(())
}

impl Harness<'_> {
    fn check_listing(&self, store: &Store) -> Outcome {
        store.table().check_invariants(store.claimed_bytes());
        let listed = store.list(None, usize::MAX).into_iter().map(|(id, entry)| (id, entry.length));
        prop_assert!(listed.eq(self.model.iter().map(|(&id, copy)| (id, copy.data.length))), "the blocks differ");
        let used_bytes: u64 = self.model.values().map(|copy| u64::from(stored_bytes(copy.data.length))).sum();
        prop_assert_eq!(store.used_bytes(), used_bytes);
        Ok(())
    }

    /// Blocks in `unsure` may be in any of the states listed there; the rest must be as acknowledged.
    fn restart(&mut self, restart: Restart, unsure: BTreeMap<BlockId, Vec<Option<Held>>>) -> Outcome {
        self.pinned.clear();
        self.folder.machine().fails_after = None;
        if let Restart::PowerCut(seed) = restart {
            self.folder.machine().cut_power(&mut StdRng::seed_from_u64(seed));
        }
        self.store = open(&self.folder).map_err(|error| TestCaseError::fail(error.to_string()))?;
        let damage = &self.store.index_damage;
        prop_assert!(damage.is_none(), "a restart was taken for damage: {damage:?}");
        for (id, states) in unsure {
            let pinned = self.store.pin(id);
            let found = states.iter().position(|state| match (&pinned, state) {
                (Some(pinned), Some(copy)) => {
                    let whole = 0..copy.data.length;
                    pinned.entry.checksum == crc32c(copy.data.bytes()) && check_read(pinned, *copy, whole).is_ok()
                }
                (pinned, state) => pinned.is_none() && state.is_none(),
            });
            let found = found.ok_or_else(|| TestCaseError::fail(format!("block {id} is neither old nor new")))?;
            self.reached.insert(if found == 0 { "cut commit lost" } else { "cut commit kept" });
            self.set(id, states[found]);
        }
        self.check_listing(&self.store)?;
        self.model
            .iter()
            .try_for_each(|(&id, &copy)| check_read(&self.store.pin(id).unwrap(), copy, 0..copy.data.length))
    }

    fn set(&mut self, id: BlockId, state: Option<Held>) {
        match state {
            Some(copy) => self.model.insert(id, copy),
            None => self.model.remove(&id),
        };
    }

    fn commit(&mut self, puts: &[(BlockId, Data)], mut batch: Batch, fails_after: Option<(u32, Restart)>) -> Outcome {
        let (mut history, mut conflicts) = (BTreeMap::<_, Vec<_>>::new(), Vec::new());
        let mut change = |harness: &mut Self, id, state| {
            history.entry(id).or_insert_with(|| vec![harness.model.get(&id).copied()]).push(state);
            harness.set(id, state);
        };
        for &(id, data) in puts {
            let Ok(written) = write(&self.store, id, data) else {
                self.reached.insert("full");
                continue;
            };
            batch.puts.push(written);
            let old = self.model.get(&id).copied();
            conflicts.push(old.is_some_and(|old| old.data.bytes() != data.bytes()));
            if conflicts.ends_with(&[false]) {
                self.reached.extend(old.and_then(|old| old.damaged_chunk).map(|_| "repair"));
                change(self, id, Some(Held { data, damaged_chunk: None }));
            }
        }
        let is_deleted = |id: &BlockId| batch.deleted_blobs.contains(&id.blob) || batch.deleted_blocks.contains(id);
        for id in self.model.keys().copied().filter(is_deleted).collect::<Vec<_>>() {
            change(self, id, None);
        }
        let is_compacting = self.store.needs_compaction();
        self.folder.machine().fails_after = fails_after.map(|(fails_after, _)| fails_after);
        match self.store.commit(&batch) {
            Ok(outcomes) => {
                let is_as_expected = |(outcome, &conflicts): (&Result<(), StoreError>, &bool)| match outcome {
                    Ok(()) => !conflicts,
                    Err(error) => conflicts && matches!(error, StoreError::Conflict(_)),
                };
                prop_assert!(outcomes.iter().zip(&conflicts).all(is_as_expected), "{outcomes:?}");
                history.clear();
            }
            Err(error) => {
                prop_assert!(fails_after.is_some() && self.store.failure().is_some(), "{error}");
                self.reached.extend(is_compacting.then_some("cut compaction"));
            }
        }
        match fails_after {
            Some((_, restart)) => self.restart(restart, history),
            None => self.check_listing(&self.store),
        }
    }

    /// Whatever becomes of the moves, every block stays as it was.
    fn make_room(&mut self, more_bytes: u32, fails_after: Option<(u32, Restart)>) -> Outcome {
        let longest = self.store.table().free.extents().map(|hole| hole.end - hole.start).max();
        let (length, mut reads) = (longest.unwrap_or(0) as u32 + more_bytes, Ok(()));
        let mut meanwhile = |moment| match moment {
            Moment::Copied(_) => _ = self.reached.insert("move"),
            Moment::Waiting => {
                let mut finish = |(pinned, copy): (Pinned, Held)| check_read(&pinned, copy, 0..copy.data.length);
                reads = reads.clone().and(self.pinned.drain(..).try_for_each(&mut finish));
            }
        };
        self.folder.machine().fails_after = fails_after.map(|(fails_after, _)| fails_after);
        let room = make_room(&self.store, need(block(8, 0), length), &mut Surveys::default(), &mut meanwhile);
        let is_cut = !matches!(room, Ok(_) | Err(StoreError::NoSpace));
        prop_assert!(fails_after.is_some() || !is_cut);
        drop(room.and_then(|room| fill(room, data(0, length))));
        self.reached.extend(is_cut.then_some("cut move"));
        if let Some((_, restart)) = fails_after {
            self.restart(restart, BTreeMap::new())?;
        }
        empty_scratch(&self.store);
        reads.and(self.check_listing(&self.store))
    }

    fn apply(&mut self, operation: Operation) -> Outcome {
        match operation {
            Operation::Commit { puts, blobs, blocks, fails_after } => {
                let deleted_blobs = blobs.into_iter().map(BlobId).collect();
                self.commit(&puts, Batch { puts: Vec::new(), deleted_blobs, deleted_blocks: blocks }, fails_after)?;
            }
            Operation::CommitMany(fails_after) => {
                let puts: Vec<_> = (0..140).map(|index| (block(9, index), data(index as usize, 9))).collect();
                self.commit(&puts, Batch::default(), fails_after)?;
            }
            Operation::MakeRoom(more_bytes, fails_after) => self.make_room(more_bytes, fails_after)?,
            Operation::WriteAndAbandon(id, data) => drop(write(&self.store, id, data)),
            Operation::Read(id, start, length) => {
                if let Some(&copy) = self.model.get(&id) {
                    let start = start % copy.data.length;
                    let end = start + 1 + length % (copy.data.length - start);
                    check_read(&self.store.pin(id).unwrap(), copy, start..end)?;
                }
            }
            Operation::Pin(id) => self.pinned.extend(self.store.pin(id).zip(self.model.get(&id).copied())),
            Operation::ReadPinned => {
                for (pinned, copy) in self.pinned.drain(..) {
                    self.reached.extend((!self.model.contains_key(&pinned.block)).then_some("read of a deleted block"));
                    check_read(&pinned, copy, 0..copy.data.length)?;
                }
            }
            Operation::FlipDataBit(id, at) => {
                if let Some(copy) = self.model.get_mut(&id).filter(|copy| copy.damaged_chunk.is_none()) {
                    let at = at % (copy.data.length + 4 * copy.data.length.div_ceil(CHUNK_BYTES));
                    copy.damaged_chunk = Some(at / (CHUNK_BYTES + 4));
                    self.pinned.retain(|(pinned, _)| pinned.block != id);
                    let address = self.store.pin(id).unwrap().entry.address + u64::from(at);
                    let name = format!("data.{:05}", data::file_number(address));
                    self.folder.machine().files.get_mut(&name).unwrap().flip_bit(data::offset(address) as usize);
                }
            }
            Operation::FlipIndexBit(at) => {
                let damaged = self.folder.copy();
                let name = index_files::NAMES[at as usize % 2];
                damaged.machine().files.get_mut(name).unwrap().flip_bit(at as usize / 2 % 32_768);
                let store = open(&damaged).unwrap();
                self.check_listing(&store)?;
                self.reached.extend(store.index_damage.as_ref().map(|_| "damaged index"));
            }
            Operation::Restart(restart) => self.restart(restart, BTreeMap::new())?,
        }
        Ok(())
    }
}

/// Returns the rare paths that were reached. `PROPTEST_CASES` and `PROPTEST_RNG_SEED` search further.
fn explore(dropped_syncs: Option<&'static str>) -> Result<BTreeSet<&'static str>, TestError<Vec<Operation>>> {
    let mut config = Config { failure_persistence: None, ..Config::default() };
    if config.rng_seed == RngSeed::Random {
        config.rng_seed = RngSeed::Fixed(1);
    }
    if std::env::var_os("PROPTEST_CASES").is_none() {
        config.cases = 96;
    }
    if dropped_syncs.is_some() {
        config.max_shrink_iters = 0;
    }
    let reached = RefCell::new(BTreeSet::new());
    TestRunner::new(config).run(&vec(operation(), 1..60), |operations| {
        let folder = SimulatedFolder::new(usize::MAX);
        let (store, reached) = (open(&folder).unwrap(), &mut *reached.borrow_mut());
        folder.machine().dropped_syncs = dropped_syncs;
        let mut harness = Harness { folder, store, model: BTreeMap::new(), pinned: Vec::new(), reached };
        operations.into_iter().try_for_each(|operation| harness.apply(operation))?;
        harness.pinned.clear();
        let occupied_bytes: u64 = harness.store.occupied().iter().map(|(_, bytes)| bytes).sum();
        prop_assert_eq!(occupied_bytes, harness.store.used_bytes(), "space has leaked");
        harness.restart(Restart::PowerCut(0), BTreeMap::new())
    })?;
    Ok(reached.into_inner())
}

#[test]
fn the_store_behaves_like_a_map() {
    let rare_paths = [
        "cut commit kept",
        "cut commit lost",
        "cut compaction",
        "cut move",
        "damaged index",
        "full",
        "move",
        "read of a deleted block",
        "repair",
    ];
    assert_eq!(explore(None).unwrap(), rare_paths.into());
}

#[test]
fn the_model_catches_a_dropped_sync() {
    for files in ["data", "index"] {
        assert!(matches!(explore(Some(files)), Err(TestError::Fail(..))), "{files}");
    }
}
