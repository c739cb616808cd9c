//! Generated operations, run on the catalogue and on plain maps.

use std::collections::{BTreeMap, BTreeSet};

use capstan_proto::ids::DiskId;
use rand::{
    Rng, SeedableRng,
    rngs::StdRng,
    seq::{IndexedRandom, IteratorRandom},
};

use super::*;
use crate::catalogue::{command::Free, renames};

/// Names that are prefixes of one another, to catch a scan that runs over.
const BUCKETS: [&str; 3] = ["a", "a-b", "ab"];
const KEYS: [&str; 8] = ["a", "a/", "a/b", "a0", "b", "b/", "b/b", "映"];
/// Renaming one of these to another leads from `KEYS` to `KEYS`.
const FOLDERS: [&str; 2] = ["a/", "b/"];
const DISKS: u32 = 4;

type Name = (&'static str, &'static str);

#[derive(Default)]
struct Model {
    buckets: BTreeSet<&'static str>,
    objects: BTreeMap<Name, u64>,
    uploads: BTreeMap<u64, Name>,
    /// With whether it was ever a version.
    retired: BTreeMap<u64, bool>,
    blobs: BTreeMap<u64, Vec<BlockRecord>>,
    garbage: Vec<u64>,
}

impl Model {
    fn rename(&mut self, from: Name, to: Name) {
        let id = self.objects.remove(&from).unwrap();
        self.retired.extend(self.objects.insert(to, id).map(|id| (id, true)));
    }
}

struct Trial {
    catalogue: TestCatalogue,
    model: Model,
    rng: StdRng,
    /// Commands that are safe to repeat, with their first answers.
    answered: Vec<(Change, Result<Reply, Failure>)>,
    outcomes: BTreeSet<(&'static str, Option<Reason>)>,
}

impl Trial {
    fn expect(&mut self, what: &'static str, change: Result<Change, Failure>, refusal: Option<Reason>) -> bool {
        let change = change.unwrap();
        let answer = self.catalogue.run(Ok(change.clone()));
        assert_eq!(answer.as_ref().err().map(|failure| failure.reason), refusal, "{what}");
        self.outcomes.insert((what, refusal));
        if what != "record" && (what != "commit" || refusal.is_none()) {
            self.answered.push((change, answer));
        }
        refusal.is_none()
    }

    fn blocks(&mut self, count: u32) -> Vec<BlockRecord> {
        let rng = &mut self.rng;
        let mut one = |_| {
            let copies = rng.random_range(1..=3);
            block(rng.random_range(1..=4 << 20), &(1..=DISKS).choose_multiple(rng, copies))
        };
        (0..count).map(&mut one).collect()
    }

    fn step(&mut self) {
        let name @ (bucket, key) = (*BUCKETS.choose(&mut self.rng).unwrap(), *KEYS.choose(&mut self.rng).unwrap());
        let no_bucket = (!self.model.buckets.contains(bucket)).then_some(Reason::NoSuchBucket);
        let request_id = self.catalogue.id();
        let any_blob = self.model.blobs.keys().chain(&self.model.garbage).copied().choose(&mut self.rng);
        let open_blob = self.model.uploads.keys().copied().choose(&mut self.rng);
        let blob_id = open_blob.filter(|_| self.rng.random_bool(0.8)).or(any_blob).unwrap_or(u64::MAX);
        // A rename would end the rules of 0.1.0.
        let may_rename = queries::totals(&self.catalogue.kv).unwrap().is_upgraded();
        match self.rng.random_range(0..26) {
            0..2 => {
                let change = requests::create_bucket(
                    CreateBucketRequest { request_id, name: bucket.into(), public: true, ..Default::default() },
                    0,
                );
                self.expect("create", change, no_bucket.is_none().then_some(Reason::BucketExists));
                self.model.buckets.insert(bucket);
            }
            2 => {
                let in_use = self.model.objects.keys().any(|name| name.0 == bucket).then_some(Reason::BucketNotEmpty);
                let change = requests::delete_bucket(DeleteBucketRequest { request_id, name: bucket.into() });
                if self.expect("remove", change, no_bucket.or(in_use)) {
                    self.model.buckets.remove(bucket);
                }
            }
            3..7 => match self.catalogue.begin(bucket, key, 1.0) {
                Ok(blob_id) => {
                    assert_eq!(no_bucket, None);
                    self.model.uploads.insert(blob_id, name);
                    self.model.blobs.insert(blob_id, Vec::new());
                }
                Err(failure) => assert_eq!(Some(failure.reason), no_bucket),
            },
            7 => self.record(blob_id),
            8..12 => self.commit(blob_id),
            12 => {
                self.expect("abort", Ok(Change::AbortUpload(blob_id)), None);
                self.model.retired.extend(self.model.uploads.remove(&blob_id).map(|_| (blob_id, false)));
            }
            13..16 => {
                let old = self.model.objects.remove(&name);
                let request = DeleteObjectRequest { request_id, bucket: bucket.into(), key: key.into() };
                let refusal = no_bucket.or(old.is_none().then_some(Reason::NoSuchObject));
                self.expect("delete", requests::delete_object(request), refusal);
                self.model.retired.extend(old.map(|id| (id, true)));
            }
            16..18 => self.free(),
            18..21 if may_rename => self.rename(request_id, name),
            21..24 if may_rename => self.rename_folder(request_id, bucket),
            _ => {
                if let Some((change, first_answer)) = self.answered.choose(&mut self.rng).cloned() {
                    assert_eq!(self.catalogue.run(Ok(change)), first_answer);
                }
            }
        }
    }

