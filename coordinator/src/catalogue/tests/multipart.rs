//! Objects that are joined from parts.

use capstan_proto::{
    limits::MAX_PARTS,
    timing::MULTIPART_LIFE,
    v1::{complete_multipart_request::Choice, delete_objects_request::Target},
};

use super::{renewal::renew, *};
use crate::catalogue::{
    command::{Boost, Free},
    details, multipart,
    queries::Blob,
    tables::{MULTIPARTS, PARTS, VERSIONS},
};

impl TestCatalogue {
    pub(super) fn stat(&self, key: &str) -> Option<Object> {
        queries::stat(&self.kv, StatObjectRequest { bucket: BUCKET.into(), key: key.into() }).unwrap().object
    }

    pub(super) fn create_multipart(&mut self, key: &str) -> MultipartName {
        let (bucket, key) = (BUCKET.to_owned(), key.to_owned());
        let name = MultipartName { bucket: bucket.clone(), key: key.clone(), id: self.id() };
        let request = CreateMultipartRequest { request_id: self.id(), bucket, key, ..Default::default() };
        self.run(multipart::create(request, BlobId(name.id))).unwrap();
        name
    }

    pub(super) fn begin_part(&mut self, name: &MultipartName, part_number: u32) -> Result<u64, Failure> {
        let MultipartName { bucket, key, id: multipart_id } = name.clone();
        let request = BeginUploadRequest { bucket, key, multipart_id, part_number, ..Default::default() };
        let (blob, defaults) = (BlobId(self.id()), multipart::defaults_for(&self.kv, &request)?);
        self.run(requests::begin_upload(request, blob, &defaults, 2).map(Change::BeginUpload)).map(|_| blob.0)
    }

    /// Stores a part of one block, and returns its blob, which also makes its ETag.
    fn put_part(&mut self, name: &MultipartName, number: u32, length: u32) -> u64 {
        let blob_id = self.begin_part(name, number).unwrap();
        self.run(requests::commit_upload(commit(blob_id, &[block(length, &[1, 2])], 0))).unwrap();
        blob_id
    }

    fn completion(&mut self, name: &MultipartName, parts: &[(u32, u64)]) -> CompleteMultipartRequest {
        let parts = parts.iter().map(|&(number, blob)| Choice { number, etag: BlobId(blob).to_string() }).collect();
        CompleteMultipartRequest { request_id: self.id(), name: Some(name.clone()), parts, ..Default::default() }
    }

    pub(super) fn complete(&mut self, name: &MultipartName, parts: &[(u32, u64)]) -> Result<(), Reason> {
        let request = self.completion(name, parts);
        self.run(multipart::complete(request)).map(drop).map_err(|failure| failure.reason)
    }

    /// Frees all that is retired, and returns the garbage log in order of id.
    fn free_all(&mut self) -> Vec<u64> {
        let retired_ids = queries::retired(&self.kv, 0).map(|row| row.unwrap().0).collect();
        self.run(Ok(Change::Free(Free { upload_ids: Vec::new(), retired_ids }))).unwrap();
        let mut garbage = queries::garbage(&self.kv, 0, usize::MAX).unwrap();
        garbage.sort_unstable();
        garbage
    }

    fn is_current(&self, blob_id: u64) -> bool {
        matches!(queries::blob(&self.kv, blob_id), Ok(Blob::Current(_)))
    }

    #[track_caller]
    pub(super) fn assert_holds(&self, bytes: u64) {
        assert_consistent(&self.kv);
        assert!(queries::usage(&self.kv).unwrap().iter().all(|(_, it)| (it.bytes, it.current_bytes) == (bytes, bytes)));
        assert_eq!(queries::classes(&self.kv).unwrap().iter().map(|class| class.bytes).sum::<u64>(), bytes);
        if bytes == 0 {
            assert_eq!(VERSIONS.scan(&self.kv, "", "").count() + PARTS.scan(&self.kv, "", "").count(), 0);
            assert_eq!(MULTIPARTS.scan(&self.kv, "", "").count(), 0);
        }
    }
}

#[test]
fn the_chosen_parts_become_the_object_and_every_blob_is_freed_once() {
    let mut catalogue = TestCatalogue::with_nodes(&[1, 1]);
    let name = catalogue.create_multipart("film");
    let [last, replaced, unused, first] =
        [(9, 7), (1, 100), (5, 200), (1, 30)].map(|(number, length)| catalogue.put_part(&name, number, length));
    let late = catalogue.begin_part(&name, 1).unwrap();
    assert!(catalogue.stat("film").is_none() && catalogue.is_current(unused) && !catalogue.is_current(replaced));
    assert_eq!(catalogue.complete(&name, &[(1, replaced), (9, last)]), Err(Reason::InvalidPart));
    assert_eq!(catalogue.complete(&name, &[(1, first), (8, last)]), Err(Reason::InvalidPart));
    assert_eq!(catalogue.complete(&name, &[(9, last), (1, first)]), Err(Reason::Invalid));
    assert_eq!(catalogue.complete(&name, &[]), Err(Reason::Invalid));
    assert_eq!(catalogue.begin_part(&name, MAX_PARTS + 1).unwrap_err().reason, Reason::Invalid);

    let request = catalogue.completion(&name, &[(1, first), (9, last)]);
    let reply = catalogue.run(multipart::complete(request.clone())).unwrap();
    assert_eq!(catalogue.run(multipart::complete(request)).unwrap(), reply);
    let (object, whole) = (catalogue.stat("film").unwrap(), commit(0, &[block(30, &[]), block(7, &[])], 0));
    assert_eq!((object.version_id, object.size, object.checksum, object.part_count), (name.id, 37, whole.checksum, 2));
    let runs = queries::map(&catalogue.kv, BlobId(name.id), 0).unwrap();
    assert_eq!(runs.iter().map(|run| run.blob_id).collect::<Vec<_>>(), [first, last]);
    let too_late = catalogue.run(requests::commit_upload(commit(late, &[block(1, &[1, 2])], 0)));
    assert_eq!(too_late.unwrap_err().reason, Reason::NoSuchMultipart);
    assert_eq!(catalogue.free_all(), [replaced, unused]);
    catalogue.assert_holds(37);

    catalogue.delete("film").unwrap();
    assert!(!catalogue.is_current(first) && queries::map(&catalogue.kv, BlobId(name.id), 0).unwrap() == runs);
    assert_eq!(catalogue.free_all(), [last, replaced, unused, first]);
    catalogue.assert_holds(0);
}

