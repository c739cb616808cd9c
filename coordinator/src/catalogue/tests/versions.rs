//! Versioning against a model of S3's rules, and the ways in which a lock might be got around.

use std::collections::BTreeMap;

use capstan_proto::v1::{RetentionMode::*, VersioningState::*, delete_objects_request::Target};
use rand::{Rng, SeedableRng, rngs::StdRng};

use super::*;
use crate::catalogue::{details, renames, versions};

const DAY_MS: u64 = 24 * 3600 * 1000;

/// A version's serial, and its blob unless it is a delete marker.
type Entry = (u64, Option<u64>);

impl TestCatalogue {
    fn set_versioning(&mut self, state: VersioningState, rule: Option<DefaultRetention>) -> Result<Reply, Failure> {
        let (request_id, bucket, state) = (self.id(), BUCKET.into(), Some(state.into()));
        let request = SetVersioningRequest { request_id, bucket, state, trash_ms: None, default_retention: rule };
        self.run(versions::set_versioning(request))
    }

    fn delete_as_s3(&mut self, key: &str, serial: Option<u64>, bypass_governance: bool) -> Reason {
        let (request_id, targets) = (self.id(), vec![Target { key: key.into(), condition: None, serial }]);
        let request =
            DeleteObjectsRequest { request_id, bucket: BUCKET.into(), targets, always_mark: true, bypass_governance };
        self.run(details::delete_objects(request)).unwrap().refusals[0].try_into().unwrap()
    }

    fn restore(&mut self, key: &str, serial: Option<u64>) -> Result<Reply, Failure> {
        let request =
            RestoreVersionRequest { request_id: self.id(), name: name((BUCKET, key)), serial, condition: None };
        self.run(versions::restore(request))
    }

    fn move_key(&mut self, from: &str, to: &str) -> Result<Reply, Failure> {
        let (request_id, from, to) = (self.id(), name((BUCKET, from)), name((BUCKET, to)));
        self.run(renames::object(RenameObjectRequest { request_id, from, to, ..Default::default() }))
    }

    fn empty_trash(&mut self) -> EmptyTrashResponse {
        let request = EmptyTrashRequest { request_id: self.id(), bucket: BUCKET.into(), ..Default::default() };
        self.run(versions::empty_trash(request)).unwrap().emptied.unwrap()
    }

    fn set_lock(&mut self, key: &str, lock: ObjectLock, bypass_governance: bool) -> Result<Reply, Failure> {
        let (request_id, name) = (self.id(), name((BUCKET, key)));
        self.run(versions::set_lock(SetLockRequest {
            request_id,
            name,
            serial: None,
            lock: Some(lock),
            bypass_governance,
        }))
    }

    fn versions_after(&self, last: Option<&Object>, limit: u32) -> ListObjectVersionsResponse {
        let start_after = last.map(|last| last.key.clone()).unwrap_or_default();
        let page = Some(ListObjectsRequest { bucket: BUCKET.into(), start_after, limit, ..Default::default() });
        let request = ListObjectVersionsRequest { page, after_serial: last.map(|last| last.serial), old_only: false };
        versions::list(&self.kv, request).unwrap()
    }

    /// Lists every key's versions, oldest first, in pages of two.
    fn all_versions(&self) -> BTreeMap<String, Vec<Entry>> {
        let (mut all, mut last) = (BTreeMap::<_, Vec<_>>::new(), None);
        loop {
            let page = self.versions_after(last.as_ref(), 2);
            for ObjectVersion { object, delete_marker, latest, .. } in page.versions {
                let object = last.insert(object.unwrap());
                let of_key = all.entry(object.key.clone()).or_default();
                assert_eq!(latest, of_key.is_empty());
                of_key.insert(0, (object.serial, (!delete_marker).then_some(object.version_id)));
            }
            if !page.truncated {
                return all;
            }
        }
    }
}

/// Stands for a serial that the catalogue is to choose.
const NEW: u64 = u64::MAX;

fn push(versions: &mut Vec<Entry>, state: VersioningState, blob: Option<u64>) {
    versions.retain(|&(serial, _)| serial != 0 || state == Enabled);
    versions.push((if state == Enabled { NEW } else { 0 }, blob));
}

fn hide(versions: &mut Vec<Entry>) {
    versions.extend((!versions.is_empty()).then_some((NEW, None)));
}