    fn no_bucket_among(&self, buckets: [&str; 2]) -> Option<Reason> {
        buckets.iter().any(|bucket| !self.model.buckets.contains(bucket)).then_some(Reason::NoSuchBucket)
    }

    fn rename(&mut self, request_id: u64, to: Name) {
        let stored = self.model.objects.keys().copied().choose(&mut self.rng).filter(|_| self.rng.random_bool(0.8));
        let (from, replaces) = (stored.unwrap_or((to.0, "a")), self.rng.random_bool(0.6));
        let condition = (!replaces).then_some(Condition { test: Some(condition::Test::Exists(false)) });
        let request =
            RenameObjectRequest { request_id, from: name(from), to: name(to), condition, ..Default::default() };
        let is_taken = !replaces && self.model.objects.contains_key(&to);
        let refusal = (self.no_bucket_among([from.0, to.0]))
            .or((!self.model.objects.contains_key(&from)).then_some(Reason::NoSuchObject))
            .or(is_taken.then_some(Reason::PreconditionFailed));
        if self.expect("rename", renames::object(request), refusal) {
            self.model.rename(from, to);
        }
    }

    fn rename_folder(&mut self, request_id: u64, bucket: &'static str) {
        let [old, new] = [(); 2].map(|()| *FOLDERS.choose(&mut self.rng).unwrap());
        let (from, to) = ((*BUCKETS.choose(&mut self.rng).unwrap(), old), (bucket, new));
        let within = |(bucket, folder): Name| -> Vec<Name> {
            self.model.objects.keys().copied().filter(|name| name.0 == bucket && name.1.starts_with(folder)).collect()
        };
        let (moving, present, replace) = (within(from), within(to), self.rng.random());
        let is_marker = |name: &Name| *name == to && self.model.blobs[&self.model.objects[name]].is_empty();
        let is_free = present.is_empty() || replace && (from == to || present.iter().all(is_marker));
        let refusal = (self.no_bucket_among([from.0, to.0]))
            .or(moving.is_empty().then_some(Reason::NoSuchObject))
            .or((!is_free).then_some(Reason::PreconditionFailed));
        let request = RenameFolderRequest { request_id, from: name(from), to: name(to), replace, accepted: false };
        if self.expect("rename folder", renames::folder(request), refusal) {
            for name in moving {
                let key = KEYS.into_iter().find(|key| key.strip_prefix(new) == name.1.strip_prefix(old)).unwrap();
                self.model.rename(name, (bucket, key));
            }
        }
    }

    fn record(&mut self, blob_id: u64) {
        let blocks = self.blocks(PAGE_BLOCKS);
        let is_open = self.model.uploads.contains_key(&blob_id);
        let first_index = if is_open { self.model.blobs[&blob_id].len() as u32 } else { 0 };
        let run = Some(BlockRun { blob_id, first_index, blocks: blocks.clone(), ..Default::default() });
        let change = requests::record_blocks(RecordBlocksRequest { run, drains: 0 });
        if self.expect("record", change.clone(), (!is_open).then_some(Reason::NoSuchUpload)) {
            self.expect("record", change, None);
            self.model.blobs.get_mut(&blob_id).unwrap().extend(blocks);
        }
    }

    fn commit(&mut self, blob_id: u64) {
        let Some(&name) = self.model.uploads.get(&blob_id) else {
            if self.model.retired.get(&blob_id) == Some(&false) {
                self.expect("commit", requests::commit_upload(commit(blob_id, &[], 0)), Some(Reason::NoSuchUpload));
            }
            return;
        };
        let (recorded, more) = (self.model.blobs[&blob_id].len(), self.rng.random_range(0..4));
        let blocks = [self.model.blobs[&blob_id].clone(), self.blocks(more)].concat();
        let mut request = commit(blob_id, &blocks, recorded);
        let is_spoilt = self.rng.random_bool(0.2);
        request.checksum ^= u32::from(is_spoilt);
        let no_bucket = (!self.model.buckets.contains(name.0)).then_some(Reason::NoSuchBucket);
        if self.expect("commit", requests::commit_upload(request), no_bucket.or(is_spoilt.then_some(Reason::Corrupt))) {
            self.model.uploads.remove(&blob_id);
            self.model.blobs.insert(blob_id, blocks);
            self.model.retired.extend(self.model.objects.insert(name, blob_id).map(|id| (id, true)));
        }
    }

