//! Runs a bucket's job against a catalogue in memory, in virtual time.

use std::time::{Duration, Instant};

use capstan_proto::{ids::random_id, v1::*};

use super::{
    clock::Clock,
    job::{Job, Step},
};
use crate::catalogue::{
    command::Change,
    lifecycle::{self, DAY_MS},
    listing, multipart, queries, requests,
    tests::{BUCKET, TestCatalogue, assert_consistent, block, commit},
    versions,
};

const HOUR_MS: u64 = DAY_MS / 24;
const NOON_UNIX_MS: u64 = 20_000 * DAY_MS + 12 * HOUR_MS;

struct Rig {
    catalogue: TestCatalogue,
    clock: Clock,
    now: Instant,
    job: Option<Job>,
    commands: usize,
}

impl Rig {
    fn new() -> Self {
        let mut catalogue = TestCatalogue::with_nodes(&[1, 1]);
        catalogue.unix_ms = Some(NOON_UNIX_MS);
        Self { catalogue, clock: Clock::default(), now: Instant::now(), job: None, commands: 0 }
    }

    fn limit(&mut self, change: SetLimitsRequest) {
        let request = SetLimitsRequest { request_id: random_id(), bucket: BUCKET.into(), ..change };
        self.catalogue.run(lifecycle::set_limits(request)).unwrap();
    }

    fn set_rules(&mut self, rules: Vec<LifecycleRule>) {
        let request = SetLifecycleRequest { request_id: random_id(), bucket: BUCKET.into(), rules };
        self.catalogue.run(lifecycle::set_rules(request)).unwrap();
    }

    fn keep_versions(&mut self, trash_ms: u64) {
        let (state, trash_ms) = (Some(VersioningState::Enabled.into()), Some(trash_ms));
        let (bucket, default_retention) = (BUCKET.into(), Some(Default::default()));
        let request = SetVersioningRequest { request_id: random_id(), bucket, state, trash_ms, default_retention };
        self.catalogue.run(versions::set_versioning(request)).unwrap();
    }

    fn put(&mut self, key: &str, size: u32) {
        self.put_with(key, size, CommitUploadRequest::default());
    }

    fn put_with(&mut self, key: &str, size: u32, details: CommitUploadRequest) {
        let blob_id = self.catalogue.begin(BUCKET, key, 0.0).unwrap();
        let CommitUploadRequest { run, size, checksum, .. } = commit(blob_id, &[block(size, &[1, 2])], 0);
        self.catalogue.run(requests::commit_upload(CommitUploadRequest { run, size, checksum, ..details })).unwrap();
        self.shift_clock(1);
    }

    fn shift_clock(&mut self, ms: i64) {
        self.catalogue.unix_ms = self.catalogue.unix_ms.map(|now| now.strict_add_signed(ms));
    }

    /// Lets time pass, runs the job until it has nothing to do, and returns the keys that are left.
    fn after(&mut self, ms: u64) -> String {
        self.clock.observe(self.catalogue.unix_ms.unwrap(), self.now);
        self.shift_clock(ms as i64);
        self.now += Duration::from_millis(ms);
        self.clock.observe(self.catalogue.unix_ms.unwrap(), self.now);
        while self.step() {}
        assert_consistent(&self.catalogue.kv);
        let request = ListObjectsRequest { bucket: BUCKET.into(), limit: 1000, ..Default::default() };
        let objects = queries::list(&self.catalogue.kv, request).unwrap().objects;
        objects.into_iter().map(|object| object.key).collect::<Vec<_>>().join(" ")
    }

    fn next_step(&mut self) -> Option<Step> {
        let (view, now) = (&self.catalogue.kv, self.now);
        let bucket = lifecycle::bucket(view, BUCKET).unwrap();
        let new = || Job::new(BUCKET.into(), bucket, lifecycle::rules(view, BUCKET).unwrap(), now);
        let job = self.job.take().filter(|job| job.is_for(&bucket)).unwrap_or_else(new);
        self.job.insert(job).next_step(bucket, 0, now)
    }

    fn step(&mut self) -> bool {
        let Some(step) = self.next_step() else { return false };
        let job = self.job.as_mut().unwrap();
        match step {
            Step::Read(mut survey) => {
                let items = survey.next_page(&self.catalogue.kv, self.clock.unix_ms()).unwrap();
                job.take_page(survey, items, &self.clock, Duration::ZERO, self.now);
            }
            Step::Expire(command) => {
                self.commands += 1;
                job.take_reply(&self.catalogue.run(Ok(Change::Expire(command))).unwrap());
            }
        }
        true
    }

    /// The sizes of the old versions, with 0 for a delete marker.
    fn history(&self) -> Vec<u64> {
        let old = versions::old(&self.catalogue.kv, BUCKET, "", "");
        old.map(|row| row.unwrap().1.object.map_or(0, |object| object.size)).collect()
    }
}

fn keep_for(ms: u64) -> SetLimitsRequest {
    SetLimitsRequest { keep_for_ms: Some(ms), ..Default::default() }
}

