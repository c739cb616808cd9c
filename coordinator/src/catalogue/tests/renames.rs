//! Renames of folders that take several commands, and what happens in between. `model` covers those that take one.

use std::collections::BTreeMap;

use capstan_proto::limits::MAX_KEY_BYTES;

use super::*;
use crate::catalogue::{
    queries::Owner,
    renames,
    tables::{OBJECTS, text},
};

const FILES: usize = 2500;

impl TestCatalogue {
    /// Has the folder `old/` of `BUCKET`, keys on either side of it, and the empty bucket `other`.
    fn with_large_folder(files: usize) -> Self {
        let mut catalogue = Self::with_nodes(&[1]);
        for key in (0..files).map(|n| format!("old/{n:05}")).chain(["old".into(), "old0".into()]) {
            catalogue.put(&key, &[]);
        }
        let request = CreateBucketRequest { request_id: catalogue.id(), name: "other".into(), ..Default::default() };
        catalogue.run(requests::create_bucket(request, 1)).unwrap();
        catalogue
    }

    fn rename_folder(&mut self, request_id: u64, from: (&str, &str), to: (&str, &str)) -> Result<Reply, Failure> {
        let request =
            RenameFolderRequest { request_id, from: name(from), to: name(to), replace: true, accepted: false };
        self.run(renames::folder(request))
    }

    /// Every object's version, by `BUCKET/KEY`.
    fn names(&self) -> BTreeMap<String, u64> {
        let rows = OBJECTS.scan(&self.kv, "", "").map(Result::unwrap);
        rows.map(|(row, object)| (text(&row).unwrap().replace('\0', "/"), object.version_id)).collect()
    }
}

#[test]
fn a_large_folder_is_renamed_in_bounded_steps_and_every_object_always_has_one_name() {
    let mut catalogue = TestCatalogue::with_large_folder(FILES);
    let (before, rename) =
        (catalogue.names(), |it: &mut TestCatalogue| it.rename_folder(1, (BUCKET, "old/"), ("other", "newer/")));
    let (mut reply, mut renamed) = (rename(&mut catalogue).unwrap(), 0);
    while reply.is_pending {
        assert!(reply.renamed - renamed < 1200, "{reply:?}");
        renamed = reply.renamed;
        // This also fails if a version has two names or none.
        assert_consistent(&catalogue.kv);
        assert_eq!(catalogue.names().len(), before.len());
        assert_eq!(rename(&mut catalogue).unwrap(), reply, "a repeat only reports");
        let delete = DeleteBucketRequest { request_id: catalogue.id(), name: "other".into() };
        assert_eq!(catalogue.run(requests::delete_bucket(delete)).unwrap_err().reason, Reason::BucketNotEmpty);
        catalogue.run(Ok(Change::RunDeferred(()))).unwrap();
        reply = renames::progress(&catalogue.kv, 1).unwrap().unwrap();
    }
    assert!(renamed > 0 && reply.renamed == FILES as u64 && catalogue.run_deferred() == 0);
    let expected = before.iter().map(|(name, &id)| (name.replace("media/old/", "other/newer/"), id));
    assert_eq!(catalogue.names(), expected.collect());
    let owner = queries::owner(&catalogue.kv, BlobId(before["media/old/00000"])).unwrap();
    assert_eq!(owner, Owner::Buckets(vec!["other".into(), BUCKET.into()]));

    catalogue.put("old/again", &[]);
    assert_eq!(rename(&mut catalogue).unwrap(), reply);
    assert!(catalogue.names().contains_key("media/old/again"), "a late repeat renames nothing");
}

#[test]
fn a_thousand_objects_take_one_command() {
    let reply = TestCatalogue::with_large_folder(1000).rename_folder(1, (BUCKET, "old/"), ("other", "newer/")).unwrap();
    assert_eq!((reply.is_pending, reply.renamed), (false, 1000));
}

#[test]
fn a_key_that_would_be_too_long_is_found_before_anything_is_renamed() {
    let mut catalogue = TestCatalogue::with_large_folder(9000);
    catalogue.put(&format!("old/{}", "z".repeat(MAX_KEY_BYTES - 4)), &[]);
    let before = catalogue.names();
    assert!(catalogue.rename_folder(1, (BUCKET, "old/"), (BUCKET, "long/")).unwrap().is_pending);
    catalogue.run_deferred();
    let failure = catalogue.rename_folder(1, (BUCKET, "old/"), (BUCKET, "long/")).unwrap_err();
    assert!(failure.reason == Reason::Invalid && failure.message.contains("1025 bytes"), "{failure}");
    assert_eq!(catalogue.names(), before);
}

#[test]
fn writes_during_a_rename_lose_nothing_and_overlapping_renames_are_refused() {
    let mut catalogue = TestCatalogue::with_large_folder(FILES);
    catalogue.put("apart/a", &[]);
    assert!(catalogue.rename_folder(1, (BUCKET, "old/"), (BUCKET, "new/")).unwrap().is_pending);
    for (id, (from, to)) in (2..).zip([("new/", "x/"), ("old/", "x/"), ("apart/", "old/a/"), ("apart/", "new/a/")]) {
        assert_eq!(catalogue.rename_folder(id, (BUCKET, from), (BUCKET, to)).unwrap_err().reason, Reason::Conflict);
    }
    assert_eq!(catalogue.rename_folder(8, (BUCKET, ""), ("other", "")).unwrap_err().reason, Reason::Conflict);
    assert_eq!(catalogue.rename_folder(9, (BUCKET, "apart/"), (BUCKET, "x/")).unwrap().renamed, 1);

    let displaced = catalogue.names()["media/old/02400"];
    let [behind, ahead, rival] = ["old/0", "old/9", "new/02400"].map(|key| catalogue.put(key, &[]));
    catalogue.delete("old/02401").unwrap();
    catalogue.run_deferred();
    let (names, reply) = (catalogue.names(), renames::progress(&catalogue.kv, 1).unwrap().unwrap());
    let found = ["old/0", "new/9", "new/02400", "old/02400"].map(|key| names[&format!("media/{key}")]);
    assert_eq!(found, [behind, ahead, rival, displaced]);
    assert_eq!((reply.renamed, reply.skipped), (FILES as u64 - 1, 1));
    assert_consistent(&catalogue.kv);
}

#[test]
fn a_folder_can_become_a_whole_bucket_but_cannot_go_into_itself() {
    let mut catalogue = TestCatalogue::with_large_folder(1);
    catalogue.put("old/", &[]);
    for (from, to) in [("old/", "old/a/"), ("", "a/"), ("old", "new/")] {
        assert_eq!(catalogue.rename_folder(1, (BUCKET, from), (BUCKET, to)).unwrap_err().reason, Reason::Invalid);
    }
    assert_eq!(catalogue.rename_folder(1, (BUCKET, "old/"), ("other", "")).unwrap().skipped, 0);
    assert!(catalogue.names().keys().eq(["media/old", "media/old0", "other/00000"]));
    assert_consistent(&catalogue.kv);
}
