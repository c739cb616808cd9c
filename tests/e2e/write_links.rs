//! curl and ffmpeg send files and HLS under write links, as the manual says. `playback` has a browser's part.

use crate::{
    films::{STEADY, expect_same_frames, ffmpeg, make},
    harness::{Cluster, Page, Shape, http, items, wait_until},
};

fn count(cluster: &Cluster, folder: &str) -> usize {
    items(&cluster.capstan("ls").arg(folder).json()).len()
}

fn await_end(playlist: &str) {
    wait_until("the playlist has ended", || http::get(playlist, &[]).bytes().ends_with(b"#EXT-X-ENDLIST\n"));
}

#[test]
fn the_manual_takes_a_file_a_feed_and_live_hls() {
    let cluster = Cluster::start(Shape::SMALL);
    make(&cluster, "film.mp4", "");
    let mut page = Page::open("use/write-links.md");
    // The film is sent as fast as it can be, which is harder to keep in order than at its own pace.
    page.swap("-re ", "").swap("curl ", "curl --noproxy '*' ");
    let inbox = page.run(&cluster, "--max-size").lines().last().unwrap().to_owned();
    assert!(page.swap("${LINK}", &inbox).swap("$LINK", &inbox).run(&cluster, "curl").contains("stored"));
    assert!(cluster.capstan("get private/inbox/film.mp4 -").run().stdout == cluster.read("film.mp4"));
    page.run(&cluster, "mpegts");
    wait_until("the feed is stored", || {
        count(&cluster, "private/inbox/") == 2 && items(&cluster.status()["recordings"]).is_empty()
    });
    ffmpeg(&cluster).args("-i film.mp4 -c copy film.ts").ok();
    assert!(cluster.capstan("get private/inbox/camera.ts -").run().stdout == cluster.read("film.ts"));

    page.swap("-hls_time 2", "-hls_time 1").run(&cluster, "delete_segments");
    await_end(&(cluster.capstan("url private/live/").ok().trim().to_owned() + "index.m3u8"));
    // The playlist names five segments, and ffmpeg keeps one more.
    wait_until("the older segments are deleted", || count(&cluster, "private/live/") == 7);
    assert!(page.run(&cluster, "--page").contains("/_page/"));
}

#[test]
fn hls_that_is_sent_by_https_decodes_as_it_does_from_a_folder() {
    let mut cluster = Cluster::start(Shape::SMALL);
    let request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=gateway";
    cluster.program("openssl").args(request).args("-keyout key.pem -out cert.pem").ok();
    cluster.add_gateway("--tls-cert cert.pem --tls-key key.pem");
    // The segments are larger than the gateway's socket takes at once, so their ends are unsent when ffmpeg hangs up.
    make(&cluster, "film.mp4", STEADY);
    let link = cluster.capstan("url media/ --write --gateway").arg(&cluster.gateways[1].address).ok();
    let publish = |output: &str| {
        ffmpeg(&cluster).args("-i film.mp4 -c copy -f hls -hls_time 2 -hls_list_size 0").args(output).ok()
    };
    publish("index.m3u8");
    for persistent in [0, 1] {
        let key = format!("{persistent}/index.m3u8");
        publish(&format!("-method PUT -http_persistent {persistent} {}{key}", link.trim()));
        await_end(&cluster.url(&key));
        expect_same_frames(&cluster, "index.m3u8", &cluster.url(&key));
    }
}
