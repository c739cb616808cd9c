//! `--keep`, `--keep-for`, `--quota` and the trash's time. S3's lifecycle rules are in `tests/e2e/s3/lifecycle.py`.

use std::fs;

use capstan_client::{Error, PutOptions};
use futures::TryStreamExt;
use serde_json::{Value, json};
use tokio::io::AsyncReadExt;

use crate::{credentials::issue, harness::*};

fn keys(cluster: &Cluster, bucket: &str) -> String {
    let listing = || cluster.client().list(bucket, "").map_ok(|object| object.key).try_collect::<Vec<_>>();
    wait_for("the bucket is listed", || cluster.block_on(listing()).ok()).join(" ")
}

#[track_caller]
fn await_keys(cluster: &Cluster, bucket: &str, expected: &str) {
    wait_until(&format!("{bucket} has {expected:?}"), || keys(cluster, bucket) == expected);
}

fn put(cluster: &Cluster, bucket: &str, key: &str, size: u64) -> Result<(), Error> {
    cluster.block_on(cluster.client().put(bucket, key, tokio::io::repeat(7).take(size), PutOptions::new())).map(drop)
}

fn described(cluster: &Cluster, bucket: &str) -> Value {
    items(&cluster.capstan("bucket ls").json()).iter().find(|it| it["name"] == bucket).unwrap().clone()
}

#[test]
fn keep_shows_what_would_go_and_deletes_the_oldest_under_any_leader() {
    let mut cluster = Cluster::start(Shape { nodes: 1, ..Shape::REPLICATED });
    cluster.capstan("bucket create cameras").ok();
    put(&cluster, "media", "older", MIB).unwrap();
    ["f", "e", "d", "c", "b"].into_iter().for_each(|key| put(&cluster, "cameras", key, MIB).unwrap());
    let preview = cluster.capstan("bucket set cameras --keep 3500KiB --public --dry-run").json();
    assert_eq!((&preview["oldest_keys"], number(&preview["bytes"])), (&json!(["f", "e"]), 2 * MIB));

    // `script` gives the command a terminal.
    let refused =
        shell(&cluster, "echo n | script -qec 'capstan bucket set cameras --keep 1MiB --public' /dev/null").run();
    let asked = String::from_utf8_lossy(&refused.stdout);
    assert!(
        asked.contains("this deletes 4 (4.0 MiB) of the 5 objects") && asked.contains("nothing was changed"),
        "{asked}"
    );
    let bucket = described(&cluster, "cameras");
    assert!(bucket["keep_bytes"].is_null() && bucket["public"] == false && keys(&cluster, "cameras") == "b c d e f");

    let mut page = Page::open("use/retention.md");
    page.swap("500GB", "3500KiB");
    assert!(page.run(&cluster, "--keep").contains("cameras: private, keeps 3.4 MiB"));
    await_keys(&cluster, "cameras", "b c d");
    let leader = cluster.leader();
    cluster.coordinators[leader].kill();
    cluster.status();
    wait_until("an object is stored", || put(&cluster, "cameras", "a", MIB).is_ok());
    await_keys(&cluster, "cameras", "a b c");
    assert!(put(&cluster, "cameras", "huge", 4 * MIB).unwrap_err().to_string().contains("cannot take"));
    assert_eq!(keys(&cluster, "media"), "older");

    assert!(page.run(&cluster, "--keep-for").contains("keeps for 14days"));
    assert!(page.run(&cluster, "--quota").contains("quota of"));
    cluster.capstan("bucket set cameras --keep 0B").fails(2, "500GB");
    cluster.capstan("bucket set cameras --quota 1MiB").fails(2, "would refuse writes");
    cluster.capstan("bucket set cameras --keep 1TB").ok();
    assert!(cluster.status()["warnings"].to_string().contains("lower --keep"));
}

