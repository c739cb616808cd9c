//! `sync`, `get --recursive` and `du`. `tests/e2e/s3/syncing.py` has rclone beside them, and `rm` on a terminal.

use std::{
    collections::BTreeMap,
    fs::{self, File, Permissions},
    os::unix::fs::{FileExt, MetadataExt, PermissionsExt, symlink},
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use capstan_client::PutOptions;
use capstan_gateway::store::{self, Listing};
use futures::TryStreamExt;
use rustix::process::Signal;
use serde_json::{Value, json};
use walkdir::WalkDir;

use crate::harness::*;

/// Every path in a folder, with each file's bytes and time.
fn contents(cluster: &Cluster, folder: &str) -> BTreeMap<String, Option<(Vec<u8>, SystemTime)>> {
    let root = cluster.path(folder);
    let describe = |entry: walkdir::DirEntry| {
        let read = || (fs::read(entry.path()).unwrap(), entry.metadata().unwrap().modified().unwrap());
        let path = entry.path().strip_prefix(&root).unwrap().to_str().unwrap().to_owned();
        (path, entry.file_type().is_file().then(read))
    };
    WalkDir::new(&root).min_depth(1).into_iter().map(Result::unwrap).map(describe).collect()
}

fn versions(cluster: &Cluster) -> BTreeMap<String, u64> {
    let listing = cluster.client().list("media", "").map_ok(|object| (object.key, object.version));
    cluster.block_on(listing.try_collect()).unwrap()
}

fn keys(cluster: &Cluster) -> Vec<String> {
    versions(cluster).into_keys().collect()
}

/// Stores exactly these keys, which `put` would tidy.
fn store_keys(cluster: &Cluster, keys: &[&str]) {
    for key in keys {
        cluster.block_on(cluster.client().put("media", key, key.as_bytes(), PutOptions::new())).unwrap();
    }
}

/// The files that were copied, deleted and unchanged.
fn counts(report: Value) -> [u64; 3] {
    ["copied", "deleted", "unchanged"].map(|name| number(&report[name]))
}

fn set_time(cluster: &Cluster, path: &str, time: SystemTime) {
    File::open(cluster.path(path)).unwrap().set_modified(time).unwrap();
}

#[test]
fn a_folder_goes_up_and_comes_back_and_only_changes_are_sent() {
    let cluster = Cluster::start(Shape::SMALL);
    let (up, down) = ("sync lib media/lib", "sync media/lib/ copy");
    for (path, size) in [("film.mp4", 5 * MIB), ("show/1 é.mkv", 100), ("show/2.mkv", 200), ("nothing", 0)] {
        cluster.write(&format!("lib/{path}"), Data::new(size));
    }
    fs::create_dir_all(cluster.path("lib/empty/inner")).unwrap();
    set_time(&cluster, "lib/nothing", UNIX_EPOCH - Duration::from_millis(1500));
    fs::set_permissions(cluster.path("lib/film.mp4"), Permissions::from_mode(0o4700)).unwrap();
    let clean = contents(&cluster, "lib");
    let litter = [".DS_Store", "show/._2.mkv", "show/Icon\r"].map(|name| format!("lib/{name}"));
    litter.iter().for_each(|path| fs::write(cluster.path(path), "litter").unwrap());

    assert!(cluster.capstan(up).args("--dry-run").ok().contains("would store media/lib/film.mp4 (5.0 MiB)"));
    assert!(keys(&cluster).is_empty());
    assert_eq!(counts(cluster.capstan(up).json()), [4, 0, 0]);
    assert_eq!(
        keys(&cluster),
        ["empty/inner/", "film.mp4", "nothing", "show/1 é.mkv", "show/2.mkv"].map(|it| format!("lib/{it}"))
    );
    assert_eq!(counts(cluster.capstan(down).args("--dry-run").json()), [4, 0, 0]);
    assert!(!cluster.path("copy").exists());
    assert_eq!(counts(cluster.capstan("get --recursive media/lib copy").json()), [4, 0, 0]);
    assert!(contents(&cluster, "copy") == clean);
    assert_eq!(fs::metadata(cluster.path("copy/film.mp4")).unwrap().mode() & 0o7777, 0o700);
    litter.iter().for_each(|path| fs::remove_file(cluster.path(path)).unwrap());

    // A new time and another Unicode form move no bytes.
    let before = versions(&cluster);
    set_time(&cluster, "lib/film.mp4", UNIX_EPOCH + Duration::from_secs(1_000_000));
    fs::rename(cluster.path("lib/show/1 é.mkv"), cluster.path("lib/show/1 e\u{301}.mkv")).unwrap();
    for line in [up, down] {
        assert_eq!(cluster.capstan(line).args("--delete").json()["changes"], json!([]));
    }
    assert_eq!(versions(&cluster), before);
    fs::rename(cluster.path("lib/show/1 e\u{301}.mkv"), cluster.path("lib/show/1 é.mkv")).unwrap();
    assert!(contents(&cluster, "copy") == contents(&cluster, "lib"));

    // Other bytes of the same length are found by their time, or if that is the same too, by `--checksum`.
    cluster.write("lib/film.mp4", Data::new(5 * MIB).variant(1));
    cluster.write("lib/show/2.mkv", Data::new(200).variant(1));
    set_time(&cluster, "lib/show/2.mkv", clean["show/2.mkv"].as_ref().unwrap().1);
    for line in [up, down] {
        assert_eq!(counts(cluster.capstan(line).json()), [1, 0, 3]);
        assert_eq!(counts(cluster.capstan(line).args("--checksum --dry-run").json()), [1, 0, 3]);
        assert_eq!(counts(cluster.capstan(line).args("--checksum").json()), [1, 0, 3]);
    }

    // A file becomes a folder, a folder becomes a file, and another is emptied.
    fs::remove_file(cluster.path("lib/nothing")).unwrap();
    cluster.write("lib/nothing/more", Data::new(1));
    ["lib/empty", "lib/show"].iter().for_each(|path| fs::remove_dir_all(cluster.path(path)).unwrap());
    cluster.write("lib/empty", Data::new(2));
    fs::create_dir(cluster.path("lib/show")).unwrap();
    store_keys(&cluster, &["lib2/other", "lib"]);
    for line in [up, down] {
        let before = (versions(&cluster), contents(&cluster, "copy"));
        assert_eq!(cluster.capstan(line).args("--dry-run").run().code, Some(10));
        let planned = counts(cluster.capstan(line).args("--delete --dry-run").json());
        assert!((versions(&cluster), contents(&cluster, "copy")) == before);
        assert_eq!(counts(cluster.capstan(line).args("--delete").json()), planned);
    }
    assert_eq!(keys(&cluster), ["lib", "lib/empty", "lib/film.mp4", "lib/nothing/more", "lib/show/", "lib2/other"]);
    assert!(contents(&cluster, "copy") == contents(&cluster, "lib"));

    let usage = cluster.capstan("du media/lib").json();
    assert_eq!(["objects", "bytes", "stored_bytes"].map(|it| number(&usage[it])), [3, 5 * MIB + 3, 10 * MIB + 6]);
    assert_eq!(usage["folders"][0]["name"], "media/lib/nothing/");
    assert_eq!(["objects", "bytes", "stored_bytes"].map(|it| number(&usage["folders"][0][it])), [1, 1, 2]);
    assert_eq!(
        ["du", "du media", "du media/lib/empty"].map(|it| number(&cluster.capstan(it).json()["objects"])),
        [5, 5, 1]
    );
    cluster.capstan("du media/absent").fails(3, "nothing under");
}

#[test]
fn a_changed_file_keeps_the_further_copies_that_its_object_had() {
    let cluster = Cluster::start(Shape { nodes: 3, ..Shape::SMALL });
    for (key, copies) in [("precious", 3), ("plain", 1)] {
        cluster.store(key, Data::new(100), &format!("--copies {copies}"));
        cluster.write(&format!("lib/{key}"), Data::new(200));
    }
    assert_eq!(counts(cluster.capstan("sync lib media/").json()), [2, 0, 0]);
    let copies = |key| cluster.block_on(cluster.client().stat("media", key)).unwrap().copies;
    assert_eq!(["precious", "plain"].map(copies), [3.0, 2.0]);
}

#[test]
fn files_with_the_same_crc_are_told_apart() {
    let cluster = Cluster::start(Shape::SMALL);
    let ending_in_crc = |text: &[u8]| [text, &capstan_proto::checksum::crc32c(text).to_le_bytes()].concat();
    let (old, new) = (ending_in_crc(b"old record"), ending_in_crc(b"new record"));
    cluster.block_on(cluster.client().put("media", "record", &old[..], PutOptions::new())).unwrap();
    for (folder, bytes) in [("lib", &new), ("copy", &old)] {
        fs::create_dir(cluster.path(folder)).unwrap();
        fs::write(cluster.path(format!("{folder}/record")), bytes).unwrap();
    }
    for line in ["sync ./lib media/", "sync media/ ./copy --checksum"] {
        assert_eq!(counts(cluster.capstan(line).json()), [1, 0, 0]);
    }
    assert_eq!(fs::read(cluster.path("copy/record")).unwrap(), new);
}

#[test]
fn no_key_writes_outside_the_folder() {
    let cluster = Cluster::start(Shape::SMALL);
    let (absolute, long) = (cluster.path("outside/absolute").display().to_string(), "n".repeat(256));
    let unfit =
        ["../outside/up", "a/../../outside/up", &absolute, "a//b", "./c", &long, "data/", "both", "link/x", "soft"];
    store_keys(&cluster, &unfit);
    let longest = "n".repeat(255);
    store_keys(&cluster, &["both/inner", "good", "é", "e\u{301}", &longest]);
    cluster.write("outside/x", Data::new(3));
    cluster.write("target/extra", Data::new(3));
    symlink("../outside", cluster.path("target/link")).unwrap();
    symlink("../outside/x", cluster.path("target/soft")).unwrap();
    let outside = contents(&cluster, "outside");

    for line in ["get --recursive media target", "sync media target --delete"] {
        let outcome = cluster.capstan(line).run();
        assert_eq!(
            (outcome.code, outcome.stderr.matches("warning: skipped").count()),
            (Some(10), unfit.len()),
            "{}",
            outcome.stderr
        );
        assert_eq!(cluster.list("target"), ["both", "extra", "e\u{301}", "good", "link", &longest, "soft", "é"]);
    }
    // Once nothing else is skipped, `--delete` replaces the links themselves.
    unfit[..8].iter().for_each(|key| cluster.block_on(cluster.client().delete("media", key)).unwrap());
    assert_eq!(counts(cluster.capstan("sync media target --delete").json()), [2, 3, 5]);
    assert_eq!((cluster.read("target/link/x"), cluster.read("target/soft")), (b"link/x".into(), b"soft".into()));
    assert!(contents(&cluster, "outside") == outside);
}

#[test]
fn nothing_is_deleted_on_a_doubt() {
    let mut cluster = Cluster::start(Shape::SMALL);
    store_keys(&cluster, &["lib/disk/film", "other"]);
    cluster.write("lib/new", Data::new(1));
    cluster.write("unmounted/.DS_Store", Data::new(1));
    fs::create_dir_all(cluster.path("unmounted/disk")).unwrap();
    cluster.write("backup/only", Data::new(1));
    for bucket in ["lib", "absent", "void"] {
        cluster.capstan("bucket create").arg(bucket).ok();
    }
    for (names, code, phrase) in [
        ("./missing media/lib/", 1, "No such file"),
        ("missing nowhere/lib/", 3, "no folder \"missing\" here, and no bucket"),
        ("unmounted media/lib/", 1, "is empty"),
        ("media/missing/ ./lib", 3, "nothing in the folder"),
        ("s3://missing ./lib", 3, "missing"),
        ("void ./lib", 1, "is empty"),
        ("lib media/lib/", 2, "ambiguous"),
        ("lib backup", 2, "ambiguous"),
        ("backup lib", 2, "ambiguous"),
        ("absent media/lib/", 2, "ambiguous"),
        ("./lib ./unmounted", 2, "one folder and one BUCKET"),
        ("s3://media s3://lib", 2, "one folder and one BUCKET"),
        ("./lib/new media/lib/", 2, "not a folder"),
        ("./lib media//", 2, "whole bucket"),
        ("./lib media/../x", 2, "out of the bucket"),
    ] {
        cluster.capstan("sync --delete").args(names).fails(code, phrase);
    }
    // The link stands for a disk that is not mounted, whose films must stay.
    symlink("../gone", cluster.path("lib/disk")).unwrap();
    let outcome = cluster.capstan("sync ./lib media/lib/ --delete").run();
    assert!(outcome.code == Some(10) && outcome.stderr.contains("did not finish deleting"), "{}", outcome.stderr);
    assert_eq!(keys(&cluster), ["lib/disk/film", "lib/new", "other"]);

    cluster.coordinators[0].kill();
    assert_eq!(cluster.capstan("sync media/lib/ ./lib --delete").run().code, Some(4));
    assert_eq!(cluster.list("lib"), ["disk", "new"]);
}

#[test]
fn a_large_file_goes_on_from_where_a_killed_command_stopped() {
    let mut cluster = Cluster::start(Shape { nodes: 3, ..Shape::SMALL });
    let film = cluster.write("lib/film", Data::new(250 * MIB));
    let unfinished = |cluster: &Cluster| {
        let listing = Listing { limit: 10, ..Listing::default() };
        cluster.block_on(store::list_multiparts(cluster.client(), "media", &listing, None)).unwrap().items
    };
    // Kills a sync once it has stored a part of an upload other than `earlier`, and returns that upload's id.
    let interrupt_upload = |cluster: &Cluster, earlier: u64| {
        let mut sync = cluster.capstan("sync lib media").spawn();
        let id = wait_for("a part is stored", || {
            let upload = unfinished(cluster).pop().filter(|upload| upload.name.id != earlier)?.name;
            cluster.block_on(store::list_parts(cluster.client(), &upload, 0, 1)).unwrap().parts.pop().map(|_| upload.id)
        });
        sync.signal(Signal::KILL);
        assert!(keys(cluster).is_empty());
        id
    };
    // A part whose bytes the file no longer has is not used, even though the size and the time are the same.
    let (path, first) = (cluster.path("lib/film"), film.slice(0..1).to_vec());
    let (file, time) = (File::options().write(true).open(&path).unwrap(), UNIX_EPOCH + Duration::from_secs(1));
    let overwrite = |byte: u8| file.write_all_at(&[byte], 0).and_then(|()| file.set_modified(time)).unwrap();
    overwrite(!first[0]);
    let stale = interrupt_upload(&cluster, 0);
    overwrite(first[0]);
    let resumed = interrupt_upload(&cluster, stale);
    cluster.nodes[0].kill();
    cluster.capstan("sync lib media").ok();
    assert_eq!((versions(&cluster)["film"], unfinished(&cluster).len()), (resumed, 0));
    let md5 = cluster.program("md5sum").arg("lib/film").ok();
    assert_eq!(cluster.capstan("stat media/film").json()["etag"], md5[..32]);

    cluster.nodes[0].restart();
    fs::create_dir(cluster.path("copy")).unwrap();
    for is_damaged in [false, true] {
        let mut sync = cluster.capstan("sync media copy").spawn();
        let partial = wait_for("a third has arrived", || {
            let path = cluster.path("copy").join(cluster.list("copy").pop()?);
            (fs::metadata(&path).ok()?.len() > 80 * MIB).then_some(path)
        });
        sync.signal(Signal::KILL);
        sync.finish();
        assert!(!cluster.path("copy/film").exists());
        if is_damaged {
            File::options().write(true).open(&partial).unwrap().write_all_at(&[0; 100], MIB).unwrap();
        }
        cluster.write("copy/.capstan-00000000-0000000000000001.part", Data::new(1));
        let before = cluster.bytes_read_by_nodes();
        cluster.capstan("sync media copy").ok();
        let read = cluster.bytes_read_by_nodes() - before;
        assert_eq!(read > film.len(), is_damaged, "the nodes read {read} bytes");
        assert_eq!(cluster.list("copy"), ["film"]);
        film.expect_all(File::open(cluster.path("copy/film")).unwrap());
        fs::remove_file(cluster.path("copy/film")).unwrap();
    }
}

#[test]
fn the_manual_page_syncs_a_folder() {
    let cluster = Cluster::start(Shape::SMALL);
    cluster.write("films/show/pilot.mp4", Data::new(MIB));
    let mut page = Page::open("use/sync.md");
    assert!(page.run(&cluster, "sync ./films").contains("stored media/films/show/pilot.mp4"));
    cluster.write("films/new.mp4", Data::new(1));
    fs::remove_dir_all(cluster.path("films/show")).unwrap();
    assert!(page.run(&cluster, "--delete").contains("would delete media/films/show/pilot.mp4"));
    page.run(&cluster, "get --recursive");
    assert!(contents(&cluster, "copy") == contents(&cluster, "films"));
    assert!(page.run(&cluster, "du").contains("media/films/"));
    // The test that has rclone runs this block.
    page.take("rclone check");
}
