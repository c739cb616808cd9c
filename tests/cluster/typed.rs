//! What people type, and the files that they really have.

use std::{
    ffi::OsStr,
    fs::{self, File},
    os::unix::{
        ffi::OsStrExt,
        fs::{FileExt, symlink},
        net::UnixListener,
    },
    path::Path,
    sync::Once,
    time::SystemTime,
};

use capstan_client::{Error, PutOptions};

use crate::harness::{Cluster, Data, KIB, MIB, Sandbox, Server, Shape, http, items};

const COMPOSED: &str = "Am\u{e9}lie";
const DECOMPOSED: &str = "Ame\u{301}lie";

fn keys(cluster: &Cluster, place: &str) -> Vec<String> {
    let listing = cluster.capstan("ls").arg(place).json();
    items(&listing).iter().map(|object| object["key"].as_str().unwrap().to_owned()).collect()
}

#[test]
fn no_folder_is_made_where_it_was_not_meant() {
    let cluster = Cluster::start(Shape { nodes: 1, ..Shape::SMALL });
    fs::create_dir(cluster.path("drives")).unwrap();
    fs::write(cluster.path("list.toml"), "disk = 'a,b'").unwrap();
    let before = cluster.list("");
    for (disk, phrase) in [("a,b", "a list"), ("a:1GB,b:1GB", "a list"), ("$D/a", "variable"), ("drvies/a", "drives")] {
        for server in ["node --listen 127.0.0.1:0 --disk good", "up --listen 127.0.0.1", "dev --port 0"] {
            cluster.capstan(&format!("{server} --dir new --disk {disk}")).fails(1, phrase);
        }
    }
    cluster.capstan("node --listen 127.0.0.1:0 --dir new --config list.toml").fails(1, "a list");
    cluster.capstan("node --listen 127.0.0.1:0 --dir new").env("CAPSTAN_DISK", "a;b").fails(1, "a list");
    cluster.capstan("coordinator --listen 127.0.0.1:0 --init --dir ~nobody/c").fails(1, "~");
    cluster.capstan("disk add").arg(cluster.path("a,b")).fails(1, "a list");
    assert_eq!(cluster.list(""), before);

    // A folder that exists is meant, whatever its name.
    fs::create_dir(cluster.path("a,b")).unwrap();
    let line = format!("node --listen {}:0 --dir=~/node --disk a,b:16MiB --disk=~/disk:16MiB", cluster.ip);
    let mut node = Server::start(&cluster, &format!("{line} --disk-speed 2GB/s"));
    node.stop();
    node.restart();
    cluster.await_disks_up(3);
    assert_eq!(cluster.list("home"), ["disk", "node"]);
    fs::copy(cluster.path(Cluster::FILE), cluster.path("home/c.toml")).unwrap();
    cluster.capstan("ls --cluster=~/c.toml").ok();
    cluster.capstan("ls").env("CAPSTAN_CLUSTER", "~/c.toml").ok();
}

#[test]
fn a_doubtful_unit_is_spelt_out_wherever_it_is_given() {
    let sandbox = Sandbox::new();
    fs::write(sandbox.path("slow.toml"), "disk-speed = '150mb/s'").unwrap();
    let node = || sandbox.capstan("node --dir n --disk d");
    for (command, phrase) in [
        (sandbox.capstan("url media/a --expires 1M"), "warning: --expires \"1M\" means 30 days"),
        (sandbox.capstan("credentials create c --out c --life 6M"), "for minutes write 6m"),
        (node().args("--disk-speed 150mb/s"), "18.75MB/s"),
        (node().env("CAPSTAN_DISK_SPEED", "150Mb/s"), "18.75MB/s"),
        (node().args("--config slow.toml"), "18.75MB/s"),
        (node().args("--disk e:500Gb"), "not bits"),
    ] {
        let said = command.run().stderr;
        assert!(said.contains(phrase), "{said}");
    }
    for plain in ["url media/a --expires 1H30M", "play media/a --from 0:30", "node --dir n --disk d --disk-speed 1GB/s"]
    {
        sandbox.capstan(plain).fails(4, "no cluster");
    }
}

#[test]
fn places_and_quantities_may_be_written_as_for_other_tools() {
    let cluster = Cluster::start(Shape::SMALL);
    let data = cluster.write("f", Data::new(40_000));
    cluster.capstan("bucket create s3://vault/").ok();
    assert_eq!(cluster.capstan("put f s3://vault --bitrate 8k").json()["bits_per_second"], 8000);
    data.slice(30_000..40_000).expect_all(&cluster.capstan("play s3://vault/f --from 0:30").run().stdout[..]);
    for line in ["ls", "stat", "url --expires 1H", "verify", "relayout --copies 2", "rm"] {
        cluster.capstan(line).arg("s3://vault/f").ok();
    }

    for (target, key) in [
        (".", "f"),
        ("./", "f"),
        ("/", "f"),
        ("a/..", "f"),
        ("a/.", "a/f"),
        ("a//", "a/f"),
        ("./g", "g"),
        ("a//b/../g", "a/g"),
    ] {
        assert_eq!(cluster.capstan(&format!("put f vault/{target}")).json()["key"], key, "{target}");
    }
    cluster.capstan("put f vault/..").fails(2, "out of the bucket");
    assert_eq!(keys(&cluster, "vault/."), ["a/f", "a/g", "f", "g"]);
    assert_eq!(keys(&cluster, "vault/./a//"), ["a/f", "a/g"]);
    assert_eq!(cluster.capstan("stat vault/a//g").json()["key"], "a/g");
    assert_eq!(cluster.capstan("url media/show/ --json").ok(), cluster.capstan("url s3://media/show/ --json").ok());
    // What is removed must be named exactly, and an unset variable must not empty the bucket.
    cluster.capstan("rm vault/./g").fails(3, "there is \"vault/g\"");
    cluster.capstan("rm -r vault//").fails(3, "nothing");

    // A key that is really spelt so keeps its meaning.
    cluster.block_on(cluster.client().put("vault", "a//g", &b"old"[..], PutOptions::new())).unwrap();
    assert_eq!(cluster.capstan("get vault/a//g -").ok(), "old");
    assert_eq!(cluster.capstan("put f vault/a//g").json()["key"], "a//g");
}

