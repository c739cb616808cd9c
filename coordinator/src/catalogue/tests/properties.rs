//! Tags, policies and narrow keys, and how they are kept from members and gateways of release 0.1.0.

use capstan_rpc::cluster_file::ClusterFile;

use super::*;
use crate::catalogue::{keys, properties};

fn tags() -> Tags {
    Tags { values: [("a".into(), "b".into())].into() }
}

#[test]
fn a_late_repeat_does_not_tag_a_newer_object() {
    let mut catalogue = TestCatalogue::with_nodes(&[1]);
    catalogue.put("a", &[]);
    let request = SetObjectTagsRequest {
        request_id: catalogue.id(),
        bucket: BUCKET.into(),
        key: "a".into(),
        serial: None,
        tags: Some(tags()),
    };
    catalogue.run(properties::set_object_tags(request.clone())).unwrap();
    assert_eq!(catalogue.stat("a").unwrap().tags, tags().values);
    catalogue.put("a", &[]);
    catalogue.run(properties::set_object_tags(request)).unwrap();
    assert!(catalogue.stat("a").unwrap().tags.is_empty());
}

#[test]
fn the_old_release_is_given_no_tags_and_no_narrow_key() {
    let (mut catalogue, old_member) = (TestCatalogue::with_nodes(&[1]), [Member::default()]);
    let secret = ClusterFile::generate(Vec::new()).secret;
    let tagged = requests::commit_upload(CommitUploadRequest { tags: tags().values, ..commit(1, &[], 0) }).unwrap();
    assert!(tagged.check_known_to(&old_member).is_err());
    for (name, prefix, write_only) in [("wide", "", false), ("folder", "a/", false), ("writer", "", true)] {
        let request = CreateKeyRequest {
            request_id: catalogue.id(),
            name: name.into(),
            prefix: prefix.into(),
            write_only,
            ..Default::default()
        };
        let change = keys::create(request, None, &mut rand::rng()).unwrap();
        assert_eq!(change.check_known_to(&old_member).is_ok(), name == "wide");
        let access_key = catalogue.run(Ok(change)).unwrap().key;
        let is_told = |knows_narrow_keys| {
            let request = GetKeyRequest { access_key: access_key.clone(), knows_narrow_keys };
            keys::get(&catalogue.kv, &request, &secret).unwrap().is_some()
        };
        assert_eq!([false, true].map(is_told), [name == "wide", true]);
    }
}
