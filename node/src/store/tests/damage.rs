//! Damages every page and every file of a store that has had a long history.

use std::collections::BTreeMap;

use rand::{Rng, seq::IteratorRandom};

use super::{simulated::Content, *};
use crate::store::{mirror::MIRROR_NAME, page::Record, stamp::STAMP_NAME};

const AMPLE_TIME: Duration = Duration::from_secs(600);
const ROOMY: Geometry = Geometry { file_bytes: 1 << 20, log_slack_pages: 24, ..SMALL };
/// Around the sizes at which the scan tells a block by other signatures.
const LENGTHS: [u32; 10] = [1, 700, 4092, 4094, 9000, 65_535, 65_536, 100_000, 131_072, 330_000];

type Blocks = BTreeMap<BlockId, Data>;

fn reopen(folder: &SimulatedFolder) -> Arc<Store> {
    Store::open(folder.clone(), ROOMY, None).unwrap()
}

/// A store, and copies of its folder from the last compaction's either side.
struct History {
    folder: SimulatedFolder,
    earlier: [SimulatedFolder; 2],
    blocks: Blocks,
}

impl History {
    /// Deletes and replacements free space that later blocks take.
    fn new(seed: u64) -> Self {
        let (folder, random) = (SimulatedFolder::new(usize::MAX), &mut StdRng::seed_from_u64(seed));
        let (store, mut blocks, mut earlier) = (reopen(&folder), Blocks::new(), Vec::new());
        for step in 0..104 {
            let old = blocks.keys().copied().choose(random);
            match (random.random_range(0..10), old) {
                (0..2, Some(old)) => {
                    delete(&store, old.blob.0);
                    blocks.retain(|id, _| id.blob != old.blob);
                }
                (2, Some(old)) => {
                    drop_block(&store, old).unwrap();
                    blocks.remove(&old);
                }
                (3..5, Some(old)) => put(&store, old, blocks[&old]).unwrap(),
                _ => {
                    let id = block(1 + step / 2, step as u32 % 2);
                    let content = data(step as usize * 1000, LENGTHS[random.random_range(0..LENGTHS.len())]);
                    put(&store, id, content).unwrap();
                    blocks.insert(id, content);
                }
            }
            earlier.extend([30, 92].contains(&step).then(|| folder.copy()));
        }
        Self { folder, earlier: earlier.try_into().ok().unwrap(), blocks }
    }

    /// The file in use, and the records in each page of its log.
    fn log(&self) -> (&'static str, Vec<Vec<Record>>) {
        let machine = self.folder.machine();
        let pages = |name: &str| machine.files[name].cached.chunks(PAGE).map(|bytes| page::decode(bytes).unwrap());
        let name = index_files::NAMES.into_iter().find(|name| pages(name).next().unwrap().is_some()).unwrap();
        let id = pages(name).next().unwrap().unwrap().0.log;
        let log: Vec<_> = pages(name).map_while(|page| Some(page.filter(|it| it.0.log == id)?.1)).collect();
        assert!(id.generation > 2 && log.len() > 15, "{id:?} has {} pages", log.len());
        (name, log)
    }

    fn damaged(&self, names: &[&str], damage: impl Fn(&str, &mut Content)) -> SimulatedFolder {
        let folder = self.folder.copy();
        names.iter().for_each(|name| damage(name, folder.machine().files.get_mut(*name).unwrap()));
        folder
    }

    fn with_older(&self, names: &[&str], age: usize) -> SimulatedFolder {
        let older = |name: &str| self.earlier[age].machine().files.get(name).cloned().unwrap_or_default();
        self.damaged(names, |name, file| *file = older(name))
    }

    /// The acknowledged blocks that `store` does not vouch for. Each that it does must read back.
    fn missing(&self, store: &Arc<Store>) -> Vec<BlockId> {
        let is_missing = |(id, content): &(&BlockId, &Data)| {
            let Some(copy) = store.pin(**id).filter(|copy| !copy.is_damaged()) else { return true };
            assert_eq!(read(&copy, 0..content.length).unwrap(), content.bytes());
            false
        };
        self.blocks.iter().filter(is_missing).map(|(&id, _)| id).collect()
    }