#[test]
fn random_histories_follow_the_rules_of_s3() {
    const KEYS: [&str; 3] = ["a", "a b", "a/"];
    for seed in 0..40 {
        let (mut rng, mut catalogue) = (StdRng::seed_from_u64(seed), TestCatalogue::with_nodes(&[1, 1]));
        let (mut model, mut state) = (BTreeMap::<String, Vec<Entry>>::new(), Off);
        for step in 0..120 {
            let [key, other] = [(); 2].map(|()| KEYS[rng.random_range(0..KEYS.len())]);
            let own = model.entry(key.into()).or_default();
            let (current, at) = (own.last().and_then(|last| last.1), rng.random_range(0..own.len().max(1)));
            match (rng.random_range(0..40), own.get(at).copied()) {
                (0..3, _) if step > 10 => {
                    state = if state == Enabled { Suspended } else { Enabled };
                    catalogue.set_versioning(state, None).unwrap();
                }
                (3..8, _) if state != Off => {
                    assert_eq!(catalogue.delete_as_s3(key, None, false), Reason::Unspecified);
                    push(own, state, None);
                }
                (8..12, _) => {
                    assert_eq!(catalogue.delete(key).is_ok(), current.is_some());
                    if current.is_some() {
                        own.pop_if(|(serial, _)| *serial == 0 && state != Enabled);
                        hide(own);
                    }
                }
                (12..18, Some((serial, _))) => {
                    assert_eq!(catalogue.delete_as_s3(key, Some(serial), false), Reason::Unspecified);
                    assert_eq!(catalogue.delete_as_s3(key, Some(serial), false), Reason::NoSuchObject);
                    own.remove(at);
                }
                (18..23, Some((serial, blob))) => {
                    let is_old = blob.is_some() && at + 1 < own.len();
                    assert_eq!(catalogue.restore(key, Some(serial)).is_ok(), is_old);
                    if is_old && own[at + 1..].iter().all(|(_, blob)| blob.is_none()) {
                        own.truncate(at + 1);
                    } else if is_old {
                        own.remove(at);
                        own.push((NEW, blob));
                    }
                }
                (23..26, _) if current.is_some() && key != other => {
                    catalogue.move_key(key, other).unwrap();
                    let has_own_serial = own.pop().is_some_and(|(serial, _)| serial != 0);
                    hide(own);
                    push(model.entry(other.into()).or_default(), if has_own_serial { Enabled } else { state }, current);
                }
                (26, _) => {
                    catalogue.empty_trash();
                    model
                        .values_mut()
                        .for_each(|own| *own = own.pop().filter(|it| it.1.is_some()).into_iter().collect());
                }
                _ => push(own, state, Some(catalogue.put(key, &[block(step + 1, &[1, 2])]))),
            }
            model.retain(|_, own| !own.is_empty());
            let listed = catalogue.all_versions();
            for (own, listed) in model.values_mut().zip(listed.values()) {
                if let (Some((serial @ NEW, _)), Some(&(chosen @ 1.., _))) = (own.last_mut(), listed.last()) {
                    *serial = chosen;
                }
            }
            assert_eq!(listed, model, "seed {seed}, step {step}");
            assert_consistent(&catalogue.kv);
        }
    }
}

#[test]
fn a_listing_misses_nothing_when_each_page_is_deleted_before_the_next() {
    let mut catalogue = TestCatalogue::with_nodes(&[1, 1]);
    for state in [Enabled, Suspended, Enabled, Enabled] {
        catalogue.set_versioning(state, None).unwrap();
        ["a", "b"].into_iter().for_each(|key| _ = catalogue.put(key, &[]));
    }
    let (mut last, mut count) = (None, 0);
    while let Some(version) = catalogue.versions_after(last.as_ref(), 1).versions.pop() {
        let object = last.insert(version.object.unwrap());
        assert_eq!(catalogue.delete_as_s3(&object.key, Some(object.serial), false), Reason::Unspecified);
        count += 1;
    }
    assert_eq!((count, catalogue.all_versions().len()), (8, 0));
}

/// A catalogue whose key `a/film` is retained for a day, with that version's serial.
fn retained(mode: RetentionMode) -> (TestCatalogue, u64) {
    let mut catalogue = TestCatalogue::with_nodes(&[1, 1]);
    catalogue.set_versioning(Enabled, Some(DefaultRetention { mode: mode.into(), days: 1, years: 0 })).unwrap();
    catalogue.put("a/film", &[block(5, &[1, 2])]);
    let serial = catalogue.all_versions()["a/film"][0].0;
    (catalogue, serial)
}

