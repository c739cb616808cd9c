//! Stored HLS and DASH. The gateway's link has room for one viewing of the faster variant.

use std::{net::Ipv4Addr, time::Duration};

use crate::{
    cluster::{Cluster, FILM, room_for},
    wire,
};

/// Two seconds at the film's rate, less the sound's.
const SEGMENT_BYTES: usize = 450_000;
const SOUND_BYTES: usize = 50_000;
const SEGMENTS: usize = 8;

fn segment(number: usize, bytes: usize) -> &'static [u8] {
    &FILM[number * bytes..][..bytes]
}

fn media_playlist(numbers: std::ops::Range<usize>, ending: &str) -> String {
    let head = format!("#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXT-X-MEDIA-SEQUENCE:{}\n", numbers.start);
    head + &numbers.map(|number| format!("#EXTINF:2.0,\n{number}.ts\n")).collect::<String>() + ending
}

async fn with_segments(streams: u64) -> Cluster {
    let cluster = Cluster::start(Some(room_for(streams))).await;
    for (folder, bytes) in [("hi", SEGMENT_BYTES), ("low", SEGMENT_BYTES / 4), ("sound", SOUND_BYTES)] {
        for number in 0..SEGMENTS {
            cluster.put(&format!("show/{folder}/{number}.ts"), segment(number, bytes)).await;
        }
        cluster
            .put(&format!("show/{folder}/index.m3u8"), media_playlist(0..SEGMENTS, "#EXT-X-ENDLIST\n").as_bytes())
            .await;
    }
    cluster
}

async fn get(cluster: &Cluster, host: u8, key: &str) -> (u16, Vec<u8>) {
    let connection = wire::connect_from(Ipv4Addr::new(127, 0, 1, host), cluster.address).await;
    let mut reply = wire::send(connection, "GET", &format!("/media/show/{key}"), &[]).await;
    (reply.status, reply.body().await)
}

async fn expect_segment(cluster: &Cluster, host: u8, folder: &str, number: usize) {
    let (status, body) = get(cluster, host, &format!("{folder}/{number}.ts")).await;
    assert!(status == 200 && !body.is_empty() && body == segment(number, body.len()), "{folder}/{number}: {status}");
}

/// The rate and the bytes sent of each viewing that has a lease.
async fn viewings(cluster: &Cluster) -> Vec<(u64, usize)> {
    let all = cluster.client.admin().viewers().await.unwrap().viewings;
    assert!(all.iter().all(|it| it.status() != capstan_client::admin::reports::ViewingStatus::Waiting), "{all:?}");
    all.iter().map(|it| (it.bits_per_second, it.sent_bytes as usize)).collect()
}

#[tokio::test]
async fn one_lease_covers_a_master_its_variants_and_its_sound_and_a_newcomer_is_refused_at_the_playlist() {
    let cluster = with_segments(1).await;
    let master = "#EXTM3U\n#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID=\"a\",NAME=\"a\",URI=\"sound/index.m3u8\"\n\
                  #EXT-X-STREAM-INF:BANDWIDTH=1,AUDIO=\"a\"\nlow/index.m3u8\n#EXT-X-STREAM-INF:BANDWIDTH=2,AUDIO=\"a\"\nhi/index.m3u8\n";
    cluster.put("show/all.m3u8", master.as_bytes()).await;
    assert_eq!(get(&cluster, 1, "all.m3u8").await, (200, master.into()));
    for (variant, numbers) in [("low", 0..3), ("hi", 2..5), ("hi", 0..1)] {
        assert_eq!(get(&cluster, 1, &format!("{variant}/index.m3u8")).await.0, 200);
        for number in numbers {
            tokio::join!(expect_segment(&cluster, 1, variant, number), expect_segment(&cluster, 1, "sound", number));
        }
        for (host, playlist) in [(2, "all.m3u8"), (2, "hi/index.m3u8"), (1, "all.m3u8")] {
            assert_eq!(get(&cluster, host, playlist).await.0, 503, "{host} {playlist}");
        }
    }
    assert_eq!(viewings(&cluster).await, [(2_000_000, 3 * (SEGMENT_BYTES / 4) + 4 * SEGMENT_BYTES + 7 * SOUND_BYTES)]);
    assert_eq!(get(&cluster, 2, "all.m3u8?class=bulk").await.0, 200);
    expect_segment(&cluster, 3, "hi", 4).await;
}

#[tokio::test]
async fn a_look_at_the_first_segments_of_every_variant_holds_no_place() {
    let cluster = with_segments(1).await;
    let master =
        "#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1\nlow/index.m3u8\n#EXT-X-STREAM-INF:BANDWIDTH=2\nhi/index.m3u8\n";
    cluster.put("show/all.m3u8", master.as_bytes()).await;
    assert_eq!(get(&cluster, 1, "all.m3u8").await.0, 200);
    for (variant, number) in [("low", 0), ("low", 1), ("hi", 0), ("hi", 1)] {
        expect_segment(&cluster, 1, variant, number).await;
    }
    cluster.await_status(|streams| streams.active + streams.held == 0).await;
}

