//! Reclaiming, in virtual time.

use std::collections::BTreeMap;

use capstan_proto::{
    ids::{BlobId, DiskId},
    limits::MAX_DELETE_BLOBS,
    timing::HOLD_LIFE,
};

use super::{
    reclaim::{ABORT_GRACE, Backlog, SCAN_ROWS},
    *,
};
use crate::{
    catalogue::{
        command::Swept,
        tests::{BUCKET, TestCatalogue, block},
    },
    holds::Holds,
};

const SECOND: Duration = Duration::from_secs(1);

struct World {
    bench: TestCatalogue,
    now: Instant,
    reclaimer: Reclaimer,
    holds: Holds,
    /// Renewed every second.
    held: Vec<u64>,
    up: Vec<DiskId>,
    deleted: BTreeMap<u32, Vec<u64>>,
}

impl World {
    /// Three disks, under a leader that has led for long.
    fn new() -> Self {
        let now = Instant::now();
        let (bench, up) = (TestCatalogue::with_nodes(&[1, 1, 1]), (1..=3).map(DiskId).collect());
        let (reclaimer, holds) = (Reclaimer::new(now), Holds::new(now));
        let mut world = Self { bench, now, reclaimer, holds, held: Vec::new(), up, deleted: BTreeMap::new() };
        world.pass(2 * HOLD_LIFE);
        world
    }

    fn elect(&mut self) {
        (self.reclaimer, self.holds) = (Reclaimer::new(self.now), Holds::new(self.now));
    }

    fn pass(&mut self, time: Duration) {
        for _ in 0..time.as_secs() {
            self.now += SECOND;
            self.holds.touch(self.held.iter().copied().map(BlobId), self.now);
            let scan = Scan::read(&self.bench.kv, self.reclaimer.cursor).unwrap();
            if let Some(free) = self.reclaimer.decide(scan, &mut self.holds, self.now) {
                self.bench.run(Ok(Change::Free(free))).unwrap();
            }
            let backlog = Backlog::read(&self.bench.kv, &self.up).unwrap();
            let mut swept = Swept::default();
            for sweep in &backlog.sweeps {
                assert!(sweep.blob_ids.len() <= MAX_DELETE_BLOBS);
                for disk in &sweep.disks {
                    self.deleted.entry(disk.0).or_default().extend(&sweep.blob_ids);
                    swept.positions.insert(disk.0, sweep.end);
                }
            }
            if backlog.can_trim || !swept.positions.is_empty() {
                self.bench.run(Ok(Change::Swept(swept))).unwrap();
            }
        }
    }

    fn put(&mut self, key: &str) -> u64 {
        self.bench.put(key, &[block(9, &[1, 2])])
    }

    fn deleted_on(&self, disk_id: u32) -> &[u64] {
        self.deleted.get(&disk_id).map_or(&[], Vec::as_slice)
    }

    fn pending_deletes(&self) -> u64 {
        queries::totals(&self.bench.kv).unwrap().pending_deletes()
    }
}

#[test]
fn a_replaced_version_is_freed_late_and_on_every_disk() {
    let mut world = World::new();
    let (old, new) = (world.put("film"), world.put("film"));
    world.pass(HOLD_LIFE);
    assert!(queries::version(&world.bench.kv, BlobId(old)).is_ok() && world.deleted.is_empty());
    assert_eq!(world.pending_deletes(), 1);
    world.pass(SECOND);
    assert_eq!([1, 2, 3].map(|disk| world.deleted_on(disk)), [[old]; 3]);
    assert_eq!(world.pending_deletes(), 0);
    assert!(queries::version(&world.bench.kv, BlobId(new)).is_ok());
}

#[test]
fn a_slow_reader_and_a_slow_upload_are_kept_until_they_fall_silent() {
    let mut world = World::new();
    let (version, upload) = (world.put("film"), world.bench.begin(BUCKET, "live", 0.0).unwrap());
    world.bench.delete("film").unwrap();
    world.held = vec![version, upload];
    world.pass(100 * HOLD_LIFE);
    world.held.clear();
    world.pass(HOLD_LIFE - SECOND);
    assert!(world.deleted.is_empty());
    world.pass(SECOND);
    assert_eq!(world.deleted_on(1), [upload, version]);
}

#[test]
fn a_leader_that_is_new_or_was_frozen_waits_to_hear_of_holds() {
    let interruptions: [fn(&mut World); 2] = [World::elect, |world| world.now += 10 * HOLD_LIFE];
    for interrupt in interruptions {
        let mut world = World::new();
        let upload = world.bench.begin(BUCKET, "live", 0.0).unwrap();
        interrupt(&mut world);
        world.pass(HOLD_LIFE - SECOND);
        assert!(world.deleted.is_empty());
        world.pass(2 * SECOND);
        assert_eq!(world.deleted_on(1), [upload]);
    }
}

#[test]
fn an_aborted_upload_goes_soon_even_if_held() {
    let mut world = World::new();
    let upload = world.bench.begin(BUCKET, "live", 0.0).unwrap();
    world.held = vec![upload];
    world.bench.run(Ok(Change::AbortUpload(upload))).unwrap();
    world.pass(ABORT_GRACE);
    assert!(world.deleted.is_empty());
    world.pass(SECOND);
    assert_eq!(world.deleted_on(3), [upload]);
}

#[test]
fn a_disk_that_was_away_through_elections_catches_up_and_nothing_is_left() {
    let mut world = World::new();
    world.up.pop();
    let count = MAX_DELETE_BLOBS + SCAN_ROWS;
    let mut versions: Vec<_> = (0..count).map(|_| world.bench.put("clip", &[])).collect();
    world.bench.delete("clip").unwrap();
    // More than one scan's worth are held, and must not hide the rest.
    world.held = versions.drain(..=SCAN_ROWS).collect();
    world.pass(2 * HOLD_LIFE);
    world.deleted.get_mut(&1).unwrap().sort_unstable();
    assert_eq!(world.deleted_on(1), versions);

    world.held.clear();
    world.elect();
    world.pass(2 * HOLD_LIFE);
    assert_eq!((world.deleted_on(3).len(), world.pending_deletes()), (0, count as u64));
    assert_eq!(world.bench.register(4, &[(4, 0)]), Ok(vec![4]));
    world.up.extend([DiskId(3), DiskId(4)]);
    world.elect();
    world.pass(3 * SECOND);
    assert_eq!([1, 2, 3, 4].map(|disk| world.deleted_on(disk).len()), [count, count, count, 0]);
    assert_eq!(world.pending_deletes(), 0);
    assert!(!world.bench.kv.keys().any(|key| b"vurgmo".contains(&key[0])));
}
