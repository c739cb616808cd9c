//! Schemes on the platter, and start-up replicas. On a solid-state disk they place blocks as on any other.

use std::{fs, io::Read};

use serde_json::Value;

use crate::harness::*;

const FILM: &[u8] = include_bytes!("../../media/src/fixtures/index-first.mp4");
/// What a block of 64 KiB takes on a disk.
const STORED: u64 = 68 * KIB;
const EMPTY: Shape = Shape { nodes: 0, ..Shape::SMALL };

fn node_line(number: usize, options: &str) -> String {
    format!("node --dir node-{number} --disk disk-{number}:32MiB --disk-speed 2GB/s {options}")
}

fn add_node(cluster: &mut Cluster, options: &str) {
    let line = format!("{} --listen {}:0", node_line(cluster.nodes.len(), options), cluster.ip);
    let node = Server::start(cluster, &line);
    cluster.nodes.push(node);
}

fn platter(status: &Value, disk: usize) -> &Value {
    &status["disks"][disk]["platter"]
}

fn blocks_by_band(status: &Value, disk: usize) -> Vec<u64> {
    let bands = platter(status, disk)["bands"].as_array().into_iter().flatten();
    bands.map(|band| number(&band["used_bytes"]) / STORED).collect()
}

fn play(cluster: &Cluster, key: &str, title: &Data) {
    let mut player = cluster.capstan(&format!("play media/{key}")).spawn();
    title.expect_all(&mut player);
    player.finish().ok();
}

fn sorted(mut counts: Vec<u64>) -> Vec<u64> {
    counts.sort_unstable();
    counts
}

#[test]
fn every_scheme_places_plays_and_is_refilled_after_a_loss() {
    const SCHEMES: [&str; 7] = [
        "zigzag",
        "unidirectional",
        "sequential --regions 3",
        "constrained --regions 2",
        "fixb --zones 0-7,8-23/2",
        "varb",
        "slowest-zone",
    ];
    let mut cluster = Cluster::start(EMPTY);
    SCHEMES.iter().for_each(|scheme| add_node(&mut cluster, &format!("--platter {scheme}")));
    cluster.await_disks_up(7);
    let title = cluster.store("title", Data::new(13 * 64 * KIB), "--block-size 64KiB --bitrate 8Mbps --copies 7");
    let status = cluster.status_when("each disk has placed it by its scheme", |status| {
        let bands = |disk| blocks_by_band(status, disk);
        [bands(0), bands(1), bands(2), bands(3)] == [vec![3, 3, 3, 4], vec![4, 3, 3, 3], vec![5, 4, 4], vec![7, 6]]
            && [sorted(bands(4)), sorted(bands(5))] == [vec![4, 4, 5], vec![1, 1, 1, 2, 2, 2, 2, 2]]
    });
    assert_eq!(status["disks"][4]["capacity_bytes"], 24 * MIB);
    assert_eq!(platter(&status, 4)["eliminated_bytes"], 8 * MIB);
    assert!(cluster.capstan("disk ls").ok().contains("sequential/3"));

    fs::write(cluster.path("film.mp4"), FILM).unwrap();
    cluster.capstan("put film.mp4 media/film --copies 2").ok();
    let long = cluster.store("long", Data::new(6 * MIB), "--block-size 64KiB --bitrate 8Mbps --copies 2");

    let viewers = cluster.viewers("long");
    cluster.nodes[0].kill();
    viewers.into_iter().for_each(|viewer| long.expect_all(viewer));
    cluster.status_when("the disk is missed", |status| status["disks"][0]["state"] == "down");
    assert_eq!(cluster.capstan("disk remove 1").json()["lost_blocks"], 0);
    let add = format!("disk add --platter zigzag --regions 2 --node {}", cluster.nodes[6].address);
    cluster.capstan(&add).arg(cluster.path("extra:32MiB")).ok();
    cluster.capstan("wait").ok();
    cluster.status_when("the new disk has copies in its regions", |status| {
        blocks_by_band(status, 6).iter().sum::<u64>() > 0 && platter(status, 6)["scheme"] == "zigzag"
    });
    cluster.capstan("verify").ok();
    cluster.nodes[4].kill();
    cluster.expect("long", &long);
    play(&cluster, "title", &title);
    for mut viewer in cluster.viewers("film") {
        let mut played = Vec::new();
        viewer.read_to_end(&mut played).unwrap();
        assert!(played == FILM);
    }
}

#[test]
fn a_film_plays_from_a_disk_of_each_scheme() {
    let sandbox = Sandbox::new();
    fs::write(sandbox.path("film.mp4"), FILM).unwrap();
    for scheme in ["fixb", "varb", "zigzag", "unidirectional", "sequential", "constrained"] {
        let line = format!("dev film.mp4 --dir {scheme} --port 0 --disk {scheme}-disk:8MiB --platter {scheme}");
        let dev = Server::start(&sandbox, &line);
        assert!(http::get(&format!("{}/media/film.mp4", dev.address), &[]).bytes() == FILM, "{scheme}");
        let disks = sandbox.capstan(&format!("disk ls --cluster {scheme}/cluster.toml")).json();
        assert_eq!(disks[0]["platter"]["scheme"], scheme);
    }
}