#[test]
fn a_quota_refuses_every_way_in_and_deletes_nothing() {
    let cluster = Cluster::start(Shape::SMALL);
    put(&cluster, "media", "first", 2 * MIB).unwrap();
    cluster.capstan("bucket set media --quota 3MiB").ok();
    cluster.capstan("bucket create other").ok();
    ["in/a", "in/b"].into_iter().for_each(|key| put(&cluster, "other", key, MIB).unwrap());
    put(&cluster, "other", "large", 2 * MIB).unwrap();
    cluster.write("folder/large", Data::new(2 * MIB));
    let stored = || cluster.node_total("capstan_node_stored_bytes_total");
    let before = stored();
    for line in
        ["put folder/large media", "cp other/large media/", "mv other/large media/", "mv --recursive other/in media/in"]
    {
        cluster.capstan(line).fails(6, "quota of 3.0 MiB");
    }
    assert_eq!(stored(), before, "bytes were sent although their size was known");
    assert!(matches!(put(&cluster, "media", "unsized", MIB + 1), Err(Error::NoSpace(_))));
    let endless = put(&cluster, "media", "endless", u64::MAX).unwrap_err().to_string();
    assert!(endless.contains("quota"), "{endless}");
    assert_eq!((keys(&cluster, "media"), keys(&cluster, "other")), ("first".into(), "in/a in/b large".into()));

    put(&cluster, "media", "first", 3 * MIB).unwrap();
    assert!(cluster.status()["warnings"].to_string().contains("3.0 MiB of its quota"));
    cluster.capstan("mv media/first media/renamed").ok();
    issue(&cluster, "writer", "--bucket media");
    cluster.capstan("bucket set media --quota off --cluster writer.toml").fails(1, "administrator");
    cluster.capstan("mv media/renamed other/").ok();
    cluster.capstan("mv --recursive other/in media/in").ok();
    assert_eq!(number(&described(&cluster, "media")["used_bytes"]), 2 * MIB);
}

#[test]
fn objects_and_the_trash_expire_in_time_but_not_by_a_jump_of_the_clock() {
    let mut cluster = Cluster::start(Shape::SMALL);
    cluster
        .program("cc")
        .args("-shared -fPIC -o clock.so")
        .arg(format!("{CHECKOUT}/tests/cluster/shifted_clock.c"))
        .ok();
    let (library, switch) = (cluster.path("clock.so"), cluster.path("ahead"));
    cluster.coordinators[0].stop();
    cluster.coordinators[0].sandbox.launcher =
        format!("env LD_PRELOAD={} CLOCK_IS_AHEAD={}", library.display(), switch.display());
    cluster.coordinators[0].restart();
    cluster.await_disks_up(2);
    cluster.capstan("bucket set media --keep-for 1h --trash 1h").ok();
    ["deleted", "kept"].into_iter().for_each(|key| put(&cluster, "media", key, 10).unwrap());
    cluster.capstan("rm media/deleted").ok();
    cluster.capstan("bucket create brief").ok();
    cluster.capstan("bucket set brief --keep-for 1s --trash 1s").ok();

    // Each bucket gets a step in turn, so once this has gone through the trash, `media` has been surveyed too. Changing
    // a setting makes that happen at once.
    let expire_one = |cluster: &Cluster| {
        cluster.capstan("bucket set media --quota 1GB").ok();
        wait_until("an object is stored", || put(cluster, "brief", "a", 10).is_ok());
        await_keys(cluster, "brief", "");
        wait_until("its trash is empty", || described(cluster, "brief")["old_versions"] == 0);
        assert_eq!((keys(cluster, "media"), number(&described(cluster, "media")["old_versions"])), ("kept".into(), 1));
    };
    expire_one(&cluster);
    let shortened = cluster.capstan("bucket set media --trash 1s --dry-run").json();
    assert_eq!(shortened["oldest_keys"], json!(["deleted"]));
    fs::write(switch, "").unwrap();
    expire_one(&cluster);
    cluster.coordinators[0].kill();
    cluster.coordinators[0].restart();
    cluster.status();
    expire_one(&cluster);
    let lag =
        cluster.block_on(cluster.client().put("media", "new", &[][..], PutOptions::new())).unwrap().modified.elapsed();
    assert!(lag.is_err_and(|ahead| ahead.duration().as_secs() > 86_400), "the clock did not jump");
    wait_until("the last delete marker has gone", || cluster.capstan("bucket rm brief").run().stderr.is_empty());
}