#[test]
fn what_cannot_be_stored_is_listed_and_the_rest_is_stored() {
    let cluster = Cluster::start(Shape::SMALL);
    for name in ["show/a", "show/Icon\r", "show/z/b"] {
        cluster.write(name, Data::new(5));
    }
    fs::write(cluster.path(OsStr::from_bytes(b"show/caf\xe9")), "x").unwrap();
    symlink("nowhere", cluster.path("show/dangling")).unwrap();
    symlink("..", cluster.path("show/z/circle")).unwrap();
    // It opens, and then fails to read, even for root.
    symlink("/proc/self/mem", cluster.path("show/unreadable")).unwrap();
    let _socket = UnixListener::bind(cluster.path("show/socket")).unwrap();
    let skipped = ["Icon\\r", "caf\\xE9", "dangling", "circle", "unreadable", "socket"];

    let outcome = cluster.capstan("put show media").run();
    assert_eq!(outcome.code, Some(10), "{}", outcome.stderr);
    assert!(skipped.iter().all(|name| outcome.stderr.contains(name)), "{}", outcome.stderr);
    assert!(outcome.stderr.ends_with("error: stored 2 files, but skipped 6; each is named above\n"));
    assert_eq!(keys(&cluster, "media"), ["show/a", "show/z/b"]);

    // As `put show/* media/all/` has them.
    fs::create_dir(cluster.path("show/empty")).unwrap();
    let globbed =
        cluster.capstan("put").arg("show/Icon\r").args("show/dangling show/empty show/socket show/a media/all/");
    assert_eq!(globbed.run().code, Some(10));
    assert_eq!(keys(&cluster, "media/all/"), ["all/a"]);
}

#[test]
fn a_file_that_changes_while_it_is_read_replaces_nothing() {
    let cluster = Cluster::start(Shape::SMALL);
    let kept = cluster.store("a", Data::new(10), "");
    let put_while = |change: fn(&File, &Path)| {
        cluster.write("file", Data::new(MIB));
        let (path, once) = (cluster.path("file"), Once::new());
        let file = File::options().write(true).open(&path).unwrap();
        let options = PutOptions::new().block_bytes(64 * KIB as u32);
        let options = options.on_progress(move |_| once.call_once(|| change(&file, &path)));
        cluster.block_on(cluster.client().put_file("media", "a", cluster.path("file"), options))
    };
    let refused = |phrase: &str, change| match put_while(change) {
        Err(Error::Source(error)) => assert!(error.to_string().contains(phrase), "{error}"),
        other => panic!("a file that {phrase} gave {other:?}"),
    };
    refused("grew", |file, _| file.set_len(2 * MIB).unwrap());
    refused("shrank", |file, _| file.set_len(10).unwrap());
    refused("was rewritten", |file, _| {
        let modified = file.metadata().unwrap().modified().unwrap();
        file.write_all_at(b"a new header", 0).unwrap();
        file.set_modified(modified).unwrap();
    });
    refused("was replaced", |_, path| fs::remove_file(path).and_then(|()| fs::write(path, "new")).unwrap());
    cluster.expect("a", &kept);
    assert_eq!(put_while(|file, _| file.set_modified(SystemTime::UNIX_EPOCH).unwrap()).unwrap().size, MIB);
}

#[test]
fn accents_are_found_in_either_form_but_changed_only_in_their_own() {
    let cluster = Cluster::start(Shape::SMALL);
    cluster.capstan("bucket create vault").ok();
    for (folder, stored, asked) in [("mac", DECOMPOSED, COMPOSED), ("pc", COMPOSED, DECOMPOSED)] {
        let (stored, asked) = (format!("{folder}/{stored}/{COMPOSED}"), format!("{folder}/{asked}/{COMPOSED}"));
        let data = cluster.store(&stored, Data::new(100), "");
        cluster.expect(&asked, &data);
        data.expect_all(&cluster.capstan(&format!("play media/{asked}")).run().stdout[..]);
        assert_eq!(cluster.capstan(&format!("stat media/{asked}")).json()["key"], stored);
        assert_eq!(keys(&cluster, &format!("media/{asked}")), [stored.as_str()]);
        let url = |key| capstan_gateway::object_url(&cluster.gateways[0].address, "media", key);
        data.expect_all(http::get(&url(&asked), &[]));
        cluster.write("file", data.clone());
        cluster.capstan(&format!("put file vault/{stored}")).ok();
        data.expect_all(http::get(cluster.capstan(&format!("url vault/{asked}")).ok().trim(), &[]));

        cluster.capstan(&format!("rm media/{asked}")).fails(3, "exact name");
        let twin = cluster.store(&asked, data.variant(1), "");
        twin.expect_all(http::get(&url(&asked), &[]));
        cluster.capstan(&format!("rm media/{asked}")).ok();
        cluster.expect(&stored, &data);
    }
}
