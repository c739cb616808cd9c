//! Storing, listing, fetching and removing.

use std::{
    fs::{self, File, Permissions},
    io,
    os::unix::fs::{FileTypeExt, PermissionsExt, symlink},
};

use capstan_client::PutOptions;
use rustix::{fs::Mode, process::Signal};
use serde_json::Value;

use crate::harness::{Cluster, Data, KIB, MIB, Shape, http, items, number, wait_until};

fn keys(cluster: &Cluster, place: &str) -> Vec<String> {
    let listing = cluster.capstan("ls").arg(place).json();
    items(&listing).iter().map(|object| object["key"].as_str().unwrap().to_owned()).collect()
}

#[test]
fn sizes_around_a_block_round_trip_through_every_entrance() {
    let cluster = Cluster::start(Shape::SMALL);
    for size in [0, 1, 4 * MIB - 1, 4 * MIB, 4 * MIB + 1] {
        let data = cluster.write("file", Data::new(size));
        let stored = cluster.capstan("put file media").json();
        assert_eq!((number(&stored["size"]), number(&stored["blocks"])), (size, size.div_ceil(4 * MIB)));
        assert_eq!((&stored["copies"], &stored["bits_per_second"]), (&Value::from(2.0), &Value::Null));
        let described = cluster.capstan("stat media/file").json();
        assert!(stored.as_object().unwrap().iter().all(|(field, value)| described[field] == *value), "{described}");

        cluster.capstan("get media/file back").ok();
        data.expect_all(&cluster.read("back")[..]);
        cluster.viewers("file").into_iter().for_each(|viewer| data.expect_all(viewer));
        cluster.expect("piped", &cluster.store("piped", data.variant(1), ""));
    }
}

#[test]
fn files_and_folders_are_named_as_cp_would_name_them() {
    let cluster = Cluster::start(Shape::SMALL);
    let inner = cluster.write("show/s1/e1", Data::new(5));
    cluster.write("show/cover", Data::new(6));
    for (number, (arguments, expected)) in [
        ("show/cover B", &["cover"][..]),
        ("show/cover B/art/", &["art/cover"]),
        ("show/cover B/art", &["art"]),
        ("show/cover show/s1/e1 B/x/", &["x/cover", "x/e1"]),
        ("show B", &["show/cover", "show/s1/e1"]),
        ("show/ B/tv/", &["tv/show/cover", "tv/show/s1/e1"]),
        ("show B/tv", &["tv/cover", "tv/s1/e1"]),
        ("show/. B", &["cover", "s1/e1"]),
    ]
    .into_iter()
    .enumerate()
    {
        let bucket = format!("b{number}");
        cluster.capstan("bucket create").arg(&bucket).ok();
        let printed = cluster.capstan("put").args(&arguments.replace('B', &bucket)).ok();
        assert_eq!(keys(&cluster, &bucket), expected, "{arguments}");
        assert_eq!(printed.lines().count(), expected.len());
    }
    assert_eq!(keys(&cluster, "b7/s"), ["s1/e1"]);
    cluster.capstan("get b7/s1/e1 show").ok();
    inner.expect_all(&cluster.read("show/e1")[..]);

    cluster.capstan("put show/cover b7/s10").ok();
    cluster.capstan("rm --recursive b7/s1").ok();
    assert_eq!(keys(&cluster, "b7"), ["cover", "s10"]);
    cluster.capstan("rm b7/cover b7/s10").ok();
    assert_eq!(keys(&cluster, "b7"), [""; 0]);
    cluster.capstan("bucket rm b7").ok();
    let buckets = cluster.capstan("bucket ls").json();
    let public: Vec<_> = items(&buckets).iter().filter(|bucket| bucket["public"] == true).collect();
    assert_eq!((items(&buckets).len(), public.len(), &public[0]["name"]), (8, 1, &Value::from("media")));
}