    fn expect_whole(&self, folder: &SimulatedFolder) -> Option<IndexDamage> {
        let store = reopen(folder);
        assert_eq!(store.inspect(false, AMPLE_TIME).unwrap(), Default::default());
        assert_eq!((self.missing(&store), store.blocks()), (vec![], self.blocks.len()));
        store.index_damage.clone()
    }

    /// Does what a disk and the leader do after a loss of records. Returns the blocks that had to be found again.
    fn salvage(&self, folder: &SimulatedFolder) -> Vec<BlockId> {
        let (store, pool) = (reopen(folder), BufferPool::default());
        assert!(matches!(store.index_damage, Some(IndexDamage::RecordsLost(_))), "{:?}", store.index_damage);
        assert!(folder.machine().files.contains_key("index.damaged"));
        store.inspect(true, AMPLE_TIME).unwrap();
        let lost = self.missing(&store);
        store.begin_salvage().unwrap();
        assert!(matches!(write(&store, block(999, 0), data(0, 1)), Err(StoreError::Salvaging)));
        while store.scan_position().is_some() && !lost.is_empty() {
            store.scan_step(&pool).unwrap();
        }
        for &id in &lost {
            let candidates = store.candidates(id, self.blocks[&id].length, crc32c(self.blocks[&id].bytes()));
            let found = candidates.into_iter().find_map(|entry| store.examine(id, entry, &pool).unwrap());
            let found = found.unwrap_or_else(|| panic!("{id}, {:?}, was not found", self.blocks[&id]));
            store.commit(&Batch { deleted_blocks: found.stale_blocks.clone(), ..Batch::default() }).unwrap();
            commit(&store, store.adopt(&found).unwrap()).unwrap();
        }
        store.end_salvage();
        // New blocks take every hole, and must harm none that was kept or found.
        let puts = (0..150).map(|index| write(&store, block(999, index), data(0, 4000)).unwrap()).collect();
        store.commit(&Batch { puts, ..Batch::default() }).unwrap();
        let store = reopen(folder);
        assert_eq!((self.missing(&store), &store.index_damage), (vec![], &None));
        lost
    }
}

#[test]
fn damage_to_any_one_file_of_the_index_costs_nothing_and_is_repaired() {
    let history = History::new(1);
    let (in_use, log) = history.log();
    for name in index_files::NAMES.into_iter().chain([MIRROR_NAME, STAMP_NAME]) {
        let pages = log.len().min(history.folder.machine().files[name].cached.len() / PAGE);
        let flipped = (0..pages).map(|page| history.damaged(&[name], |_, file| file.flip_bit(page * PAGE + 70)));
        let cut = (0..pages).map(|page| history.damaged(&[name], |_, file| file.cached.truncate(page * PAGE + 9)));
        let removed = history.folder.copy();
        removed.machine().files.remove(name);
        let others = [history.with_older(&[name], 0), history.with_older(&[name], 1), removed];
        let mut reported = 0;
        for folder in flipped.chain(cut).chain(others) {
            reported += usize::from(history.expect_whole(&folder) == Some(IndexDamage::Repaired));
            // It is whole again, and so survives the loss of the other copy.
            folder.machine().files.remove(if name == MIRROR_NAME { in_use } else { MIRROR_NAME });
            history.expect_whole(&folder);
        }
        // The last page holds no records.
        assert_eq!(reported, if name == in_use { 2 * (pages - 1) + 3 } else { 0 }, "{name}");
    }
}