    /// Names any blobs at all, as a leader with a stale view might.
    fn free(&mut self) {
        let mut some = |count| self.model.blobs.keys().copied().choose_multiple(&mut self.rng, count);
        let free = Free { upload_ids: some(1), retired_ids: some(4) };
        self.catalogue.run(Ok(Change::Free(free.clone()))).unwrap();
        let uploads = free.upload_ids.iter().filter(|id| self.model.uploads.remove(id).is_some());
        for id in uploads.chain(free.retired_ids.iter().filter(|id| self.model.retired.remove(id).is_some())) {
            self.model.blobs.remove(id);
            self.model.garbage.push(*id);
        }
    }

    fn compare(&mut self) {
        let (kv, model) = (&self.catalogue.kv, &self.model);
        let size = |id: &u64| model.blobs[id].iter().map(|block| u64::from(block.length)).sum::<u64>();
        let totals = queries::totals(kv).unwrap();
        assert_eq!((totals.buckets, totals.objects), (model.buckets.len() as u64, model.objects.len() as u64));
        assert_eq!(totals.object_bytes, model.objects.values().map(size).sum::<u64>());
        assert_eq!(totals.pending_deletes(), (model.retired.len() + model.garbage.len()) as u64);
        assert_eq!(queries::garbage(kv, 0, usize::MAX).unwrap(), model.garbage);
        assert!(queries::buckets(kv).unwrap().iter().map(|bucket| &bucket.name).eq(&model.buckets));

        for &bucket in &model.buckets {
            let mut text = || KEYS.choose(&mut self.rng).filter(|_| self.rng.random()).map_or("", |key| key);
            let (prefix, after, limit) = (text(), text(), self.rng.random_range(1..4));
            let request = ListObjectsRequest {
                bucket: bucket.into(),
                prefix: prefix.into(),
                start_after: after.into(),
                limit,
                ..Default::default()
            };
            let page = queries::list(kv, request).unwrap();
            let matches =
                model.objects.iter().filter(|((b, key), _)| *b == bucket && key.starts_with(prefix) && *key > after);
            let mut expected = matches.map(|((_, key), id)| (*key, *id, size(id)));
            let listed = page.objects.iter().map(|object| (object.key.as_str(), object.version_id, object.size));
            assert!(listed.eq(expected.by_ref().take(limit as usize)));
            assert_eq!(page.truncated, expected.next().is_some());
        }

        let mut usage = BTreeMap::<DiskId, (u64, u64)>::new();
        for (&id, blocks) in &model.blobs {
            let is_version = !model.uploads.contains_key(&id) && model.retired.get(&id) != Some(&false);
            let skip = self.rng.random_range(0..=blocks.len());
            let runs = queries::map(kv, BlobId(id), skip as u32).ok();
            let mapped = runs.map(|runs| runs.into_iter().flat_map(|run| run.blocks).collect::<Vec<_>>());
            assert_eq!(mapped.as_deref(), is_version.then(|| &blocks[skip..]));
            for (block, &disk) in blocks.iter().flat_map(|block| block.disk_ids.iter().map(move |disk| (block, disk))) {
                let entry = usage.entry(DiskId(disk)).or_default();
                *entry = (entry.0 + 1, entry.1 + u64::from(block.length));
            }
        }
        let counted = queries::usage(kv).unwrap().into_iter().map(|(id, usage)| (id, (usage.blocks, usage.bytes)));
        assert!(counted.filter(|(_, usage)| *usage != (0, 0)).eq(usage));
        let pages = model.blobs.values().map(|blocks| blocks.len().div_ceil(PAGE_BLOCKS as usize));
        assert_eq!(kv.keys().filter(|key| key[0] == b'm').count(), pages.sum::<usize>());
        assert!(model.garbage.iter().all(|&id| queries::version(kv, BlobId(id)).is_err()));
    }
}

#[test]
fn the_catalogue_agrees_with_a_plain_model() {
    let mut outcomes = BTreeSet::new();
    for seed in 0..18 {
        let mut catalogue = TestCatalogue::default();
        catalogue.register(1, &(1..=DISKS).map(|label| (label.into(), 0)).collect::<Vec<_>>()).unwrap();
        // The rules of 0.1.0 still replay its logs.
        if seed % 3 != 0 {
            catalogue.run_deferred();
        }
        let rng = StdRng::seed_from_u64(seed);
        let mut trial = Trial { catalogue, model: Model::default(), rng, answered: Vec::new(), outcomes };
        println!("seed {seed}");
        for _ in 0..50 {
            for _ in 0..4 {
                trial.step();
                assert_consistent(&trial.catalogue.kv);
            }
            trial.compare();
        }
        outcomes = trial.outcomes;
    }
    assert_eq!(outcomes.len(), 23, "every operation met every answer: {outcomes:?}");
}