#[test]
fn an_object_may_have_ten_thousand_parts_and_is_boosted_and_deleted_whole_and_alone() {
    let mut catalogue = TestCatalogue::with_nodes(&[1, 1]);
    let name = catalogue.create_multipart("film");
    let parts: Vec<_> = (1..=MAX_PARTS).map(|number| (number, catalogue.put_part(&name, number, 3))).collect();
    catalogue.complete(&name, &parts).unwrap();
    let runs = queries::map(&catalogue.kv, BlobId(name.id), MAX_PARTS - 2).unwrap();
    assert_eq!(runs.iter().map(|run| run.blob_id).collect::<Vec<_>>(), [parts[9998].1, parts[9999].1]);

    let gain_ids = vec![parts[0].1, name.id, catalogue.put("next", &[])];
    catalogue.run(Ok(Change::Boost(Boost { gain_ids, lose_ids: Vec::new() }))).unwrap();
    assert_eq!(queries::boosted(&catalogue.kv).unwrap(), [(BlobId(name.id), 30_000)].into());
    assert!(
        matches!(queries::blob(&catalogue.kv, parts[9999].1), Ok(Blob::Current(layout)) if layout.extra_copies == 1)
    );
    catalogue.assert_holds(30_000);

    let targets = ["film", "next"].map(|key| Target { key: key.into(), ..Default::default() });
    let request = DeleteObjectsRequest {
        request_id: catalogue.id(),
        bucket: BUCKET.into(),
        targets: targets.into(),
        ..Default::default()
    };
    let refusals = catalogue.run(details::delete_objects(request)).unwrap().refusals;
    assert_eq!(refusals, [Reason::Unspecified, Reason::Unavailable].map(i32::from));
    assert!(catalogue.stat("film").is_none() && catalogue.stat("next").is_some());
}

#[test]
fn an_upload_expires_only_if_it_has_stayed_idle() {
    let mut catalogue = TestCatalogue::with_nodes(&[1, 1]);
    let [idle, revived] = ["idle", "revived"].map(|key| catalogue.create_multipart(key));
    let blobs = [&idle, &revived].map(|name| catalogue.put_part(name, 1, 5));
    let life_ms = MULTIPART_LIFE.as_millis() as u64;
    assert!(multipart::expired(&catalogue.kv, Vec::new(), life_ms).unwrap().0.is_empty());
    let (aborts, next) = multipart::expired(&catalogue.kv, Vec::new(), life_ms + 100).unwrap();
    assert_eq!((aborts.len(), next), (2, None));
    catalogue.begin_part(&revived, 2).unwrap();
    aborts.into_iter().for_each(|abort| drop(catalogue.run(Ok(abort)).unwrap()));
    assert_eq!(catalogue.free_all(), blobs[..1]);

    let request = DeleteBucketRequest { request_id: catalogue.id(), name: BUCKET.into() };
    catalogue.run(requests::delete_bucket(request)).unwrap();
    assert_eq!(catalogue.free_all(), blobs);
    catalogue.assert_holds(0);
}

#[test]
fn a_restore_keeps_joined_objects_and_forgets_other_parts_without_freeing_them() {
    let mut catalogue = TestCatalogue::with_nodes(&[1, 1]);
    let names = ["kept", "deleted", "unfinished"].map(|key| catalogue.create_multipart(key));
    let parts = names.each_ref().map(|name| [1, 2].map(|number| (number, catalogue.put_part(name, number, 5))));
    (0..2).for_each(|at| catalogue.complete(&names[at], &parts[at]).unwrap());
    catalogue.delete("deleted").unwrap();
    renew(&mut catalogue, 0, 0);

    assert!(catalogue.free_all().is_empty() && parts[0].iter().all(|&(_, blob)| catalogue.is_current(blob)));
    assert!(parts[1..].concat().iter().all(|&(_, blob)| queries::blob(&catalogue.kv, blob) == Ok(Blob::Unknown)));
    assert_eq!(catalogue.complete(&names[2], &parts[2]), Err(Reason::NoSuchMultipart));
    catalogue.assert_holds(10);
}
