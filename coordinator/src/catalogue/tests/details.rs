//! Conditions, and changes to what is said of an object.

use capstan_proto::v1::{condition::Test, delete_objects_request::Target, update_object_request::Update};

use super::*;
use crate::catalogue::{details, tables::METADATA};

fn when(test: Test) -> Option<Condition> {
    Some(Condition { test: Some(test) })
}

fn tagged(catalogue: &mut TestCatalogue, etag: &str, condition: Option<Condition>) -> CommitUploadRequest {
    let digests = Some(Digests { etag: etag.into(), ..Digests::default() });
    let metadata = [("expires".into(), "0".into())].into();
    CommitUploadRequest { digests, condition, metadata, ..commit(catalogue.begin(BUCKET, "a", 0.0).unwrap(), &[], 0) }
}

fn send(catalogue: &mut TestCatalogue, commit: &CommitUploadRequest) -> Result<(), Reason> {
    catalogue.run(requests::commit_upload(commit.clone())).map(drop).map_err(|failure| failure.reason)
}

#[test]
fn a_condition_is_decided_once_at_the_commit() {
    let mut catalogue = TestCatalogue::with_nodes(&[1]);
    let [first, rival] = ["1", "2"].map(|etag| tagged(&mut catalogue, etag, when(Test::Exists(false))));
    let [early, stale, right] = ["1", "2", "1"].map(|old| tagged(&mut catalogue, "3", when(Test::Etag(old.into()))));
    assert_eq!(send(&mut catalogue, &early), Err(Reason::NoSuchObject));
    assert_eq!([&first, &first].map(|commit| send(&mut catalogue, commit)), [Ok(()), Ok(())]);
    assert_eq!([&rival, &stale].map(|commit| send(&mut catalogue, commit)), [Err(Reason::PreconditionFailed); 2]);
    assert_eq!(send(&mut catalogue, &early), Err(Reason::NoSuchObject), "a late twin of a refused commit");
    assert_eq!(send(&mut catalogue, &right), Ok(()));
    assert_eq!(catalogue.stat("a").unwrap().etag, "3");
    catalogue.delete("a").unwrap();
    assert_eq!(send(&mut catalogue, &rival), Err(Reason::PreconditionFailed));
    assert_eq!(METADATA.scan(&catalogue.kv, "", "").count(), 0);
}

#[test]
fn each_key_of_a_batch_fares_alone_and_a_repeat_removes_nothing_newer() {
    let mut catalogue = TestCatalogue::with_nodes(&[1]);
    let _ = ["a", "b"].map(|key| catalogue.put(key, &[]));
    let targets = [("a", None), ("b", when(Test::Etag("other".into()))), ("c", None)];
    let targets = targets.map(|(key, condition)| Target { key: key.into(), condition, serial: None }).to_vec();
    let request =
        DeleteObjectsRequest { request_id: catalogue.id(), bucket: BUCKET.into(), targets, ..Default::default() };
    let wanted = [Reason::Unspecified, Reason::PreconditionFailed, Reason::NoSuchObject].map(i32::from);
    assert_eq!(catalogue.run(details::delete_objects(request.clone())).unwrap().refusals, wanted);
    assert!(catalogue.stat("a").is_none() && catalogue.stat("b").is_some());
    catalogue.put("a", &[]);
    assert_eq!(catalogue.run(details::delete_objects(request)).unwrap().refusals, wanted);
    assert!(catalogue.stat("a").is_some());
}

#[test]
fn a_description_changes_in_place() {
    let mut catalogue = TestCatalogue::with_nodes(&[1]);
    let commit = tagged(&mut catalogue, "1", None);
    send(&mut catalogue, &commit).unwrap();
    let before = catalogue.stat("a").unwrap();
    let mut update = |update, condition| {
        let (request_id, bucket, key) = (catalogue.id(), BUCKET.into(), "a".into());
        let request = UpdateObjectRequest { request_id, bucket, key, condition, update: Some(update), serial: None };
        catalogue
            .run(details::update_object(request))
            .map(|_| catalogue.stat("a").unwrap())
            .map_err(|failure| failure.reason)
    };
    assert_eq!(update(Update::Public(true), None), Ok(Object { public: true, ..before.clone() }));
    assert_eq!(update(Update::Public(false), when(Test::Etag("2".into()))), Err(Reason::PreconditionFailed));
    let huge = Description { metadata: [("a".into(), "b".repeat(8192))].into(), ..Description::default() };
    assert_eq!(update(Update::Description(huge), None), Err(Reason::Invalid));
    let plain = Description { content_type: "a/b".into(), ..Description::default() };
    let after = update(Update::Description(plain), None).unwrap();
    assert!(after.metadata.is_empty() && !after.public && after.modified_unix_ms > before.modified_unix_ms);
    assert_eq!((after.content_type.as_str(), after.etag, after.version_id), ("a/b", before.etag, before.version_id));
}
