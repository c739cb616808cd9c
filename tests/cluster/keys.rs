//! Access keys, as the command makes them and a gateway finds them.

use capstan_client::Error;
use capstan_gateway::store::AccessKeys;
use serde_json::json;

use crate::harness::*;

#[test]
fn a_key_works_from_its_making_to_its_removal_and_is_not_trusted_without_a_leader() {
    let mut cluster = Cluster::start(Shape { nodes: 0, ..Shape::SMALL });
    let made = ["all", "viewer --bucket media --bucket films --read-only"];
    let made = made.map(|line| cluster.capstan("key create").args(line).json());
    let [all, viewer] = made.each_ref().map(|key| key["access_key"].as_str().unwrap());
    let secret = made[1]["secret_key"].as_str().unwrap();
    cluster.capstan("key create all").fails(1, "already");
    cluster.capstan("key create a/b").fails(2, "cannot name a key");
    cluster.capstan("key rm nobody").fails(3, "no key");
    let listed = cluster.capstan("key ls").json();
    assert_eq!((&listed[1]["access_key"], &listed[1]["buckets"]), (&json!(viewer), &json!(["films", "media"])));
    assert!(!listed.to_string().contains(secret) && !cluster.capstan("key ls").ok().contains(secret));

    let library = cluster.library().clone();
    let keys = AccessKeys::new(library.client.clone());
    let find = |access_key| library.block_on(keys.find(access_key)).unwrap();
    let (full, limited) = (find(all).unwrap(), find(viewer).unwrap());
    assert!(full.may_make_buckets() && full.may_write("other") && limited.secret_key == secret);
    assert!(limited.may_read("films") && !limited.may_read("other") && !limited.may_write("films"));
    assert!(!format!("{limited:?}").contains(secret) && find("UNKNOWN").is_none());

    cluster.capstan("key rm all").ok();
    wait_until("the removed key is refused", || find(all).is_none());
    assert!(!cluster.coordinators[0].process().stderr().contains(secret));
    assert!(find(viewer).is_some());
    cluster.capstan("key rm").arg(viewer).ok();
    cluster.coordinators[0].kill();
    wait_until("a key that was removed since its last use is not let through", || {
        matches!(library.block_on(keys.find(viewer)), Err(Error::Unavailable(_)) | Ok(None))
    });

    cluster.coordinators[0].restart();
    cluster.status();
    assert_eq!(cluster.capstan("key ls").json(), json!([]));
}
