//! The stored peak of a film whose rate varies, in every common container, against the packets that ffprobe finds.

use std::fs;

use capstan_gateway::store::{self, Condition, Description, Digests};
use capstan_proto::timing::PEAK_WINDOW;
use serde_json::Value;

use crate::{
    films::ffmpeg,
    harness::{Cluster, Sandbox, Shape, items, number},
};

/// Thirty seconds that are nearly still, but for five of noise in the middle.
const SOURCES: &str = "-f lavfi -i color=gray:s=160x90:r=25:d=30,noise=alls=60:allf=t:enable='between(t,13,18)' \
                       -f lavfi -i sine=d=30:r=48000";
const FILMS: [(&str, &str); 11] = [
    ("plain.mkv", "-c copy"),
    ("no-cues.mkv", "-c copy -live 1"),
    ("fragmented.mp4", "-c copy -movflags frag_keyframe+empty_moov"),
    ("plain.ts", "-c copy"),
    ("plain.flv", "-c copy"),
    ("plain.avi", "-c:v mpeg4 -q:v 2 -c:a ac3"),
    ("plain.mpg", "-c:v mpeg2video -q:v 2 -c:a mp2 -f vob"),
    ("plain.mxf", "-c:v mpeg2video -q:v 2 -c:a pcm_s16le"),
    ("plain.wmv", "-c:v wmv2 -q:v 2 -c:a wmav2"),
    ("plain.aiff", "-vn"),
    ("rf64.wav", "-vn -rf64 always"),
];

/// The highest rate of the file's packets over any `PEAK_WINDOW`, in bits a second.
fn peak_of_packets(sandbox: &Sandbox, name: &str) -> f64 {
    let listed = sandbox.program("ffprobe").args("-v quiet -show_entries packet=dts_time,pts_time,size -of json");
    let listed: Value = serde_json::from_str(&listed.arg(name).ok()).unwrap();
    let field = |packet: &Value, name: &str| packet[name].as_str()?.parse::<f64>().ok();
    let packet =
        |it: &Value| (field(it, "dts_time").or(field(it, "pts_time")).unwrap_or(0.0), field(it, "size").unwrap());
    let (packets, window): (Vec<_>, _) =
        (items(&listed["packets"]).iter().map(packet).collect(), PEAK_WINDOW.as_secs_f64());
    let bytes_from =
        |start: f64| packets.iter().filter(|it| (start..start + window).contains(&it.0)).map(|it| it.1).sum();
    packets.iter().map(|it| bytes_from(it.0)).fold(0.0, f64::max) * 8.0 / window
}

#[test]
fn the_peak_is_that_of_the_packets_in_every_container_and_by_every_way() {
    let cluster = Cluster::start(Shape::SMALL);
    let codecs = "-c:v libx264 -preset ultrafast -qp 22 -g 250 -pix_fmt yuv420p -c:a aac";
    ffmpeg(&cluster).args(&format!("{SOURCES} {codecs} plain.mp4")).ok();
    for (name, options) in FILMS {
        ffmpeg(&cluster).args(&format!("-i plain.mp4 {options} {name}")).ok();
    }
    // A recorder that crashes leaves a file with no end. These keep 4 s of the noise, so they have the peak of the whole,
    // which serves as the reference because ffprobe gives up at the start of a fragment that is cut.
    let cuts = [("cut.mkv", "plain.mkv"), ("cut.mp4", "fragmented.mp4")];
    for (name, whole) in cuts {
        let bytes = cluster.read(whole);
        fs::write(cluster.path(name), &bytes[..bytes.len() * 85 / 100]).unwrap();
    }
    for (name, whole) in FILMS.map(|film| film.0).into_iter().chain(["plain.mp4"]).map(|name| (name, name)).chain(cuts)
    {
        let peak = number(&cluster.capstan(&format!("put {name} media")).json()["peak_bits_per_second"]);
        // The container's own bytes must be read too, so the stored peak is a little above that of the packets.
        let ratio = peak as f64 / peak_of_packets(&cluster, whole);
        assert!((0.95..1.25).contains(&ratio), "{name} reserves {ratio:.3} of its peak");

        let (client, bytes) = (cluster.client(), cluster.read(name));
        let others = cluster.block_on(async {
            let pending = store::write_object(client, "media", "s3", &bytes[..]).await.unwrap();
            let by_s3 = pending.commit(Description::default(), Digests::default(), Condition::Always).await;
            [by_s3, client.put("media", "pipe", &bytes[..], Default::default()).await]
        });
        assert_eq!(others.map(|it| it.unwrap().peak_bit_rate.unwrap().bits_per_second()), [peak; 2], "{name}");
    }
}
