use std::fs;

use proptest::prelude::*;
use raft::{GetEntriesContext, Storage, eraftpb::Entry};

use super::*;
use crate::consensus::{
    kv::{Changes, MemoryKv, Overlay, Txn, View},
    membership::Membership,
    snapshot::Reader,
};

fn meta(index: u64, term: u64) -> Meta {
    let membership = Membership::of_founder(capstan_proto::ids::MemberId(7), "127.0.0.1:1");
    Meta { cluster_id: 9, index, term, membership }
}

pub(super) fn open(dir: &Path) -> Disk {
    Disk::open(dir, CancellationToken::new()).unwrap()
}

pub(super) fn founded() -> tempfile::TempDir {
    let dir = tempfile::tempdir().unwrap();
    create(dir.path(), Some(meta(1, 1))).unwrap();
    dir
}

pub(super) fn entries(indexes: std::ops::RangeInclusive<u64>, term: u64, bytes: usize) -> Vec<Entry> {
    let data = || (0..bytes.div_ceil(16)).flat_map(|_| rand::random::<u128>().to_le_bytes()).collect::<Vec<_>>();
    let data = bytes::Bytes::from(data());
    indexes.map(|index| Entry { index, term, data: data.clone(), ..Entry::default() }).collect()
}

fn all(view: &dyn View) -> MemoryKv {
    view.scan(&[], None).map(Result::unwrap).collect()
}

#[test]
fn the_log_forgets_what_was_overwritten_or_replaced_by_a_snapshot() {
    let dir = founded();
    let reopen = || Log::open(open(dir.path()).log).unwrap();
    let terms = |log: &Log<EngineLog>| {
        let (first, last) = (log.first_index().unwrap(), log.last_index().unwrap());
        (first, (first - 1..=last).map(|index| log.term(index).unwrap()).collect::<Vec<_>>())
    };
    let mut log = reopen();
    log.append(None, &entries(2..=9, 2, 16), true).unwrap();
    log.hard_state.commit = 3;
    log.append(None, &entries(4..=6, 3, 16), true).unwrap();
    log.compact(meta(3, 2), 2).unwrap();
    assert_eq!(terms(&log), (3, vec![2, 2, 3, 3, 3]));
    drop(log);

    let mut log = reopen();
    assert_eq!(terms(&log), (3, vec![2, 2, 3, 3, 3]));
    assert!(log.entries(2, 4, None, GetEntriesContext::empty(false)).is_err());
    log.hard_state.commit = 4;
    log.append(Some(meta(4, 4)), &[], true).unwrap();
    drop(log);
    assert_eq!(terms(&reopen()), (5, vec![4]));
}

#[test]
fn dropped_entries_give_back_their_space() {
    let dir = founded();
    let disk = open(dir.path());
    let mut log = Log::open(disk.log.clone()).unwrap();
    let log_bytes =
        || list(&dir.path().join(LOG_DIR)).unwrap().iter().map(|at| at.metadata().unwrap().len()).sum::<u64>();
    for entry in entries(2..=41, 2, MIB as usize) {
        log.append(None, &[entry], false).unwrap();
    }
    assert!(log_bytes() > (40 * MIB).into());
    log.compact(meta(41, 2), 40).unwrap();
    disk.discard_before(41).unwrap();
    assert!(log_bytes() < (20 * MIB).into(), "{}", log_bytes());
}

#[test]
fn only_a_store_sealed_at_a_clean_stop_is_used_again() {
    let dir = founded();
    let run = |finish: &dyn Fn(Store)| {
        let Recovered { mut log, store, store_index, .. } = open(dir.path()).recover().unwrap();
        let found = (store_index, store.read(all).len());
        log.hard_state.commit = 2;
        log.append(None, &entries(2..=2, 2, 16), true).unwrap();
        store.write(Changes::from([(b"key".to_vec(), Some(b"value".to_vec()))]), 2).unwrap();
        finish(store);
        found
    };
    let seal = |store: Store| store.close().keep().unwrap();
    assert_eq!(run(&seal), (1, 0));
    assert_eq!(run(&std::mem::forget), (2, 1));
    assert_eq!(run(&seal), (1, 0), "the store was never closed");

    let db = list(&dir.path().join(STATE_DIR)).unwrap()[0].join("db");
    let mut bytes = fs::read(&db).unwrap();
    bytes[100] ^= 1;
    fs::write(db, bytes).unwrap();
    assert_eq!(run(&seal), (1, 0), "the store was damaged");
}

