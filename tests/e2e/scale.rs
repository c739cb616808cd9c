//! Very large objects, very many small ones, and the space that they take.

use std::os::unix::fs::MetadataExt;

use walkdir::WalkDir;

use crate::harness::{Cluster, Data, KIB, MIB, Running, Shape, http, items, wait_until};

const MEMORY_LIMIT_BYTES: u64 = 300 * MIB;

#[track_caller]
fn expect_small(name: &str, process: &Running) {
    let peak = process.peak_memory_bytes();
    println!("{name}: at most {} MiB", peak / MIB);
    assert!(peak < MEMORY_LIMIT_BYTES, "{name} took {} MiB", peak / MIB);
}

#[test]
fn five_gibibytes_round_trip_in_little_memory() {
    let mut cluster = Cluster::start(Shape { nodes: 3, disk_size: "2GiB", ..Shape::SMALL });
    let data = Data::new(5 << 30);
    let mut put = cluster.capstan("put - media/large --copies 1").spawn();
    put.feed(data.clone());
    expect_small("put", &put);
    put.finish().ok();

    let (mut get, mut tail) = (cluster.capstan("get media/large -").spawn(), data.clone());
    tail.split_to(data.len() - MIB).expect_next(&mut get);
    expect_small("get", &get);
    tail.expect_all(&mut get);
    get.finish().ok();

    // Across the offset at which 32 bits run out.
    let from = (4 << 30) - 100 * MIB;
    data.slice(from..data.len()).expect_all(http::get(&cluster.url("large"), &[&format!("Range: bytes={from}-")]));
    cluster.servers().for_each(|server| expect_small(&server.line.clone(), server.process()));
}

#[test]
fn ten_thousand_small_objects_take_under_twice_their_size() {
    const COUNT: u64 = 10_000;
    let cluster = Cluster::start(Shape::SMALL);
    let content = |number| Data::new(10 * KIB).variant(number);
    for number in 0..COUNT {
        cluster.write(&format!("many/{number}"), content(number));
    }
    let mut put = cluster.capstan("put many media").spawn();
    assert_eq!(std::io::read_to_string(&mut put).unwrap().lines().count() as u64, COUNT);
    put.finish().ok();
    assert_eq!(items(&cluster.capstan("ls media").json()).len() as u64, COUNT);
    (0..COUNT).step_by(97).for_each(|n| content(n).expect_all(http::get(&cluster.url(&format!("many/{n}")), &[])));

    wait_until("the disks report every copy", || cluster.disk_total("blocks") == 2 * COUNT);
    let files = ["disk-0", "disk-1"].into_iter().flat_map(|disk| WalkDir::new(cluster.path(disk)));
    let allocated: u64 = files.map(|entry| entry.unwrap().metadata().unwrap().blocks() * 512).sum();
    let (used, copies_bytes) = (cluster.disk_total("used_bytes"), 2 * COUNT * 10 * KIB);
    println!("{copies_bytes} bytes of copies use {used}, in files that take {allocated}");
    assert!(used < 2 * copies_bytes && allocated < 2 * copies_bytes);
}

#[test]
fn the_space_of_removed_objects_and_broken_uploads_is_used_again() {
    let cluster = Cluster::start(Shape { disk_size: "64MiB", ..Shape::SMALL });
    let film = cluster.store("film", Data::new(40 * MIB), "--block-size 1MiB");
    let mut broken = cluster.capstan("put - media/broken --block-size 1MiB").spawn();
    broken.feed(Data::new(10 * MIB));
    wait_until("both are on the disks", || cluster.disk_total("used_bytes") >= 2 * 50 * MIB);
    drop(broken);
    cluster.capstan("rm media/film").ok();
    wait_until("the disks are empty", || cluster.disk_total("used_bytes") == 0);
    cluster.expect("sequel", &cluster.store("sequel", film.variant(1), "--block-size 1MiB"));
}
