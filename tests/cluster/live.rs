//! `capstan record` from standard input, and every way to read a recording while it grows.

use std::io::Read;

use capstan_media::live::{CLOCK_HERTZ, Frame, Muxer, VideoCodec};
use rustix::process::Signal;

use crate::{
    harness::{Cluster, Data, MIB, Running, Shape, http, items, number, wait_for, wait_until},
    packaged::{get, listed},
};

/// A transport stream in groups of 2 s, each of which begins with a key frame. Its pictures cannot be decoded.
fn groups(count: i64, picture_bytes: usize) -> Vec<Vec<u8>> {
    let mut muxer = Muxer::new(Some(VideoCodec::H264), false);
    let mut picture = |number: i64| {
        let (ticks, kind, mut out) = (number * CLOCK_HERTZ / 5, if number % 10 == 0 { 5 } else { 1 }, Vec::new());
        let bytes = [&[0, 0, 0, 1, kind][..], &vec![number as u8 | 0x80; picture_bytes]].concat();
        muxer.picture(&Frame { bytes: &bytes, presentation_ticks: ticks, decode_ticks: ticks }, &[], &mut out);
        out
    };
    (0..count).map(|group| (0..10).flat_map(|at| picture(10 * group + at)).collect()).collect()
}

fn record(cluster: &Cluster, options: &str) -> Running {
    cluster.capstan("record - --json").args(options).spawn()
}

fn await_bytes(cluster: &Cluster, bytes: usize) {
    cluster.status_when("the bytes are recorded", |status| status["recordings"][0]["bytes"] == bytes);
}

#[track_caller]
fn expect(source: &mut impl Read, bytes: &[u8]) {
    let mut read = vec![0; bytes.len()];
    source.read_exact(&mut read).unwrap();
    assert!(read == bytes);
}

#[test]
fn players_follow_a_recording_to_its_end_and_other_readers_get_a_prefix() {
    let cluster = Cluster::start(Shape::SMALL);
    let (feed, url) = (groups(8, 100_000), cluster.url("cam.ts"));
    let (early, late, all) = (feed[..6].concat(), feed[6..].concat(), feed.concat());
    let mut writer = record(&cluster, "media/cam.ts --bitrate 8Mbps");
    writer.send(&early);
    await_bytes(&cluster, early.len());
    let sealed = wait_for("a block is sealed", || {
        Some(number(&cluster.capstan("stat media/cam.ts").json()["size"]) as usize).filter(|&size| size > 0)
    });
    assert!(cluster.capstan("ls media").ok().contains("growing"));

    let head = http::request("HEAD", &url, &[]);
    let headers = ["content-length", "cache-control", "capstan-recorded-bytes"].map(|name| head.header(name));
    assert_eq!(headers, ["", "no-store", &early.len().to_string()]);
    for (range, wanted, total) in [
        ("10-19".to_owned(), 10..20, sealed),
        (format!("{}-", sealed - 5), sealed - 5..sealed, sealed),
        (format!("{sealed}-"), sealed..early.len(), early.len()),
        ("-7".to_owned(), early.len() - 7..early.len(), early.len()),
    ] {
        let response = http::get(&url, &[&format!("Range: bytes={range}")]);
        assert_eq!(response.header("content-range"), format!("bytes {}-{}/{total}", wanted.start, wanted.end - 1));
        assert!(response.header("cache-control") == "no-store" && response.bytes() == all[wanted]);
    }
    assert_eq!(http::get(&url, &[&format!("Range: bytes={}-", all.len())]).status, 416);
    assert!(get(&format!("{url}?class=bulk")) == all[..sealed]);
    assert!(cluster.capstan("get media/cam.ts -").run().stdout == all[..sealed]);

    let etag = http::get(&url, &["Range: bytes=1-1"]).header("etag").to_owned();

    let mut whole: [Box<dyn Read>; 3] = [
        Box::new(http::get(&url, &["Range: bytes=0-"])),
        Box::new(http::get(&url, &["Range: bytes=0-9007199254740991"])),
        Box::new(cluster.capstan("play media/cam.ts").spawn()),
    ];
    whole.iter_mut().for_each(|player| expect(player, &early));
    let joined = http::get(&format!("{url}?from=now"), &[]);
    // Viewers who look alike each have a place of their own.
    wait_until("there are three viewings", || items(&cluster.capstan("viewers").json()["viewings"]).len() == 3);
    writer.send(&late);
    whole.iter_mut().for_each(|player| expect(player, &late));
    writer.signal(Signal::INT);
    assert!(writer.finish().ok().contains(&format!("\"size\":{}", all.len())));
    whole.iter_mut().for_each(|player| assert_eq!(player.read(&mut [0]).unwrap(), 0));
    assert!(joined.bytes() == late && get(&url) == all);
    assert!(http::get(&url, &["Range: bytes=5-", &format!("If-Match: {etag}")]).bytes() == all[5..sealed]);
}