#[tokio::test]
async fn viewers_behind_one_address_keep_their_own_places_in_one_playlist() {
    let cluster = with_segments(2).await;
    for first in [0, 4] {
        assert_eq!(get(&cluster, 1, "hi/index.m3u8").await.0, 200);
        expect_segment(&cluster, 1, "hi", first).await;
    }
    for number in [5, 1, 2, 6] {
        assert_eq!(get(&cluster, 1, "hi/index.m3u8").await.0, 503);
        expect_segment(&cluster, 1, "hi", number).await;
    }
    assert_eq!(viewings(&cluster).await, [(1_800_000, 3 * SEGMENT_BYTES); 2]);
}

#[tokio::test]
async fn a_live_playlist_is_refreshed_without_a_new_lease_and_is_never_refused_to_its_viewer() {
    let cluster = with_segments(1).await;
    for first in 0..SEGMENTS - 3 {
        let playlist = media_playlist(first..first + 3, if first == SEGMENTS - 4 { "#EXT-X-ENDLIST\n" } else { "" });
        cluster.put("show/low/live.m3u8", playlist.replace(",\n", ",\n../hi/").as_bytes()).await;
        for _ in 0..2 {
            assert_eq!(get(&cluster, 1, "low/live.m3u8").await.0, 200);
        }
        expect_segment(&cluster, 1, "hi", first + 1).await;
        assert_eq!(get(&cluster, 2, "low/live.m3u8").await.0, 503);
    }
    assert_eq!(viewings(&cluster).await, [(2_250_000, (SEGMENTS - 3) * SEGMENT_BYTES)]);
}

#[tokio::test]
async fn a_live_audience_is_not_limited_by_the_disks() {
    let cluster = Cluster::start_with(Some(room_for(12)), |config| config.hold = Duration::ZERO).await;
    for number in 0..3 {
        cluster.put(&format!("show/{number}.ts"), segment(number, SEGMENT_BYTES)).await;
    }
    cluster.put("show/live.m3u8", media_playlist(0..3, "").as_bytes()).await;
    for host in 1..=30 {
        assert_eq!(get(&cluster, host, "live.m3u8").await.0, 200, "{host}");
    }
}

#[tokio::test]
async fn a_dash_manifest_is_one_viewing_too() {
    let cluster = with_segments(1).await;
    let set = |kind, id| {
        let template = r#"<SegmentTemplate duration="2" startNumber="0" media="$RepresentationID$/$Number$.ts"/>"#;
        format!(r#"<AdaptationSet contentType="{kind}">{template}<Representation id="{id}"/></AdaptationSet>"#)
    };
    let manifest = format!(
        r#"<MPD mediaPresentationDuration="PT16S"><Period>{}{}</Period></MPD>"#,
        set("video", "hi"),
        set("audio", "sound")
    );
    cluster.put("show/all.mpd", manifest.as_bytes()).await;
    assert_eq!(get(&cluster, 1, "all.mpd").await.0, 200);
    for number in 0..3 {
        tokio::join!(expect_segment(&cluster, 1, "hi", number), expect_segment(&cluster, 1, "sound", number));
    }
    assert_eq!(get(&cluster, 2, "all.mpd").await.0, 503);
    assert_eq!(viewings(&cluster).await, [(2_000_000, 3 * (SEGMENT_BYTES + SOUND_BYTES))]);
}

#[tokio::test]
async fn a_playlist_that_names_nothing_that_exists_is_an_ordinary_object() {
    let cluster = Cluster::with_film().await;
    let _viewer = cluster.watch("").await;
    for text in [
        "not a playlist".to_owned(),
        media_playlist(0..3, ""),
        "#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1\nodd.m3u8\n".into(),
    ] {
        cluster.put("show/odd.m3u8", text.as_bytes()).await;
        assert_eq!(get(&cluster, 1, "odd.m3u8").await, (200, text.into_bytes()));
    }
}

#[tokio::test]
async fn a_browser_that_still_has_the_playlist_is_admitted_or_refused_when_it_revalidates_it() {
    let cluster = with_segments(1).await;
    let revalidate = async |host: u8| {
        let connection = wire::connect_from(Ipv4Addr::new(127, 0, 1, host), cluster.address).await;
        wire::send(connection, "GET", "/media/show/hi/index.m3u8", &["If-None-Match: *"]).await.status
    };
    assert_eq!((revalidate(1).await, revalidate(2).await), (304, 503));
}
