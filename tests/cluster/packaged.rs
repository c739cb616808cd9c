//! HLS that is made from a stored film, when leaders and gateways are lost and when the film has no index.

use std::fs;

use crate::{
    harness::{Cluster, Shape, http, items, wait_for, wait_until},
    indexes::put_unindexed,
};

const TS: &[u8] = include_bytes!("../../media/src/fixtures/rich.ts");
const MP4: &[u8] = include_bytes!("../../media/src/fixtures/rich.mp4");

#[track_caller]
pub(crate) fn get(url: &str) -> Vec<u8> {
    let response = http::get(url, &[]);
    assert_eq!(response.status, 200, "{url}");
    response.bytes()
}

/// The URLs that a playlist has on lines of their own.
pub(crate) fn listed(playlist_url: &str) -> Vec<String> {
    let (text, (folder, _)) = (String::from_utf8(get(playlist_url)).unwrap(), playlist_url.rsplit_once('/').unwrap());
    let resolve = |line: &str| if line.contains("://") { line.to_owned() } else { format!("{folder}/{line}") };
    text.lines().filter(|line| !line.starts_with('#')).map(resolve).collect()
}

fn master_url(cluster: &Cluster, key: &str) -> String {
    format!("{}/_hls/media/{key}/index.m3u8?viewer=one", cluster.gateways[0].address)
}

#[test]
fn a_viewer_moves_to_a_fallback_and_then_seeks_with_no_leader() {
    let mut cluster = Cluster::start(Shape::SMALL);
    cluster.add_gateway("");
    fs::write(cluster.path("film.ts"), TS.repeat(10)).unwrap();
    cluster.capstan("put film.ts media").ok();
    let master = master_url(&cluster, "film.ts");
    let variants =
        wait_for("the playlist names the other gateway", || Some(listed(&master)).filter(|it| it.len() == 2));
    let segments: Vec<_> = listed(&variants[0]).iter().take(25).map(|url| get(url)).collect();
    let viewing = |cluster: &Cluster| Some(items(&cluster.capstan("viewers").json()["viewings"]).first()?.clone());
    let before = viewing(&cluster).unwrap();

    cluster.gateways[0].kill();
    let urls = listed(&variants[1]);
    assert!(get(&urls[5]) == segments[5]);
    let after = wait_for("the viewing is listed again", || viewing(&cluster));
    assert_eq!((&after["id"], after["gateway"].as_str()), (&before["id"], Some(&*cluster.gateways[1].address)));

    cluster.coordinators[0].kill();
    for number in [6, 20, 21, 0] {
        assert!(get(&urls[number]) == segments[number], "{number}");
        get(&urls[number].replace("-t0~", "-t1~"));
    }
    assert_eq!(listed(&variants[1]), urls);
}

#[test]
fn a_title_with_no_index_is_indexed_when_it_is_asked_for_and_keeps_its_names() {
    let mut cluster = Cluster::start(Shape::SMALL);
    for (key, film) in [("old.ts", TS), ("old.mp4", MP4)] {
        // A gateway that has just started waits before it indexes anything in the background.
        cluster.gateways[0].stop();
        put_unindexed(&cluster, key, film, None);
        cluster.gateways[0].restart();
        let urls = listed(&listed(&master_url(&cluster, key))[0]);
        let segments: Vec<_> = urls.iter().map(|url| get(url)).collect();
        let has_rate = || cluster.block_on(cluster.client().stat("media", key)).unwrap().bit_rate.is_some();
        wait_until("the leader has the index", has_rate);
        cluster.gateways[0].kill();
        cluster.gateways[0].restart();
        assert!(segments.len() == 3 && urls.iter().map(|url| get(url)).eq(segments), "{key}");
    }
}