#[test]
fn live_hls_is_the_same_at_every_gateway_across_an_append_and_ends() {
    let mut cluster = Cluster::start(Shape::SMALL);
    // It is too long for a gateway to read from its beginning, so the writer's numbers are what count.
    let (first, second) = (groups(18, 100_000), groups(4, 1000));
    let mut writer = record(&cluster, "media/cam.ts --bitrate 40Mbps");
    writer.send(&first.concat());
    await_bytes(&cluster, first.concat().len());
    let master =
        |cluster: &Cluster, at: usize| format!("{}/_hls/media/cam.ts/index.m3u8", cluster.gateways[at].address);
    let playlist = listed(&master(&cluster, 0)).remove(0);
    assert!(listed(&playlist).iter().map(|url| get(url)).eq(first[..17].iter().cloned()));
    assert_eq!(items(&cluster.capstan("viewers").json()["viewings"])[0]["state"], "watching");

    drop(writer);
    let mut writer = record(&cluster, "media/cam.ts --bitrate 40Mbps");
    writer.send(&second.concat());
    let text = |url: &str| String::from_utf8(get(url)).unwrap();
    let urls = wait_for("the new segments are listed", || Some(listed(&playlist)).filter(|urls| urls.len() == 21));
    assert!(first[17].starts_with(&get(&urls[17])) && urls[18..].iter().map(|url| get(url)).eq(second[..3].to_vec()));
    let live = text(&playlist);
    let (before, _) = live.split_once("#EXT-X-DISCONTINUITY\n").unwrap();
    assert!(before.matches("#EXTINF").count() == 18 && !live.contains("ENDLIST"), "{live}");
    assert_eq!(cluster.status()["recordings"][0]["gap_count"], 1);

    cluster.add_gateway("");
    let elsewhere = playlist.replace(&cluster.gateways[0].address, &cluster.gateways[1].address);
    assert_eq!(text(&elsewhere), live);
    writer.finish().ok();
    wait_until("the playlist ends", || {
        [&playlist, &elsewhere].iter().all(|url| text(url).ends_with("#EXT-X-ENDLIST\n"))
    });
    assert!(get(listed(&elsewhere).last().unwrap()) == second[3]);
    let stat = cluster.capstan("stat media/cam.ts").json();
    assert_eq!(stat["recording"]["gaps"][0]["offset"], first.concat().len());
}

#[test]
fn a_feed_is_cut_into_files_on_a_full_cluster_with_no_byte_lost() {
    let cluster = Cluster::start(Shape::SMALL);
    let (feed, mut writer) = (groups(300, 10), record(&cluster, "media/door/ --bitrate 200Mbps --segment 200s"));
    writer.send(&feed[0]);
    cluster.status_when("it is let in", |status| items(&status["recordings"]).len() == 1);
    let mut rivals = Vec::new();
    let refused = loop {
        let mut rival = record(&cluster, &format!("media/rival{} --bitrate 200Mbps", rivals.len()));
        let is_in = || items(&cluster.status()["recordings"]).len() == rivals.len() + 2;
        wait_until("a rival is let in or refused", || !rival.is_alive() || is_in());
        if !rival.is_alive() {
            break rival.finish();
        }
        rivals.push(rival);
    };
    refused.fails(5, "lower --bitrate");

    writer.send(&feed[1..].concat());
    let outcome = writer.finish();
    assert_eq!((outcome.ok().lines().count(), &*outcome.stderr), (3, ""));
    let files = cluster.capstan("ls media/door/").json();
    let stored = items(&files).iter().map(|file| get(&cluster.url(file["key"].as_str().unwrap())));
    assert!(stored.eq(feed.chunks(100).map(<[_]>::concat)));
}

