//! One link plays a private HLS folder.

use std::fs;

use crate::{
    films::{expect_same_frames, ffmpeg, make},
    harness::{Cluster, Shape, http, wait_for, wait_until},
};

#[test]
fn ffmpeg_plays_a_folder_from_one_link_but_no_other_and_not_after_expiry() {
    let cluster = Cluster::start(Shape::SMALL);
    fs::create_dir_all(cluster.path("show/low")).unwrap();
    make(&cluster, "show/low/index.m3u8", "-f hls -hls_time 2 -hls_playlist_type vod");
    fs::write(cluster.path("show/all.m3u8"), "#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1000000\nlow/index.m3u8\n").unwrap();
    cluster.capstan("bucket create vault").ok();
    for folder in ["show", "show2"] {
        cluster.capstan(&format!("put show vault/{folder}")).ok();
    }
    let link = |line: &str| cluster.capstan("url").args(line).ok().trim().to_owned();
    let expect_refusal = |url: &str| {
        let played = ffmpeg(&cluster).arg("-i").arg(url).args("-f null -").run();
        assert!(played.code != Some(0) && played.stderr.contains("403"), "{}", played.stderr);
    };

    let brief = wait_for("a brief link is used in time", || {
        Some(link("vault/show/all.m3u8 --folder --expires 3s")).filter(|brief| http::get(brief, &[]).status == 200)
    });
    let playlist = link("vault/show/ --expires 1h") + "all.m3u8";
    expect_same_frames(&cluster, "show/all.m3u8", &playlist);
    assert_eq!(http::get(&link("vault/show2/all.m3u8"), &[]).status, 200);
    expect_refusal(&playlist.replace("/show/", "/show2/"));
    wait_until("the link expires", || http::get(&brief, &[]).status == 403);
    expect_refusal(&brief);
}
