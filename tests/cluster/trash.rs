//! A bucket's trash: what goes into it, what comes back, and that it is kept as safe as objects are.

use std::{fs, time::Duration};

use capstan_client::IfExists;
use serde_json::json;

use crate::harness::*;

/// Each old version's key, and whether the key has an object now.
fn trash(cluster: &Cluster) -> Vec<(String, bool)> {
    let listed = cluster.capstan("ls --deleted media").json();
    items(&listed).iter().map(|old| (old["key"].as_str().unwrap().into(), old["overwritten"] == true)).collect()
}

#[test]
fn what_any_command_deletes_or_overwrites_comes_back() {
    let cluster = Cluster::start(Shape::SMALL);
    let film = Data::new(MIB);
    let [a, b, c] = [1, 2, 3].map(|number| cluster.store(&format!("show/{number}"), film.variant(number), ""));
    cluster.capstan("undelete media/show/1").fails(3, "--trash 7d");
    cluster.capstan("bucket set media --trash 0s").fails(2, "at least 1s");
    assert_eq!(cluster.capstan("bucket set media --trash 7d").json()["trash_seconds"], 604_800.0);

    cluster.capstan("mv media/show/2 media/show/1").ok();
    assert_eq!(trash(&cluster), [("show/1".into(), true)]);
    for expected in [&a, &b] {
        assert!(cluster.capstan("undelete media/./show/1").ok().contains("now in the trash"));
        cluster.expect("show/1", expected);
    }

    fs::create_dir(cluster.path("folder")).unwrap();
    cluster.write("folder/1", Data::new(10));
    cluster.capstan("sync folder media/show --delete").ok();
    assert_eq!(trash(&cluster), [("show/1".into(), true), ("show/1".into(), true), ("show/3".into(), false)]);
    for sums in [cluster.capstan("du media/show").json(), cluster.status()] {
        assert_eq!([&sums["objects"], &sums["old_versions"], &sums["old_bytes"]].map(number), [1, 3, 3 * MIB]);
    }
    cluster.capstan("undelete media/show").fails(3, "--recursive");
    assert_eq!(cluster.capstan("undelete -r media/show").json(), json!({ "restored": 1, "skipped": 1 }));
    cluster.expect("show/3", &c);
    assert_eq!(cluster.capstan("undelete -r media --overwritten").json()["restored"], 1);
    cluster.expect("show/1", &b);
    let oldest = cluster.capstan("ls --deleted media").json()[1]["version_id"].clone();
    cluster.capstan("undelete media/show/1 --version").arg(oldest.as_str().unwrap()).ok();
    cluster.expect("show/1", &a);

    cluster.capstan("rm -r media").ok();
    cluster.capstan("bucket rm media").fails(1, "rm --deleted --recursive media");
    assert!(cluster.capstan("rm --deleted media/show/3").ok().contains("removed 1 old version "));
    assert!(cluster.capstan("rm --deleted -r media").ok().contains("removed 3 old versions"));
    cluster.capstan("bucket rm media").ok();
    assert_eq!(cluster.status()["old_bytes"], 0);
}

#[test]
fn overwrites_are_undone_back_to_a_moment_and_a_rename_keeps_what_the_trash_protected() {
    let cluster = Cluster::start(Shape::SMALL);
    cluster.capstan("bucket set media --trash 7d").ok();
    let good = cluster.store("a", Data::new(10), "");
    let moment = cluster.block_on(cluster.client().stat("media", "a")).unwrap().modified + Duration::from_millis(1);
    for number in [1, 2] {
        cluster.store("a", Data::new(10).variant(number), "");
    }
    for restored in [1, 0] {
        let undone = cluster.block_on(cluster.client().undelete_all("media", "", moment, IfExists::Replace));
        assert_eq!(undone.unwrap().restored, restored);
        cluster.expect("a", &good);
    }

    for line in ["bucket set media --trash off", "mv media/a media/b", "rm media/b", "undelete media/b"] {
        cluster.capstan(line).ok();
    }
    cluster.expect("b", &good);
}

#[test]
fn an_old_version_is_repaired_and_outlives_the_leader() {
    let mut cluster = Cluster::start(Shape { nodes: 3, ..Shape::REPLICATED });
    cluster.capstan("bucket set media --trash forever").ok();
    let film = cluster.store("film", Data::new(2 * MIB), "--block-size 64KiB");
    cluster.capstan("rm media/film").ok();
    let leader = cluster.leader();
    cluster.coordinators[leader].kill();
    cluster.nodes[0].kill();
    cluster.status_when("the node is missed", |status| status["disks"][0]["state"] == "down");
    assert_eq!(cluster.capstan("disk remove 1").json()["lost_blocks"], 0);
    cluster.capstan("wait").ok();
    assert_eq!(cluster.capstan("verify").json()["old_versions"], 1);

    cluster.nodes[1].kill();
    cluster.capstan("undelete media/film").ok();
    cluster.expect("film", &film);
}