#[test]
fn a_page_that_is_lost_with_its_mirror_costs_only_its_own_blocks_and_they_are_found_again() {
    let mut found_again = 0;
    for seed in 1..3 {
        let history = History::new(seed);
        let (in_use, log) = history.log();
        for (page, records) in log.iter().enumerate().take(log.len() - 1) {
            let folder = history.damaged(&[in_use, MIRROR_NAME], |_, file| file.flip_bit(page * PAGE + 70));
            let is_in_page = |id: &BlockId| records.iter().any(|it| matches!(it, Record::Put(put, _) if put == id));
            let lost = history.salvage(&folder);
            assert!(lost.iter().all(is_in_page), "page {page} cost {lost:?}");
            found_again += lost.len();
        }
    }
    assert!(found_again > 20, "{found_again}");
}

#[test]
fn every_block_is_found_again_when_the_whole_index_is_lost_short_or_older() {
    let history = History::new(3);
    let all = [index_files::NAMES[0], index_files::NAMES[1], MIRROR_NAME];
    let gone = history.folder.copy();
    gone.machine().files.retain(|name, _| name.starts_with("data"));
    assert_eq!(history.salvage(&gone).len(), history.blocks.len());
    // As release 0.1.0 leaves a disk, with neither mirror nor stamp.
    let short = history.damaged(&all, |_, file| file.cached.truncate(5 * PAGE));
    short.machine().files.retain(|name, _| ![MIRROR_NAME, STAMP_NAME].contains(&name.as_str()));
    for folder in [short, history.with_older(&all, 0), history.with_older(&all, 1)] {
        assert_ne!(history.salvage(&folder), []);
    }
}

#[test]
fn the_blocks_that_a_missing_short_or_older_data_file_has_lost_are_marked_at_the_start() {
    let (history, mut marked) = (History::new(4), 0);
    let names: Vec<_> = history.folder.machine().files.keys().filter(|it| it.starts_with("data")).cloned().collect();
    for name in &names {
        let removed = history.folder.copy();
        removed.machine().files.remove(name);
        let short = history.damaged(&[name], |_, file| file.cached.truncate(file.cached.len() / 2 + 9));
        for folder in [removed, short, history.with_older(&[name], 0), history.with_older(&[name], 1)] {
            let store = reopen(&folder);
            let found = store.inspect(false, AMPLE_TIME).unwrap();
            let missing = history.missing(&store);
            assert_eq!((found.damaged_blocks, found.files.contains(name)), (missing.len(), !missing.is_empty()));
            assert!(missing.iter().all(|id| read(&store.pin(*id).unwrap(), 0..history.blocks[id].length).is_err()));
            marked += missing.len();

            // With no time to read, it errs on the safe side.
            let hurried = reopen(&folder);
            hurried.inspect(false, Duration::ZERO).unwrap();
            assert!(history.missing(&hurried).len() >= missing.len());

            missing.iter().for_each(|id| put(&hurried, *id, history.blocks[id]).unwrap());
            history.expect_whole(&folder);
        }
    }
    assert!(names.len() > 1 && marked > 20, "{names:?} {marked}");
}

#[test]
fn a_device_that_fails_every_read_is_not_taken_for_a_lost_index() {
    let folder = SimulatedFolder::new(usize::MAX);
    put(&open_standard(&folder), block(1, 0), data(0, 10)).unwrap();
    folder.machine().read_error = Some(Errno::IO);
    assert!(matches!(Store::open(folder.clone(), Geometry::STANDARD, None), Err(StoreError::Io(_))));
    folder.machine().read_error = None;
    assert_eq!(open_standard(&folder).blocks(), 1);
}

#[test]
fn a_panic_with_the_table_in_hand_ends_changes_but_not_reads() {
    let store = open_standard(&SimulatedFolder::new(usize::MAX));
    put(&store, block(1, 0), data(0, 10)).unwrap();
    let (entry, shared) = (store.list(None, 1)[0].1, store.clone());
    std::thread::spawn(move || shared.table().unpin(entry)).join().unwrap_err();
    assert!(matches!(put(&store, block(2, 0), data(0, 10)), Err(StoreError::Panicked)));
    assert_eq!(read(&store.pin(block(1, 0)).unwrap(), 0..10).unwrap(), data(0, 10).bytes());
}