#[test]
fn a_cut_waits_for_a_leader_while_the_feed_goes_on() {
    let mut cluster = Cluster::start(Shape::SMALL);
    let (feed, mut writer) = (groups(6, 1000), record(&cluster, "media/door/ --bitrate 1Mbps --segment 4s"));
    writer.send(&feed[0]);
    let key = |status: &serde_json::Value| status["recordings"][0]["key"].as_str().map(str::to_owned);
    let mut viewer = http::get(&cluster.url(&wait_for("it is let in", || key(&cluster.status()))), &[]);
    // The last packet is held back until the next shows whether a file ends there.
    let (all, first, early) = (feed.concat(), feed[0].len() - 188, feed[..4].concat().len());
    expect(&mut viewer, &all[..first]);
    cluster.coordinators[0].kill();
    writer.send(&all[feed[0].len()..early]);
    expect(&mut viewer, &all[first..early - 188]);
    cluster.coordinators[0].restart();
    cluster.status_when("the next file is begun", |status| items(&status["recordings"]).len() == 2);
    writer.send(&all[early..]);
    writer.finish().ok();
    let files = cluster.capstan("ls media/door/").json();
    let stored: Vec<_> = items(&files).iter().map(|file| get(&cluster.url(file["key"].as_str().unwrap()))).collect();
    assert!(stored.len() > 1 && stored.concat() == all);
}

#[test]
fn a_response_that_follows_a_recording_ends_with_its_link() {
    let cluster = Cluster::start(Shape::SMALL);
    let (feed, mut writer) = (groups(1, 1000).concat(), record(&cluster, "media/cam.ts --bitrate 1Mbps"));
    writer.send(&feed);
    await_bytes(&cluster, feed.len());
    let link = cluster.capstan("url media/cam.ts --expires 1h").ok();
    let mut viewer = http::get(link.trim(), &[]);
    expect(&mut viewer, &feed);
    cluster.capstan("url --revoke").arg(link.trim()).ok();
    assert!(viewer.bytes().is_empty() && writer.is_alive());
}

#[test]
fn what_cannot_be_recorded_or_played_live_is_refused_by_name() {
    let cluster = Cluster::start(Shape::SMALL);
    let mut matroska = record(&cluster, "media/door/ --bitrate 1Mbps --segment 1h");
    matroska.send(&include_bytes!("../../media/src/fixtures/film.mkv")[..1000]);
    matroska.finish().fails(2, "Matroska");
    for (line, phrase) in [
        ("- media/door/", "is a folder"),
        ("- media/door.mp4 --segment 1h", "end its name with .ts"),
        ("rtsps://admin:hunter2@door/ media/door.ts", "without TLS"),
        ("media/door.ts rtsp://admin:hunter2@door/", "wrong place"),
        ("- media/door.ts rtsp://admin:hunter2@door/", "wrong place"),
    ] {
        let outcome = cluster.capstan("record --bitrate 1Mbps").args(line).run();
        outcome.fails(2, phrase);
        assert!(!outcome.stderr.contains("hunter2"));
    }
    assert_eq!(cluster.capstan("ls media").ok(), "");

    let mut writer = record(&cluster, "media/noise --bitrate 8Mbps");
    writer.feed(Data::new(MIB));
    await_bytes(&cluster, MIB as usize);
    let response = http::get(&format!("{}/_hls/media/noise/index.m3u8", cluster.gateways[0].address), &[]);
    assert!(response.status == 415 && String::from_utf8(response.bytes()).unwrap().contains("only MPEG-TS"));
    writer.signal(Signal::TERM);
    writer.finish().ok();
    cluster.capstan("play media/noise --live").fails(2, "is not being recorded");
}