#[test]
fn nothing_gets_around_a_retention() {
    let (mut catalogue, serial) = retained(Compliance);
    let retention = |mode: RetentionMode, until_unix_ms| ObjectLock {
        retention: Some(Retention { mode: mode.into(), until_unix_ms }),
        legal_hold: None,
    };
    let (request_id, from, to) = (catalogue.id(), name((BUCKET, "a/")), name((BUCKET, "b/")));
    let refusals = [
        catalogue.run(renames::folder(RenameFolderRequest { request_id, from, to, ..Default::default() })),
        catalogue.move_key("a/film", "b"),
        catalogue.set_lock("a/film", retention(Compliance, DAY_MS / 2), true),
        catalogue.set_lock("a/film", retention(Governance, 2 * DAY_MS), true),
        catalogue.set_lock("a/film", retention(Unspecified, 0), true),
    ];
    assert_eq!(refusals.map(|outcome| outcome.unwrap_err().reason), [Reason::Forbidden; 5]);
    catalogue.set_lock("a/film", retention(Compliance, 2 * DAY_MS), false).unwrap();
    assert_eq!(catalogue.set_versioning(Suspended, None).unwrap_err().reason, Reason::Conflict);
    assert_eq!(catalogue.delete_as_s3("a/film", Some(serial), true), Reason::Forbidden);

    catalogue.delete("a/film").unwrap();
    assert_eq!(catalogue.empty_trash().locked, 1);
    let request = DeleteBucketRequest { request_id: catalogue.id(), name: BUCKET.into() };
    assert_eq!(catalogue.run(requests::delete_bucket(request)).unwrap_err().reason, Reason::BucketNotEmpty);
    assert_eq!(catalogue.restore("a/film", None).unwrap().object.serial(), serial);
    catalogue.put("a/film", &[]);
    assert_eq!(catalogue.restore("a/film", None).unwrap_err().reason, Reason::Forbidden);
    assert_eq!(catalogue.all_versions()["a/film"][0].0, serial);
    assert_consistent(&catalogue.kv);
}

#[test]
fn only_the_time_and_mode_of_a_new_locked_file_can_be_set() {
    let (mut catalogue, _) = retained(Compliance);
    for (later_ms, field, is_allowed) in
        [(0, "x-amz-meta-title", false), (40_000, "x-amz-meta-mtime", true), (40_000, "x-amz-meta-mtime", false)]
    {
        catalogue.last_id += later_ms;
        let description = Description { metadata: [(field.into(), "1".into())].into(), ..Default::default() };
        let update = Some(update_object_request::Update::Description(description));
        let (request_id, bucket, key) = (catalogue.id(), BUCKET.into(), "a/film".into());
        let request = UpdateObjectRequest { request_id, bucket, key, update, ..Default::default() };
        assert_eq!(catalogue.run(details::update_object(request)).is_ok(), is_allowed, "{field}");
    }
}

#[test]
fn a_legal_hold_outlasts_a_bypass() {
    let (mut catalogue, serial) = retained(Governance);
    let hold = |is_held| ObjectLock { retention: None, legal_hold: Some(is_held) };
    catalogue.set_lock("a/film", hold(true), false).unwrap();
    assert_eq!(catalogue.delete_as_s3("a/film", Some(serial), true), Reason::Forbidden);
    catalogue.set_lock("a/film", hold(false), false).unwrap();
    assert_eq!(catalogue.delete_as_s3("a/film", Some(serial), false), Reason::Forbidden);
    assert_eq!(catalogue.delete_as_s3("a/film", Some(serial), true), Reason::Unspecified);
}

#[test]
fn a_clock_that_jumps_ahead_ends_no_retention() {
    let (mut catalogue, serial) = retained(Compliance);
    // The commands of this catalogue take their time from `last_id`.
    catalogue.last_id = 3650 * DAY_MS;
    for (elapsed_ms, outcome) in
        [(0, Reason::Forbidden), (DAY_MS / 4, Reason::Forbidden), (DAY_MS / 4, Reason::Unspecified)]
    {
        catalogue.run(Ok(Change::AdvanceLockClock(elapsed_ms))).unwrap();
        assert_eq!(catalogue.delete_as_s3("a/film", Some(serial), false), outcome);
    }
}
