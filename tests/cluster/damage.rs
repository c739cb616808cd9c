//! Bytes rot on the disks.

use std::{fs::OpenOptions, os::unix::fs::FileExt};

use serde_json::json;

use crate::harness::*;

pub(crate) const BLOCK: u64 = 256 * KIB;
const CHUNK: u64 = 64 * KIB;
const OPTIONS: &str = "--block-size 256KiB";

/// Flips a byte of `film` wherever a disk has it, at each of these offsets. Returns whether it had any.
pub(crate) fn rot(cluster: &Cluster, disk: usize, film: &Data, offsets: impl IntoIterator<Item = u64>) -> bool {
    let name = format!("disk-{disk}/data.00000");
    let (stored, file) = (cluster.read(&name), OpenOptions::new().write(true).open(cluster.path(&name)).unwrap());
    let mut has_found = false;
    for offset in offsets {
        // A block begins on a page, and a checksum follows each chunk.
        let (sought, within) = (film.slice(offset..offset + 8 * KIB).to_vec(), offset % BLOCK / CHUNK * (CHUNK + 4));
        for at in (within as usize..stored.len()).step_by(4096).filter(|&at| stored[at..].starts_with(&sought)) {
            file.write_all_at(&[!sought[0]], at as u64).unwrap();
            has_found = true;
        }
    }
    file.sync_all().unwrap();
    has_found
}

fn moved_bytes(cluster: &Cluster) -> u64 {
    number(&cluster.status()["maintenance"]["moved_bytes"])
}

fn range(cluster: &Cluster, start: u64, end: u64) -> http::Response {
    http::get(&cluster.url("film"), &[&format!("Range: bytes={start}-{}", end - 1)])
}

#[test]
fn a_damaged_copy_is_never_served_and_the_read_that_finds_it_has_it_replaced() {
    let cluster = Cluster::start(Shape::SMALL);
    let film = cluster.store("film", Data::new(32 * BLOCK), OPTIONS);
    let offsets = || (0..32).map(|block| block * BLOCK + CHUNK);
    // Whichever disk reads prefer, half of them meet damage.
    assert!(rot(&cluster, 0, &film, offsets().take(16)) && rot(&cluster, 1, &film, offsets().skip(16)));
    for offset in offsets() {
        film.slice(offset - 1..offset + 2).expect_all(range(&cluster, offset - 1, offset + 2));
    }
    cluster.capstan("wait").ok();
    let mended = moved_bytes(&cluster) / BLOCK;
    assert!(mended > 0);

    let report: serde_json::Value = serde_json::from_slice(&cluster.capstan("verify --json").run().stdout).unwrap();
    assert_eq!(report["troubles"][0]["damaged_copies"].as_u64().unwrap_or(0), 32 - mended);
    cluster.capstan("wait").ok();
    cluster.capstan("verify").ok();
    assert_eq!((moved_bytes(&cluster), cluster.disk_total("damaged_blocks")), (32 * BLOCK, 0));
}

#[test]
fn copies_that_verify_finds_damaged_in_different_places_are_pieced_together() {
    let cluster = Cluster::start(Shape::SMALL);
    let film = cluster.store("film", Data::new(3 * BLOCK), OPTIONS);
    assert!(rot(&cluster, 0, &film, [BLOCK, BLOCK + 3 * CHUNK]) && rot(&cluster, 1, &film, [BLOCK + CHUNK]));
    cluster.capstan("verify --quick").ok();
    cluster.capstan("verify").fails(7, "1 object");
    cluster.capstan("wait").ok();
    cluster.capstan("verify").ok();
    cluster.expect("film", &film);
}