#[test]
fn openings_are_kept_within_budget_serve_starts_and_return_after_a_restart() {
    // Each has room for two openings: of two blocks, or of 3 + 2 + 1.
    for (options, opening_blocks) in [
        ("--openings memory:1MiB", 2),
        ("--platter zigzag --openings disk:fast:1MiB", 2),
        ("--platter constrained --openings spread:3:3MiB", 6),
    ] {
        let mut cluster = Cluster::start(EMPTY);
        add_node(&mut cluster, options);
        let store =
            |key, variant| cluster.store(key, Data::new(MIB).variant(variant), "--block-size 192KiB --bitrate 8Mbps");
        let titles = [("a", store("a", 0)), ("b", store("b", 1)), ("c", store("c", 2))];
        let await_openings = |cluster: &Cluster, titles: u64, reads: u64| {
            cluster.status_when(&format!("{options} keeps {titles} openings"), |status| {
                let kept = &platter(status, 0)["openings"];
                let bytes = titles * opening_blocks * 196 * KIB;
                kept["titles"] == titles
                    && kept["bytes"] == bytes
                    && kept["reads"].as_u64().map(|it| it.min(1)) == Some(reads)
            });
        };
        await_openings(&cluster, 2, 0);
        cluster.capstan("verify").ok();
        await_openings(&cluster, 2, 0);
        // A spread replica is passed over whenever the arm happens to be nearer to the block itself.
        wait_until("a replica serves a start", || {
            titles.iter().for_each(|(key, title)| play(&cluster, key, title));
            platter(&cluster.status(), 0)["openings"]["reads"] != 0
        });
        await_openings(&cluster, 2, 1);

        cluster.nodes[0].kill();
        cluster.nodes[0].line = cluster.nodes[0].line.replace(options, "");
        cluster.nodes[0].restart();
        await_openings(&cluster, 2, 0);
    }
}

#[test]
fn impossible_choices_are_refused_with_the_reason() {
    let mut cluster = Cluster::start(EMPTY);
    let node =
        |cluster: &Cluster, options| cluster.capstan(&format!("{} --listen {}:0", node_line(0, options), cluster.ip));
    for (options, code, reason) in [
        ("--platter spiral", 2, "is not a scheme"),
        ("--platter fixb,zigzag", 2, "cannot share a disk"),
        ("--platter fixb --platter zigzag", 2, "cannot share a disk"),
        ("--platter elsewhere=fixb", 2, "not one of the disks"),
        ("--platter fixb --zones 4,2", 2, "in rising order"),
        ("--platter zigzag --regions 0", 2, "at least 1"),
        ("--openings tape", 2, "not a place for openings"),
        ("--platter fixb --zones 0-32", 1, "no zone 32"),
        ("--platter fixb --regions 4", 1, "--regions needs"),
        ("--platter zigzag --zones 0-31", 1, "--zones needs"),
        ("--platter zigzag --regions 999", 1, "from 1 to 256"),
        ("--platter varb --scheduler fifo", 1, "own order of service"),
        ("--platter sequential --regions 3 --openings spread:3", 1, "room for 2"),
        ("--openings spread", 1, "only round zones or regions"),
    ] {
        node(&cluster, options).fails(code, reason);
    }

    add_node(&mut cluster, "--platter disk-0=sequential");
    let title = cluster.store("title", Data::new(MIB), "--block-size 64KiB");
    cluster.capstan("disk add --platter fixb").arg(cluster.path("unsized")).fails(1, "PATH:SIZE");
    cluster.capstan("disk add --platter fixb").arg(cluster.path("disk-0")).fails(1, "under another scheme");
    cluster.nodes[0].stop();
    node(&cluster, "--platter fixb").fails(1, "drain it first");
    node(&cluster, "--regions 8").fails(1, "drain it first");
    node(&cluster, "--scheduler scan").fails(1, "own order of service");

    cluster.nodes[0].line = cluster.nodes[0].line.replace("=sequential", "=plain");
    cluster.nodes[0].restart();
    cluster.status_when("it is plain again", |status| platter(status, 0)["scheme"] == "plain");
    cluster.expect("title", &title);
}

#[test]
fn a_disk_serves_its_blocks_whatever_became_of_its_choices() {
    let mut cluster = Cluster::start(EMPTY);
    let mut options = "--platter zigzag --openings disk:fast:1MiB";
    add_node(&mut cluster, options);
    let title = cluster.store("title", Data::new(MIB), "--block-size 64KiB");
    let mut restart = |cluster: &mut Cluster, new_options: &'static str, scheme: &str, has_openings: bool| {
        cluster.nodes[0].line = cluster.nodes[0].line.replace(options, new_options);
        options = new_options;
        cluster.nodes[0].restart();
        cluster.status_when(&format!("it is open with {new_options}"), |status| {
            platter(status, 0)["scheme"] == scheme && platter(status, 0)["openings"].is_object() == has_openings
        });
        cluster.expect("title", &title);
        cluster.nodes[0].kill();
    };
    cluster.nodes[0].kill();
    fs::remove_dir_all(cluster.path("fast")).unwrap();
    restart(&mut cluster, "--platter zigzag", "zigzag", false);
    assert!(!cluster.path("fast").exists());

    fs::write(cluster.path("disk-0/platter.toml"), "damaged").unwrap();
    restart(&mut cluster, "--openings none", "zigzag", false);
    fs::write(cluster.path("disk-0/platter.toml"), "damaged").unwrap();
    fs::write(cluster.path("disk-0/platter.toml.spare"), "damaged").unwrap();
    restart(&mut cluster, "--openings none", "plain", false);
    restart(&mut cluster, "--platter zigzag --openings spread", "zigzag", true);
    restart(&mut cluster, "--platter plain", "plain", false);
}