fn keep(bytes: u64) -> SetLimitsRequest {
    SetLimitsRequest { keep_bytes: Some(bytes), ..Default::default() }
}

#[test]
fn rules_choose_by_prefix_tag_and_size_and_their_days_end_at_midnight() {
    let mut rig = Rig::new();
    let tags = std::collections::BTreeMap::from([("kind".to_owned(), "proxy".to_owned())]);
    rig.set_rules(vec![
        LifecycleRule { prefix: "tmp/".into(), expire_days: Some(1), upload_days: Some(2), ..Default::default() },
        LifecycleRule { tags: tags.clone(), larger_than: Some(10), expire_days: Some(2), ..Default::default() },
        LifecycleRule { prefix: "dated".into(), expire_unix_ms: Some(20_004 * DAY_MS), ..Default::default() },
        LifecycleRule { disabled: true, expire_days: Some(1), ..Default::default() },
    ]);
    ["dated", "film", "tmp/a"].into_iter().for_each(|key| rig.put(key, 11));
    for (key, size) in [("proxy", 11), ("small", 10)] {
        rig.put_with(key, size, CommitUploadRequest { tags: tags.clone(), ..Default::default() });
    }
    for key in ["tmp/b", "upload"] {
        let (request_id, bucket, key) = (random_id(), BUCKET.into(), key.into());
        let request = CreateMultipartRequest { request_id, bucket, key, ..Default::default() };
        rig.catalogue.run(multipart::create(request, capstan_proto::ids::BlobId::random())).unwrap();
    }
    let uploads = |rig: &Rig| {
        let page = Some(ListObjectsRequest { bucket: BUCKET.into(), limit: 10, ..Default::default() });
        listing::multiparts(&rig.catalogue.kv, ListMultipartsRequest { page, ..Default::default() })
            .unwrap()
            .uploads
            .len()
    };
    assert_eq!(rig.after(35 * HOUR_MS), "dated film proxy small tmp/a");
    assert_eq!((rig.after(2 * HOUR_MS).as_str(), uploads(&rig)), ("dated film proxy small", 2));
    assert_eq!((rig.after(DAY_MS).as_str(), uploads(&rig)), ("dated film small", 1));
    assert_eq!(rig.after(DAY_MS), "film small");
}

#[test]
fn old_versions_expire_but_for_the_newest_and_then_a_lone_marker_does() {
    let mut rig = Rig::new();
    rig.keep_versions(0);
    (1..=4).for_each(|size| rig.put("a", size));
    rig.catalogue.delete("a").unwrap();
    let rule = LifecycleRule { old_version_days: Some(1), expire_lone_markers: Some(true), ..Default::default() };
    rig.set_rules(vec![LifecycleRule { old_versions_kept: Some(2), ..rule.clone() }]);
    assert_eq!((rig.after(HOUR_MS), rig.history()), (String::new(), vec![0, 4, 3, 2, 1]));
    assert_eq!((rig.after(2 * DAY_MS), rig.history()), (String::new(), vec![0, 4, 3]));
    rig.set_rules(vec![rule]);
    assert_eq!((rig.after(0), rig.after(HOUR_MS), rig.history()), (String::new(), String::new(), vec![]));
}

#[test]
fn what_expires_goes_through_the_trash_and_a_lock_keeps_it() {
    let mut rig = Rig::new();
    rig.keep_versions(DAY_MS);
    rig.limit(keep_for(7 * DAY_MS));
    rig.put("a", 1);
    let lock = Some(ObjectLock { legal_hold: Some(true), retention: None });
    rig.put_with("held", 2, CommitUploadRequest { lock, ..Default::default() });
    assert_eq!((rig.after(7 * DAY_MS).as_str(), rig.history()), ("held", vec![0, 1]));
    assert_eq!((rig.after(23 * HOUR_MS).as_str(), rig.history()), ("held", vec![0, 1]));
    rig.after(2 * HOUR_MS);
    assert_eq!((rig.after(HOUR_MS).as_str(), rig.history()), ("held", vec![]));
    ["b", "c"].into_iter().for_each(|key| rig.put(key, 5));
    rig.limit(keep(1));
    assert_eq!((rig.after(0).as_str(), rig.history()), ("c held", vec![]));
    assert!(rig.job.unwrap().is_stuck());
}

#[test]
fn a_trash_for_ever_keeps_what_expires() {
    let mut rig = Rig::new();
    rig.keep_versions(0);
    rig.limit(keep_for(DAY_MS));
    rig.put("a", 1);
    assert_eq!(
        (rig.after(2 * DAY_MS), rig.after(9 * DAY_MS), rig.history()),
        (String::new(), String::new(), vec![0, 1])
    );
}

