//! HLS and DASH that are made from a stored film. `tests/e2e/segments` has a decoder judge the segments themselves.

use std::{
    net::SocketAddr,
    time::{Duration, SystemTime},
};

use capstan_client::{Access, PutOptions};
use capstan_gateway::object_link;
use serde_json::{Value, json};

use crate::{
    cluster::{Cluster, MIB, room_for},
    film::{MATROSKA, SEGMENTS, frames, matroska},
    wire,
};

const FOLDER: &str = "/_hls/media/film.mkv";
const SUBTITLES: &[u8] = b"1\n00:00:01,000 --> 00:00:02,000\nbeside\n";

/// A player that has been given a master playlist.
#[derive(Clone)]
struct Player {
    address: SocketAddr,
    folder: String,
    master: String,
}

async fn get(address: SocketAddr, target: &str, headers: &[&str]) -> (u16, Vec<u8>) {
    let mut reply = wire::send(wire::connect(address).await, "GET", target, headers).await;
    (reply.status, reply.body().await)
}

async fn text(address: SocketAddr, target: &str) -> String {
    let (status, body) = get(address, target, &[]).await;
    let body = String::from_utf8(body).unwrap();
    assert_eq!(status, 200, "{target}: {body}");
    body
}

impl Player {
    /// Like a real player, it goes on to a media playlist at once.
    async fn begin(address: SocketAddr, folder: &str, query: &str) -> Self {
        let master = text(address, &format!("{folder}/index.m3u8{query}")).await;
        let player = Self { address, folder: folder.to_owned(), master };
        assert_eq!(text(address, &player.url(0, ".m3u8")).await.matches("#EXTINF:2.000,").count(), SEGMENTS);
        player
    }

    fn url(&self, track: usize, ending: &str) -> String {
        let variant = self.master.lines().find(|line| !line.starts_with('#')).unwrap();
        format!("{}/{}", self.folder, variant.replace("t0.m3u8", &format!("t{track}{ending}")))
    }

    /// Fetches a segment, and checks its frames.
    async fn fetch(&self, track: usize, number: usize) -> Vec<u8> {
        let (status, body) = get(self.address, &self.url(track, &format!("~{number}.m4s")), &[]).await;
        let expected = frames(track, 2 * number..2 * number + 2);
        assert!(
            status == 200 && body.ends_with(&expected) && body.len() < expected.len() + 500,
            "{track} {number}: {status}"
        );
        body
    }

    async fn play(&self, numbers: std::ops::Range<usize>) {
        for number in numbers {
            tokio::join!(self.fetch(0, number), self.fetch(1, number));
        }
    }
}

async fn with_film(streams: u64) -> Cluster {
    let cluster =
        Cluster::start_with(None, |config| (config.link, config.cache_bytes) = (Some(room_for(streams)), 0)).await;
    cluster.put("film.mkv", &MATROSKA).await;
    cluster
}

#[tokio::test]
async fn playlists_read_nothing_and_all_the_renditions_together_read_the_film_once() {
    let cluster = with_film(4).await;
    let before = cluster.bytes_read_from_disk().await;
    let mut players = Vec::new();
    for _ in 0..3 {
        players.push(Player::begin(cluster.address, FOLDER, "").await);
    }
    let subtitles = text(cluster.address, &players[0].url(0, "~0.vtt").replace("-t0", "-s4")).await;
    assert!(subtitles.contains("00:00:47.000 --> 00:00:50.000\nsecond 47\n"), "{subtitles}");
    assert_eq!(cluster.bytes_read_from_disk().await, before);

    // One player asks for both at once, one has its sound run ahead, and one has two languages lag behind.
    players[0].play(0..SEGMENTS).await;
    for step in 0..SEGMENTS + 5 {
        for (player, track, lag) in [(1, 1, 0), (1, 0, 2), (2, 0, 0), (2, 1, 5), (2, 2, 3)] {
            if let Some(number) = step.checked_sub(lag).filter(|&number| number < SEGMENTS) {
                players[player].fetch(track, number).await;
            }
        }
    }
    let read = cluster.bytes_read_from_disk().await - before;
    assert!((3 * MATROSKA.len() * 99 / 100..3 * MATROSKA.len() * 105 / 100).contains(&read), "{read}");
}

