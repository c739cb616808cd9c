//! The library's view of a bucket as folders of files, with their times and modes.

use std::time::{Duration, UNIX_EPOCH};

use capstan_client::{Entry, Error, PutOptions};
use capstan_gateway::store::{self, Condition, Description};
use futures::TryStreamExt;

use crate::harness::*;

#[test]
fn a_folder_is_listed_one_level_deep_with_times_and_modes_that_can_be_changed() {
    let cluster = Cluster::start(Shape::SMALL);
    let (client, time) = (cluster.client(), UNIX_EPOCH + Duration::new(1_500_000_000, 123));
    cluster.block_on(async {
        for key in ["a/", "a/b.mp4", "a/b/c/d", "a/b/e", "a/c", "a/empty/", "ab"] {
            let options = PutOptions::new().file_modified(time).file_mode(0o640);
            assert_eq!(client.put("media", key, &b""[..], options).await.unwrap().file_modified, Some(time));
        }
        let entries: Vec<_> = client.list_folder("media", "a/").try_collect().await.unwrap();
        let shown = entries.iter().map(|entry| match entry {
            Entry::Object(object) => (entry.key(), object.file_modified.zip(object.file_mode)),
            Entry::Folder(prefix) => (prefix.as_str(), None),
        });
        let file = Some((time, 0o640));
        let wanted = [("a/", file), ("a/b.mp4", file), ("a/b/", None), ("a/c", file), ("a/empty/", None)];
        assert_eq!(shown.collect::<Vec<_>>(), wanted);

        let metadata = [("x-amz-meta-title".to_owned(), "C".to_owned())].into();
        let description =
            Description { content_type: Some("a/b".into()), metadata, public: true, ..Default::default() };
        let before = store::replace_description(client, "media", "a/c", description, Condition::Always).await.unwrap();
        let after = client.set_file_attributes("media", "a/c", None, Some(0o755)).await.unwrap();
        assert_eq!((after.file_modified, after.file_mode), (Some(before.modified), Some(0o755)));
        client.set_file_attributes("media", "a/c", Some(time), None).await.unwrap();
        let after = client.stat("media", "a/c").await.unwrap();
        assert_eq!((after.file_modified, after.file_mode), (Some(time), Some(0o755)));
        assert_eq!((after.version, after.content_type.as_str(), after.public), (before.version, "a/b", true));
        assert_eq!(after.metadata["x-amz-meta-title"], "C");
        assert!(matches!(client.set_file_attributes("media", "a/d", None, None).await, Err(Error::NoSuchObject(_))));
    });
}