#[test]
fn a_jump_of_the_clock_does_not_count_under_this_leader_or_the_next() {
    const YEAR_MS: i64 = 365 * DAY_MS as i64;
    for (is_new_leader, is_corrected) in [(false, false), (true, false), (false, true), (true, true)] {
        let mut rig = Rig::new();
        rig.limit(keep_for(7 * DAY_MS));
        rig.put("early", 1);
        rig.after(4 * DAY_MS);
        rig.put("late", 1);
        if is_new_leader {
            rig.clock = Clock::resume(rig.clock.record.clone());
        }
        rig.shift_clock(YEAR_MS);
        assert_eq!(rig.after(2 * DAY_MS), "early late");
        assert!(rig.clock.has_reached(NOON_UNIX_MS + 30 * DAY_MS));
        rig.shift_clock(if is_corrected { -YEAR_MS } else { 0 });
        rig.put("new", 1);
        // Once the clock is set back, the two days for which it was wrong are a gap as well.
        let extra = if is_corrected { 2 * DAY_MS } else { 0 };
        assert_eq!(rig.after(extra + 2 * DAY_MS), "late new");
        assert_eq!(rig.after(8 * DAY_MS), "");
    }
}

#[test]
fn a_short_stop_counts_and_a_skipped_date_waits() {
    let mut rig = Rig::new();
    rig.limit(keep_for(30 * DAY_MS));
    rig.put("a", 1);
    for _ in 0..29 {
        assert_eq!(rig.after(2 * HOUR_MS), "a");
        rig.shift_clock(22 * HOUR_MS as i64);
    }
    assert_eq!(rig.after(25 * HOUR_MS), "");
    rig.put("b", 1);
    rig.set_rules(vec![LifecycleRule { expire_unix_ms: Some(20_100 * DAY_MS), ..Default::default() }]);
    rig.shift_clock(100 * DAY_MS as i64);
    assert_eq!((rig.after(23 * HOUR_MS).as_str(), rig.after(2 * HOUR_MS).as_str()), ("b", ""));
}

#[test]
fn a_large_bucket_is_counted_while_it_changes_and_loses_its_oldest_in_several_commands() {
    let mut rig = Rig::new();
    // The keys are in the opposite order to the ages.
    (0..9000).rev().for_each(|number| rig.put(&format!("{number:04}"), 10));
    rig.limit(keep(30));
    assert!(queries::has_deferred(&rig.catalogue.kv).unwrap());
    ["0001", "8999"].into_iter().for_each(|key| drop(rig.catalogue.delete(key).unwrap()));
    rig.put("9", 10);
    assert!(rig.step());
    rig.catalogue.run_deferred();
    assert_eq!(lifecycle::bucket(&rig.catalogue.kv, BUCKET).unwrap().stored_bytes(), 89_990);
    assert_eq!(rig.after(0), "0000 0002 9");
    assert!(rig.commands >= 9000 / 512);
}

#[test]
fn a_command_spares_what_has_changed_since_the_leader_looked() {
    let mut rig = Rig::new();
    rig.limit(keep_for(HOUR_MS));
    ["replaced", "same"].into_iter().for_each(|key| rig.put(key, 1));
    rig.shift_clock(2 * HOUR_MS as i64);
    rig.clock.observe(rig.catalogue.unix_ms.unwrap(), rig.now);
    assert!(rig.step());
    let Some(Step::Expire(command)) = rig.next_step() else { panic!("nothing is due") };
    rig.put("replaced", 1);
    assert_eq!(rig.catalogue.run(Ok(Change::Expire(command.clone()))).unwrap().expired, 1);
    rig.limit(keep_for(0));
    assert_eq!(rig.catalogue.run(Ok(Change::Expire(command))).unwrap_err().reason, Reason::Conflict);
    assert_eq!(rig.after(DAY_MS), "replaced");
}

#[test]
fn only_titles_that_are_neither_stored_nor_played_lately_turn_to_parity() {
    let mut rig = Rig::new();
    let blocks = [block(1000, &[1, 2]), block(1000, &[1, 2])];
    let [_, played] = ["cold", "played"].map(|key| rig.catalogue.put(key, &blocks));
    rig.put("small", 1000);
    let rule = lifecycle::checked_cold_rule(ColdRule { after_ms: 10 * DAY_MS, layout: None }, 6).unwrap();
    rig.limit(SetLimitsRequest { cold: Some(rule), ..Default::default() });
    let with_parity = |rig: &mut Rig, days| {
        assert_eq!(rig.after(days * DAY_MS).split(' ').count(), 3, "nothing is deleted");
        ["cold", "played", "small"].map(|key| {
            let request = StatObjectRequest { bucket: BUCKET.into(), key: key.into() };
            let object = queries::stat(&rig.catalogue.kv, request).unwrap().object.unwrap();
            object.layout == rule.layout
        })
    };
    assert_eq!(with_parity(&mut rig, 9), [false; 3]);
    rig.catalogue.run(Ok(Change::NoteUse(lifecycle::NoteUse { version_ids: vec![played] }))).unwrap();
    assert_eq!(with_parity(&mut rig, 3), [true, false, false]);
    assert_eq!(with_parity(&mut rig, 6), [true, false, false]);
    assert_eq!(with_parity(&mut rig, 3), [true, true, false]);
    assert!(lifecycle::checked_cold_rule(rule, 5).unwrap_err().message.contains("needs 6 disks"));
}