#[tokio::test]
async fn a_viewer_is_refused_at_the_playlist_or_never_and_a_segment_is_the_same_however_it_is_reached() {
    let cluster = with_film(1).await;
    let player = Player::begin(cluster.address, FOLDER, "").await;
    player.play(0..4).await;
    for name in ["index.m3u8", "index.mpd", "index.m3u8?viewing=0123456789abcdef"] {
        assert_eq!(cluster.get(&format!("{FOLDER}/{name}"), &[]).await.status, 503, "{name}");
    }
    assert_eq!(cluster.get(&format!("{FOLDER}/tracks.json"), &[]).await.status, 200);
    assert_eq!(cluster.request("HEAD", &format!("{FOLDER}/index.m3u8"), &[]).await.status, 200);

    let in_order = player.fetch(0, 4).await;
    for (track, number) in [(1, 20), (0, 20), (0, 11), (1, 10), (2, 3), (2, 4), (1, 11), (0, 12), (0, 12)] {
        player.fetch(track, number).await;
    }
    assert!(player.fetch(0, 4).await == in_order);
    let (status, part) = get(cluster.address, &player.url(0, "~4.m4s"), &["Range: bytes=10-100009"]).await;
    assert!(status == 206 && part == in_order[10..100_010]);
    let token = player.url(0, "").split_once('?').unwrap().1.to_owned();
    assert_eq!(Player::begin(cluster.address, FOLDER, &format!("?{token}")).await.master, player.master);
    assert_eq!(cluster.client.admin().viewers().await.unwrap().viewings.len(), 1);

    // Somebody whose token has been lost is served too, but as best effort.
    let tokenless = player.url(0, "~4.m4s").replace(&token, "");
    assert!(get(cluster.address, &tokenless, &[]).await == (200, in_order));
    for missing in [player.url(0, &format!("~{SEGMENTS}.m4s")), player.url(3, ".mp4"), format!("{FOLDER}/other")] {
        assert_eq!(cluster.get(&missing, &[]).await.status, 404, "{missing}");
    }
}

#[tokio::test]
async fn sound_can_be_played_alone_or_far_ahead_of_the_picture() {
    let cluster = with_film(1).await;
    let (before, player) = (cluster.bytes_read_from_disk().await, Player::begin(cluster.address, FOLDER, "").await);
    for number in 0..SEGMENTS {
        player.fetch(2, number).await;
    }
    assert!(cluster.bytes_read_from_disk().await - before < MATROSKA.len() * 105 / 100);
    player.fetch(0, 0).await;
    for number in 0..7 {
        player.fetch(1, number).await;
    }
    player.play(1..9).await;
}

#[tokio::test]
async fn a_browser_that_fetches_the_master_twice_gets_the_last_place() {
    let cluster = with_film(1).await;
    let first = text(cluster.address, &format!("{FOLDER}/index.m3u8")).await;
    assert_eq!(Player::begin(cluster.address, FOLDER, "").await.master, first);
    assert_eq!(cluster.get(&format!("{FOLDER}/index.m3u8"), &[]).await.status, 503);
}

