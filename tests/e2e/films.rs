//! Real films, judged by a real decoder.

use std::fs;

use capstan_client::PlayOptions;

use crate::harness::{Capstan, Cluster, Sandbox, Server, Shape, number};

const SECONDS: f64 = 12.0;
const SOURCES: &str = "-f lavfi -i testsrc2=size=320x180:rate=25 -f lavfi -i sine=frequency=440";
const CODECS: &str = "-c:v libx264 -preset ultrafast -g 25 -c:a aac";
/// Enough for several blocks, and for requests to be streams.
pub(crate) const STEADY: &str = "-b:v 4M -minrate 4M -maxrate 4M -bufsize 1M -x264-params nal-hrd=cbr";

pub(crate) fn ffmpeg(sandbox: &Sandbox) -> Capstan {
    sandbox.program("ffmpeg").args("-nostdin -loglevel error")
}

pub(crate) fn make(sandbox: &Sandbox, name: &str, options: &str) {
    ffmpeg(sandbox).args(&format!("{SOURCES} -t {SECONDS} {CODECS} {options} {name}")).ok();
}

/// A hash of each video frame that decodes.
pub(crate) fn frames(sandbox: &Sandbox, seek: &str, input: &str) -> Vec<String> {
    let text = ffmpeg(sandbox).args(seek).arg("-i").arg(input).args("-an -f framemd5 -").ok();
    text.lines().filter(|line| !line.starts_with('#')).map(|line| line.rsplit(' ').next().unwrap().to_owned()).collect()
}

#[track_caller]
pub(crate) fn expect_same_frames(sandbox: &Sandbox, file: &str, url: &str) {
    for (seek, least) in [("", 300), ("-ss 7.3", 90)] {
        let local = frames(sandbox, seek, file);
        assert!(local.len() >= least, "{file} has only {} frames", local.len());
        assert!(frames(sandbox, seek, url) == local, "{url} differs with {seek:?}");
    }
}

#[test]
fn films_come_back_whole_and_decode_and_seek_alike_over_http() {
    let cluster = Cluster::start(Shape::REPLICATED);
    let bursts = "-vf noise=alls=60:allf=t:enable='between(t,4,7)' -crf 20";
    for (name, options) in [
        ("index-first.mp4", &*format!("{STEADY} -movflags +faststart")),
        ("index-last.mp4", STEADY),
        ("variable.mp4", bursts),
        ("film.mov", STEADY),
        ("film.mkv", STEADY),
        ("film.ts", STEADY),
    ] {
        make(&cluster, name, options);
        let (bytes, stored) =
            (cluster.read(name), cluster.capstan(&format!("put {name} media --block-size 1MiB")).json());
        let (mean, peak) = (number(&stored["bits_per_second"]), number(&stored["peak_bits_per_second"]));
        assert!((mean as f64 * SECONDS / 8.0 / bytes.len() as f64 - 1.0).abs() < 0.02, "{stored}");
        assert_eq!(peak > 2 * mean, options == bursts, "{stored}");

        for command in [format!("get media/{name} -"), format!("play media/{name}")] {
            assert!(cluster.capstan(&command).run().stdout == bytes, "{command}");
        }
        expect_same_frames(&cluster, name, &cluster.url(name));
    }

    // A player finds the index at the end, and goes back to the start under the same lease.
    let bytes = cluster.read("index-last.mp4");
    cluster.block_on(async {
        let mut player = cluster.client().play("media", "index-last.mp4", PlayOptions::new()).await.unwrap();
        let index = bytes.windows(4).rposition(|word| word == b"moov").unwrap();
        assert!(index > bytes.len() / 2);
        for offset in [index, 0] {
            player.seek(offset as u64).unwrap();
            assert!(bytes[offset..].starts_with(&player.chunk().await.unwrap().unwrap()));
        }
    });
}

#[test]
fn play_enters_a_transport_stream_midway_and_warns_of_other_containers() {
    let cluster = Cluster::start(Shape::SMALL);
    for (name, can_enter) in [("film.ts", true), ("film.m2ts", true), ("film.mp4", false), ("film.mkv", false)] {
        make(&cluster, name, STEADY);
        cluster.capstan(&format!("put {name} media")).ok();
        let played = cluster.capstan(&format!("play media/{name} --from 6s")).run();
        assert!(!played.stdout.is_empty() && cluster.read(name).ends_with(&played.stdout), "{}", played.stderr);
        assert_eq!(played.stderr.contains("ffplay -ss 6"), !can_enter, "{}", played.stderr);
        if can_enter {
            assert_eq!(played.stdout.len() % if name == "film.ts" { 188 } else { 192 }, 0);
            fs::write(cluster.path("rest"), played.stdout).unwrap();
            let mut rest = frames(&cluster, "", "rest");
            // The first picture is repeated until the sound catches up.
            rest.dedup();
            assert!((100..=175).contains(&rest.len()) && frames(&cluster, "", name).ends_with(&rest), "{}", rest.len());
        }
    }
}

#[test]
fn dev_plays_a_film_before_and_after_a_restart() {
    let sandbox = Sandbox::new();
    make(&sandbox, "film.mp4", STEADY);
    let mut dev = Server::start(&sandbox, "dev film.mp4 --port 0");
    expect_same_frames(&sandbox, "film.mp4", &dev.printed[0]);
    dev.stop();
    let _dev = Server::start(&sandbox, "dev --port 0");
    expect_same_frames(&sandbox, "film.mp4", sandbox.capstan("url media/film.mp4").ok().trim());
}