#[test]
fn the_scrub_finds_what_nobody_reads_and_keeps_its_place_through_a_restart() {
    let mut cluster = Cluster::start(Shape::SMALL);
    let film = cluster.store("film", Data::new(32 * BLOCK), OPTIONS);
    assert!(rot(&cluster, 0, &film, [0, 31 * BLOCK + 3 * CHUNK]));
    let unhurried = cluster.nodes[0].line.clone();
    let restart = |node: &mut Server, options: &str| {
        node.kill();
        node.line = format!("{unhurried} {options}");
        node.restart();
    };
    restart(&mut cluster.nodes[0], "--scrub-every 4s");
    wait_until("both copies are replaced", || moved_bytes(&cluster) == 2 * BLOCK);
    wait_until("a later round is saved halfway, and goes on from there", || {
        let saved = String::from_utf8(cluster.read("disk-0/scrub.toml")).unwrap();
        if !saved.contains("after") || saved.contains("last_ended_unix_ms = 0") {
            return false;
        }
        restart(&mut cluster.nodes[0], "");
        let disk = &cluster.status()["disks"][0];
        let has_kept = disk["scrubbed_fraction"].as_f64() > Some(0.0) && disk["last_scrub_unix_ms"].is_u64();
        // The round may have ended just before the kill.
        if !has_kept {
            restart(&mut cluster.nodes[0], "--scrub-every 4s");
        }
        has_kept
    });
    assert_eq!(cluster.status()["disks"][1]["scrubbed_fraction"], 0.0);
    cluster.capstan("verify").ok();
}

#[test]
fn a_block_with_no_sound_copy_is_named_and_holds_up_neither_reads_nor_a_drain() {
    let cluster = Cluster::start(Shape { nodes: 3, ..Shape::SMALL });
    // A block that the first balancing moved would leave its bytes on a third disk.
    cluster.capstan("wait").ok();
    let film = cluster.store("film", Data::new(24 * BLOCK), OPTIONS);
    let holders: Vec<_> = (0..3).filter(|&disk| rot(&cluster, disk, &film, [5 * BLOCK])).collect();
    assert_eq!(holders.len(), 2);
    let (at, id) = (holders[0], holders[0] + 1);

    // The drain is the first to read it.
    cluster.capstan(&format!("disk drain {id} --wait")).fails(7, "no sound copy is left of 1 block");
    let status = cluster.status_when("all else has left", |status| status["disks"][at]["blocks"] == 1);
    assert!(status["disks"][at]["role"] == "draining" && status["maintenance"]["lost_blocks"] == 1, "{status}");
    cluster.capstan(&format!("disk remove {id}")).fails(1, "would lose 1 block");

    let verify = cluster.capstan("verify --quick --json").run();
    verify.fails(7, "1 object");
    let trouble = &serde_json::from_slice::<serde_json::Value>(&verify.stdout).unwrap()["troubles"][0];
    assert_eq!(
        (&trouble["key"], &trouble["lost"]),
        (&json!("film"), &json!([{ "offset": 5 * BLOCK, "length": BLOCK }]))
    );
    cluster.capstan("get media/film copy").fails(7, "damaged");
    for (start, end) in [(0, 5 * BLOCK), (5 * BLOCK + CHUNK, film.len())] {
        film.slice(start..end).expect_all(range(&cluster, start, end));
    }
    assert_eq!(range(&cluster, 5 * BLOCK, 5 * BLOCK + 1).status, 500);
    assert_eq!(cluster.capstan(&format!("disk remove {id} --force")).json()["lost_blocks"], 1);
}

#[test]
fn lowering_an_object_to_one_copy_never_keeps_a_rotten_one() {
    let cluster = Cluster::start(Shape::SMALL);
    let film = cluster.store("film", Data::new(32 * BLOCK), OPTIONS);
    let offsets = || (0..32).map(|block| block * BLOCK);
    assert!(rot(&cluster, 0, &film, offsets().take(16)) && rot(&cluster, 1, &film, offsets().skip(16)));
    cluster.capstan("copies media/film 1").ok();
    cluster.capstan("wait").ok();
    assert!(cluster.disk_total("blocks") == 32 && moved_bytes(&cluster) > 0);
    cluster.expect("film", &film);
}