#[tokio::test]
async fn the_memory_for_segments_counts_towards_the_gateways() {
    let cluster = Cluster::start_with(None, |config| config.memory_bytes = 12 * MIB as u64).await;
    cluster.put("film.mkv", &MATROSKA).await;
    let room = async || crate::cluster::status(&cluster.file).await.gateways[0].memory_bytes as usize;
    Player::begin(cluster.address, FOLDER, "").await.play(0..3).await;
    cluster.await_status(|streams| streams.active == 1).await;
    while room().await == 12 * MIB {
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    let set_aside = 12 * MIB - room().await;
    assert!((2 * MATROSKA.len() / SEGMENTS..2 * MIB).contains(&set_aside), "{set_aside}");
}

#[tokio::test]
async fn a_replaced_key_never_gives_other_bytes_under_an_old_name() {
    let cluster = with_film(2).await;
    let old = Player::begin(cluster.address, FOLDER, "").await;
    old.play(0..3).await;
    cluster.put("film.mkv", &matroska(1)).await;
    old.play(15..17).await;
    let stranger = old.url(0, "~1.m4s").replace("viewing=", "viewing=other");
    assert_eq!(cluster.get(&stranger, &[]).await.status, 404);
    let new = Player::begin(cluster.address, FOLDER, "").await;
    let (status, body) = get(cluster.address, &new.url(0, "~1.m4s"), &[]).await;
    assert!(status == 200 && body != old.fetch(0, 1).await);
}

#[tokio::test]
async fn a_full_gateway_redirects_and_a_fallback_adopts_the_viewing() {
    let cluster = Cluster::start_with(Some(room_for(2)), |config| config.link = Some(room_for(1))).await;
    cluster.put("film.mkv", &MATROSKA).await;
    let (other, address) = cluster.add_gateway(|_| {}).await;
    let mut player = Player::begin(cluster.address, FOLDER, "").await;
    let token = player.url(0, "").split_once('?').unwrap().1.to_owned();
    while !player.master.contains(&format!("\n{}{FOLDER}/", other.url())) {
        player = Player::begin(cluster.address, FOLDER, &format!("?{token}")).await;
    }
    let (_, for_ffmpeg) = get(cluster.address, &format!("{FOLDER}/index.m3u8?{token}"), &["User-Agent: Lavf/59"]).await;
    assert_eq!(String::from_utf8(for_ffmpeg).unwrap().matches("STREAM-INF").count(), 1);
    assert!(text(cluster.address, &format!("{FOLDER}/index.mpd?{token}")).await.contains(other.url()));
    player.play(0..5).await;

    let redirect = cluster.get(&format!("{FOLDER}/index.m3u8"), &[]).await;
    assert_eq!((redirect.status, redirect.header("location")), (307, &*format!("{}{FOLDER}/index.m3u8", other.url())));
    Player::begin(address, FOLDER, "").await.play(0..5).await;
    assert_eq!(get(address, &format!("{FOLDER}/index.m3u8"), &[]).await.0, 503);

    // The leader has heard of the viewing once it lists it.
    assert_eq!(cluster.client.admin().viewers().await.unwrap().viewings.len(), 2);
    cluster.stop_gateway.cancel();
    Player { address, ..player }.play(5..9).await;
    cluster.streams_become(2, 0).await;
}

#[tokio::test]
async fn a_link_opens_the_film_and_the_subtitles_beside_it_and_nothing_else() {
    let cluster = Cluster::start(None).await;
    cluster.client.create_bucket("vault", Access::Private).await.unwrap();
    let mut versions = Vec::new();
    for (key, bytes) in [("film.mkv", &MATROSKA[..]), ("film.de.srt", SUBTITLES), ("film.2.srt", SUBTITLES)] {
        versions.push(cluster.client.put("vault", key, bytes, PutOptions::new()).await.unwrap().version);
    }
    let link = |seconds| {
        object_link(
            "/_hls",
            &cluster.file.secret,
            "vault",
            "film.mkv",
            SystemTime::UNIX_EPOCH + Duration::from_secs(seconds),
        )
    };
    let folder = link(u32::MAX.into());
    let player = Player::begin(cluster.address, &folder, "").await;
    player.play(0..1).await;
    assert!(
        player.master.contains("NAME=\"a 'b' #EXT-X-ENDLIST <c>\",LANGUAGE=\"fr\",DEFAULT=NO"),
        "{}",
        player.master
    );
    assert!(text(cluster.address, &format!("{folder}/index.mpd")).await.contains("&lt;c&gt;</Label>"));

    let mut tracks: Value =
        serde_json::from_str(&text(cluster.address, &format!("{folder}/tracks.json")).await).unwrap();
    let [inside, beside] =
        [0, 1].map(|at| format!("{folder}/{}", tracks["subtitles"][at]["url"].take().as_str().unwrap()));
    let subtitles = |language| json!({"language": language, "name": language, "default": false, "url": null});
    assert_eq!(tracks["subtitles"], json!([subtitles("en"), subtitles("de")]));
    assert_eq!(tracks["container_type"], "video/x-matroska; codecs=\"avc3.64001f, mp4a.40.2\"");
    assert_eq!((&tracks["audio"][1]["language"], &tracks["error"]), (&json!("fr"), &Value::Null));
    assert!(text(cluster.address, &inside).await.starts_with("WEBVTT\n\n00:00:00.000 --> 00:00:03.000\nsecond 0\n"));
    assert_eq!(text(cluster.address, &beside).await, "WEBVTT\n\n00:00:01.000 --> 00:00:02.000\nbeside\n\n");

    let other_film = beside.replace(&format!("{:x}.de.srt", versions[1]), &format!("{:x}.2.srt", versions[2]));
    for (target, status) in [
        (other_film, 404),
        (folder.replace("/_hls", "").replace("film.mkv", "film.de.srt"), 403),
        (player.url(0, "~0.m4s").replace(&folder, &link(1)), 403),
        (player.url(0, "~0.m4s").replace(&folder, "/_hls/vault/film.mkv"), 401),
        (beside.replace(&folder, "/_hls/vault/film.mkv"), 401),
    ] {
        assert_eq!(cluster.get(&target, &[]).await.status, status, "{target}");
    }
}

#[tokio::test]
async fn what_cannot_be_packaged_gets_the_reason() {
    let cluster = Cluster::start(None).await;
    let mut vp8 = MATROSKA[..MIB].to_vec();
    let at = vp8.windows(15).position(|bytes| bytes == b"V_MPEG4/ISO/AVC").unwrap();
    vp8[at..at + 15].copy_from_slice(b"V_VP8\0\0\0\0\0\0\0\0\0\0");
    for (bytes, reason) in
        [(&vp8[..], "its picture is vp8"), (b"words", "not video or audio"), (b"", "not video or audio")]
    {
        cluster.put("film.mkv", bytes).await;
        let (status, body) = get(cluster.address, &format!("{FOLDER}/index.m3u8"), &[]).await;
        assert!(status == 415 && String::from_utf8_lossy(&body).contains(reason), "{status} {reason}");
        assert!(text(cluster.address, &format!("{FOLDER}/tracks.json")).await.contains(reason));
    }
    cluster.streams_become(0, 0).await;
}
