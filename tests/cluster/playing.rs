//! Streams, through the library, the command and HTTP.

use capstan_client::{Error, PlayOptions};
use serde_json::Value;

use crate::harness::{Cluster, Data, KIB, MIB, Shape, http, number};

#[test]
fn ranges_are_right_at_the_ends_and_across_blocks() {
    let cluster = Cluster::start(Shape::SMALL);
    let (block, size) = (64 * KIB, 192 * KIB + 5);
    let data = cluster.store("a", Data::new(size), "--block-size 64KiB");
    for (asked, range) in [
        ("0-1".to_owned(), 0..2),
        ("0-".to_owned(), 0..size),
        ("-500".to_owned(), size - 500..size),
        (format!("{}-{block}", block - 1), block - 1..block + 1),
        (format!("{block}-{}", 2 * size), block..size),
    ] {
        let response = http::get(&cluster.url("a"), &[&format!("Range: bytes={asked}")]);
        let expected = format!("bytes {}-{}/{size}", range.start, range.end - 1);
        assert_eq!((response.status, response.header("content-range")), (206, &*expected));
        data.slice(range.clone()).expect_all(response);
        let read = cluster.block_on(async { cluster.client().read("media", "a", range.clone()).await?.bytes().await });
        data.slice(range).expect_all(&read.unwrap()[..]);
    }
    cluster.store("empty", Data::new(0), "");
    for (key, size) in [("a", size), ("empty", 0)] {
        let response = http::get(&cluster.url(key), &[&format!("Range: bytes={size}-")]);
        assert_eq!((response.status, response.header("content-range")), (416, &*format!("bytes */{size}")));
        assert!(matches!(cluster.block_on(cluster.client().read("media", key, size + 1..)), Err(Error::Invalid(_))));
    }
}

#[test]
fn content_types_are_playable_and_head_agrees_with_get() {
    let cluster = Cluster::start(Shape::SMALL);
    for (key, options, content_type) in [
        ("a.mp4", "", "video/mp4"),
        ("a.MKV", "", "video/x-matroska"),
        ("a.m3u8", "", "application/vnd.apple.mpegurl"),
        ("a.ts", "", "video/mp2t"),
        ("b.mp4", "--content-type audio/mp4", "audio/mp4"),
    ] {
        cluster.store(key, Data::new(10), options);
        let [head, get] = ["HEAD", "GET"].map(|method| http::request(method, &cluster.url(key), &[]));
        assert_eq!((get.header("content-type"), get.header("content-length")), (content_type, "10"));
        for name in ["content-type", "content-length", "etag", "last-modified", "accept-ranges"] {
            assert_eq!(head.header(name), get.header(name));
        }
    }
    let asks =
        ["Origin: http://a.example", "Access-Control-Request-Method: GET", "Access-Control-Request-Headers: range"];
    let preflight = http::request("OPTIONS", &cluster.url("a.mp4"), &asks);
    assert_eq!(preflight.header("access-control-allow-origin"), "http://a.example");
    assert!(preflight.header("access-control-allow-headers").to_lowercase().contains("range"));
}

#[test]
fn play_starts_where_it_is_told_and_reports_on_stderr() {
    let cluster = Cluster::start(Shape::SMALL);
    let film = cluster.store("film", Data::new(3_000_000), "--bitrate 8Mbps");
    let played = cluster.capstan("play media/film --from 1.5s --json").run();
    film.slice(1_500_000..3_000_000).expect_all(&played.stdout[..]);
    let report: Value = serde_json::from_str(&played.stderr).unwrap();
    assert!(report["startup_seconds"].as_f64().unwrap() > 0.0 && report["stalls"] == 0, "{report}");
    assert_eq!(report["bytes"], 1_500_000);
    cluster.capstan("play media/film --from 3s").fails(2, "ends at 0:00:03");

    let mut play = cluster.capstan("play media/film").spawn();
    film.slice(0..10).expect_next(&mut play);
    play.close_stdout();
    let ended = play.finish();
    ended.ok();
    assert!(ended.stderr.starts_with("started in ") && !ended.stderr.contains("error"), "{}", ended.stderr);
    assert_eq!(cluster.status()["streams"]["active"], 0, "it gives its lease back before it ends");
}

#[test]
fn a_full_cluster_refuses_through_every_entrance_or_keeps_a_line() {
    let mut cluster = Cluster::start(Shape { nodes: 1, ..Shape::SMALL });
    cluster.nodes[0].stop();
    cluster.nodes[0].line += " --link 12Mbps";
    cluster.nodes[0].restart();
    let film = cluster.store("film", Data::new(10 * MIB), "--bitrate 8Mbps");
    let room = |rate: &str| number(&cluster.capstan("status --bitrate").arg(rate).json()["streams"]["room"]);
    assert!(room("8Mbps") == 1 && room("1Mbps") >= 8);

    let mut first = cluster.capstan("play media/film").spawn();
    film.slice(0..10).expect_next(&mut first);
    assert_eq!(room("8Mbps"), 0);
    cluster.capstan("play media/film").fails(5, "link");
    assert_eq!(http::get(&cluster.url("film"), &[]).status, 503);
    let refused = cluster.block_on(cluster.client().play("media", "film", PlayOptions::new()));
    assert!(matches!(refused, Err(Error::NoRoom { .. })), "{refused:?}");

    let second = cluster.capstan("play media/film --wait 2m").spawn();
    cluster.status_when("one waits", |status| status["streams"]["waiting"] == 1);
    first.close_stdout();
    film.expect_all(second);
}

#[test]
fn readers_keep_their_version_through_a_replace_and_a_delete() {
    let cluster = Cluster::start(Shape::SMALL);
    let mut unseen = cluster.store("film", Data::new(12 * MIB), "--bitrate 8Mbps --block-size 256KiB");
    let (mut viewers, start) = (cluster.viewers("film"), unseen.split_to(KIB));
    viewers.iter_mut().for_each(|viewer| start.expect_next(viewer));
    cluster.expect("film", &cluster.store("film", Data::new(MIB), ""));
    let middle = unseen.split_to(4 * MIB);
    viewers.iter_mut().for_each(|viewer| middle.expect_next(viewer));
    cluster.capstan("rm media/film").ok();
    assert_eq!(http::get(&cluster.url("film"), &[]).status, 404);
    viewers.into_iter().for_each(|viewer| unseen.expect_all(viewer));
}

#[test]
fn a_small_read_takes_little_from_the_disk() {
    let mut cluster = Cluster::start(Shape::SMALL);
    let wanted = cluster.store("film", Data::new(4 * MIB), "--bitrate 8Mbps").slice(MIB..MIB + KIB);
    let before = cluster.bytes_read_by_nodes();
    wanted.expect_all(http::get(&cluster.url("film"), &[&format!("Range: bytes={MIB}-{}", MIB + KIB - 1)]));
    let read = cluster.block_on(async { cluster.client().read("media", "film", MIB..MIB + KIB).await?.bytes().await });
    wanted.expect_all(&read.unwrap()[..]);
    let taken = cluster.bytes_read_by_nodes() - before;
    assert!((2 * KIB..MIB).contains(&taken), "{taken} bytes were read");
}
