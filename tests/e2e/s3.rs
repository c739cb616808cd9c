//! S3, as boto3, the AWS CLI, rclone and s3cmd use it. The scripts are in `s3/`, and what they need is in
//! `s3-requirements.txt`.

use std::{
    io::{self, BufReader, Read, Write},
    net::TcpStream,
    path::Path,
};

use crate::{
    films::{STEADY, expect_same_frames, make},
    harness::{Capstan, Cluster, Data, KIB, MIB, Shape, TIMEOUT, http, number},
};

/// Twelve seconds of this are more than the 8 MiB past which the tools upload in parts.
const RICH: &str = "-b:v 8M -minrate 8M -maxrate 8M -bufsize 1M -x264-params nal-hrd=cbr";

fn python(cluster: &Cluster, line: &str) -> Capstan {
    let tools = Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name("python-tools");
    assert!(tools.join("bin/aws").exists(), "install tests/e2e/s3-requirements.txt into a venv at {tools:?}");
    let python = cluster.program(tools.join("bin/python")).args("-B").args(line);
    python
        .env("PYTHONPATH", concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/e2e/s3"))
        .env("CAPSTAN", env!("CARGO_BIN_EXE_capstan"))
        .env("GATEWAY", &cluster.gateways[0].address)
}

/// Uploads files to the private bucket `films`, and gives a presigned GET of each and then a presigned PUT.
fn upload<const N: usize>(cluster: &Cluster, files: &str) -> [String; N] {
    let printed = python(cluster, &format!("-m films upload {files}")).ok();
    printed.lines().map(String::from).collect::<Vec<_>>().try_into().unwrap()
}

fn begin_put(url: &str, stated_bytes: u64, sent: Data) -> TcpStream {
    let (host, path) = url.strip_prefix("http://").unwrap().split_once('/').unwrap();
    let mut socket = TcpStream::connect(host).unwrap();
    socket.set_read_timeout(Some(TIMEOUT)).unwrap();
    let headers = format!("Host: {host}\r\nConnection: close\r\nContent-Length: {stated_bytes}");
    write!(socket, "PUT /{path} HTTP/1.1\r\n{headers}\r\n\r\n").unwrap();
    io::copy(&mut BufReader::with_capacity(MIB as usize, sent), &mut socket).unwrap();
    socket
}

fn answer(socket: TcpStream) -> String {
    io::read_to_string(socket).unwrap()
}

#[test]
fn boto3_finds_the_operations_and_the_refusals_of_s3() {
    let cluster = Cluster::start(Shape::SMALL);
    python(&cluster, "-m unittest objects buckets multipart refusals").ok();
    cluster.verdict().ok();
}

#[test]
fn boto3_finds_versioning_and_object_lock() {
    let cluster = Cluster::start(Shape::SMALL);
    python(&cluster, "-m unittest versions").ok();
    cluster.verdict().ok();
}

#[test]
fn every_header_is_honoured_or_refused_and_what_is_stored_comes_back() {
    python(&Cluster::start(Shape::SMALL), "-m unittest headers").ok();
}

#[test]
fn tags_attributes_request_ids_and_old_signatures_are_as_libraries_assume() {
    python(&Cluster::start(Shape::SMALL), "-m unittest libraries").ok();
}

#[test]
fn narrow_keys_and_public_prefixes_hold_at_every_entrance() {
    let cluster = Cluster::start(Shape::SMALL);
    make(&cluster, "film.mp4", "-t 2");
    python(&cluster, "-m unittest rights").ok();
}

#[test]
fn chromium_uploads_by_a_form_and_ffmpeg_in_chunks() {
    let mut cluster = Cluster::start(Shape::SMALL);
    make(&cluster, "film.mp4", "-t 2");
    python(&cluster, "-m unittest uploads").ok();
    let peak = cluster.gateways[0].process().peak_memory_bytes();
    assert!(peak < 200 * MIB, "a form of 256 MiB took {peak} bytes");
}

#[test]
fn boto3_the_aws_cli_rclone_and_s3cmd_round_trip_a_folder() {
    let cluster = Cluster::start(Shape { nodes: 3, ..Shape::SMALL });
    std::fs::create_dir(cluster.path("folder")).unwrap();
    make(&cluster, "folder/long.mp4", RICH);
    make(&cluster, "folder/short.mkv", "-t 2");
    python(&cluster, "-m unittest tools").ok();
}

#[test]
fn lifecycle_rules_expire_objects_and_a_quota_refuses_them() {
    python(&Cluster::start(Shape::SMALL), "-m unittest lifecycle").ok();
}

#[test]
fn events_are_signed_and_posted_over_https_and_keys_choose_among_them() {
    let mut cluster = Cluster::start(Shape::SMALL);
    for name in ["trusted", "stranger"] {
        let made = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
        std::fs::write(cluster.path(format!("{name}.pem")), made.cert.pem()).unwrap();
        std::fs::write(cluster.path(format!("{name}.key")), made.signing_key.serialize_pem()).unwrap();
    }
    let trusted = format!("env SSL_CERT_FILE={}", cluster.path("trusted.pem").display());
    cluster.coordinators[0].stop();
    cluster.coordinators[0].sandbox.launcher = trusted;
    cluster.coordinators[0].restart();
    cluster.await_disks_up(2);
    python(&cluster, "-m unittest events").ok();
}

#[test]
fn sync_and_rclone_agree_on_hashes_and_times() {
    python(&Cluster::start(Shape::SMALL), "-m unittest syncing").ok();
}

#[test]
fn an_uploaded_film_plays_under_the_promise_and_downloads_need_no_room() {
    let cluster = Cluster::start(Shape { nodes: 1, node_options: "--link 14Mbps", ..Shape::SMALL });
    make(&cluster, "parts.mp4", RICH);
    make(&cluster, "whole.mp4", STEADY);
    let [parts, whole, _] = upload(&cluster, "parts.mp4 whole.mp4");
    for (name, url, is_multipart) in [("whole.mp4", &whole, false), ("parts.mp4", &parts, true)] {
        let stored = cluster.capstan(&format!("stat films/{name}")).json();
        let bytes = number(&stored["bits_per_second"]) as f64 * 12.0 / 8.0;
        assert!((bytes / cluster.read(name).len() as f64 - 1.0).abs() < 0.02, "{stored}");
        assert_eq!(stored["etag"].as_str().unwrap().ends_with("-2"), is_multipart, "{stored}");
        cluster.await_streams(0);
        let viewer = http::get(url, &[]);
        cluster.await_streams(1);
        if is_multipart {
            let refused = http::get(url, &[]);
            assert!(refused.status == 503 && !refused.header("retry-after").is_empty());
            assert!(String::from_utf8(refused.bytes()).unwrap().contains("<Code>SlowDown</Code>"));
            python(&cluster, "-m films download_when_full parts.mp4").ok();
        }
        assert!(viewer.bytes() == cluster.read(name));
    }
    cluster.await_streams(0);
    python(&cluster, "-m films download_in_turn parts.mp4 whole.mp4").ok();
}

#[test]
fn clients_that_hang_up_crawl_or_fall_silent_harm_nobody() {
    let mut cluster = Cluster::start(Shape::SMALL);
    make(&cluster, "film.mp4", RICH);
    let data = cluster.write("data", Data::new(16 * MIB));
    let [film, plain, put] = upload(&cluster, "film.mp4 data");
    let bytes = cluster.read("film.mp4");

    let before = cluster.bytes_read_by_nodes();
    assert!(http::get(&film, &["Range: bytes=5000000-5001023"]).bytes() == bytes[5_000_000..5_001_024]);
    assert!(cluster.bytes_read_by_nodes() - before < MIB);

    let mut paused = http::get(&film, &[]);
    let silent = begin_put(&put, 100, Data::new(10));

    let long = Data::new(256 * MIB);
    assert!(answer(begin_put(&put, long.len(), long)).starts_with("HTTP/1.1 200"));
    let peak = cluster.gateways[0].process().peak_memory_bytes();
    assert!(peak < 200 * MIB, "a long upload took {peak} bytes");
    cluster.capstan("rm films/new").ok();

    for _ in 0..200 {
        let mut viewer = http::get(&film, &["Range: bytes=1-"]);
        assert_eq!(viewer.status, 206);
        viewer.read_exact(&mut [0; KIB as usize]).unwrap();
    }
    cluster.await_streams(1);
    let settled = cluster.bytes_read_by_nodes();
    cluster.status();
    assert!(cluster.bytes_read_by_nodes() - settled < MIB, "reads go on after the viewers have gone");

    let before = cluster.gateways[0].process().memory_bytes();
    let mut crawlers: Vec<_> = (0..200).map(|_| http::get(&plain, &[])).collect();
    crawlers.iter_mut().for_each(|crawler| data.slice(0..KIB).expect_next(crawler));
    data.expect_all(http::get(&plain, &[]));
    let grown = cluster.gateways[0].process().memory_bytes().saturating_sub(before);
    assert!(grown < 600 * MIB, "200 readers of 16 MiB took {grown} bytes");
    drop(crawlers);

    // Its index is at its end.
    expect_same_frames(&cluster, "film.mp4", &film);
    python(&cluster, "-m films replace_and_delete film.mp4").ok();
    // This is the longest of the gateway's timeouts, and the viewer has been paused for longer.
    assert!(answer(silent).contains("<Code>RequestTimeout</Code>"));
    cluster.capstan("stat films/new").fails(3, "films/new");
    let mut seen = Vec::new();
    paused.read_to_end(&mut seen).unwrap();
    assert!(seen == bytes);
}