#[test]
fn awkward_names_round_trip_as_they_are() {
    let cluster = Cluster::start(Shape::SMALL);
    let long = "k".repeat(1024);
    let mut names = ["50%.mp4", "a#b", "a+b", "a b", "a?b", "a&b", "映画.mp4", "../x", "<b>x", "a\u{202e}b", &long];
    for (number, name) in names.into_iter().enumerate() {
        let data = cluster.store(name, Data::new(100).variant(number as u64), "");
        cluster.expect(name, &data);
        data.expect_all(http::get(cluster.capstan("url").arg(format!("media/{name}")).ok().trim(), &[]));
        let client = cluster.client();
        let read = cluster.block_on(async { client.read("media", name, ..).await?.bytes().await });
        data.expect_all(&read.unwrap()[..]);
        cluster.block_on(client.put("media", name, &b"new"[..], PutOptions::new())).unwrap();
        assert_eq!(cluster.capstan("stat").arg(format!("media/{name}")).json()["size"], 3);
    }
    names.sort_unstable();
    assert_eq!(keys(&cluster, "media"), names);
    assert!(cluster.capstan("ls media").ok().contains(r"a\u202eb"));

    fs::create_dir(cluster.path("inside")).unwrap();
    cluster.capstan("get media/../x inside").ok();
    assert_eq!(cluster.list("inside"), ["x"]);
}

#[test]
fn options_of_put_are_kept() {
    let cluster = Cluster::start(Shape::SMALL);
    let options = "--bitrate 8Mbps --copies 1 --content-type video/x-own --block-size 64KiB --layout random";
    cluster.expect("a", &cluster.store("a", Data::new(1_000_000), options));
    let object = cluster.capstan("stat media/a").json();
    let facts = ["bits_per_second", "duration_seconds", "copies", "content_type", "blocks"];
    assert_eq!(facts.map(|name| object[name].to_string()), ["8000000", "1.0", "1.0", "\"video/x-own\"", "16"]);
    wait_until("the disks hold one copy", || cluster.disk_total("blocks") == 16);
    assert!(cluster.capstan("stat media/a").ok().contains("8Mbps"));
    assert_eq!(cluster.capstan("url media/a --gateway cdn.example:80").ok(), "http://cdn.example:80/media/a\n");
}

#[test]
fn get_writes_through_pipes_and_links_and_keeps_permissions() {
    let cluster = Cluster::start(Shape::SMALL);
    let data = cluster.store("a", Data::new(300 * KIB), "");

    rustix::fs::mkfifoat(rustix::fs::CWD, cluster.path("pipe"), Mode::RWXU).unwrap();
    // Opened for writing too, so that it does not wait for `get`.
    let mut pipe = File::options().read(true).write(true).open(cluster.path("pipe")).unwrap();
    let get = cluster.capstan("get media/a pipe").spawn();
    data.expect_next(&mut pipe);
    get.finish().ok();
    assert!(fs::metadata(cluster.path("pipe")).unwrap().file_type().is_fifo());

    cluster.write("private", Data::new(1));
    fs::set_permissions(cluster.path("private"), Permissions::from_mode(0o600)).unwrap();
    symlink("private", cluster.path("link")).unwrap();
    cluster.capstan("get media/a link").ok();
    data.expect_all(&cluster.read("private")[..]);
    assert!(cluster.path("link").is_symlink());
    assert_eq!(fs::metadata(cluster.path("private")).unwrap().permissions().mode() & 0o777, 0o600);
}

#[test]
fn a_get_that_fails_or_is_interrupted_leaves_the_old_file() {
    let mut cluster = Cluster::start(Shape::SMALL);
    cluster.store("a", Data::new(4 * MIB), "--copies 1 --block-size 64KiB");
    let old = cluster.write("out/a", Data::new(10));
    let expect_old = |cluster: &Cluster| {
        assert_eq!(cluster.list("out"), ["a"]);
        old.expect_all(&cluster.read("out/a")[..]);
    };

    cluster.nodes[0].process().signal(Signal::STOP);
    for (signal, code) in [(Signal::INT, 130), (Signal::TERM, 143)] {
        let mut get = cluster.capstan("get media/a out/a").spawn();
        wait_until("the download has begun", || cluster.list("out").len() == 2);
        get.signal(signal);
        assert_eq!(get.finish().code, Some(code));
        expect_old(&cluster);
    }
    cluster.nodes[0].kill();
    cluster.capstan("get media/a out/a").fails(4, "media/a");
    expect_old(&cluster);
}

#[test]
fn a_closed_stdout_is_a_quiet_end() {
    let cluster = Cluster::start(Shape::SMALL);
    for name in ["one", "two", "three"] {
        cluster.write(&format!("folder/{name}"), Data::new(10));
    }
    for line in ["put folder media", "ls media", "get media/folder/one -", "status", "member ls --json", "--help"] {
        let (_, unread) = io::pipe().unwrap();
        let outcome = cluster.capstan(line).stdout(unread).run();
        assert_eq!((outcome.code, &*outcome.stderr), (Some(0), ""), "{line}");
    }
    assert_eq!(keys(&cluster, "media").len(), 3);
}