#[test]
fn any_damage_to_a_snapshot_is_noticed() {
    let pairs = |key: u8| vec![(vec![key], vec![key; 20]), (vec![key, 0], Vec::new())];
    let (mut bytes, mut frames) = (Vec::new(), [pairs(1), pairs(2), Vec::new()].into_iter());
    snapshot::write(&mut bytes, &meta(5, 2), || Ok(frames.next().unwrap())).unwrap();
    let read = |bytes: &[u8]| {
        let mut kv = MemoryKv::new();
        Reader::open(bytes)?.load(&mut kv).map(|meta| (meta, kv))
    };
    assert_eq!(read(&bytes).unwrap(), (meta(5, 2), [pairs(1), pairs(2)].concat().into_iter().collect()));
    for at in 0..bytes.len() {
        assert!(matches!(read(&bytes[..at]), Err(SnapshotError::Damaged)), "cut at {at}");
        let mut altered = bytes.clone();
        altered[at] ^= 0x10;
        assert!(read(&altered).is_err(), "altered at {at}");
    }
    bytes[8] = 2;
    assert!(matches!(read(&bytes), Err(SnapshotError::TooNew(2))));
}

/// A snapshot of 2,000 pairs under even numbers, too large to be rebuilt at once.
fn large_snapshot(dir: &Path) -> (Disk, MemoryKv) {
    let state: MemoryKv = (0..2000_u16).map(|n| ((2 * n).to_be_bytes().to_vec(), vec![n as u8; 1500])).collect();
    let (disk, mut pairs) = (open(dir), state.scan(&[], None));
    disk.write_snapshot(&meta(1, 1), || crate::consensus::kv::take_bytes(&mut pairs, 100_000)).unwrap();
    drop(pairs);
    (disk, state)
}

#[test]
fn a_store_matches_a_map_at_every_stage_of_its_rebuilding() {
    use rand::{Rng, SeedableRng, rngs::StdRng};
    let (dir, mut rng) = (founded(), StdRng::seed_from_u64(1));
    let (disk, mut model) = large_snapshot(dir.path());
    let Recovered { store, .. } = disk.recover().unwrap();
    let mut key = || rng.random_range(0..4100_u16).to_be_bytes().to_vec();
    let mut steps = 0;
    while store.rebuild_some().unwrap() {
        let changes: Changes = (0..60).map(|n| (key(), (n % 3 > 0).then(|| vec![steps; n]))).collect();
        Backend::write(&mut model, changes.clone(), 1).unwrap();
        store.write(changes, 1).unwrap();
        store.read(|view| {
            let (start, end) = (key(), key());
            assert!(view.scan(&start, Some(&end)).eq(model.scan(&start, Some(&end))));
            assert!(all(view) == model);
            (0..100).map(|_| key()).for_each(|key| assert_eq!(view.get(&key), View::get(&model, &key)));
        });
        steps += 1;
    }
    assert!(steps > 10, "{steps}");
    store.close().keep().unwrap();
    assert!(disk.recover().unwrap().store.read(all) == model, "the finished store was sealed");
}

#[test]
fn a_store_that_is_half_rebuilt_is_not_sealed_and_holds_few_changes_in_memory() {
    let dir = founded();
    let (disk, state) = large_snapshot(dir.path());
    let store = disk.recover().unwrap().store;
    store.write(Changes::from([(vec![0, 0], None)]), 1).unwrap();
    store.close().keep().unwrap();
    let store = disk.recover().unwrap().store;
    assert!(store.read(all) == state && store.rebuild_some().unwrap());

    store.write(Changes::from([(vec![255], Some(vec![0; 2 * MIB as usize]))]), 1).unwrap();
    assert!(!store.rebuild_some().unwrap(), "the write waited for all that comes before it");
}

