//! `capstan record` with MediaMTX as an RTSP camera and ffmpeg as the judge. `playback` has a browser's part.

use std::{fs, net::TcpStream};

use rustix::process::Signal;
use serde_json::Value;

use crate::{
    films::{ffmpeg, frames, make},
    harness::{Cluster, Page, Running, Shape, items, number, shell, wait_until},
};

const PASSWORD: &str = "s3cret@door";

/// A server that plays one file over and over, to the user `admin`.
struct Camera {
    server: Running,
    _publisher: Running,
}

fn address(cluster: &Cluster) -> String {
    format!("{}:8554", cluster.ip)
}

impl Camera {
    fn start(cluster: &Cluster, file: &str) -> Self {
        let address = address(cluster);
        let settings = format!(
            "{{logDestinations: [file], logFile: camera.log, rtspAddress: '{address}', rtspTransports: [tcp], rtmp: no, \
             hls: no, webrtc: no, srt: no, paths: {{main: }}, authInternalUsers: [\
             {{user: admin, pass: '{PASSWORD}', permissions: [{{action: read}}]}}, \
             {{user: any, permissions: [{{action: publish}}]}}]}}"
        );
        fs::write(cluster.path("camera.yml"), settings).unwrap();
        fs::write(cluster.path("camera.log"), "").unwrap();
        let server = cluster.program("mediamtx").arg("camera.yml").spawn();
        wait_until("MediaMTX listens", || TcpStream::connect(&address).is_ok());
        let publish =
            format!("-re -stream_loop -1 -i {file} -c copy -f rtsp -rtsp_transport tcp rtsp://{address}/main");
        let _publisher = ffmpeg(cluster).args(&publish).spawn();
        wait_until("the camera has a picture", || {
            String::from_utf8_lossy(&cluster.read("camera.log")).contains("is publishing")
        });
        Self { server, _publisher }
    }
}

fn recording(cluster: &Cluster) -> Value {
    cluster.status()["recordings"][0].clone()
}

/// Waits until about two more seconds of the small film have been recorded, after this many gaps.
fn await_progress(cluster: &Cluster, gaps: u64) {
    wait_until("the camera is recorded", || recording(cluster)["gap_count"] == gaps);
    let bytes = number(&recording(cluster)["bytes"]);
    wait_until("more is recorded", || number(&recording(cluster)["bytes"]) > bytes + 150_000);
}

/// Counts the places at which `recorded` does not go on with the next frame of `film`, which plays in a loop.
fn count_breaks(film: &[String], recorded: &[String]) -> usize {
    let place = |hash| film.iter().position(|it| it == hash).expect("every frame is one of the film's");
    recorded.windows(2).filter(|pair| place(&pair[1]) != (place(&pair[0]) + 1) % film.len()).count()
}

/// The frames that decode, each once, however their times jump.
fn decoded(cluster: &Cluster, options: &str, input: &str) -> Vec<String> {
    let mut hashes = frames(cluster, options, input);
    hashes.dedup();
    hashes
}

#[test]
fn a_camera_that_is_killed_or_frozen_is_redialled_and_every_other_frame_is_kept() {
    let cluster = Cluster::start(Shape::SMALL);
    make(&cluster, "film.mp4", "-bf 3");
    let (film, camera) = (frames(&cluster, "", "film.mp4"), Camera::start(&cluster, "film.mp4"));
    let record = |password: &str| {
        let line = format!("record rtsp://admin:{password}@{}/main media/door.ts --bitrate 2Mbps", address(&cluster));
        cluster.capstan(&line).env("RUST_LOG", "warn").spawn()
    };
    record("wrong").finish().fails(1, "does not accept the user and the password");
    let mut recorder = record(PASSWORD);
    await_progress(&cluster, 0);
    let playlist = cluster.capstan("url media/door.ts --hls").ok();
    let viewers = [("hls.ts", "-live_start_index 0", playlist.trim()), ("http.ts", "", &cluster.url("door.ts"))]
        .map(|(file, options, url)| ffmpeg(&cluster).args(&format!("{options} -i {url} -an -c copy {file}")).spawn());
    wait_until("both viewers are in", || items(&cluster.capstan("viewers").json()["viewings"]).len() == 2);

    drop(camera);
    wait_until("the loss is noticed", || recorder.stderr().contains("is away"));
    let mut camera = Camera::start(&cluster, "film.mp4");
    await_progress(&cluster, 1);
    camera.server.signal(Signal::STOP);
    wait_until("the silence is noticed", || recorder.stderr().contains("no frame for"));
    cluster.status_when("it is shown", |status| status["warnings"].to_string().contains("media/door.ts"));
    wait_until("it is counted", || cluster.coordinators[0].metric("capstan_coordinator_silent_recordings") == 1.0);
    drop(camera);
    let _camera = Camera::start(&cluster, "film.mp4");
    await_progress(&cluster, 2);
    recorder.signal(Signal::TERM);
    let outcome = recorder.finish();
    assert!(outcome.ok().starts_with("recorded") && !outcome.stderr.contains("s3cret"), "{}", outcome.stderr);
    viewers.into_iter().for_each(|viewer| drop(viewer.finish().ok()));

    let stat = cluster.capstan("stat media/door.ts").json();
    assert!(stat["recording"]["gaps"][1]["seconds"].as_f64().unwrap() >= 10.0, "{stat}");
    cluster.capstan("get media/door.ts door.ts").ok();
    // Reordered frames that were still to come are missing before each gap and at the end, which can look like two more breaks.
    let stored = decoded(&cluster, "", "door.ts");
    assert!(stored.len() > 100 && count_breaks(&film, &stored) <= 2 + 3 * 2, "{}", count_breaks(&film, &stored));
    assert!(decoded(&cluster, "", "http.ts") == stored);
    let by_hls = decoded(&cluster, "", "hls.ts");
    assert!(by_hls.len() + 4 >= stored.len() && by_hls.iter().all(|frame| stored.contains(frame)));
    assert_eq!(ffmpeg(&cluster).args("-i door.ts -map 0:a -f null -").run().stderr, "");
}