#[test]
fn damage_to_a_snapshot_that_is_being_served_fails_reads_and_then_writes() {
    let dir = founded();
    let (disk, state) = large_snapshot(dir.path());
    let store = disk.recover().unwrap().store;
    let mut bytes = fs::read(disk.snapshot_path(1)).unwrap();
    *bytes.iter_mut().nth_back(100).unwrap() ^= 1;
    fs::write(disk.snapshot_path(1), bytes).unwrap();
    let damaged = KvError("its snapshot is damaged".to_owned());
    assert_eq!(store.read(|view| view.get(state.keys().next_back().unwrap())), Err(damaged.clone()));
    assert_eq!(
        std::iter::repeat_with(|| store.rebuild_some()).find(|step| *step != Ok(true)),
        Some(Err(damaged.clone()))
    );
    assert_eq!(store.write(Changes::new(), 2), Err(damaged));
}

#[test]
fn a_large_sealed_store_is_used_again_only_in_place_of_a_damaged_snapshot() {
    let dir = founded();
    let disk = open(dir.path());
    let mut frames = [vec![(vec![1], vec![7; REOPEN_UP_TO_BYTES as usize])], Vec::new()].into_iter();
    disk.write_snapshot(&meta(1, 1), || Ok(frames.next().unwrap())).unwrap();
    let finds_mark = || {
        let store = disk.recover().unwrap().store;
        let found = store.read(|view| view.get(b"mark")).unwrap().is_some();
        store.write(Changes::from([(vec![1], None), (b"mark".to_vec(), Some(Vec::new()))]), 1).unwrap();
        store.close().keep().unwrap();
        found
    };
    assert_eq!([finds_mark(), finds_mark()], [false; 2]);
    fs::write(disk.snapshot_path(1), "damaged").unwrap();
    assert!(finds_mark());
}

fn key() -> impl Strategy<Value = Vec<u8>> {
    prop::collection::vec(prop::sample::select(vec![0, 1, 255]), 0..4)
}

fn changes() -> impl Strategy<Value = Changes> {
    // Long values make a frozen scan take several steps.
    prop::collection::btree_map(key(), prop::option::weighted(0.7, any::<u8>().prop_map(|n| vec![n; 70_000])), 0..20)
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 16, rng_seed: prop::test_runner::RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn views_match_a_map_and_a_frozen_one_ignores_later_writes(
        batches in prop::collection::vec(changes(), 4..8),
        start in key(),
        end in key(),
    ) {
        let dir = tempfile::tempdir().unwrap();
        let store = Store::new(Box::new(SledKv::create(dir.path()).unwrap()));
        let (mut model, mut frozen, mut copied) = (MemoryKv::new(), None, Vec::new());
        for (round, batch) in batches.into_iter().enumerate() {
            let (changes, seen) = store.read(|view| {
                let mut txn = Overlay::new(view);
                for (key, value) in batch {
                    for txn in [&mut txn as &mut dyn Txn, &mut model] {
                        match value.clone() {
                            Some(value) => txn.put(&key, value),
                            None => txn.delete(&key),
                        }
                    }
                }
                let seen: Vec<_> = txn.scan(&start, Some(&end)).map(Result::unwrap).collect();
                (txn.into_changes(), seen)
            });
            prop_assert!(seen.into_iter().eq(model.clone().into_iter().filter(|(key, _)| (&start..&end).contains(&key))));
            store.write(changes, 1).unwrap();
            prop_assert!(store.read(all) == model);
            if round == 1 {
                frozen = Some((store.freeze(), model.clone()));
            } else if let Some((frozen, _)) = &mut frozen {
                copied.extend(frozen.next_pairs().unwrap());
            }
        }
        let (mut frozen, expected) = frozen.unwrap();
        copied.extend(std::iter::repeat_with(|| frozen.next_pairs().unwrap()).take_while(|some| !some.is_empty()).flatten());
        prop_assert!(copied.into_iter().eq(expected));
    }
}