#[test]
fn hevc_is_cut_into_files_that_each_play_and_g711_is_named() {
    let cluster = Cluster::start(Shape::SMALL);
    // x265 makes open groups of pictures, whose key frames are not IDR.
    let codecs = "-t 4 -s 160x90 -c:v libx265 -x265-params log-level=none:keyint=25 -c:a pcm_mulaw -ar 8000";
    make(&cluster, "film.mov", codecs);
    let (film, _camera) = (frames(&cluster, "", "film.mov"), Camera::start(&cluster, "film.mov"));
    let line = format!("record rtsp://admin@{}/main media/door --bitrate 1Mbps --segment 1s", address(&cluster));
    let mut recorder = cluster.capstan(&line).env("CAPSTAN_RTSP_PASSWORD", PASSWORD).spawn();
    wait_until("there are several files", || items(&cluster.capstan("ls media").json()).len() > 4);
    recorder.signal(Signal::INT);
    let outcome = recorder.finish();
    assert!(outcome.ok().contains("recorded media/door-2") && outcome.stderr.contains("G.711 sound is left out"));
    cluster.capstan("get --recursive media/ files").ok();
    let names: Vec<_> = cluster.list("files").iter().map(|name| format!("files/{name}")).collect();
    for name in &names[..4] {
        let alone = decoded(&cluster, "", name);
        assert!(alone.len() >= 15 && count_breaks(&film, &alone) == 0, "{name}");
    }
    let joined = decoded(&cluster, "", &format!("concat:{}", names[..4].join("|")));
    assert!(joined.len() >= 90 && count_breaks(&film, &joined) == 0);
}

#[test]
fn the_manual_records_a_camera_and_a_feed() {
    let cluster = Cluster::start(Shape::SMALL);
    make(&cluster, "film.mp4", "");
    let (mut page, _camera) = (Page::open("use/record.md"), Camera::start(&cluster, "film.mp4"));
    page.swap("10.0.0.50", address(&cluster)).swap("=secret capstan", format!("={PASSWORD} exec capstan"));
    // The feed goes on for as long as the test needs it.
    page.swap("-re ", "-v error -re -stream_loop 20 ");
    page.swap("ffplay -fflags nobuffer -", "ffmpeg -v error -i - -frames:v 25 -f framemd5 -");
    page.run(&cluster, "--keep-for");
    let mut camera = shell(&cluster, &page.take("rtsp://")).spawn();
    let feed = shell(&cluster, &page.take("mpegts")).spawn();
    cluster.status_when("both are recorded", |status| {
        items(&status["recordings"]).iter().filter(|it| number(&it["bytes"]) > 0).count() == 2
    });
    assert!(page.run(&cluster, "--hls").contains("/index.m3u8"));
    assert_eq!(page.run(&cluster, "--live").lines().filter(|line| line.starts_with("0,")).count(), 25);
    let shown = page.run(&cluster, "status");
    assert!(shown.contains("cameras/door/2") && shown.contains("growing; begun"), "{shown}");
    assert!(page.run(&cluster, "plan").contains("80 cameras"));
    camera.signal(Signal::INT);
    camera.finish().ok();
    // Deleting a recording ends its writer, and so the pipe.
    cluster.capstan("rm cameras/match.ts").ok();
    assert_ne!(feed.finish().code, Some(0));
}
